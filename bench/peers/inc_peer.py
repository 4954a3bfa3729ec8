"""Intel Neural Compressor on a CPU: inc_peer.py MODEL CONFIG IDS ATTENTION LAYERS.

Measures or quantizes, and prints the perplexity. LAYERS gets each linear layer's input and output for the last tokens.
"""

import json
import math
import sys

import torch
from neural_compressor.torch.quantization import FP8Config, convert, finalize_calibration, prepare
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM

KEPT_TOKENS = 16

folder, config_path, ids_path, attention, layers_path = sys.argv[1:]
config = FP8Config.from_json_file(config_path)
model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16, attn_implementation=attention).eval()
model = prepare(model, config) if config.measure else convert(model, config)
seen = {}


def keeper(name):
    def keep(_, inputs, output):
        seen[f"{name}.input"] = inputs[0][0, -KEPT_TOKENS:].clone()
        seen[f"{name}.output"] = output[0, -KEPT_TOKENS:].clone()

    return keep


for name, module in model.named_modules():
    if name.endswith("_proj"):
        module.register_forward_hook(keeper(name))
with open(ids_path) as file:
    ids = torch.tensor([json.load(file)])
with torch.no_grad():
    logits = model(ids[:, :-1]).logits[0].float()
if config.measure:
    finalize_calibration(model)
save_file(seen, layers_path)
print(math.exp(torch.nn.functional.cross_entropy(logits, ids[0, 1:]).item()))
