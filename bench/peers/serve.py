"""The Python side of bench/serve.js."""

import json
import resource
import sys
import time


def serve(run):
    for _ in sys.stdin:
        start = time.perf_counter()
        run()
        ms = (time.perf_counter() - start) * 1e3
        print(json.dumps({"ms": ms, "peakMb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}), flush=True)
