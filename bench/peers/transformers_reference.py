"""Records what transformers computes in float32, for bench/fidelity.js: <folder> <text> <tokens> <output file>"""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

PROMPT_TOKENS, NEW_TOKENS, WINDOW = 32, 64, 512
folder, text, count, output = sys.argv[1:]

torch.set_grad_enabled(False)
model, report = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
if any(report.values()):
    raise SystemExit(f"transformers did not load every weight: {report}")
ids = AutoTokenizer.from_pretrained(folder)(Path(text).read_text(), return_tensors="pt").input_ids
scored, prompt = ids[0, : int(count)], ids[:, :PROMPT_TOKENS]
losses = [
    torch.nn.functional.cross_entropy(model(xs[None]).logits[0], ys, reduction="none")
    for xs, ys in zip(scored[:-1].split(WINDOW), scored[1:].split(WINDOW))
]
greedy = model.generate(prompt, max_new_tokens=NEW_TOKENS, do_sample=False, eos_token_id=None)[0, PROMPT_TOKENS:]
found = {"ids": ids[0], "logits": model(prompt).logits, "greedy": greedy, "perplexity": torch.cat(losses).mean().exp()}
save_file({name: tensor.clone() for name, tensor in found.items()}, output)
