import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.exposure.sums import summed

LEVELS = {"year": [None, -3, 0, 2019], "region": [None, "", "10", "9", "Zürich", "b"], "age": [70], "sex": [None]}


@pytest.mark.parametrize("keys", [["year"], ["region", "year"], ["sex"], ["age", "sex", "year", "region"]])
@pytest.mark.parametrize("height", [0, 1, 500])
def test_sums_equal_those_of_polars_with_their_types_and_order(keys, height):
    random = np.random.default_rng(height)
    cube = pl.DataFrame(
        {name: [levels[n] for n in random.integers(len(levels), size=height)] for name, levels in LEVELS.items()},
        schema={"year": pl.Int64, "region": pl.String, "age": pl.Int64, "sex": pl.String},
    ).with_columns(deaths=random.integers(5, size=height), central_exposure=random.random(height))
    expected = cube.group_by(keys).agg(pl.sum("deaths", "central_exposure")).sort(keys)
    assert_frame_equal(summed(cube, keys), expected, rel_tol=1e-13, abs_tol=0)
