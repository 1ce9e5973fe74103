"""Settings for a process that is Lifestudy's own, which a library could not impose on its caller."""

import atexit
import ctypes
import gc
import os
import sys
import traceback

_DEFAULTS = {
    # Our matrices are small, and OpenBLAS's idle threads would spin on the cores that Polars needs.
    "OPENBLAS_NUM_THREADS": "1",
    # Pydantic would look through every installed package for plugins.
    "PYDANTIC_DISABLE_PLUGINS": "__all__",
    # Polars' allocator should reuse pages, and not fault them anew. So it has few pools, and none apart for large
    # columns; it keeps freed pages until the next partition needs them; and it writes zeros to clear a column.
    "_RJEM_MALLOC_CONF": (
        f"narenas:{max(1, (os.cpu_count() or 1) // 4)},oversize_threshold:0,dirty_decay_ms:2500,"
        f"calloc_madvise_threshold:{1 << 30}"
    ),
}
# The same for NumPy's arrays: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX of the GNU C library.
_MALLOC_OPTIONS = {-1: 128 << 20, -3: 32 << 20, -8: 1}


def tune_process() -> None:
    """Call this before the numerical libraries are imported."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, number in _MALLOC_OPTIONS.items():
            mallopt(option, number)
    # Imports make a million objects that last, and searching them for cycles, then and at exit, costs half a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if not any(isinstance(finder, _PandasHiddenFromPandera) for finder in sys.meta_path):
        sys.meta_path.insert(0, _PandasHiddenFromPandera())


class _PandasHiddenFromPandera:
    """Pandera imports pandas if an extra has installed it, which takes a third of a second. It works without."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            importers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
            if next(module for module in importers if "importlib" not in module).startswith("pandera"):
                raise ModuleNotFoundError("No module named 'pandas'", name=name)
