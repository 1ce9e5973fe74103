"""Labels of ages, such as 70, 60-64 and 85+, as the whole ages that they cover."""

import re

import polars as pl

_AGE = r"(\d{1,3})(?:[.,]0+)?"
_WORDS = re.compile(r"\b(aged?s?|years?|yrs?|old|of age)\b|(?<=\d)(years?|yrs?|y)\b|^y_?(?=\d|[gl][et])")
_SINGLE = re.compile(_AGE)
_RANGE = re.compile(rf"\[?{_AGE} ?(?:[-\u2010-\u2015\u2212]+|to|through|\.\.) ?{_AGE}\]?")
# As R's `cut` and pandas write an interval, and as a census does.
_UP_TO = re.compile(rf"\[{_AGE}(?:, |[,;] ?)(\d{{1,3}})(?:\.0+)?\)|{_AGE} ?(?:to under|to <|- ?<|and under) ?{_AGE}")
_OPEN = re.compile(
    rf"{_AGE} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|≥|ge) ?{_AGE}|\[{_AGE}[,;] ?inf[)\]]"
)
_UNDER = re.compile(rf"(?:<|under|less than|lt) ?{_AGE}")


def age_range(label: str) -> tuple[int, int | None] | None:
    """The first and last ages of a label, with no last age for an open group; None if it is no label of ages.

    `60-64` is (60, 64), as it is written. Only its neighbours can tell whether it stops at the 64th birthday.
    """
    text = " ".join(_WORDS.sub(" ", label.casefold()).split())

    def ages(pattern: re.Pattern[str]) -> list[int]:
        found = pattern.fullmatch(text)
        return [int(age) for age in found.groups() if age] if found else []

    if found := ages(_OPEN):
        return found[0], None
    if found := ages(_SINGLE) or ages(_RANGE):
        first, last = found[0], found[-1]
    elif found := ages(_UP_TO) or ages(_UNDER):
        first, last = [0, *found][-2], found[-1] - 1
    else:
        return None
    return (first, last) if first <= last else None


def parse_age_ranges(labels: pl.Series) -> pl.DataFrame:
    """For each label, `first_age` and `last_age`, both included, and `is_open`.

    An open group has no `last_age`, and text that is no label has neither age. Where ranges share their ends, as
    0-1 and 1-2 or 60-65 and 65-70 do, and none is followed by the next age, each stops short of its second number.
    So give the whole column, or all its distinct labels, at once.
    """
    ranges = {label: found for label in labels.drop_nulls().unique() if (found := age_range(label))}
    written = {label for label in ranges if _RANGE.search(label.casefold()) and not _UP_TO.search(label.casefold())}
    ends = {last for first, last in map(ranges.__getitem__, written) if last is not None and last > first}
    starts = {first for first, _ in ranges.values()}
    # Of 0-1, 1-2 and 2-3, the first is followed by 2 only because another range lies between.
    if ends & starts and not any(end + 1 in starts for end in ends - starts):
        for label in written:
            first, last = ranges[label]
            ranges[label] = first, last and max(first, last - 1)
    # Before 1-4, the first year of life is often written 0-1.
    ranges |= {label: (0, 0) for label in written if ranges[label] == (0, 1) and 1 in starts}
    first_age, last_age = (
        labels.replace_strict({label: ages[end] for label, ages in ranges.items()}, default=None, return_dtype=pl.Int64)
        if ranges
        else pl.Series([None] * labels.len(), dtype=pl.Int64)
        for end in (0, 1)
    )
    return pl.DataFrame(
        {"first_age": first_age, "last_age": last_age, "is_open": first_age.is_not_null() & last_age.is_null()}
    )
