"""The numbers of bench/inputs.js."""

import json
from pathlib import Path

import numpy as np
import torch

WORKLOADS = json.loads(Path(__file__).parent.with_name("workloads.json").read_text())
BATCHES = 10


def hashes(shape, seed):
    bits = np.arange(1, np.prod(shape) + 1, dtype=np.uint32) * np.uint32(0x9E3779B1) + np.uint32(seed)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    return torch.from_numpy((((bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)) >> 8).astype(np.int64)).reshape(shape)


def uniform(shape, seed):
    return hashes(shape, seed) / 2**24


def integers(shape, below, seed):
    return hashes(shape, seed) % below


def images(batch, side, channels, seed):
    """Channels last in memory, which is PyTorch's faster layout on a CPU."""
    return uniform((batch, side, side, channels), seed).permute(0, 3, 1, 2)


def each_batch(make):
    return [make(seed) for seed in range(BATCHES)]
