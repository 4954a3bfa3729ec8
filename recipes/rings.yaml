# yaml-language-server: $schema=./recipe.schema.json
# Classifies the rows of a CSV table. rings.csv is synthetic: noisy points on three circles of radius 1, 2 and 3.
version: 1
seed_everything: 7

trainer:
  max_epochs: 20

model:
  class_path: MLPClassifier
  init_args: { input_size: 2, hidden_sizes: [32], num_classes: 3 }

data:
  class_path: CSVData
  init_args:
    path: rings.csv
    label: ring
    standardize: true
    batch_size: 16
    val_share: 0.15
    test_share: 0.15

optimizer:
  class_path: AdamW
  init_args: { lr: 3e-2 }
