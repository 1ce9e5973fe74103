"""Files as they are stored: found by a pattern, and read a buffer at a time within a limit on their size."""

import errno
import gzip
import io
import os
import re
import stat
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO

from pipeline.core.errors import InputError, TransientError
from pipeline.extracts.sources import batches
from pipeline.settings.sources import Source

MEGABYTE = 1 << 20
_PASSING_FAULTS = (
    *(errno.EAGAIN, errno.EBUSY, errno.ETXTBSY, errno.EIO, errno.ESTALE),
    *(errno.ETIMEDOUT, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH),
)
SIGNATURE_BYTES = 263
"""How much of its start tells a file's format."""

Buffers = Iterator[bytes]


def matching_files(path: Path, written: str) -> dict[str, Path]:
    """The file, or every file that its pattern matches, in order and by the name to call it."""
    parts = Path(written).parts
    wild = next((place for place, part in enumerate(parts) if re.search(r"[*?\[]", part)), None)
    if wild is None or path.exists():
        return {written: path}
    root = path.parents[len(parts) - wild - 1]
    pattern = re.sub(
        r"(?<=\.)[A-Za-z]+$", lambda ending: "".join(f"[{c}{c.swapcase()}]" for c in ending[0]), "/".join(parts[wild:])
    )
    try:
        found = sorted(root.glob(pattern))
    except ValueError:
        found = []
    # Hidden files, and the lock files of open workbooks, are not data.
    files = [file for file in found if not file.is_dir() and not file.name.startswith((".", "~$"))]
    if not files:
        raise InputError(f"{written}: no file matches. Check `path`, which starts from the settings file's folder.")
    return {str(Path(*parts[:wild], file.relative_to(root))): file for file in files}


def read_bytes(path: Path, source: Source) -> bytes:
    """A file's content as it is stored."""
    return b"".join(stored_buffers(path, source))


def stored_buffers(path: Path, source: Source) -> Buffers:
    """The same, a buffer at a time. That the file changed meanwhile is raised at the end."""
    most = source.max_megabytes * MEGABYTE
    try:
        with path.open("rb") as file:
            refuse_if_locked(file)
            before, size = os.fstat(file.fileno()), 0
            for buffer in buffers_of(file):
                if max(size := size + len(buffer), before.st_size) > most:
                    break
                yield buffer
            if stat.S_ISREG(before.st_mode) and _stamp(before) != _stamp(path.stat()):
                raise changed_while_read(source.path)
    except OSError as error:
        if _is_passing(error, path):
            raise TransientError(
                f"{path}: the file is locked or out of reach ({error.strerror}). Close it, or try again later."
            ) from None
        raise InputError(
            f"{path}: cannot read the file ({error.strerror}). Check `path`, which starts from the "
            "settings file's folder."
        ) from None
    if max(size, before.st_size) > most:
        raise InputError(f"{source.path}: it is over {source.max_megabytes:,} MB. Split it, or raise max_megabytes.")


def buffers_of(stream: IO[bytes] | gzip.GzipFile) -> Buffers:
    """What is left of a stream."""
    return iter(lambda: stream.read(batches.BATCH_BYTES), b"")


def peek(buffers: Buffers, size: int) -> tuple[bytes, Buffers]:
    """The first so many bytes, and the buffers as they were."""
    taken, length = [], 0
    while length < size and (buffer := next(buffers, None)) is not None:
        taken.append(buffer)
        length += len(buffer)
    return b"".join(taken)[:size], chain(taken, buffers)


def read_ahead(buffers: Buffers) -> Buffers:
    """The buffers, each made in another thread while the one before is used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, buffers, b"")
        while buffer := coming.result():
            coming = pool.submit(next, buffers, b"")
            yield buffer


@contextmanager
def earlier_faults_first(buffers: Buffers) -> Iterator[None]:
    """On a fault, read on: a file that is damaged or still being written can look malformed before that shows."""
    try:
        yield
    except InputError:
        deque(buffers, maxlen=0)
        raise


def refuse_if_locked(file: io.BufferedReader) -> None:
    """Raise if a writer holds the file's advisory lock. A file system without such locks is read as it is."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno == errno.EAGAIN:
                raise


def changed_while_read(name: str) -> TransientError:
    """The fault for an input that was still being written."""
    return TransientError(f"{name} changed while it was being read. Run again once it is complete.")


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_passing(error: OSError, path: Path) -> bool:
    # Windows reports a file that another program holds open as a matter of permission.
    is_held_open = os.name == "nt" and isinstance(error, PermissionError) and path.is_file()
    return is_held_open or error.errno in _PASSING_FAULTS
