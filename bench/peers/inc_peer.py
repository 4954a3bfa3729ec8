"""Intel Neural Compressor on a CPU: inc_peer.py MODEL CLASS CONFIG INPUTS ATTENTION RESULTS.

Measures or quantizes. RESULTS gets the logits and, once quantized, a small input of each layer with its output.
Images are channels-last in both files.
"""

import sys

import torch
import transformers
from neural_compressor.torch.quantization import FP8Config, convert, finalize_calibration, prepare
from safetensors.torch import load_file, save_file

KEPT_TOKENS = 16
KEPT_PIXELS = 9

folder, class_name, config_path, inputs_path, attention, results_path = sys.argv[1:]
config = FP8Config.from_json_file(config_path)
options = {} if attention == "none" else {"attn_implementation": attention}
model = getattr(transformers, class_name).from_pretrained(folder, dtype=torch.bfloat16, **options).eval()
model = prepare(model, config) if config.measure else convert(model, config)
inputs = {
    name: value.permute(0, 3, 1, 2).bfloat16() if value.is_floating_point() else value.long()
    for name, value in load_file(inputs_path).items()
}
seen = {}


def keeper(name):
    def keep(module, arguments):
        x = arguments[0]
        part = x[:1, :, :KEPT_PIXELS, :KEPT_PIXELS] if x.dim() == 4 else x.flatten(0, -2)[-KEPT_TOKENS:]
        seen.setdefault(name, (module, part.clone()))

    return keep


def channels_last(x):
    return (x.permute(0, 2, 3, 1) if x.dim() == 4 else x).contiguous()


for name, module in model.named_modules():
    if type(module).__name__ in ("PatchedLinear", "PatchedConv2d") and not config.measure:
        module.register_forward_pre_hook(keeper(name))
with torch.no_grad():
    results = {"logits": model(**inputs).logits.float()}
    for name, (module, x) in seen.items():
        results[f"{name}.input"], results[f"{name}.output"] = channels_last(x), channels_last(module(x))
if config.measure:
    finalize_calibration(model)
save_file(results, results_path)
