"""Which of an earlier version's systems is which of today's, so that their policy ids can be compared."""

import re
from collections.abc import Callable, Mapping

from pipeline.core.wording import listing
from pipeline.store.manifest import SystemRecord

Likeness = Callable[[SystemRecord, SystemRecord], bool]


def _without_digits(system: SystemRecord) -> set[str]:
    return {re.sub(r"\d+", "", source.casefold()) for source in system.sources}


_STRONGEST_FIRST: tuple[Likeness, ...] = (
    lambda one, other: one.name is not None and one.name == other.name,
    lambda one, other: not set(one.sources).isdisjoint(other.sources),
    lambda one, other: not _without_digits(one).isdisjoint(_without_digits(other)),
    lambda one, other: True,
)
_ANY_OTHER = _STRONGEST_FIRST[-1]


def pair_systems(earlier: list[SystemRecord], current: Mapping[int, SystemRecord]) -> tuple[dict[str, int], list[str]]:
    """Today's system for each earlier source that has one, and warnings.

    A pair is made only where neither side has a rival. Two different declared names never pair.
    """
    before, now = dict(enumerate(earlier)), dict(current)
    paired: dict[str, int] = {}
    warnings = []
    for alike in _STRONGEST_FIRST:
        candidates = _candidates(before, now, alike)
        for old, new in candidates:
            if sum(old == first or new == second for first, second in candidates) > 1:
                continue
            was, system = before.pop(old), now.pop(new)
            paired |= dict.fromkeys(was.sources, new)
            if alike is _ANY_OTHER and max(len(earlier), len(current)) > 1:
                warnings.append(
                    f"{listing(system.sources)} is taken to follow {listing(was.sources)}, and takes over its life ids "
                    "by policy id. Give each extract a `system`, so that this is never a guess."
                )
    if unpaired := sorted({new for _, new in _candidates(before, now, _ANY_OTHER)}):
        warnings.append(
            f"{listing(source for new in unpaired for source in now[new].sources)}: no life id is carried, as it is "
            "unclear which earlier extract each follows. Give each extract a `system`, and keep it from year to year."
        )
    return paired, warnings


def _candidates(
    before: Mapping[int, SystemRecord], now: Mapping[int, SystemRecord], alike: Likeness
) -> list[tuple[int, int]]:
    return [
        (old, new)
        for old, one in before.items()
        for new, other in now.items()
        if (one.name is None or other.name is None or one.name == other.name) and alike(one, other)
    ]
