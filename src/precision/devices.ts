import { z } from "zod";
import { words } from "../support/words.js";

/** Op names by the precision they run in under autocast. Ops on neither list follow their inputs. */
export interface OpLists {
  lower: readonly string[];
  float32: readonly string[];
}

/** The numerics of an accelerator. */
export interface DeviceProfile {
  name: string;
  opLists: OpLists;
  /** The largest finite E4M3 value. */
  e4m3Max: number;
  /** Whether delayed scaling rounds its scales to powers of two unless told otherwise. */
  powerOfTwoScales: boolean;
}

export const CPU_PROFILE: DeviceProfile = {
  name: "cpu",
  e4m3Max: 448,
  powerOfTwoScales: false,
  opLists: {
    lower: words(
      "linear matmul conv2d conv3d conv_transpose2d conv_transpose3d layer_norm scaled_dot_product_attention",
    ),
    float32: words(`
      acos asin cosh sinh tan exp expm1 log log1p pow reciprocal rsqrt softplus
      softmax log_softmax sum mean prod cumsum cumprod cross_entropy_loss`),
  },
};

const GAUDI_LISTS: OpLists = {
  lower: words(`
    addbmm addmm baddbmm batch_norm bmm conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d dot
    dropout feature_dropout group_norm instance_norm layer_norm leaky_relu linear log_softmax matmul mean mm mul mv
    scaled_dot_product_attention softmax`),
  float32: words(`
    acos addcdiv asin atan2 bilinear binary_cross_entropy binary_cross_entropy_with_logits cdist cosh
    cosine_embedding_loss cosine_similarity cross_entropy_loss dist div divide embedding embedding_bag erfinv exp expm1
    hinge_embedding_loss huber_loss kl_div l1_loss log log10 log1p log2 logsumexp margin_ranking_loss mse_loss
    multi_margin_loss multilabel_margin_loss nll_loss pdist poisson_nll_loss pow reciprocal renorm rsqrt sinh
    smooth_l1_loss soft_margin_loss softplus tan topk triplet_margin_loss true_divide truediv`),
};

const GAUDI_PROFILES = {
  gaudi2: { name: "gaudi2", e4m3Max: 240, powerOfTwoScales: true, opLists: GAUDI_LISTS },
  gaudi3: { name: "gaudi3", e4m3Max: 448, powerOfTwoScales: true, opLists: GAUDI_LISTS },
};

export function gaudiProfile(generation: "gaudi2" | "gaudi3"): DeviceProfile {
  return GAUDI_PROFILES[generation];
}

const NAMED_PROFILES = { cpu: CPU_PROFILE, hpu: GAUDI_PROFILES.gaudi2, ...GAUDI_PROFILES };

export const deviceNames = z.enum(["cpu", "hpu", "gaudi2", "gaudi3"]);
export const deviceSchema = deviceNames.transform((name): DeviceProfile => NAMED_PROFILES[name]);
