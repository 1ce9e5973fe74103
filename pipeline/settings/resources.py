"""Sizes of memory, as the settings write them."""

import re
from typing import Annotated

from pydantic import AfterValidator

_UNITS = {"mb": 10**6, "gb": 10**9, "tb": 10**12, "mib": 2**20, "gib": 2**30, "tib": 2**40}
SMALLEST_LIMIT = 10**9


def in_bytes(size: str) -> int:
    """The bytes that a size such as `4GB` stands for."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([mgt]i?b)", size.strip().lower())
    if found is None:
        raise ValueError('write a number and a unit, such as "4GB" or "1500MB"')
    return int(float(found[1]) * _UNITS[found[2]])


def _usable(size: str) -> str:
    if in_bytes(size) < SMALLEST_LIMIT:
        raise ValueError('the libraries alone need much of that; give at least "1GB"')
    return size


MemorySize = Annotated[str, AfterValidator(_usable)]
