import { acceleratorRegistry } from "../accelerators/index.js";
import { useEngine } from "../backend/index.js";
import { worldSizeFor } from "../distributed/index.js";
import { PrecisionPlugin } from "../plugins/index.js";
import { EIGHT_BIT_FORMATS, PRECISIONS } from "../precision/index.js";
import { strategyRegistry } from "../strategies/index.js";
import type { Preset } from "../strategies/strategy.js";
import { UsageError } from "../support/errors.js";
import { Registry } from "../support/registry.js";
import type { Callback } from "./callback.js";
import { CheckpointIO, HPUCheckpointIO } from "./checkpoints/checkpoint-io.js";
import { CSVLogger } from "./loggers/index.js";
import type { TrainerSettings } from "./options.js";
import { presetConflict } from "./preset.js";
import { SimpleProfiler } from "./profilers.js";

export type Plugin = PrecisionPlugin | CheckpointIO;

export const pluginRegistry = new Registry<Plugin>("plugin");
pluginRegistry.register("hpu_checkpoint_io", () => new HPUCheckpointIO());
for (const precision of PRECISIONS) pluginRegistry.register(precision, () => new PrecisionPlugin({ precision }));

/** The callbacks that a Trainer adds by itself. They are built on the public API, so the entry point fills this in. */
export const defaultCallbacks: {
  ModelSummary?: new () => Callback;
  ProgressBar?: new () => Callback;
  ModelCheckpoint?: new () => Callback & { bestModelPath?: string };
} = {};

function onlyOne<T>(plugins: T[], kind: string): T | undefined {
  if (plugins.length > 1) throw new UsageError(`plugins has ${plugins.length} ${kind} plugins. Keep one.`);
  return plugins[0];
}

function choosePrecision({ precision }: TrainerSettings, plugins: Plugin[], preset?: Preset): PrecisionPlugin {
  const plugin = onlyOne(
    plugins.filter((each) => each instanceof PrecisionPlugin),
    "precision",
  );
  const given = plugin?.precision ?? precision;
  // FP8 and int8 layers run inside bf16.
  const agrees =
    given === preset?.precision || (given && EIGHT_BIT_FORMATS[given] && preset?.precision === "bf16-mixed");
  if (given && preset?.precision && !agrees) throw presetConflict(preset, "precision", given, preset.precision);
  const chosen = given ?? preset?.precision;
  const lossScale = chosen === "16-mixed" ? preset?.lossScale : undefined;
  if (plugin && preset && lossScale?.isExplicit)
    throw presetConflict(preset, "The loss scale", "the plugin's", "its own");
  if (!plugin) return new PrecisionPlugin({ precision: chosen, lossScale: lossScale?.options });
  if (precision === undefined || precision === plugin.precision) return plugin;
  throw new UsageError(
    `precision is "${precision}", but the ${plugin.constructor.name} in plugins has "${plugin.precision}". Set it in one place.`,
  );
}

function arrangeCallbacks(settings: TrainerSettings): Callback[] {
  const { ModelSummary, ProgressBar, ModelCheckpoint } = defaultCallbacks;
  let callbacks = settings.callbacks;
  if (ModelSummary && settings.enableModelSummary && !callbacks.some((callback) => callback instanceof ModelSummary)) {
    callbacks = [new ModelSummary(), ...callbacks];
  }
  for (const [Default, option] of [
    [ProgressBar, "enableProgressBar"],
    [ModelCheckpoint, "enableCheckpointing"],
  ] as const) {
    if (!Default) continue;
    const given = callbacks.filter((callback) => callback instanceof Default);
    const isSilenced = Default === ModelCheckpoint && settings.fastDevRun !== false;
    if (given.length > 0 && !settings[option] && !isSilenced) {
      throw new UsageError(`${option} is false, but callbacks has a ${Default.name}. Remove one of the two.`);
    }
    // Both go last, to show and to save what the other callbacks made of the same event.
    callbacks = callbacks.filter((callback) => !given.includes(callback));
    if (settings[option]) callbacks.push(...(given.length > 0 ? given : [new Default()]));
  }
  return callbacks;
}

function defaultStrategy(accelerator: string, devices: number): string {
  if (worldSizeFor(devices) > 1) return accelerator === "hpu" ? "hpu_parallel" : "ddp";
  return accelerator === "hpu" ? "hpu_single" : "auto";
}

function countDevices({ devices, strategy }: TrainerSettings): number {
  const given = devices === "auto" || devices === -1 ? 1 : devices;
  const own = typeof strategy === "string" ? undefined : strategy.ownDevices;
  if (own === undefined || given === 1 || given === own) return own ?? given;
  throw new UsageError(`devices is ${given}, but the strategy's parallelDevices makes it ${own}. Set it in one place.`);
}

function checkNodes({ numNodes = 1 }: TrainerSettings, devices: number, ranks: number): void {
  // With devices left out, the launcher decides how many ranks a machine has.
  if (numNodes === 1 || ranks === devices * numNodes || (devices === 1 && ranks % numNodes === 0)) return;
  throw new UsageError(
    `numNodes is ${numNodes} and devices is ${devices}, but this run has ${ranks} ranks. Start ${numNodes * devices} with mpirun or srun; MASTER_ADDR and NODE_RANK are not used.`,
  );
}

/** Turns names and flags into the objects that a Trainer works with. */
export function assemble(settings: TrainerSettings) {
  if (settings.engine) useEngine(settings.engine);
  const byName = <T>(registry: Registry<T>, choice: string | T) =>
    typeof choice === "string" ? registry.create(choice) : choice;
  const accelerator = byName(acceleratorRegistry, settings.accelerator);
  const devices = countDevices(settings);
  const strategy = byName(
    strategyRegistry,
    settings.strategy === "auto" ? defaultStrategy(accelerator.name, devices) : settings.strategy,
  );
  strategy.connect({ accelerator, devices, accumulateGradBatches: settings.accumulateGradBatches });
  checkNodes(settings, devices, strategy.worldSize);
  const plugins = settings.plugins.map((plugin) => byName<Plugin>(pluginRegistry, plugin));
  const { logger, profiler } = settings;
  return {
    accelerator,
    strategy,
    precisionPlugin: choosePrecision(settings, plugins, strategy.preset),
    checkpointIO:
      onlyOne(
        plugins.filter((each) => each instanceof CheckpointIO),
        "checkpoint",
      ) ?? new CheckpointIO(),
    callbacks: arrangeCallbacks(settings),
    loggers: logger === false || !strategy.isGlobalZero ? [] : logger === true ? [new CSVLogger()] : [logger].flat(),
    profiler: !strategy.isGlobalZero ? undefined : profiler === "simple" ? new SimpleProfiler() : profiler,
  };
}
