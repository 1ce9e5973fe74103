"""Seeded cases, of which `make test` has time for only some."""

import pytest


def seeds(count, in_every_test):
    """0 up to `count`. Those not `in_every_test` are left to `make trials`."""
    return [pytest.param(seed, marks=[] if seed in in_every_test else pytest.mark.trial) for seed in range(count)]
