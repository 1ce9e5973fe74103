"""Intervals of age, cut where a hazard is not smooth."""

import numpy as np

from pipeline.core.arrays import Floats, Integers


def split_at(start: Floats, stop: Floats, breaks: Floats) -> tuple[Integers, Floats, Floats]:
    """Intervals cut at the breaks: for each segment, its interval's position, its start and its stop."""
    first = np.searchsorted(breaks, start, "right")
    segments = np.maximum(np.searchsorted(breaks, stop) - first, 0) + 1
    owner = np.repeat(np.arange(start.size), segments)
    place = np.arange(owner.size) + np.repeat(first - (np.cumsum(segments) - segments), segments)
    edges = np.concatenate([[-np.inf], breaks, [np.inf]])
    return owner, np.maximum(start[owner], edges[place]), np.minimum(stop[owner], edges[place + 1])
