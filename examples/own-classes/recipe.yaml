# TypeScript classes named from a recipe, with no build step. Run: trencadis fit recipe.yaml
seed_everything: 7
trainer:
  precision: bf16-mixed
  max_steps: 100
model:
  class_path: ./wave.ts#WaveModel
  init_args: { hidden_size: 16 }
data:
  class_path: ./wave.ts#WaveData
  init_args: { points: 64 }
optimizer:
  class_path: Adam
  init_args: { lr: 3e-2 }
