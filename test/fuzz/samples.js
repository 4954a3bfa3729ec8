// Small valid files, for the kinds that have no fixture.
export const IDX = Buffer.from([0, 0, 8, 3, 0, 0, 0, 2, 0, 0, 0, 2, 0, 0, 0, 2, 1, 2, 3, 4, 5, 6, 7, 8]);

export const CSV = 'width,height,kind\n1.5,2,cat\n-3,4e1,dog\n5,"6",cat\n7,8.25,dog\n9,10,"big cat"\n';

export const ROPE_SCALING = { rope_type: "yarn", factor: 2, original_max_position_embeddings: 1024, beta_fast: 32 };

export const MEASUREMENTS = {
  GlobalRank: null,
  LocalRank: null,
  NumSamples: 1,
  Mode: "DynamicRange",
  Nodes: { "layers.0": { inputs: [[[7.5]]], outputs: [[[2]]], params: { weight: [[1]] } } },
  Trencadis: { version: 1, world_size: 1 },
};

export const SCALES = {
  LocalRank: null,
  Mode: "Scale",
  Nodes: { "layers.0": { inputs: [1], outputs: [0.0625], params: { weight: 0.0625 } } },
};

const RULE = { granularity: "PTS", scale_value_type: "MAXABS", rounding_method: "POW2", backoff: 0.5 };
const RULES = { activation: RULE, weight: { ...RULE } };

export const INC_CONFIG = {
  method: "HOOKS",
  mode: "QUANTIZE",
  observer: "maxabs",
  allowlist: { types: ["Linear"], names: ["layers.*"] },
  blocklist: { types: [], names: ["lm_head"] },
  scale_method: { default: RULES, nodes: { "layers.0": structuredClone(RULES) } },
  fp8_config: "E4M3",
  fake_quant: "False",
  dump_stats_path: "stats",
};

export const DEEPSPEED = {
  train_batch_size: 8,
  gradient_accumulation_steps: "auto",
  gradient_clipping: 1,
  fp16: { enabled: true, loss_scale: 0, initial_scale_power: 16 },
  zero_optimization: { stage: 2, offload_optimizer: { device: "none" } },
  optimizer: { type: "AdamW", params: { lr: 0.001, betas: [0.9, 0.99] } },
  scheduler: { type: "WarmupLR", params: { warmup_max_lr: 0.001, warmup_num_steps: 4 } },
};

export const RECIPE = {
  version: 1,
  seed_everything: 1,
  trainer: {
    max_epochs: 2,
    precision: "bf16-mixed",
    default_root_dir: "runs",
    callbacks: [
      { class_path: "EarlyStopping", init_args: { monitor: "val_loss", patience: 2 } },
      "LearningRateMonitor",
    ],
  },
  model: {
    class_path: "CausalLM",
    init_args: { config: { hidden_size: 8, intermediate_size: 8, num_hidden_layers: 1, num_attention_heads: 2 } },
  },
  data: { class_path: "CSVData", init_args: { path: "table.csv", label: "kind", exclude: ["id"] } },
  optimizer: { class_path: "AdamW", lr: 0.01, betas: [0.9, 0.99] },
};
