# yaml-language-server: $schema=./recipe.schema.json
# Predicts one column of a table from the others: numbers, categories and dates, with empty cells among them.
# customers.csv is synthetic: whether a customer leaves follows from the plan, the calls and the date, with noise.
# For a table of your own, add: --data.path mine.csv --data.label "my column"
version: 1
seed_everything: 7

trainer:
  max_epochs: 30

model:
  class_path: MLPClassifier # its sizes come from the table
  init_args: { hidden_sizes: [64, 64], dropout: 0.2 } # for a rare class, add class_weight: balanced

data:
  class_path: CSVData
  init_args:
    path: customers.csv
    label: outcome
    standardize: true
    val_share: 0.15
    test_share: 0.15

optimizer:
  class_path: AdamW
  init_args: { lr: 3e-3 }

lr_scheduler:
  class_path: WarmupLinearLR
