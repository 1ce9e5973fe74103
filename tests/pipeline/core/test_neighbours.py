import numpy as np
import polars as pl
import pytest

from pipeline.core.neighbours import sorted_by
from pipeline.core.timeline import FOREVER, TICKS_PER_YEAR

TIMES = {
    "days": [-3, 0, 18_000],
    "ticks": [0, 1, 99 * TICKS_PER_YEAR],
    "endless": [-FOREVER, -1, 0, 2**32, FOREVER],
    "mostly days": [-FOREVER, -FOREVER // 2, *range(-4, 18_000, 900), FOREVER // 2, FOREVER // 2 + 1, FOREVER],
    "late days": [-FOREVER, 17_000, 17_001, 17_002, FOREVER],
    "all endless": [-FOREVER, FOREVER, FOREVER + 1],
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
@pytest.mark.parametrize("height", [0, 1, 1024, 1500])
def test_packed_keys_sort_as_polars_does(times, height):
    random = np.random.default_rng(height)
    frame = pl.DataFrame(
        {
            "policy": random.choice([0, 5, 2**20], height),
            "time": random.choice(times, height),
            "cell": random.choice([0, 2**32 - 1], height).astype(np.uint32),
        }
    ).with_row_index()
    for keys in (["time"], ["policy", "time"], ["cell", "time", "policy"]):
        assert sorted_by(frame, *keys).equals(frame.sort(keys, maintain_order=True))
        for nearly in (frame.sort(keys), frame.sort(keys[0]), frame.sort(keys[-1])):
            assert sorted_by(nearly, *keys).equals(nearly.sort(keys, maintain_order=True))
