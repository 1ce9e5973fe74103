"""What each column of a file holds, judged from its values."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from pipeline.core.errors import InputError
from pipeline.extracts.fields import match_fields
from pipeline.extracts.parsing.month_names import MONTH_NAME
from pipeline.extracts.text import TextTable
from pipeline.settings.sources import Source

MOST_CODES = 20
TIME_OF_DAY = r"[T :]\s*\d{1,2}:\d{2}.*$"
_SAMPLE = 5000
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DAY = r"\d{1,2}(st|nd|rd|th|er)?"
_DATE = (
    r"(?i)^(\d{1,4}[-/. ]\d{1,2}[-/. ]\d{1,4}|([12]\d{3}[01]\d[0-3]\d|[0-3]\d[0-3]\d[12]\d{3})(\.0)?"
    rf"|([a-z]{{3,9}}[., ]+)?({_DAY}\W*(of |de )?{MONTH_NAME}\W*(de )?|{MONTH_NAME}\W*{_DAY}\W+)\d{{2,4}}"
    rf"|\d{{4}}\W*{MONTH_NAME}\W*{_DAY})([T :].*)?$"
)
# What systems write in a column of dates that cannot be blank.
_NO_DATE = r"^([0/. :-]+|9{6,8}|9999[-/.]99[-/.]99|99[-/.]99[-/.]9999|-?infinity)$"
_YEAR = r"(1[89]|2[01])\d\d"
_MONTH_FORMS = {
    **{f"%m{mark}%Y": rf"(0?[1-9]|1[0-2])[{mark}]{_YEAR}" for mark in "/-."},
    **{f"%Y{mark}%m": rf"{_YEAR}[{mark}](0?[1-9]|1[0-2])" for mark in "/-"},
    "%Y%m": rf"{_YEAR}(0[1-9]|1[0-2])",
    **{f"%b{mark}%Y": rf"{_MONTH}{mark}{_YEAR}" for mark in ("-", " ", "/", "")},
    "%B %Y": rf"{MONTH_NAME}\W*{_YEAR}",
}
_NUMBER = r"^[-+$£€¥ ]*\d[\d.,' \u00a0\u202f]*[$£€¥]?$"


@dataclass(frozen=True, eq=False)
class Column:
    """A column, without the rows that have the wrong number of fields."""

    header: str
    text: pl.Series
    values: pl.Series
    """The text without its blanks, or words such as NULL."""
    is_stored_as_date: bool
    placeholders: tuple[str, ...] = ()
    """In a column of dates, text such as 0000-00-00, which is left out of `values`."""

    @cached_property
    def key(self) -> str:
        """The header's letters and digits, in lower case and without accents."""
        return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", self.header).casefold())

    @cached_property
    def sample(self) -> pl.Series:
        return self.values.gather_every(self.values.len() // _SAMPLE + 1)

    @cached_property
    def holds_dates(self) -> bool:
        return self.mostly(_DATE)

    @cached_property
    def month_form(self) -> str | None:
        """The format of dates that are given only to the month."""
        return next((form for form, pattern in _MONTH_FORMS.items() if self.mostly(f"(?i)^{pattern}$")), None)

    @cached_property
    def holds_decimal_years(self) -> bool:
        return self.mostly(rf"^{_YEAR}([.,]\d+)?$") and bool(self.sample.str.contains(r"[.,]\d*[1-9]").any())

    @cached_property
    def could_count_days(self) -> bool:
        """So could many amounts and ids: only the header can say."""
        return self.mostly(r"^-?\d{4,5}([.,]\d+)?$") and not self.mostly(rf"^(1\d{{3}}|{_YEAR})([.,]|$)")

    @property
    def could_hold_counted_dates(self) -> bool:
        return self.holds_decimal_years or self.could_count_days

    @cached_property
    def holds_numbers(self) -> bool:
        return self.mostly(_NUMBER)

    @cached_property
    def holds_codes(self) -> bool:
        return self.sample.n_unique() <= MOST_CODES and not self.holds_dates

    @property
    def holds_ages(self) -> bool:
        """In years or in months."""
        return self.mostly(r"^1?\d{1,3}([.,]\d+)?$")

    @property
    def is_filled(self) -> bool:
        return self.values.len() >= 0.9 * self.text.len()

    def mostly(self, pattern: str) -> bool:
        """Whether most values match."""
        return 2 * self.sample.str.contains(pattern).sum() > self.sample.len()


def describe_columns(table: TextTable, source: Source) -> list[Column]:
    """Every column of a file that has rows below a header."""
    if table.rows.is_empty():
        raise InputError(f"{table.name} has no rows to draft settings from. Export it again.")
    if 2 * table.malformed.sum() > table.rows.len():
        raise InputError(
            f"{table.name}: most rows have more or fewer fields than the line taken for the header. Remove any "
            "title lines, and quote values that hold the delimiter."
        )
    table = table.where(~table.malformed)
    # Headers may repeat, so each column is asked for by its position.
    places = [str(position) for position in range(len(table.headers))]
    fields = match_fields(replace(table, headers=places), source, places, ())
    columns = [
        Column(header.strip(), fields.text(str(n)), fields.value(str(n)).drop_nulls(), n in table.stored_dates)
        for n, header in enumerate(table.headers)
    ]
    columns = list(map(_without_placeholders, columns))
    _refuse_data_as_header(columns, table)
    return columns


def joined(parts: Sequence[Column]) -> Column:
    """The same column of several files, one below another."""
    return Column(
        parts[0].header,
        pl.concat(part.text for part in parts),
        pl.concat(part.values for part in parts),
        all(part.is_stored_as_date for part in parts),
        tuple(sorted({text for part in parts for text in part.placeholders})),
    )


def _without_placeholders(column: Column) -> Column:
    """Most lives have no date of death, so its placeholder would hide what the column holds."""
    if not column.sample.str.contains(_NO_DATE).any():
        return column
    is_placeholder = column.values.str.contains(_NO_DATE)
    found = tuple(column.values.filter(is_placeholder).unique().sort().head(MOST_CODES))
    rest = replace(column, values=column.values.filter(~is_placeholder), placeholders=found)
    return rest if rest.holds_dates or rest.month_form else column


def _refuse_data_as_header(columns: list[Column], table: TextTable) -> None:
    """The draft quotes the headers, which in a file without any would be a person."""
    numbers_have_names = [not re.search(_NUMBER, column.header) for column in columns if column.holds_numbers]
    dates_have_names = [not re.search(_DATE, column.header) for column in columns if column.holds_dates]
    named = [*numbers_have_names, *dates_have_names]
    has_gap_or_date = any(not column.header or re.search(_DATE, column.header) for column in columns[1:])
    if (
        not all(dates_have_names)
        or (has_gap_or_date and not table.sure_of_header)
        or not (2 * sum(named) > len(named) or table.sure_of_header)
    ):
        raise InputError(f"{table.name}: the first line looks like data. Add a header line that names the columns.")
