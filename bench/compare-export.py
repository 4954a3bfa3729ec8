"""Perplexity of an exported folder in transformers, on the tokens that `trencadis eval --max_tokens N` scores."""

import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

folder, text, length = sys.argv[1], open(sys.argv[2], encoding="utf8").read(), int(sys.argv[3])
model, report = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
assert not any(report.values()), report
ids = AutoTokenizer.from_pretrained(folder)(text, return_tensors="pt", add_special_tokens=False).input_ids[:, :length]
with torch.no_grad():
    print(f"perplexity {model(ids, labels=ids).loss.exp():.4f} on {ids.shape[1]} tokens")
