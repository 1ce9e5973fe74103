"""The days that a study observes."""

from pipeline.core.timeline import FOREVER, day_number
from pipeline.settings.study import Study


def observed_periods(study: Study) -> list[tuple[int, int]]:
    """The study's days less those excluded, as intervals [start, stop)."""
    start = day_number(study.start) if study.start else -FOREVER
    stop = day_number(study.end) + 1 if study.end else FOREVER
    periods = []
    for first, last in sorted(study.exclude):
        periods.append((start, min(day_number(first), stop)))
        start = max(start, day_number(last) + 1)
    return [(low, high) for low, high in (*periods, (start, stop)) if low < high] or [(stop, stop)]
