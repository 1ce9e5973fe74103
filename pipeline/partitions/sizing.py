"""How large a partition may be, and how many are worked at once, within `memory_limit`."""

import math
import os
from contextlib import suppress
from pathlib import Path

import polars as pl

from pipeline.core.errors import InputError
from pipeline.settings.resources import SMALLEST_LIMIT, in_bytes
from pipeline.settings.study import Settings
from pipeline.store.work import Work

# Measured on policies with names, postcodes and ids, at the hungriest step.
BYTES_PER_ROW = 1500
_LIBRARIES = 500_000_000
# Larger partitions are no faster, and smaller ones cost more in files than they save.
_MOST_ROWS, _LEAST_ROWS = 1_500_000, 250_000
# Partitions come out a little uneven.
_FILLING = 0.85
LEAST_PARTITIONS, _LEAST_ON_A_CLUSTER = 1, 8
_USUAL_MEMORY = 8 * 10**9


def memory_limit(settings: Settings) -> int:
    """The limit in bytes."""
    return in_bytes(settings.memory_limit) if settings.memory_limit else max(_machine_memory() // 2, SMALLEST_LIMIT)


def rows_that_fit(settings: Settings) -> int:
    """The most rows that one process can work at once."""
    return (memory_limit(settings) - _LIBRARIES) // BYTES_PER_ROW


def threads(settings: Settings) -> int:
    """How many partitions one process works at once. A Dask worker is taken to have one thread."""
    if settings.dask_scheduler:
        return 1
    return max(1, min(pl.thread_pool_size(), rows_that_fit(settings) // _LEAST_ROWS))


def rows_per_partition(settings: Settings) -> int:
    """The size to aim for, in chunks too."""
    return min(_MOST_ROWS, int(_FILLING * rows_that_fit(settings) / threads(settings)))


def partition_count(settings: Settings, rows: int) -> int:
    """How many partitions these rows are worked in. One is the quickest, so it may have the memory of every thread."""
    fits_in_one = rows <= min(threads(settings) * rows_per_partition(settings), _MOST_ROWS)
    # Partitions are worked in rounds, and no thread should be idle in the last.
    rounds = math.ceil(rows / rows_per_partition(settings) / threads(settings))
    needed = 1 if fits_in_one else rounds * threads(settings)
    return settings.partitions or max(needed, _LEAST_ON_A_CLUSTER if settings.dask_scheduler else LEAST_PARTITIONS)


def refuse_unless_fits(work: Work, rows: float, what: str, remedy: str) -> None:
    """Stop if something that takes the memory of so many rows of an extract is above a limit that the user set."""
    settings = work.settings
    if settings.memory_limit and rows > rows_that_fit(settings):
        needed = math.ceil(((rows + 1) * BYTES_PER_ROW + _LIBRARIES) / 1e8) / 10
        raise InputError(
            f'{work.configuration.file}: {what}. That does not fit in memory_limit = "{settings.memory_limit}". '
            f'{remedy}, or raise the limit to "{needed:g}GB" or more.'
        )


def _machine_memory() -> int:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    # A container's own limit.
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes, default=_USUAL_MEMORY)
