"""Answers questions with PEFT adapters, for bench/chat.js: <adapter folder> <questions as JSON>"""

import json
import sys

import torch
from peft import AutoPeftModelForCausalLM
from transformers import AutoTokenizer

folder, questions = sys.argv[1], json.loads(sys.argv[2])
model = AutoPeftModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
tokenizer = AutoTokenizer.from_pretrained(folder)


def answer(question):
    prompt = tokenizer.apply_chat_template([{"role": "user", "content": question}], add_generation_prompt=True, return_tensors="pt")
    ids = model.generate(**prompt, max_new_tokens=48, do_sample=False)[0, prompt["input_ids"].shape[1] :]
    return {"text": tokenizer.decode(ids, skip_special_tokens=True), "stopped": len(ids) < 48}


print(json.dumps([answer(question) for question in questions]))
