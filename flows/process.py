"""Settings for a process that is Lifestudy's own, which a library could not impose on its caller."""

import atexit
import gc
import os

_DEFAULTS = {
    # Our matrices are small, and OpenBLAS's idle threads would spin on the cores that Polars needs.
    "OPENBLAS_NUM_THREADS": "1",
    # Pydantic would look through every installed package for plugins.
    "PYDANTIC_DISABLE_PLUGINS": "__all__",
}


def tune_process() -> None:
    """Call this before the numerical libraries are imported."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    # Imports make a million objects that last, and searching them for cycles, then and at exit, costs half a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
