import type { Command } from "commander";
import { discoverExtensions, isAutoloadEnabled } from "../../autoload/discover.js";
import { engineInfo } from "../../backend/index.js";
import { formatRows, printReport, type Report } from "../output.js";

function diagnose(): Report {
  const { engine, isa, threads, notes } = engineInfo();
  const extensions = discoverExtensions().map(({ name }) => name);
  const node = `${process.version} on ${process.platform} ${process.arch}`;
  const rows = formatRows({
    Engine: engine,
    "CPU path": isa,
    Threads: threads,
    Node: node,
    Extensions: isAutoloadEnabled() ? extensions.join(", ") || "none" : "turned off by TRENCADIS_AUTOLOAD",
  });
  return { fields: { engine, isa, threads, notes, node, extensions }, text: [rows, "", ...notes].join("\n") };
}

export function addDoctor(program: Command): void {
  program
    .command("doctor")
    .description("Show the engine, CPU path and threads, and why anything faster is unavailable")
    .option("--json", "Print one JSON object")
    .action(({ json }) => printReport(json, diagnose));
}
