"""How a file writes its dates."""

from collections.abc import Callable, Mapping
from functools import partial

import polars as pl

from pipeline.drafting.columns import TIME_OF_DAY, Column
from pipeline.drafting.quoting import quoted
from pipeline.extracts.parsing.dates import tidied
from pipeline.extracts.parsing.day_counts import counted_dates
from pipeline.extracts.parsing.month_names import named_dates, unambiguous_dates

_ANY_NAME = "a month's name"
_PLAIN_FORMATS = (
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y%m%d",
    "%d%b%Y",
    "%d-%B-%Y",
    "%d %B %Y",
    "%d/%B/%Y",
    "%B %d, %Y",
    _ANY_NAME,
)
_DAY_COUNTS = ("excel", "excel_1904", "sas")
_ORDERED_FORMATS = [(f"%d{mark}%m{mark}%Y", f"%m{mark}%d{mark}%Y") for mark in ("/", "-", ".", " ", "")]
_TWO_DIGIT_FORMATS = [
    *(mark.join(parts) for mark in "/-." for parts in (("%d", "%m", "%y"), ("%m", "%d", "%y"), ("%y", "%m", "%d"))),
    *("%d-%b-%y", "%d%b%y", "%d %b %y"),
]


def _parse(text: pl.Series, form: str) -> pl.Series:
    if form == _ANY_NAME:
        return _named(text, unambiguous_dates)
    day = pl.first().str.replace(TIME_OF_DAY, "").str.replace(r"^(\d{8})\.0$", "$1")
    dates = day.str.to_date(form, strict=False)
    # Polars reads "45" under %Y as the year 45, and does not insist on a format's spaces.
    is_exact = (dates.dt.year() >= 1000) & (day.str.contains(" ", literal=True) == (" " in form))
    return text.to_frame().select(pl.when(is_exact).then(dates)).to_series()


def _named(text: pl.Series, read: Callable[[pl.Expr], pl.Expr]) -> pl.Series:
    return tidied(text).to_frame().select(read(pl.first())).to_series()


class DateReading:
    """The formats that fit some columns of dates. Only the whole file can show the order of day and month."""

    def __init__(self, by_field: Mapping[str, Column]) -> None:
        self._months = {field: column.month_form for field, column in by_field.items() if column.month_form}
        columns = [column for column in by_field.values() if not column.month_form]
        self._known: dict[Column, tuple[pl.Series, pl.Series]] = {}
        self._has_decimal_years = any(column.holds_decimal_years for column in columns)
        self._day_counts = [column for column in columns if column.could_count_days]
        texts = [column.values.unique().alias("text") for column in columns if not column.is_stored_as_date]
        self._spellings = pl.concat([pl.Series("text", dtype=pl.String), *texts]).unique()
        self._plain = {form: self._fits(form) for form in _PLAIN_FORMATS}
        is_plain = pl.select(pl.any_horizontal(list(map(pl.lit, self._plain.values())))).to_series()
        fits = {pair: [self._fits(form) & ~is_plain for form in pair] for pair in _ORDERED_FORMATS}
        self._pair = max(fits, key=lambda pair: (fits[pair][0] | fits[pair][1]).sum())
        day_first, month_first = fits[self._pair]
        self._ordered = int((day_first | month_first).sum())
        self._deciding = int((day_first & ~month_first).sum()), int((month_first & ~day_first).sum())
        self._likelier = self._pair[self._deciding[1] > self._deciding[0]]
        in_any_order = pl.select(pl.any_horizontal(pl.lit(fit) for pair in fits.values() for fit in pair)).to_series()
        self._unread = int((~is_plain & ~in_any_order).sum())
        self._is_mixed = bool((in_any_order | (is_plain & ~self._plain["%Y-%m-%d"])).sum() > self._ordered)

    def _fits(self, form: str) -> pl.Series:
        return _parse(self._spellings, form).is_not_null().alias(form)

    def dates(self, column: Column) -> pl.Series:
        """The column's distinct dates, in the likelier order of day and month."""
        return self._read(column)[1].drop_nulls()

    def by_row(self, column: Column) -> pl.Series:
        """Each row's date, or null."""
        return column.text.replace_strict(*self._read(column), default=None, return_dtype=pl.Date).cast(pl.Date)

    def _read(self, column: Column) -> tuple[pl.Series, pl.Series]:
        """The column's distinct values, and the date of each."""
        if column not in self._known:
            spellings = column.values.unique()
            if column.month_form and "%m" not in column.month_form:
                dates = _named(spellings, partial(named_dates, date_format="%b%Y")).dt.offset_by("14d")
            elif column.month_form:
                dates = (spellings + " 15").str.to_date(f"{column.month_form} %d", strict=False)
            elif column.holds_decimal_years:
                dates = counted_dates(spellings, "decimal_year")
            else:
                read = (pl.lit(_parse(spellings, form)) for form in (*_PLAIN_FORMATS, self._likelier))
                dates = pl.select(pl.coalesce(read)).to_series()
            self._known[column] = spellings, dates
        return self._known[column]

    def typical_day(self, column: Column) -> int:
        """The middle of the column's dates, as a day number."""
        days = self.dates(column).cast(pl.Int64).sort()
        return int(days[days.len() // 2])

    def _latest_year(self, form: str) -> str:
        """What a start implies. A median is not moved by markers."""
        middles = (counted_dates(column.sample.alias("text"), form).dt.year().median() for column in self._day_counts)
        years = [int(year) for year in middles if isinstance(year, float)]
        return f"  # the latest column of dates then centres on {max(years)}" if years else ""

    def _two_digit_lines(self, key: str) -> list[str]:
        """The formats with such years that fit the most dates."""
        fits = {form: self._fits(form).sum() for form in _TWO_DIGIT_FORMATS}
        best = [form for form, number in fits.items() if number == max(fits.values()) > self._unread / 2]
        for form in ("%d-%b-%y", "%b-%d-%y"):
            if not best and _named(self._spellings, partial(named_dates, date_format=form)).count() > self._unread / 2:
                best = [form]
        if not best:
            return [f'# {key} = "%d/%m/%Y"']
        return [
            *(f"# {key} = {quoted(form)}" for form in best),
            '# century_start = { birth_date = 1910, "*" = 1950 }  # the earliest year that two digits can mean',
        ]

    def lines(self) -> list[str]:
        """The draft's lines on `date_format`. It is set only where the file leaves no doubt."""
        if not self._months:
            return self._day_lines("date_format")
        return [
            *(
                f"date_format.{field} = {quoted(form)}  # given only to the month"
                for field, form in self._months.items()
            ),
            *self._day_lines('date_format."*"'),
        ]

    def _day_lines(self, key: str) -> list[str]:
        if self._spellings.is_empty():
            return []
        if self._has_decimal_years:
            return ["# The dates look like decimal years. Confirm it:", f'# {key} = "decimal_year"']
        if self._day_counts:
            return [
                "# The dates look like counts of days, as Excel or SAS writes them. Choose where the count starts:",
                *(f"# {key} = {quoted(form)}{self._latest_year(form)}" for form in _DAY_COUNTS),
            ]
        if 2 * self._unread > self._spellings.len():
            return [
                "# The dates are in no form that init knows, or their years have two digits. Say how they are written.",
                *self._two_digit_lines(key),
            ]
        if not self._ordered:
            form = max(self._plain, key=lambda form: self._plain[form].sum())
            written = f"with {form}" if form == _ANY_NAME else f"as {quoted(form)}"
            return [f"# Dates are written {written}, which needs no date_format."]
        if all(self._deciding):
            caveat = "Some dates can only be day-first and others only month-first. Correct the file, or choose"
        elif not any(self._deciding):
            caveat = "The dates are ambiguous: every one can be read day-first or month-first. Choose"
        elif 8 * sum(self._deciding) < self._ordered:
            caveat = "The dates are nearly ambiguous: the few that decide the order could be mistyped. Choose"
        elif self._is_mixed:
            return ["# Dates are written in several forms. A date_format would admit only one, so none is set."]
        else:
            order = "day" if self._deciding[0] else "month"
            return [f"{key} = {quoted(self._likelier)}  # some dates can only be {order}-first"]
        return [
            f"# {caveat} one, and check the study period against it:",
            *(f"# {key} = {quoted(form)}" for form in self._pair),
        ]
