import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir, totalmem } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import * as tf from "@tensorflow/tfjs";
import { engineInfo, nn, Trainer, UsageError } from "trencadis";
import { afterAll, describe, expect, test } from "vitest";
import { cpuQuota, readMemoryAllowance } from "../../src/backend/limits.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const MIB = 2 ** 20;
const scratch = mkdtempSync(join(tmpdir(), "limits-"));
afterAll(() => rmSync(scratch, { recursive: true }));

function rootWith(files) {
  const root = mkdtempSync(join(scratch, "root-"));
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  }
  return root;
}

test("the tightest CPU quota of either cgroup version counts", () => {
  const nested = { "sys/fs/cgroup/pod/cpu.max": "250000 100000", "sys/fs/cgroup/pod/job/cpu.max": "max 100000" };
  expect(cpuQuota(rootWith({ "proc/self/cgroup": "0::/pod/job", ...nested }))).toBe(2.5);
  const old = { "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "400000", "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000" };
  expect(cpuQuota(rootWith({ "proc/self/cgroup": "4:cpu,cpuacct:/docker/1", ...old }))).toBe(4);
  expect(cpuQuota(rootWith({}))).toBe(Infinity);
});

test.for([
  ["no limit", {}, totalmem() / MIB, /machine/],
  [
    "a parent group under cgroup v2",
    {
      "proc/self/cgroup": "0::/job:1/step",
      "sys/fs/cgroup/job:1/memory.max": 300 * MIB,
      "sys/fs/cgroup/job:1/step/memory.max": "max",
    },
    290,
    /container/,
  ],
  [
    "cgroup v1, with the host's name for the group",
    { "proc/self/cgroup": "4:memory:/docker/1\n0::/", "sys/fs/cgroup/memory/memory.limit_in_bytes": 200 * MIB },
    190,
    /container/,
  ],
  [
    "cgroup v1's number for no limit",
    { "proc/self/cgroup": "4:memory:/", "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712" },
    totalmem() / MIB,
    /machine/,
  ],
  ["ulimit -v", { "proc/self/limits": `Max address space  ${500 * MIB}  unlimited  bytes` }, 400, /ulimit -v/],
  ["ulimit -d", { "proc/self/limits": `Max data size  ${500 * MIB}  unlimited  bytes` }, 480, /ulimit -d/],
])("the memory for tensors with %s", ([, files, mebibytes, source]) => {
  const status = "VmSize:\t  102400 kB\nRssAnon:\t   10240 kB\nVmData:\t   20480 kB";
  const allowance = readMemoryAllowance(rootWith({ "proc/self/status": status, ...files }));
  expect(allowance).toEqual({ bytes: mebibytes * MIB, source: expect.stringMatching(source) });
});

describe("running out of memory", () => {
  const HUGE = 2 ** 20;
  const dense = (units) => tf.sequential({ layers: [tf.layers.dense({ units, inputShape: [units] })] });

  test.for([
    [() => tf.fill([HUGE, HUGE], 0), /A tensor of shape \[1048576,1048576\] needs 4096.0 GiB.*Lower the batch size/],
    [() => new nn.Linear(HUGE, HUGE), /A weight of shape \[1048576,1048576\] needs 4096.0 GiB.*Lower the model's/],
    [() => dense(HUGE), /A weight of shape \[1048576,1048576\] needs 4096.0 GiB/],
  ])("in %s gives the size and the fix, and the engine goes on", ([make, message]) => {
    expect(make).toThrow(UsageError);
    expect(make).toThrow(message);
    expect([tf.add(1, 2).dataSync()[0], engineInfo().engine]).toEqual([3, "native"]);
  });

  test("in the JavaScript of a run is explained too", async () => {
    const model = dense(1);
    model.compile({ optimizer: "sgd", loss: "meanSquaredError" });
    const train = { [Symbol.iterator]: () => ({ next: () => ({ value: { xs: tf.zeros([HUGE, HUGE]) } }) }) };
    const trainer = new Trainer({ maxSteps: 1, logger: false, enableCheckpointing: false, enableProgressBar: false });
    await expect(trainer.fit(model, { train })).rejects.toThrow(/^Ran out of memory.*may use [\d.]+ GiB/);
  });

  test.runIf(process.platform === "linux" && !process.env.LD_PRELOAD)(
    "under ulimit -v ends a command in one line",
    async () => {
      const flags = "--model.hidden_sizes=[1200000] --data.batch_size=126 --trainer.max_steps=2 --trainer.logger=false";
      const command = `ulimit -v 2000000; exec "$0" bin/trencadis.js fit recipes/rings.yaml ${flags} --trainer.default_root_dir "$1"`;
      const run = await promisify(execFile)("sh", ["-c", command, process.execPath, scratch], { cwd: ROOT }).catch(
        (e) => e,
      );
      expect(run.stderr).toMatch(/^error: Ran out of memory\. A tensor of shape .*iB, under ulimit -v\. Lower .*\n$/m);
      expect(run.stderr).not.toMatch(/^\s+at /m);
      expect(run.code).toBe(2);
    },
  );
});
