"""The first screen: what was studied, what changed, and what needs a person."""

from datetime import date

from pipeline.core.wording import count, listing
from pipeline.report.blocks import Block, Column, Grid, Notes
from pipeline.report.figures import words
from pipeline.report.headlines import changes
from pipeline.report.results import Results

_MOST_WARNINGS = 40
_MOST_FINDINGS = 2


def long_date(day: date | str) -> str:
    """Such as "1 January 2015"."""
    day = date.fromisoformat(day) if isinstance(day, str) else day
    return f"{day.day} {day:%B %Y}"


def kind_of(results: Results) -> str:
    """What sort of run made the version."""
    if results.has("exposure"):
        return "Mortality experience study" if results.is_mortality else "Experience study"
    return "Reserve refresh" if results.has("gauntlet") else "Records merged into lives"


def scope(results: Results) -> str:
    """A sentence on what was studied."""
    files = listing((results.short_name(file.source) for file in results.manifest.inputs), 4)
    if not results.has("exposure"):
        by = results.settings["reserves"]["by"] if results.has("gauntlet") else []
        return f"From {files}" + f", by {listing(by)}" * bool(by) + "."
    study, exposure = results.study, results.table("exposure")
    years, period = exposure["year"].drop_nulls().unique().sort(), ""
    if years.len() and results.is_of_cells:
        period = f" from {years[0]} to {years[-1]}" if years.len() > 1 else f" in {years[0]}"
    elif years.len():
        period = f" from {long_date(study['start'])} to {long_date(study['end'])}"
    period += f", less {count(len(study['exclude']), 'excluded period')}," * bool(study["exclude"])
    ages = exposure["age"].unique().append(results.by_single_age["age"].unique()).unique().sort()
    span = f"ages {ages[0]} to {ages[-1]}" if ages.len() > 1 else f"age {ages[0]}"
    span += " and over" * (results.has_bands and exposure["age_width"].has_nulls())
    by = f", by {listing(results.levels)}" * bool(results.levels)
    return f"{results.deaths}{period} at {span}{by}. From {files}."


def remarks(results: Results, previous: Results | None) -> list[Block]:
    """The changes, whose length is bounded, and then the warnings."""
    return [_changes(results, previous), _warnings(results)]


def _warnings(results: Results) -> Notes:
    warnings = results.manifest.warnings
    if not warnings:
        return Notes(title="Warnings", items=["The run raised none."])
    title, screens = f"{count(len(warnings), 'warning')} to review", results.rows("data_quality")
    # The Data section gives each finding in full.
    if len(screens) > _MOST_FINDINGS:
        names = listing(dict.fromkeys(words(row["screen"]).lower() for row in screens), 12)
        others = [text for text in warnings if not any(row["finding"] in text for row in screens)]
        warnings = [f"The screens made {len(screens):,} findings, listed under Data: {names}.", *others]
    left_out = len(warnings) - _MOST_WARNINGS
    note = f"The manifest and the workbook have {left_out:,} more." * (left_out > 0)
    return Notes(title=title, items=warnings[:_MOST_WARNINGS], note=note, urgent=True)


def _changes(results: Results, previous: Results | None) -> Block:
    if previous is None:
        first = results.manifest.version == 1
        return Notes(title="Changes", items=["This is the first version." if first else "No earlier one was compared."])
    moved, causes = changes(results, previous)
    title = f"Since version {previous.manifest.version}, of {long_date(previous.manifest.created_at)}"
    if not moved:
        return Notes(title=title, items=causes)
    return Grid(
        title=title,
        note=" ".join(causes),
        rows=[
            {"name": now.name, "then": then.written, "now": now.written, "change": now.change_from(then)}
            for then, now in moved
        ],
        columns=[
            Column("", "name"),
            Column(f"Version {previous.manifest.version}", "then", str),
            Column(f"Version {results.manifest.version}", "now", str),
            Column("Change", "change", str),
        ],
    )
