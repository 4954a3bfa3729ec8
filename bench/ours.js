// One workload on Trencadis, timed on request: ours.js <workload> <options as JSON>
import { serve } from "./serve.js";
import { buildWorkload } from "./workloads.js";

await serve(() => buildWorkload(process.argv[2], JSON.parse(process.argv[3] ?? "{}")));
