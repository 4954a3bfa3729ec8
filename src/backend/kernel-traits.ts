/** How a kernel takes part in autocast, where it differs from plain arithmetic. */
export interface KernelTraits {
  /** It sets its own storage, or shares its input's data. */
  exempt?: boolean;
  /** It only moves values, so they keep their storage. */
  layout?: boolean;
  /** The inputs that lower precision rounds; all of them if absent. */
  rounds?: string[];
  /** The native kernel rounds as it reads, so no 16-bit copy of a weight is made or kept for backward. */
  roundsWhilePacking?: boolean;
  float32Result?: boolean;
}

const traits = new Map<string, KernelTraits>();
const PLAIN: KernelTraits = {};

export function declareTraits(names: string[], declared: KernelTraits): void {
  for (const name of names) traits.set(name, declared);
}

export function traitsOf(name: string): KernelTraits {
  return traits.get(name) ?? PLAIN;
}

declareTraits(["Identity", "Reshape", "ExpandDims", "Cast", "ToStorage", "Fill", "Range", "OneHot"], { exempt: true });
declareTraits(["Complex", "Real", "Imag", "LinSpace"], { exempt: true });
declareTraits(["Transpose", "Slice", "StridedSlice", "Tile", "Reverse", "GatherV2"], { layout: true });
declareTraits(["MirrorPad", "GatherNd", "ResizeNearestNeighbor", "FlipLeftRight", "DepthToSpace"], { layout: true });
declareTraits(["CropAndResize"], { rounds: ["image"] });
declareTraits(["Concat", "SplitV", "Pack", "Unpack"], { layout: true });
declareTraits(["BatchMatMul", "_FusedMatMul"], { roundsWhilePacking: true, rounds: ["a", "b"] });
declareTraits(["Conv2D", "FusedConv2D", "Conv2DBackpropInput", "Conv2DBackpropFilter"], {
  roundsWhilePacking: true,
  rounds: ["x", "filter", "dy"],
});
declareTraits(["FusedDepthwiseConv2D"], { rounds: ["x", "filter"] });
declareTraits(["FusedBatchNorm"], { rounds: ["x"] });
