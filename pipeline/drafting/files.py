"""The files given to `init`: their columns, and the likely field of each."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from pathlib import Path

import polars as pl

from pipeline.drafting.columns import Column, describe_columns, joined
from pipeline.drafting.dates import DateReading
from pipeline.drafting.guesses import BY_VALUES, Guess, guess_fields
from pipeline.drafting.names import DatedName, dated_name
from pipeline.drafting.vocabulary import USUAL_HEADERS
from pipeline.extracts.sources.code_pages import READ_AS_WESTERN, WESTERN
from pipeline.extracts.sources.reader import read_file
from pipeline.extracts.sources.storage import matching_files
from pipeline.settings.base import fold_header
from pipeline.settings.loading import make_section
from pipeline.settings.sources import DATE_FIELDS, EXTRACT_FIELDS, Source

# Earlier dates, such as 1900-01-01, are markers.
EARLIEST = date(1900, 1, 2)


@dataclass(frozen=True, eq=False)
class DataFile:
    """One file."""

    path: Path
    rows: int
    columns: list[Column]
    guesses: dict[str, Guess]
    is_western: bool = False
    """Whether it was read as Windows-1252 for want of an `encoding`."""

    @cached_property
    def name(self) -> DatedName | None:
        return dated_name(self.path)

    @property
    def series(self) -> tuple[str, ...]:
        """What the names of one series of files have in common."""
        return (self.name.before, self.name.form, self.name.after) if self.name else (str(self.path),)

    @property
    def layout(self) -> tuple[str, ...]:
        return tuple(fold_header(column.header) for column in self.columns)

    @cached_property
    def reading(self) -> DateReading:
        """How the columns chosen for dates are written."""
        dated = (*DATE_FIELDS, "as_at")
        return DateReading({field: guess.column for field, guess in self.guesses.items() if field in dated})

    def without(self, *fields: str) -> "DataFile":
        return replace(self, guesses={field: guess for field, guess in self.guesses.items() if field not in fields})

    def dates(self, field: str) -> pl.Series:
        """Each row's date; null where there is none that can be read."""
        if field not in self.guesses:
            return pl.Series(field, dtype=pl.Date).extend_constant(None, self.columns[0].text.len())
        return self.reading.by_row(self.guesses[field].column).alias(field)

    def past_dates(self, *fields: str) -> pl.Series:
        """The fields' distinct dates in order, without markers or dates still to come."""
        found = [self.reading.dates(self.guesses[name].column).alias("date") for name in fields if name in self.guesses]
        dates = pl.concat([pl.Series("date", dtype=pl.Date), *found])
        return dates.filter(dates.is_between(EARLIEST, date.today())).unique().sort()

    def has_left(self, by: date | None) -> pl.Series:
        """Whether each row tells of an exit, leaving out any that is only due after a day."""
        left = self.dates("exit_date").is_null() & False
        for field in self.guesses.keys() & {"exit_date", "death_date"}:
            guess = self.guesses[field]
            # Any date can look like an exit, such as that of the last increase.
            if guess.caveat != BY_VALUES or "status" in self.guesses:
                last = date.today() if field == "death_date" else by or date.today()
                is_past = self.dates(field).is_between(EARLIEST, last).fill_null(True)
                left |= guess.column.text.is_in(guess.column.values.unique().implode()).fill_null(False) & is_past
        return left


def find_files(given: Iterable[Path]) -> list[Path]:
    """The files, and those that any pattern matches, each once."""
    found = (path for pattern in given for path in matching_files(pattern, str(pattern)).values())
    return list({path.resolve(): path for path in found}.values())


def read_files(paths: Sequence[Path], options: Mapping[str, str | int]) -> list[DataFile]:
    """Files of one layout share their guesses, since a column that is blank in one may be filled in another."""
    layouts: dict[tuple[str, ...], list[DataFile]] = defaultdict(list)
    for path in paths:
        source = make_section(Source, path=str(path), **options)
        table = read_file(source, Path, {*EXTRACT_FIELDS, *USUAL_HEADERS}).table
        is_western = any(READ_AS_WESTERN in warning for warning in table.warnings)
        file = DataFile(path, table.rows.len(), describe_columns(table, source), {}, is_western)
        layouts[file.layout].append(file)
    guessed: dict[Path, DataFile] = {}
    for files in layouts.values():
        columns = as_one(files).columns
        guesses = guess_fields(columns)
        guessed |= {file.path: replace(file, guesses=_moved(guesses, columns, file.columns)) for file in files}
    return [guessed[path] for path in paths]


def encoding_lines(files: Sequence[DataFile]) -> list[str]:
    """The draft's lines on files that are not UTF-8. Until the user confirms them, each run warns."""
    return [
        "# The text is not UTF-8. Confirm that it is Windows-1252, as Excel saves CSV on a Western Windows:",
        f'# encoding = "{WESTERN}"',
    ] * any(file.is_western for file in files)


def as_one(files: Sequence[DataFile]) -> DataFile:
    """Files of one layout, one below another, with the first one's name and guesses."""
    first = files[0]
    if len(files) == 1:
        return first
    columns = [joined(parts) for parts in zip(*(file.columns for file in files), strict=True)]
    return DataFile(
        first.path, sum(file.rows for file in files), columns, _moved(first.guesses, first.columns, columns)
    )


def _moved(guesses: dict[str, Guess], old: list[Column], new: list[Column]) -> dict[str, Guess]:
    twin = dict(zip(old, new, strict=True))
    return {
        field: replace(
            guess,
            column=twin[guess.column],
            rivals=tuple(twin[rival] for rival in guess.rivals),
            suffix=guess.suffix and twin[guess.suffix],
        )
        for field, guess in guesses.items()
    }
