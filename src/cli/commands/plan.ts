import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import type { Command } from "commander";
import { z } from "zod";
import { BYTES_PER_VALUE } from "../../backend/index.js";
import { balanceOf, type Balance } from "../../distributed/planning/balance.js";
import { chooseGrain, MAX_RANKS } from "../../distributed/planning/plan-shards.js";
import { planFor } from "../../models/network.js";
import { CONFIG_FILE, readConfigFile } from "../../models/pretrained/folder.js";
import { parseOptions } from "../../support/options.js";
import { revisionOption, withModelFolder } from "../hub-flags.js";
import { printReport, type Report } from "../output.js";

const count = z
  .string()
  .regex(/^[1-9]\d*$/, "expected a positive whole number")
  .transform(Number);
const flagsSchema = z.object({
  devices: count.pipe(z.int().max(MAX_RANKS)),
  grain: count.pipe(z.int()).optional(),
  dtype: z.enum(["float32", "bfloat16", "float16", "float8_e4m3", "float8_e5m2"]),
});

function inUnits(bytes: number): string {
  const [unit, size] = bytes >= 2 ** 20 ? ["MiB", 2 ** 20] : ["KiB", 2 ** 10];
  return `${(bytes / size).toFixed(1)} ${unit}`;
}

const asExcess = (share: number) => `+${(100 * Math.max(share, 0)).toFixed(2)}%`;

function describe(balances: Balance[]): string {
  const row = (label: string, cell: (balance: Balance, index: number) => string) =>
    label.padEnd(36) + balances.map((balance, index) => cell(balance, index).padStart(16)).join("");
  const names = ["Balanced", "DeepSpeed"];
  const slowest = balances.map(({ slowestShard: { layer, sizes, excess } }, index) => {
    const shards = `${Math.min(...sizes)} to ${Math.max(...sizes)} wide`;
    return `  ${names[index].padEnd(11)}${excess > 0 ? `${layer}, ${shards} (${asExcess(excess)})` : "none: all are even"}`;
  });
  return [
    row("Sharded weights", (_, index) => names[index]),
    ...balances[0].shardedBytes.map((_, rank) => row(`  rank ${rank}`, (each) => inUnits(each.shardedBytes[rank]))),
    row("  fullest rank against the mean", (each) => asExcess(each.fullestExcess)),
    row("Whole on every rank", (each) => inUnits(each.replicatedBytes)),
    row("Fullest rank in all", (each) => inUnits(Math.max(...each.shardedBytes) + each.replicatedBytes)),
    "",
    "Balanced memory does not shorten a layer: ranks wait for its largest shard.",
    row("Largest shards against even ones", (each) => asExcess(each.criticalPathExcess)),
    "Slowest shard",
    ...slowest,
  ].join("\n");
}

const asFields = (balance: Balance) => ({
  bytes: balance.shardedBytes.map((bytes) => bytes + balance.replicatedBytes),
  sharded_bytes: balance.shardedBytes,
  replicated_bytes: balance.replicatedBytes,
  fullest_excess: balance.fullestExcess,
  critical_path_excess: balance.criticalPathExcess,
  slowest_shard: balance.slowestShard,
});

function plan(source: string, path: string, flags: object): Report {
  const { devices, dtype, grain: given } = parseOptions("plan", flagsSchema, flags);
  const grain = chooseGrain(given);
  const config = readConfigFile(existsSync(path) && statSync(path).isDirectory() ? join(path, CONFIG_FILE) : path);
  const [balanced, deepspeed] = (["balanced", "deepspeed"] as const).map((policy) =>
    balanceOf(planFor(config, devices, { grain, policy }, BYTES_PER_VALUE[dtype])),
  );
  return {
    fields: { devices, grain, dtype, balanced: asFields(balanced), deepspeed: asFields(deepspeed) },
    text: `${source} on ${devices} ${devices === 1 ? "rank" : "ranks"}, in ${dtype} at grain ${grain}\n\n${describe([balanced, deepspeed])}`,
  };
}

export function addPlan(program: Command): void {
  program
    .command("plan")
    .description("Show each rank's bytes under tensor parallelism, beside DeepSpeed's placement")
    .argument("<config>", "A model's config.json, its folder, or its name on the hub. No weights are read")
    .addOption(revisionOption())
    .requiredOption("--devices <count>", "Ranks that share the model")
    .option("--grain <width>", `Shards are multiples of this (default: TRENCADIS_TP_GRAIN, or the CPU's)`)
    .option("--dtype <storage>", "How the weights are stored", "bfloat16")
    .option("--json", "Print one JSON object")
    .action((source: string, flags) => {
      const show = (path: string) => plan(source, path, flags);
      const isFile = /\.json$/i.test(source) && !flags.revision;
      return printReport(flags.json, () => (isFile ? show(source) : withModelFolder(source, flags, show, "config")));
    });
}
