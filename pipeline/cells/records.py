"""What the step that reads cells hands on."""

from pipeline.store.records import Record


class CellFacts(Record):
    """It is there in a study of cells."""

    pooled_duration: int | None
    """From this duration on, a cell without an issue age may hold all later policy years too."""
    approximated: list[str]
    """The kinds of exposure that were worked out from the other."""
