"""Intel Neural Compressor on a CPU: inc_peer.py MODEL CONFIG IDS. Measures or quantizes, and prints the perplexity."""

import json
import math
import sys

import torch
from neural_compressor.torch.quantization import FP8Config, convert, finalize_calibration, prepare
from transformers import AutoModelForCausalLM

folder, config_path, ids_path = sys.argv[1:]
config = FP8Config.from_json_file(config_path)
model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16).eval()
model = prepare(model, config) if config.measure else convert(model, config)
with open(ids_path) as file:
    ids = torch.tensor([json.load(file)])
with torch.no_grad():
    logits = model(ids[:, :-1]).logits[0].float()
if config.measure:
    finalize_calibration(model)
print(math.exp(torch.nn.functional.cross_entropy(logits, ids[0, 1:]).item()))
