import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const source = (path) => fileURLToPath(new URL(path, import.meta.url));

export default defineConfig({
  resolve: {
    alias: [
      { find: /^trencadis$/, replacement: source("src/index.ts") },
      { find: /^trencadis\/callbacks$/, replacement: source("callbacks/index.ts") },
    ],
  },
  test: {
    // The workers already fill the cores. The kernel tests ask for threads themselves.
    // A mistyped folder looks like a model's name, and must reach neither the hub nor the developer's cache.
    env: { TRENCADIS_NUM_THREADS: "1", HF_HUB_OFFLINE: "1", HF_HUB_CACHE: source("build/empty-cache") },
    include: ["test/**/*.test.{js,ts}"],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    maxWorkers: 2,
  },
});
