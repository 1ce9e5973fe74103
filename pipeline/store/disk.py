"""A full disk, in whichever library it is met."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb
from polars.exceptions import PanicException, PolarsError

from pipeline.errors import LifestudyError

# Polars and DuckDB pass on only the system's words. DuckDB also stops spilling just short of the disk's end.
_WORDS = re.compile(
    f"{os.strerror(errno.ENOSPC)}|{os.strerror(errno.EDQUOT)}|not enough space on the disk|max_temp_directory_size"
)


def is_full_disk(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, is for want of space."""
    while error is not None:
        # A database server's error is about its own disk, so only those of the libraries that write here count.
        if isinstance(error, OSError | PolarsError | PanicException | duckdb.Error) and _WORDS.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


@contextmanager
def full_disk_reported(study_folder: Path) -> Iterator[None]:
    """Put a full disk into words, with exit status 1."""
    try:
        yield
    except (Exception, PanicException) as error:
        if not is_full_disk(error):
            raise
        raise LifestudyError(
            f"{study_folder}: the disk is full, or your quota is. No version was written, and the earlier ones are "
            "untouched. Free some space or move `store`, and run again."
        ) from None
