"""The PyTorch half of bench/photos.js. It reads the photos with the hub model's own image processor."""
import json
import sys
from pathlib import Path

import torch
from PIL import Image
from transformers import AutoModelForImageClassification, ConvNextImageProcessorPil

folder = Path(sys.argv[1])
job = json.loads((folder / "job.json").read_text())
model = AutoModelForImageClassification.from_pretrained(folder / "start").to(memory_format=torch.channels_last)
processor = ConvNextImageProcessorPil.from_pretrained("microsoft/resnet-50")


def read(paths):
    pixels = processor([Image.open(path).convert("RGB") for path in paths], return_tensors="pt")["pixel_values"]
    labels = torch.tensor([model.config.label2id[Path(path).parent.name] for path in paths])
    return pixels.contiguous(memory_format=torch.channels_last), labels


steps, warmup = len(job["batches"]), job["warmupSteps"]
optimizer = torch.optim.AdamW(model.parameters(), lr=job["lr"], weight_decay=job["weightDecay"])
schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / warmup, (steps - step) / (steps - warmup), 1))
losses = []
model.train()
for batch in job["batches"]:
    pixels, labels = read(batch)
    loss = torch.nn.functional.cross_entropy(model(pixels).logits, labels)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    losses.append(loss.item())

model.eval()
others = sorted(folder.glob("test/*/*.png"))
with torch.no_grad():
    batches = (read(others[start : start + 16]) for start in range(0, len(others), 16))
    correct = sum((model(pixels).logits.argmax(-1) == labels).sum().item() for pixels, labels in batches)
print(json.dumps({"losses": losses, "accuracy": correct / len(others)}))
