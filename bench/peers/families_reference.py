"""What transformers computes with a model: python families_reference.py FOLDER CLASS OUTPUT [SAVED_COPY]"""
import sys

import torch
import transformers
from safetensors.torch import save_file

TEXTS = [
    "Call me Ishmael. Some years ago, never mind how long precisely, I thought I would sail about a little.",
    "A dull, over-long film.",
    "The crème brûlée cost €12 and was worth it!",
]

folder, class_name, output, *copies = sys.argv[1:]
load = getattr(transformers, class_name).from_pretrained
model = load(folder)
torch.manual_seed(0)
torch.set_grad_enabled(False)

if model.main_input_name == "pixel_values":
    # Smooth, as photographs are, with some grain.
    pixels = torch.nn.functional.interpolate(torch.randn(2, 3, 14, 14), 224, mode="bicubic") + 0.1 * torch.randn(2, 3, 224, 224)
    inputs, found = dict(pixel_values=pixels), dict(pixel_values=pixels.movedim(1, -1))
else:
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    inputs = dict(tokenizer(TEXTS, padding=True, return_tensors="pt"))
    found = {key: value.int() for key, value in inputs.items()}

found["output"] = model(**inputs)[0]
if class_name == "AutoModelForCausalLM":
    prompt = inputs["input_ids"][:1]
    model.generation_config.eos_token_id = None
    sequence = model.generate(prompt, attention_mask=torch.ones_like(prompt), max_new_tokens=64, do_sample=False)
    found["greedy"] = sequence[0, prompt.shape[1] :].int()

for copy in copies:
    reloaded, report = load(copy, output_loading_info=True)
    faults = sum(len(report[key]) for key in ("missing_keys", "unexpected_keys", "mismatched_keys"))
    found["copy_faults"] = torch.tensor(faults).int()
    found["copy_gap"] = (reloaded(**inputs)[0] - found["output"]).abs().max()

save_file({key: value.contiguous() for key, value in found.items()}, output)
