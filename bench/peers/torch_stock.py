"""The models of bench/stock-models.js in PyTorch. Each builder gives a model, its loss function and its batches."""

import torch
from torch import nn

from inputs import WORKLOADS, each_batch, images, integers, uniform

CLASSES = 10


def classifier(model, inputs, batch):
    batches = each_batch(lambda seed: (inputs(seed), integers((batch,), CLASSES, seed)))
    return model, lambda xs, ys: nn.functional.cross_entropy(model(xs), ys), batches


def image_classifier(layers, batch, side, channels):
    model = nn.Sequential(*layers).to(memory_format=torch.channels_last)
    return classifier(model, lambda seed: images(batch, side, channels, seed), batch)


def mlp(spec):
    widths, batch = spec["widths"], spec["batch"]
    layers = [part for a, b in zip(widths, widths[1:]) for part in (nn.Linear(a, b), nn.ReLU())]
    return classifier(nn.Sequential(*layers[:-1]), lambda seed: uniform((batch, widths[0]), seed), batch)


def cnn(spec, with_dropout=False):
    sizes = WORKLOADS["cnn-train"]
    (first, second), side, dense = sizes["filters"], sizes["side"], sizes["dense"]
    dropout = lambda rate: [nn.Dropout(rate)] if with_dropout else []
    layers = [
        nn.Conv2d(1, first, 3), nn.ReLU(), nn.Conv2d(first, second, 3), nn.ReLU(), nn.MaxPool2d(2), *dropout(0.25),
        nn.Flatten(), nn.Linear(second * ((side - 4) // 2) ** 2, dense), nn.ReLU(), *dropout(0.5), nn.Linear(dense, CLASSES),
    ]
    return image_classifier(layers, spec["batch"], side, 1)


def normalized(inputs, outputs, size, stride, groups=1):
    return [nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False), nn.BatchNorm2d(outputs)]


def pooled_head(width):
    return [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, CLASSES)]


class Residual(nn.Module):
    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.branch = nn.Sequential(*normalized(inputs, outputs, 3, stride), nn.ReLU(), *normalized(outputs, outputs, 3, 1))
        self.shortcut = nn.Sequential(*normalized(inputs, outputs, 1, stride)) if stride > 1 else nn.Identity()

    def forward(self, x):
        return torch.relu(self.branch(x) + self.shortcut(x))


def resnet8(spec):
    blocks = [Residual(16, 16, 1), Residual(16, 32, 2), Residual(32, 64, 2)]
    return image_classifier([*normalized(3, 16, 3, 1), nn.ReLU(), *blocks, *pooled_head(64)], spec["batch"], 32, 3)


def mobilenet(spec):
    layers, width = [*normalized(3, 16, 3, 2), nn.ReLU6()], 16
    for outputs, stride in [(32, 1), (64, 2), (64, 1), (128, 2), (128, 1)]:
        layers += [*normalized(width, width, 3, stride, width), nn.ReLU6(), *normalized(width, outputs, 1, 1), nn.ReLU6()]
        width = outputs
    return image_classifier([*layers, *pooled_head(width)], spec["batch"], 64, 3)


def lstm(spec):
    parts = nn.ModuleList([nn.Embedding(10000, 64), nn.LSTM(64, 64, batch_first=True), nn.Linear(64, 1)])
    embed, recurrent, head = parts
    batch = spec["batch"]
    batches = each_batch(lambda seed: (integers((batch, 100), 10000, seed), integers((batch, 1), 2, seed).float()))
    loss = lambda ids, ys: nn.functional.binary_cross_entropy_with_logits(head(recurrent(embed(ids))[0][:, -1]), ys)
    return parts, loss, batches


STOCK_MODELS = {
    "mlp-train": mlp,
    "cnn-train": cnn,
    "cnn-dropout": lambda spec: cnn(spec, with_dropout=True),
    "resnet8-train": resnet8,
    "mobilenet-train": mobilenet,
    "lstm-train": lstm,
}
