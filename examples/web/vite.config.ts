export default {
  // A file that is missing must give a 404, not the page: transformers.js asks for some that are optional.
  appType: "mpa",
  optimizeDeps: { exclude: ["@huggingface/transformers", "onnxruntime-web"] },
};
