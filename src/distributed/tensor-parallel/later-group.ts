import type { Communicator } from "../communication/communicator.js";

const later = new WeakSet<Communicator>();

/** Whether collectives can be counted on to work yet. */
export const hasMet = (group: Communicator): boolean => !later.has(group);

/** A rank's place in a group that has not met yet. That is all it needs to read its slices of a model. */
export function laterGroup(rank: number, size: number, group: () => Communicator): Communicator {
  const place: Communicator = {
    rank,
    size,
    allReduce: (tensor, reduction) => group().allReduce(tensor, reduction),
    allGather: (tensor, split) => group().allGather(tensor, split),
    reduceScatter: (tensor, split) => group().reduceScatter(tensor, split),
    broadcast: (tensor, root) => group().broadcast(tensor, root),
    allGatherValues: (value) => group().allGatherValues(value),
    barrier: () => group().barrier(),
    split: (color) => group().split(color),
  };
  later.add(place);
  return place;
}
