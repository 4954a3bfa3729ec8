"""Prints AutoTokenizer's ids, for bench/tokenizers.js: <folder> ..., with a JSON list of texts on standard input"""

import json
import sys

from transformers import AutoTokenizer

texts = json.load(sys.stdin)
print(json.dumps([AutoTokenizer.from_pretrained(folder)(texts).input_ids for folder in sys.argv[1:]]))
