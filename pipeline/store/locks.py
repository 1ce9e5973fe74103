"""Locks that end with their process, however it ends. A lock's file is removed as it is released."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def locked(path: Path, on_wait: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hold the lock, waiting for it if need be."""
    has_waited = False
    while True:
        with locked_if_free(path) as is_ours:
            if is_ours:
                yield
                return
        if not has_waited:
            on_wait()
        has_waited = True
        time.sleep(0.1)


@contextmanager
def locked_if_free(path: Path) -> Iterator[bool]:
    """Hold the lock unless another holds it, and say which."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
    is_ours = False
    try:
        is_ours = _take(descriptor) and _is_still_at(path, descriptor)
        if is_ours and sys.platform != "win32":
            # Colleagues who share the store must be able to wait for it.
            with suppress(OSError):
                os.fchmod(descriptor, 0o666)
        yield is_ours
    finally:
        if is_ours:
            with suppress(OSError):
                path.unlink()
        os.close(descriptor)


def _take(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _is_still_at(path: Path, descriptor: int) -> bool:
    """The last holder may have removed the file after we opened it, and a lock on that file keeps nobody out."""
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
