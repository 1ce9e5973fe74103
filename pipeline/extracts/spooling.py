"""Where an input waits, in the work folder or in memory, between being read and being parsed."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pipeline.extracts.sources.batches import Spool
from pipeline.partitions.sizing import BYTES_PER_ROW, rows_that_fit
from pipeline.store.work import Work

# The share of the memory for rows that chunks leave free.
_SPARE_SHARE = 0.15
# Enough for a study of one partition. More is slower, as fresh memory costs more than a file does.
_MOST_SPARE = 500_000_000


@contextmanager
def work_spool(work: Work) -> Iterator[Spool]:
    """A spool for one input, removed afterwards. On a cluster it holds nothing in memory, which workers cannot see."""
    settings = work.settings
    memory = BYTES_PER_ROW * rows_that_fit(settings)
    with tempfile.TemporaryDirectory(dir=work.folder, ignore_cleanup_errors=True) as folder:
        yield Spool(
            Path(folder),
            room=memory if settings.memory_limit else math.inf,
            spare=0 if settings.dask_scheduler else min(_SPARE_SHARE * memory, _MOST_SPARE),
        )
