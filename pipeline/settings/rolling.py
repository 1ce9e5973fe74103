"""Settings that follow the run's date: a rolling study period, and dates written into paths."""

import re
from collections.abc import Callable, Mapping
from datetime import date, timedelta
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from pipeline.core.wording import suggestion
from pipeline.settings.base import Section

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_NAMES = ("date", "month_end", "quarter_end", "year_end", "start", "end")
_PLACEHOLDER = re.compile(rf"(\{{)?\{{({'|'.join(_NAMES)})(?::([^{{}}]*))?\}}(?(1)\}})")
_DAY = timedelta(days=1)


class Rolling(Section):
    """A study period that moves with the run's date."""

    years: int | None = Field(None, ge=1, le=150)
    """The period's length. Without this or `months`, it grows from `study.start`."""
    months: int | None = Field(None, ge=1, le=1800)
    """The same, in months."""
    ends: Literal["year", "quarter", "month"] = "year"
    """The period ends with the last whole one of these before the run's date."""
    lag_months: int = Field(0, ge=0, le=120)
    """The whole months that must have passed since then, to leave time for deaths to be reported."""
    year_end_month: int = Field(12, ge=1, le=12)
    """The month with which a year ends, and from which quarters are counted."""

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if self.years and self.months:
            raise ValueError("years and months each give the period's length; keep one")
        return self

    def last_end(self, unit: str, day: date, lag_months: int = 0) -> date:
        """The last day of the latest month, quarter or year that was over that many months before `day`."""
        month = _month_number(day) - lag_months
        return _first_day(month - (month - self.year_end_month) % _MONTHS[unit]) - _DAY

    def period(self, day: date) -> dict[str, date]:
        """The `end` for a run's date, and the `start` if that rolls too."""
        end = self.last_end(self.ends, day, self.lag_months)
        length = self.months or 12 * (self.years or 0)
        return {"end": end} | ({"start": _first_day(_month_number(end) + 1 - length)} if length else {})


def _month_number(day: date) -> int:
    return 12 * day.year + day.month - 1


def _first_day(month_number: int) -> date:
    return date(month_number // 12, month_number % 12 + 1, 1)


def resolve_dates(content: dict[str, Any], rolling: Rolling | None, day: date, exists: Callable[[str], bool]) -> None:
    """Write a run's date into a settings file's content. What has the wrong form is left for validation to report."""
    study = _table(content.get("study"))
    if rolling:
        period = rolling.period(day)
        for key in period.keys() & study.keys():
            raise ValueError(f"study: rolling sets {key}; remove one of them")
        study |= period
        if "start" not in study:
            raise ValueError("study.rolling: give the period's length as years or months, or give study.start")
    dates = {f"{unit}_end": (rolling or Rolling()).last_end(unit, day) for unit in _MONTHS} | {"date": day}
    dates |= {key: _as_date(study[key]) for key in ("start", "end") if key in study}

    sources = _numbered(content, "extracts")
    for place, extract in list(sources.items()):
        revalue = _table(_table(extract).get("revalue"))
        _fill(revalue, ["to"], dates, f"{place}.revalue")
        if isinstance(path := revalue.get("index"), str) and _PLACEHOLDER.search(path):
            revalue["index"] = {"path": path}
        sources[f"{place}.revalue.index"] = revalue.get("index")
    sources |= _numbered(content, "experience") | _numbered(content, "lookups")
    sources["reserves"] = content.get("reserves")
    sources["deduplication.decisions"] = _table(content.get("deduplication")).get("decisions")
    for place, source in ((place, _table(source)) for place, source in sources.items()):
        written = source.get("path")
        is_literal = isinstance(written, str) and "{" in written and exists(written)
        _fill(source, ["query", "as_at", "usable_to", *["path"] * (not is_literal)], dates, place)
        constants = _table(source.get("constants"))
        _fill(constants, list(constants), dates, f"{place}.constants")
        if re.fullmatch(r"(extracts|experience)\[\d+\]", place) and source.get("path") != written:
            # Life ids and linking decisions find an extract by its name, which must not change with the date.
            source.setdefault("name", written)


def _numbered(content: dict[str, Any], key: str) -> dict[str, Any]:
    sections = content[key] if isinstance(content.get(key), list) else []
    return {f"{key}[{number}]": section for number, section in enumerate(sections, 1)}


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _as_date(value: object) -> date:
    try:
        return date.fromisoformat(str(value))
    except ValueError:
        return date.min


def _fill(table: dict[str, Any], keys: list[str], dates: Mapping[str, date], place: str) -> None:
    for key in (key for key in keys if isinstance(table.get(key), str)):
        try:
            table[key] = _PLACEHOLDER.sub(lambda found: _written(found, dates), table[key])
            if key in ("as_at", "usable_to", "to") and (unknown := re.search(r"\{(\w*)", table[key])):
                raise ValueError(f"there is no date named '{unknown[1]}'. {suggestion(unknown[1], _NAMES)}")
        except ValueError as error:
            raise ValueError(f"{place}.{key}: {error}") from None


def _written(placeholder: re.Match[str], dates: Mapping[str, date]) -> str:
    is_escaped, name, form = placeholder.groups()
    if is_escaped:
        return placeholder[0][1:-1]
    if name not in dates:
        raise ValueError(f"{{{name}}} needs study.{name} or study.rolling; add one")
    if form is not None and not re.fullmatch(r"([^%]*%[YymdbB])+[^%]*", form):
        raise ValueError(f"write the format in {placeholder[0]} with %Y, %y, %m, %b, %B and %d, as {{{name}:%Y%m%d}}")
    return dates[name].strftime(form or "%Y-%m-%d")
