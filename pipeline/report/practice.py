"""Late-reported deaths, VM-20 credibility and rates by policy month."""

from collections.abc import Iterator

from polars import col

from pipeline.core.arrays import split
from pipeline.report.blocks import Axis, Block, Chart, Column, Grid, Notes, Section, Series, thinned
from pipeline.report.figures import between, cell_name, fixed, interval, percent, whole
from pipeline.report.results import Results

_MOST_GROUPS, _MOST_MONTHS = 6, 240
_FEWEST_FOR_AMOUNTS = 3
"""With fewer deaths, their total amount would tell what one life held."""


def late_reporting_section(results: Results) -> Section:
    """The delays, the deaths still to come, and which results allow for them."""
    if not results.has("reporting_delays"):
        return Section("Late-reported deaths", [])
    delays = results.table("reporting_delays")
    curve = thinned(delays.filter(col("deaths") > 0), "delay")
    chart = Chart(
        title="Delay in reporting",
        note=f"With 95% confidence intervals. Of deaths reported within {whole(delays['delay'][-1])} days, the longest "
        "delay that could be seen.",
        x=Axis("Days since the death"),
        y=Axis("Share reported", "percent"),
        series=[Series("Reported", "steps", *curve.select("delay", "reported_share", "lower", "upper"))],
    )
    rows = results.rows("unreported_deaths")
    for row in rows:
        row |= {"label": str(row["year"] or "All"), "strong": not row["year"]}
        row["interval"] = interval(row["lower"], row["upper"])
        row["amount"] = row.get("unreported_amount") if row["deaths"] >= _FEWEST_FOR_AMOUNTS else None
    columns = [
        Column("Year of death", "label"),
        Column("Reported", "deaths", whole),
        Column("To come", "unreported", fixed(1)),
        Column("95% interval", "interval", between(whole)),
        Column("Amount to come", "amount", whole),
        Column("Share reported", "reported_share", percent),
    ]
    allowed = [
        "Actual over expected, the crude rate in the summary, graduations and adjusted tables allow for these deaths: "
        "each day's exposure is weighted by the share of its deaths that have been reported.",
        "The charts of crude hazards, Kaplan-Meier curves, incidence and fitted laws do not, and are too light.",
        *["The valuations take those who died unreported as alive."] * results.has("liabilities"),
    ]
    grid = Grid(title="Deaths still to be reported", columns=columns, rows=rows)
    return Section("Late-reported deaths", [chart, grid, Notes(title="What allows for them", items=allowed, wide=True)])


def practice_blocks(results: Results) -> Iterator[Block]:
    """Those of the results that the version has."""
    if results.has("vm20_credibility"):
        yield _credibility(results)
    if results.has("policy_month_rates"):
        yield _monthly_rates(results)


def _credibility(results: Results) -> Grid:
    settings, rows = results.settings["vm20"], results.rows("vm20_credibility")
    for row in rows:
        row |= {"group": cell_name({name: row[name] for name in settings["by"]}), "strong": row["grouping"] == "all"}
    columns = [
        Column("Basis", "basis"),
        Column("Group", "group"),
        Column("Claims", "deaths", whole),
        Column("A/E by amounts", "ratio_amount", percent),
        Column("Bühlmann", "buhlmann_credibility", fixed(3), "Credibility"),
        Column("Limited fluctuation", "limited_fluctuation_credibility", fixed(3), "Credibility"),
    ]
    note = (
        "By policy, on initial exposure and uncapped amounts. The Bühlmann constants belong to the 2015 VBT. Limited "
        f"fluctuation has r = {settings['tolerance']:g} and z = {settings['z']:g}."
    )
    return Grid(title="VM-20 credibility", note=note, columns=columns, rows=rows, wide=True)


def _monthly_rates(results: Results) -> Chart:
    by, rates = results.settings["policy_months"]["by"], results.table("policy_month_rates")
    shown = rates.filter(col("policy_month") <= rates["policy_month"].to_numpy().min() + _MOST_MONTHS - 1)
    groups = list((split(shown, by) if by else {(): shown}).items())
    groups.sort(key=lambda group: -group[1]["initial_exposure"].to_numpy().sum())
    series = [
        Series(
            cell_name(dict(zip(by, levels, strict=True)), results.everyone),
            "points",
            rows["policy_month"],
            rows["qx"],
            colour=colour,
        )
        for colour, (levels, rows) in enumerate(groups[:_MOST_GROUPS])
    ]
    note = "Whole policy months only."
    note += f" The first {_MOST_MONTHS} are shown." * (shown.height < rates.height)
    note += f" The {_MOST_GROUPS} most exposed of {len(groups):,} groups." * (len(groups) > _MOST_GROUPS)
    x, y = Axis("Policy month", "whole"), Axis("Rate for the month", "percent")
    return Chart(title=f"{results.deaths} by policy month", note=note, x=x, y=y, series=series, wide=True)
