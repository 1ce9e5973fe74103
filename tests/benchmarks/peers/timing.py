"""What every peer prints: the seconds of its work alone, and its answer."""

import json
import time


def timed(work, answer=lambda result: None):
    started = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - started
    print(json.dumps({"seconds": seconds, "answer": answer(result)}))
