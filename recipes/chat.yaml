# yaml-language-server: $schema=./recipe.schema.json
# LoRA adapters teach a small chat model the answers in chats.jsonl.
#   trencadis fit recipes/chat.yaml
#   trencadis generate runs --chat --prompt "When is the shop open?"
#   trencadis export runs --format gguf --output shop.gguf
# For chats of your own: --data.path my-chats.jsonl --trainer.max_epochs 3. For another model: --model.pretrained NAME
version: 1
seed_everything: 7

trainer:
  precision: bf16-mixed
  max_epochs: 15 # To learn a few answers by heart. Hundreds of chats need two or three epochs.
  gradient_clip_val: 1.0

model:
  class_path: CausalLM
  init_args:
    pretrained: HuggingFaceTB/SmolLM2-135M-Instruct
    dtype: bfloat16
    lora: { rank: 8, alpha: 16 }

data:
  class_path: ChatData
  init_args:
    path: chats.jsonl
    batch_size: 4
    max_length: 512

optimizer:
  class_path: AdamW
  init_args: { lr: 2e-3, weight_decay: 0 }

lr_scheduler:
  class_path: WarmupLinearLR
  init_args: { warmup_ratio: 0.1 }
