"""Steps whose modules are imported late, so that Pandera and SciPy load while Polars reads the extracts."""

import pkgutil
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


class LazyFunction:
    """The function that `package.module:name` names."""

    def __init__(self, reference: str) -> None:
        self.reference, self.__name__ = reference, reference.partition(":")[2]

    def __call__(self, *arguments: Any) -> Any:
        return pkgutil.resolve_name(self.reference)(*arguments)


@contextmanager
def importing_meanwhile(functions: Iterable[object]) -> Iterator[None]:
    """Import the functions' modules in another thread.

    Two threads that enter one package at once can find it half loaded, so the block must import no library itself.
    """
    with ThreadPoolExecutor(1, "importer") as importer:
        for function in functions:
            if isinstance(function, LazyFunction):
                importer.submit(pkgutil.resolve_name, function.reference)
        try:
            yield
        finally:
            importer.shutdown(cancel_futures=True)
