"""A full disk, in whichever library it is met."""

import errno
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from polars.exceptions import PanicException, PolarsError

from pipeline.core.errors import LifestudyError

# Polars and DuckDB pass on only the system's words. DuckDB also stops spilling just short of the disk's end.
_WORDS = re.compile(
    f"{os.strerror(errno.ENOSPC)}|{os.strerror(errno.EDQUOT)}|not enough space on the disk|max_temp_directory_size"
)


def _is_from_writer(error: BaseException) -> bool:
    """DuckDB is slow to import, and can have raised nothing unless it was imported."""
    duckdb = sys.modules.get("duckdb")
    return isinstance(error, (OSError, PolarsError, PanicException, *([duckdb.Error] if duckdb else [])))


def _says_full(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, is for want of space."""
    while error is not None:
        # A database server's error is about its own disk, so only those of the libraries that write here count.
        if _is_from_writer(error) and _WORDS.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def _is_full(folder: Path) -> bool:
    """Polars can lose the cause, and call a failed write a "transport error". Only a trial also finds a full quota."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(1 << 20))
    except OSError as error:
        return _says_full(error)
    return False


@contextmanager
def full_disk_reported(study_folder: Path) -> Iterator[None]:
    """Put a full disk into words, with exit status 1. The block must not yet have freed any space."""
    try:
        yield
    except (Exception, PanicException) as error:
        if not (_says_full(error) or (_is_from_writer(error) and _is_full(study_folder))):
            raise
        raise LifestudyError(
            f"{study_folder}: the disk is full, or your quota is. No version was written, and the earlier ones are "
            "untouched. Free some space or move `store`, and run again."
        ) from None
