# yaml-language-server: $schema=./recipe.schema.json
# Fine-tunes ResNet-50 on a folder that holds a folder of images for each class. The first run downloads it (100 MB).
# shapes/ is a few drawings to try it on. For photos of your own, add: --data.path my-photos
# To train only the head, which is faster: --model.freeze_backbone true --optimizer.lr 3e-3
version: 1
seed_everything: 7

trainer:
  precision: bf16-mixed
  max_epochs: 5

model:
  class_path: ImageClassifier
  init_args: { pretrained: microsoft/resnet-50 }

data:
  class_path: ImageFolderData
  init_args: { path: shapes, batch_size: 16, val_share: 0.2 }

optimizer:
  class_path: AdamW
  init_args: { lr: 5e-4 }

lr_scheduler:
  class_path: WarmupLinearLR
  init_args: { warmup_ratio: 0.1 }
