import numpy as np
import pytest

from pipeline.glms.design import _numbered


@pytest.mark.parametrize("size", [3, 5_000, 10**7])
def test_combinations_of_levels_are_numbered_as_numpy_numbers_them(size):
    random = np.random.default_rng(size)
    keys = [random.choice(random.integers(0, size, 6), 300) for _ in range(3)]
    codes, examples = _numbered([(key, size) for key in keys])
    distinct, expected = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
    assert codes.tolist() == expected.ravel().tolist()
    assert np.column_stack(keys)[examples].tolist() == distinct.tolist()
