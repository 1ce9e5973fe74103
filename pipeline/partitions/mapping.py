"""Doing one thing to every part: in this process's threads, unless a flow has lent a cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from pipeline.partitions.parts import Part
from pipeline.partitions.sizing import rows_that_fit, threads

Result = TypeVar("Result")
Mapper = Callable[["partial[Any]", Sequence[Part]], Iterator[Any]]


def _in_threads(function: "partial[Result]", parts: Sequence[Part]) -> Iterator[Result]:
    settings, largest = parts[0].settings, max(1, *(part.rows for part in parts))
    at_once = min(len(parts), threads(settings), rows_that_fit(settings) // largest)
    if at_once <= 1:
        yield from map(function, parts)
        return
    with ThreadPoolExecutor(at_once) as pool:
        begun: deque[Future[Result]] = deque()
        for part in parts:
            begun.append(pool.submit(function, part))
            if len(begun) > at_once:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


_mapper: ContextVar[Mapper] = ContextVar("mapper", default=_in_threads)


@contextmanager
def mapping_with(mapper: Mapper) -> Iterator[None]:
    """Have another mapper do the parts' work for the duration."""
    token = _mapper.set(mapper)
    try:
        yield
    finally:
        _mapper.reset(token)


def each_part(function: Callable[..., Result], parts: Sequence[Part], **arguments: Any) -> Iterator[Result]:
    """`function(part, **arguments)` for each part, in order, as the results are asked for.

    The function may run twice, or on another machine. It must be importable, write only files of its own through
    `Part.write`, and leave the notes alone. Its arguments and result must be small, and hold no name or id.
    """
    return _mapper.get()(partial(function, **arguments), parts)


def map_parts(function: Callable[..., Result], parts: Sequence[Part], **arguments: Any) -> list[Result]:
    """Every result of `each_part`."""
    return list(each_part(function, parts, **arguments))
