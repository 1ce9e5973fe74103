"""What a study that fits in memory holds there, and the files that it writes in the background."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import polars as pl


class Memory:
    """Frames held in place of files of the work folder, and a queue of writing that no step waits for.

    A study that is too large, or is on a cluster, turns it off. Each file is then written before its step goes on.
    """

    def __init__(self, *, is_on: bool = True) -> None:
        self.is_on = is_on
        self.frames: dict[Path, pl.DataFrame] = {}
        self.stamps: dict[Path, object] = {}
        """A new object each time that a path is held or queued, by which the step cache sees what has changed."""
        self.read_once: set[Path] = set()
        self._writer = ThreadPoolExecutor(1, "writer")
        self._jobs: list[Future[None]] = []

    def __reduce__(self) -> tuple[Callable[[], "Memory"], tuple[()]]:
        """Another process gets none of it."""
        return _turned_off, ()

    def hold(self, path: Path, frame: pl.DataFrame) -> None:
        """Keep a frame in place of the file at this path."""
        self.frames[path], self.stamps[path] = frame, object()

    def drop(self, path: Path) -> None:
        """Let go of the frame at this path, or of all those in this folder."""
        for held in [held for held in list(self.stamps) if held.is_relative_to(path)]:
            self.frames.pop(held, None)
            self.stamps.pop(held, None)

    def later(self, job: Callable[[], None], writes: Path | None = None) -> None:
        """Do a job in the background, unless one before it fails. `writes` is the file that it will leave."""
        if not self.is_on:
            self.wait()
        if writes:
            self.stamps[writes] = object()
        earlier = self._jobs[-1:]

        def after_earlier() -> None:
            for before in earlier:
                before.result()
            job()

        if self.is_on:
            self._jobs.append(self._writer.submit(after_earlier))
        else:
            job()

    def wait(self) -> None:
        """Return once every job is done, or raise the error of the first that failed."""
        for job in list(self._jobs):
            job.result()

    def close(self) -> None:
        """Let the jobs finish, whether or not they succeed, and let go of the frames."""
        self._writer.shutdown()
        self.frames.clear()


def _turned_off() -> Memory:
    return Memory(is_on=False)
