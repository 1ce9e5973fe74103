"""What validation hands on."""

from pipeline.store.records import Record


class RowCounts(Record):
    """The rows read, those among them that report the decrement, and the breaches of each rule."""

    rows: int
    deaths: int
    breaches: dict[str, int]


class ExtractDate(Record):
    """An `as_at` day of one extract, and whether any of its accepted rows is in force, or reports the decrement."""

    extract: int
    system: int
    as_at: int
    has_in_force: bool
    has_deaths: bool


class ExtractDates(Record):
    """Every such day, in order of extract and day."""

    dates: list[ExtractDate]
