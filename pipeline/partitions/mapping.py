"""Doing one thing to every partition: in this process's threads, unless a flow has lent a cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from pipeline.partitions.partition import Partition
from pipeline.partitions.sizing import rows_that_fit, threads

Result = TypeVar("Result")
Mapper = Callable[["partial[Any]", Sequence[Partition]], Iterator[Any]]


def _in_threads(function: "partial[Result]", partitions: Sequence[Partition]) -> Iterator[Result]:
    settings, largest = partitions[0].settings, max(1, *(partition.rows for partition in partitions))
    at_once = min(len(partitions), threads(settings), rows_that_fit(settings) // largest)
    if at_once <= 1:
        yield from map(function, partitions)
        return
    with ThreadPoolExecutor(at_once) as pool:
        begun: deque[Future[Result]] = deque()
        for partition in partitions:
            begun.append(pool.submit(function, partition))
            if len(begun) > at_once:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()


_mapper: ContextVar[Mapper] = ContextVar("mapper", default=_in_threads)


@contextmanager
def mapping_with(mapper: Mapper) -> Iterator[None]:
    """Have another mapper do the partitions' work for the duration."""
    token = _mapper.set(mapper)
    try:
        yield
    finally:
        _mapper.reset(token)


def each_partition(
    function: Callable[..., Result], partitions: Sequence[Partition], **arguments: Any
) -> Iterator[Result]:
    """`function(partition, **arguments)` for each partition, in order, as the results are asked for.

    The function may run twice, or on another machine. It must be importable, write only through `Partition.write`, and
    put no record. Its arguments and result must be small, and hold no name or id.
    """
    return _mapper.get()(partial(function, **arguments), partitions)


def map_partitions(function: Callable[..., Result], partitions: Sequence[Partition], **arguments: Any) -> list[Result]:
    """Every result of `each_partition`."""
    return list(each_partition(function, partitions, **arguments))
