/** The ranks of this run. A process joins them once, and they last until it ends. */
import { UsageError, warnOnce } from "../../support/errors.js";
import { describeFailure, firstFailure, RankError, reportError } from "../communication/failure.js";
import { ALONE, Group } from "../communication/group.js";
import { rankAddon, requireNativeBackend } from "../communication/rank-addon.js";
import { joinLauncher, LocalLauncher, MAX_LOCAL_RANKS } from "./local.js";
import { joinMpi } from "./mpi.js";
import { coreSet, type Membership, placeIn, placement, shareCores } from "./placement.js";

/** Seconds that a rank waits for another. */
export const DEFAULT_TIMEOUT = 1800;
/** Starting a program takes longer than a step, so a short time-out does not apply to it. */
const SHORTEST_START_TIMEOUT = 120;

let membership: Membership | undefined;
let joining: Promise<Group> | undefined;
let world: Group | undefined;

/** The group of all ranks, once this process has joined others. */
export const currentWorld = (): Group | undefined => world;

export const currentTransport = (): string | undefined => membership?.transport;

/** The number of ranks that a run with `devices` has. Under mpirun or srun, it is the launcher's. */
export function worldSizeFor(devices: number): number {
  if (placement && placement.launcher !== "trencadis") {
    // As in Lightning, devices may count one machine's ranks.
    if (placement.size % devices === 0) return placement.size;
    throw new UsageError(
      `devices is ${devices}, but ${placement.launcher} started ${placement.size} ranks. Make them agree, or leave devices out.`,
    );
  }
  const elsewhere = placement ? undefined : placeIn(process.env, "torchrun");
  if (elsewhere && elsewhere.size > 1) {
    warnOnce(
      `RANK and WORLD_SIZE say that this is one of ${elsewhere.size} processes, as under torchrun. Trencadis cannot ` +
        "join those, so each runs alone. To train them together, start them with mpirun or srun, or set devices.",
    );
  }
  if (devices > MAX_LOCAL_RANKS)
    throw new UsageError(
      `devices is ${devices}, but one machine runs at most ${MAX_LOCAL_RANKS}. Use mpirun for more.`,
    );
  return devices;
}

async function join(size: number, timeout: number): Promise<Group> {
  const startTimeout = Math.max(timeout, SHORTEST_START_TIMEOUT);
  if (!placement) membership = new LocalLauncher(size, startTimeout);
  else membership = placement.launcher === "trencadis" ? joinLauncher(placement) : joinMpi(placement);
  rankAddon().setRankTimeout(startTimeout);
  if (membership instanceof LocalLauncher) await membership.untilAllHaveJoined();
  const group = new Group([...Array(membership.size).keys()], membership.rank);
  const own = coreSet();
  shareCores(group.allGatherValues(own, "joining").filter((cores) => cores === own).length);
  return (world = group);
}

/** Starts the other ranks, or joins those of the launcher that started this process. */
export async function joinWorld({ devices, timeout = DEFAULT_TIMEOUT }: { devices: number; timeout?: number }) {
  const size = worldSizeFor(devices);
  if (size === 1) return ALONE;
  requireNativeBackend();
  const existing = membership?.size ?? placement?.size ?? size;
  if (existing !== size) {
    throw new UsageError(
      `devices is ${devices}, but this program already runs on ${existing} ranks. Use one number of devices in a program.`,
    );
  }
  if (membership && firstFailure()) throw new UsageError("The ranks ended after a failure. Start the program again.");
  const group = await (joining ??= join(size, timeout).catch(async (error: unknown) => {
    if (membership && !(error instanceof RankError)) reportError(membership.rank, error);
    await membership?.end();
    throw error;
  }));
  rankAddon().setRankTimeout(timeout);
  return group;
}

/** Tells the other ranks of an error at once, so that no collective waits for this one. */
export function announceError(error: unknown): void {
  if (membership) reportError(membership.rank, error);
}

/** Ends every rank after an error, and gives the error to throw: one that names the rank at fault and the cause. */
export async function endWorld(error: unknown): Promise<unknown> {
  announceError(error);
  const failure = membership && firstFailure();
  if (!membership || !failure) return error;
  const message = membership instanceof LocalLauncher ? await membership.describe(failure) : describeFailure(failure);
  await membership.end();
  if (error instanceof RankError || !(error instanceof Error)) return new RankError(message, failure.rank);
  // This rank's own error keeps its class and its stack.
  const prefixed = `Rank ${membership.rank} failed: ${error.message}`;
  Reflect.set(
    error,
    "stack",
    error.stack?.replace(error.message, () => prefixed),
  );
  Reflect.set(error, "message", prefixed);
  return error;
}
