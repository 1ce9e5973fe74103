"""What a section of the report is made of: tables, charts and notes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import polars as pl

from pipeline.core.arrays import Floats
from pipeline.report.figures import Form, law_name, text, words

MOST_ROWS = 60
MOST_POINTS = 240

When = Mapping[str, Sequence[int]]
"""For each selector that something depends on, the places of the options under which it is shown."""
Values = pl.Series | Floats | Sequence[Any]


@dataclass(frozen=True, kw_only=True)
class Block:
    """Half the page's width, or all of it."""

    kind: ClassVar[str]
    title: str
    note: str = ""
    wide: bool = False
    when: When = field(default_factory=dict)

    @property
    def selectors(self) -> set[str]:
        return set(self.when)

    @property
    def is_shown_first(self) -> bool:
        return all(0 in places for places in self.when.values())


@dataclass(frozen=True, kw_only=True)
class Notes(Block):
    """Sentences in a list."""

    kind = "notes"
    items: Sequence[str]
    urgent: bool = False

    def __bool__(self) -> bool:
        return bool(self.items)


@dataclass(frozen=True, kw_only=True)
class Pairs(Block):
    """Names with their values."""

    kind = "pairs"
    items: Sequence[tuple[str, str]]
    verbatim: bool = False

    def __bool__(self) -> bool:
        return bool(self.items)


def verbatim(value: object) -> str:
    """Text to be copied exactly, such as a hash."""
    return text(value)


class Column(NamedTuple):
    """A table's column: its header, the key of its values, how they are written, and any heading above it."""

    header: str
    key: str
    form: Form = text
    over: str = ""

    @property
    def style(self) -> str:
        styles: dict[Form, str] = {verbatim: "verbatim", text: "text", words: "text name", law_name: "text name"}
        return styles.get(self.form, "number")


@dataclass(frozen=True, kw_only=True)
class Grid(Block):
    """A table. Columns with no values are left out, and a row whose `strong` is true stands out."""

    kind = "grid"
    columns: Sequence[Column]
    rows: Sequence[Mapping[str, Any]]
    most: int = MOST_ROWS

    def __bool__(self) -> bool:
        return bool(self.rows)

    @cached_property
    def filled(self) -> list[Column]:
        return [column for column in self.columns if any(row.get(column.key) is not None for row in self.rows)]

    @property
    def written_rows(self) -> Iterator[tuple[bool, list[tuple[str, str]]]]:
        """For each row shown: whether it stands out, and the style and text of each cell."""
        columns = [(column.style, column.form, column.key) for column in self.filled]
        for row in self.rows[: self.most]:
            yield row.get("strong") is True, [(style, form(row.get(key))) for style, form, key in columns]

    @property
    def headings(self) -> list[tuple[str, int]]:
        """Each heading, and how many columns it stands over."""
        return [(over, len(list(run))) for over, run in groupby(column.over for column in self.filled)]


class Axis(NamedTuple):
    """An axis, whose title gives its unit."""

    title: str
    scale: Literal["linear", "whole", "log", "percent", "residual", "category"] = "linear"
    reference: float | None = None
    """A value to mark with a line."""


@dataclass(frozen=True)
class Series:
    """Marks on a chart. Confidence intervals are bars on points, and a band about a line or steps."""

    name: str
    mark: Literal["points", "line", "dashes", "dots", "steps", "bars"]
    x: Values
    y: Values
    lower: Values | None = None
    upper: Values | None = None
    colour: int | None = 0
    """A place in the palette, or None for grey."""
    when: When = field(default_factory=dict)
    more: Mapping[str, Values] = field(default_factory=dict)
    """Further values to give on hover."""
    beneath: bool = False
    """Whether it belongs to the chart's lower panel."""
    listed: bool = True
    """Whether it is in the legend."""

    def data(self) -> dict[str, Any]:
        x = _plain(self.x, 6)
        # Most series run over consecutive ages, which need only the first.
        is_run = isinstance(x[0], int) and x == list(range(x[0], x[0] + len(x)))
        drawn = {
            name: _plain(values) for name in ("y", "lower", "upper") if (values := getattr(self, name)) is not None
        }
        style = {name: getattr(self, name) for name in ("name", "mark", "colour", "when", "beneath", "listed")}
        more = {name: _plain(values) for name, values in self.more.items()}
        return {**style, "x": x[0] if is_run else x, **drawn, "more": more}


@dataclass(frozen=True, kw_only=True)
class Chart(Block):
    """Series on a pair of axes."""

    kind = "chart"
    x: Axis
    y: Axis
    series: Sequence[Series]
    beneath: Axis | None = None
    subjects: Sequence[str] = ()
    """For each choice of group, whose experience is drawn, where that may not be just the group's."""

    def __bool__(self) -> bool:
        return any(len(series.x) for series in self.series)

    @property
    def selectors(self) -> set[str]:
        return {*self.when, *["group"] * bool(self.subjects), *(name for series in self.series for name in series.when)}

    def data(self) -> dict[str, Any]:
        axes = {name: axis._asdict() for name in ("x", "y", "beneath") if (axis := getattr(self, name))}
        return axes | {"subjects": self.subjects, "series": [series.data() for series in self.series if len(series.x)]}


@dataclass(frozen=True, kw_only=True)
class HeatMap(Block):
    """Values on a lattice. `cells` has `x`, `y` and `value`."""

    kind = "chart"
    x: Axis
    y: Axis
    unit: str
    cells: pl.DataFrame

    def __bool__(self) -> bool:
        return self.cells["value"].count() > 0

    def data(self) -> dict[str, Any]:
        columns, rows = (self.cells[name].unique().sort().to_list() for name in "xy")
        if self.x.scale == "whole":
            columns, rows = (list(range(ticks[0], ticks[-1] + 1)) for ticks in (columns, rows))
        found = {(x, y): value for x, y, value in self.cells.select("x", "y", "value").iter_rows()}
        values = [_plain([found.get((x, y)) for x in columns]) for y in rows]
        lattice = {"x": _plain(columns), "y": _plain(rows), "z": values, "unit": self.unit}
        return {"x": self.x._asdict(), "y": self.y._asdict(), "lattice": lattice}


class Section:
    """A titled run of blocks. Those with nothing to show are left out."""

    def __init__(self, title: str, blocks: Iterable[Block | None], lead: str = "") -> None:
        self.title, self.lead, self.blocks = title, lead, [block for block in blocks if block]
        self.selectors = {name for block in self.blocks for name in block.selectors}


def thinned(curve: pl.DataFrame, along: str, most: int = MOST_POINTS) -> pl.DataFrame:
    """Some of a curve's rows: its ends, and others spread evenly both by count and along a sorted column."""
    if curve.height <= most:
        return curve
    places = curve[along].to_numpy()
    by_place = np.searchsorted(places, np.linspace(places[0], places[-1], most // 2), "right") - 1
    return curve[np.union1d(by_place, np.linspace(0, curve.height - 1, most // 2).round().astype(np.int64))]


def _plain(values: Values, digits: int = 4) -> list[Any]:
    """Values for JSON, rounded to some significant digits but never before the point. Null is a gap."""
    if isinstance(values, pl.Series) and values.dtype == pl.String:
        return values.to_list()
    numbers = values.cast(pl.Float64).to_numpy() if isinstance(values, pl.Series) else np.array(values, np.float64)
    with np.errstate(all="ignore"):
        scale = 10 ** np.minimum(np.maximum(digits - 1 - np.floor(np.log10(np.abs(numbers))), 0), 15)
        rounded = np.where(np.abs(numbers) < 1e15, np.round(numbers * scale) / scale, np.nan)
    return [None if value != value else int(value) if value.is_integer() else value for value in rounded.tolist()]
