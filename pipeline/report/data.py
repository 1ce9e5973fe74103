"""The section on the data: what was read, what was set aside, and where the exposure lies."""

import re
from collections.abc import Iterator

from pipeline.core.statuses import IN_FORCE
from pipeline.report.blocks import Axis, Block, Chart, Column, Grid, HeatMap, Notes, Section, Series
from pipeline.report.figures import fixed, text, unless_zero, whole, words
from pipeline.report.results import Results, totals
from pipeline.tables.cell_input import CELL_RULES
from pipeline.tables.policy_input import OPTIONAL_RULES, POLICY_RULES
from pipeline.tables.records import MOVEMENTS
from pipeline.validation.reserve_rules import CLAIM_RULES, EXPECTANCY_RULES

_POLICY_WORDS = {"Deaths": "Exits", "Lives": "Policies", "lives": "policies", "life's": "policy's"}


def data_section(results: Results) -> Section:
    """From rows to lives, and on to exposure."""
    return Section(
        "Data",
        [
            _reconciliation(results, "reconciliation"),
            _reconciliation(results, "reserve_reconciliation"),
            _roll_forward(results),
            _rejects(results),
            _screens(results),
            *_merges(results),
            _exposure(results),
        ],
    )


def _reconciliation(results: Results, table: str) -> Grid:
    rows = results.rows(table)
    is_reserves = table != "reconciliation" or results.manifest.flow == "reserve_refresh"
    for row in rows:
        row["step"], row["description"] = words(row["step"]), row["description"].replace("`", "")
    rows = [rows[0] | {"description": None}, *rows[1:]] if rows else []
    if not is_reserves and results.lives != "lives" and not results.is_of_cells:
        rows = [
            row | {key: _by_policy(row[key], results) for key in ("step", "description")}
            for row in rows
            if row["step"] != "Lives"
        ]
    return Grid(
        title="From rows to knots"
        if is_reserves
        else f"From rows to {'cells' if results.is_of_cells else results.lives}",
        wide=True,
        rows=[row | {"strong": row is rows[-1]} for row in rows],
        columns=[
            Column("Step", "step", words),
            Column("What it removes", "description"),
            Column("Removed", "records_removed", unless_zero, "Records"),
            Column("Left", "records", whole, "Records"),
            Column("Removed", "deaths_removed", unless_zero, results.deaths),
            Column("Left", "deaths", whole, results.deaths),
            Column("Noted", "noted", unless_zero),
        ],
    )


def _roll_forward(results: Results) -> Grid:
    """Two rows a year, by count and by amount, with the movements across."""
    rows: dict[tuple[str, int], dict[str, object]] = {}
    headers: dict[tuple[int, str], str] = {}
    for row in results.rows("roll_forward"):
        place = MOVEMENTS.index(row["movement"]), row["status"] or ""
        headers[place] = "Cover ended" if row["status"] == IN_FORCE else words(row["status"] or row["movement"])
        for measure in (name for name in ("policies", "amount") if name in row):
            line = rows.setdefault((measure, row["year"]), {"by": measure, "year": str(row["year"])})
            line[str(place)] = row[measure]
    return Grid(
        title="Policies in force, year by year",
        note="The accepted rows of the files, at every age and before any filter.",
        wide=True,
        rows=[rows[key] for key in sorted(rows, key=lambda key: (key[0] != "policies", key[1]))],
        columns=[
            Column("By", "by", words),
            Column("Year", "year"),
            *(Column(header, str(place), unless_zero) for place, header in sorted(headers.items())),
        ],
    )


def _by_policy(phrase: str | None, results: Results) -> str | None:
    """The stored steps speak of lives and deaths, whatever the decrement."""
    replaced = [word for word in _POLICY_WORDS if word != results.deaths]
    return phrase and re.sub("|".join(replaced), lambda found: _POLICY_WORDS[found[0]], phrase)


def _rejects(results: Results) -> Grid:
    rules = CELL_RULES if results.is_of_cells else (*POLICY_RULES, *OPTIONAL_RULES.values())
    policies = {rule.name: rule.advice for rule in rules}
    reserves = {rule.name: rule.advice for rule in (*EXPECTANCY_RULES, *CLAIM_RULES)}
    reserve_source = results.manifest.inputs[-1].source if results.has("gauntlet") else None
    rows = results.rows("rejects_by_rule")
    for row in rows:
        row["advice"] = (reserves if row["source"] == reserve_source else policies).get(row["rule"])
        row["source"] = results.short_name(row["source"])
        if results.is_of_cells or not row["dead"] + row["alive"]:
            row |= {"dead": None, "alive": None}
    return Grid(
        title="Rejected rows",
        note="A row that breaks two rules counts under both.",
        wide=True,
        rows=rows,
        columns=[
            Column("Rule", "rule", words),
            Column("File", "source"),
            Column("Cause and remedy", "advice"),
            Column("Rows", "records", whole),
            Column(results.deaths, "dead", whole),
            Column("Others", "alive", whole),
        ],
    )


def _screens(results: Results) -> Block | None:
    if "data_quality" not in results.manifest.tables:
        return None
    if not results.has("data_quality"):
        return Notes(title="Screens", wide=True, items=["The screens for faults that pass the row checks found none."])
    return Grid(
        title="Screens",
        wide=True,
        rows=[
            row | {"finding": f"{row['finding']} {row['advice']}", "source": results.short_name(row["source"])}
            for row in results.rows("data_quality")
        ],
        columns=[
            Column("Screen", "screen", words),
            Column("File", "source"),
            Column("Finding", "finding"),
            Column("Rows", "records", whole),
            Column(results.deaths, "deaths", whole),
        ],
    )


def _merges(results: Results) -> Iterator[Grid]:
    bands = results.rows("policies_per_life")
    for band in bands:
        low, high = band["amount_from"], band["amount_to"]
        band["band"] = "No amount" if len(bands) > 1 else "All"
        if low is not None:
            band["band"] = f"{low:,.10g} " + ("and over" if high is None else f"to under {high:,.10g}")
    yield Grid(
        title="Policies per life",
        note="Every life read, whether or not the study observes it.",
        rows=bands,
        columns=[
            Column("Life's total amount", "band", text),
            Column("Lives", "lives", whole),
            Column("Policies", "policies", whole),
            Column("Per life", "policies_per_life", fixed(2)),
            Column("With several", "lives_with_several", whole),
            Column("Most", "most_policies", whole),
        ],
    )
    yield Grid(
        title="Policies merged into lives",
        rows=results.rows("merges_by_rule"),
        columns=[
            Column("Matched on", "rule", words),
            Column("Merges", "merges", whole),
            Column("Lives", "lives", whole),
        ],
    )


def _exposure(results: Results) -> Block | None:
    if not results.has("exposure"):
        return None
    cells, ages = results.by_single_age.select("age", "year", "central_exposure"), Axis(results.age_title, "whole")
    note = "A band's exposure is shared evenly among its ages, and an open group is not shown. " * results.has_bands
    if cells["year"].drop_nulls().n_unique() < 2:
        sums = totals(cells, ["age"])
        bars = Series("Exposure", "bars", sums["age"], sums["central_exposure"])
        return Chart(
            title="Exposure by age",
            note=note.strip(),
            wide=True,
            x=ages,
            y=Axis("Central exposure (years)"),
            series=[bars],
        )
    sums = totals(cells.drop_nulls("year"), ["age", "year"])
    return HeatMap(
        title="Exposure by age and calendar year",
        note=(note + "Rows without dates are not shown." * cells["year"].has_nulls()).strip(),
        wide=True,
        x=ages,
        y=Axis("Calendar year", "whole"),
        unit="Central exposure (years)",
        cells=sums.select(x="age", y="year", value="central_exposure"),
    )
