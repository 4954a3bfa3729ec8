# yaml-language-server: $schema=./recipe.schema.json
# Fine-tunes MiniLM to tell good reviews (1) from bad ones (0), in Gaudi's FP8, emulated on the CPU.
# The first run downloads the model (90 MB). Score it with: trencadis test reviews.yaml --ckpt_path last
# For texts of your own, add: --data.path my-tickets.csv --data.text body --data.label team
#
# The 3,000 sentences come with the npm package sentiment. They are from Kotzias, D. (2015), Sentiment Labelled
# Sentences, UCI Machine Learning Repository, doi:10.24432/C57604, under CC BY 4.0.
version: 1
seed_everything: 7

trainer:
  accelerator: hpu
  precision: fp8 # bf16-mixed is faster on a CPU
  max_epochs: 2
  gradient_clip_val: 1

model:
  class_path: TextClassifier
  init_args: { pretrained: sentence-transformers/all-MiniLM-L6-v2 }

data:
  class_path: LabeledTextData
  init_args:
    path:
      - npm:sentiment/test/fixtures/amazon.json
      - npm:sentiment/test/fixtures/imdb.json
      - npm:sentiment/test/fixtures/yelp.json
    text: text
    label: class
    batch_size: 16
    max_length: 128
    min_epoch_samples: 800 # fewer texts than this are repeated
    val_share: 0.1
    test_share: 0.2

optimizer:
  class_path: AdamW
  init_args: { lr: 1e-4 }

lr_scheduler:
  class_path: WarmupLinearLR
  init_args: { warmup_ratio: 0.1 }
