"""One Weibull fit with sex and late entry, run by the peers' own Python. Prints seconds and the estimates."""

import json
import sys
import time

import numpy as np
from surpyval import WeibullPH

data = dict(np.load(sys.argv[1]))
started = time.perf_counter()
truncation = np.column_stack([data["entry"], np.full(data["entry"].size, np.inf)])
model = WeibullPH.fit(x=data["exit"], Z=data["male"][:, None], c=1 - data["died"], t=truncation)
print(json.dumps({"seconds": time.perf_counter() - started, "parameters": list(map(float, model.params))}))
