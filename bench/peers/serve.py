"""The Python side of bench/serve.js."""

import json
import resource
import sys
import time


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def serve(build, units=1):
    idle = peak_mb()
    run = build()
    for _ in sys.stdin:
        start = time.perf_counter()
        for _ in range(units):
            run()
        ms = (time.perf_counter() - start) * 1e3 / units
        print(json.dumps({"ms": ms, "peakMb": peak_mb(), "idleMb": idle}), flush=True)
