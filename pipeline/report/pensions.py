"""Age ratings, annuities and assurances, and the liability of those in force."""

from collections.abc import Iterator
from typing import Any

from polars import col

from pipeline.core.arrays import split
from pipeline.core.wording import count
from pipeline.report.blocks import Column, Grid, Section
from pipeline.report.figures import between, cell_name, fixed, interval, percent, whole, words
from pipeline.report.results import Results
from pipeline.report.values import ages_shown

_MOST_CELLS = 24
_years = fixed(2, "+")


def pensions_section(results: Results) -> Section:
    """Empty unless the study asks for one of them."""
    return Section("Ratings and valuations", [_age_ratings(results), *_liabilities(results), *_benefits(results)])


def _age_ratings(results: Results) -> Grid | None:
    if not (rows := results.rows("age_ratings")):
        return None
    columns = [Column("Basis", "basis"), Column("Level", "level"), Column(results.deaths, "deaths", whole)]
    level = f"{results.settings['actual_expected']['confidence'] * 100:g}% interval"
    for suffix, over in (("", f"By {results.lives}"), ("_amount", "By amounts")):
        columns += [
            Column("Years", f"age_rating{suffix}", _years, over),
            Column(level, f"interval{suffix}", between(_years), over),
        ]
        for row in rows:
            row[f"interval{suffix}"] = interval(row.get(f"lower{suffix}"), row.get(f"upper{suffix}"))
    return Grid(
        title="Age ratings that match the experience",
        note="The years added to each age in the table that bring A/E to 100%. Lighter mortality is negative.",
        wide=True,
        rows=[row | {"level": "All" if row["level"] == "*" else row["level"]} for row in rows],
        columns=columns,
    )


def _liabilities(results: Results) -> Iterator[Grid]:
    if not results.has("liabilities"):
        return
    for (name,), table in split(results.table("liabilities"), ["valuation"]).items():
        steps = table.filter(level="all").to_dicts()
        first = steps[0]
        when = f"at the end of {first['valuation_date']}" if first["valuation_date"] else "at the ages last observed"
        unit = ("life", "lives") if results.lives == "lives" else ("policy", "policies")
        note = (
            f"{count(first['lives'], *unit)} with yearly amounts of {first['amount']:,.0f}, {when}; {first['timing']} "
        )
        note += "payments. Each change is measured with those above it already made. There is no confidence interval."
        if first["lives_left_out"]:
            note += f" Left out: {count(first['lives_left_out'], *unit)} with {first['amount_left_out']:,.0f}."
        if first["base_year"]:
            note += f" Improvement is counted from {first['base_year']}."
        for step in steps:
            step |= {"strong": step["change"] is None, "rate": f"{step['interest']:.2%}"}
            step["increase"] = f"{step['escalation']:.2%}"
            step["relative"] = step["change"] / first["liability"] if step["change"] and first["liability"] else None
        yield Grid(
            title=f"Valuation {name}: the liability and its change",
            note=note,
            wide=True,
            rows=steps,
            columns=[
                Column("Step", "cause", words),
                Column("Base mortality", "life_table", over="Basis"),
                *[Column("Improvement", "improvement", over="Basis")] * bool(first["base_year"]),
                Column("Interest", "rate", over="Basis"),
                Column("Escalation", "increase", over="Basis"),
                Column("Liability", "liability", whole),
                Column("Change", "change", fixed(0, "+")),
                Column("Of the first liability", "relative", percent),
                Column("Share extrapolated", "extrapolated_share", percent),
            ],
        )
        levels: dict[str, dict[str, Any]] = {}
        for row in table.filter(col("level") != "all").iter_rows(named=True):
            levels.setdefault(row["level"], row)[row["cause"]] = row["liability" if row["change"] is None else "change"]
        causes = [Column(words(step["cause"]), step["cause"], fixed(0, "+" * (not step["strong"]))) for step in steps]
        # `improvement`, `interest` and `escalation` now hold the changes.
        yield Grid(
            title=f"Valuation {name}: by level",
            wide=True,
            most=_MOST_CELLS,
            rows=list(levels.values()),
            columns=[Column("", "level"), Column(results.lives.capitalize(), "lives", whole), *causes],
        )


def _benefits(results: Results) -> Iterator[Grid]:
    if not results.has("benefit_values"):
        return
    for (name,), table in split(results.table("benefit_values").filter(timing="annual"), ["benefit"]).items():
        ages, first = ages_shown(table["age"]), table.row(0, named=True)
        rows: dict[tuple[object, ...], dict[str, Any]] = {}
        for row in table.filter(col("age").is_in(ages)).iter_rows(named=True):
            cell = ", ".join(filter(None, [cell_name({"sex": row["sex"]}, ""), row["level"]])) or "All"
            figures = {"value": row["value"], "share": row["extrapolated_share"]}
            figures["interval"] = interval(row["lower"], row["upper"])
            shown = rows.setdefault((cell, row["interest"]), {"cell": cell, "rate": f"{row['interest'] * 100:g}%"})
            shown |= {f"{figure} {row['age']}": value for figure, value in figures.items()}
        form = fixed(3 if first["kind"].endswith("annuity") else 4)
        terms = [f"for {count(first['term'], 'year')}" if first["term"] else "for life"]
        terms += [f"deferred {count(first['deferred'], 'year')}"] * bool(first["deferred"])
        terms += [f"rising by {first['escalation'] * 100:g}% a year"] * bool(first["escalation"])
        note = f"{words(first['kind'])} of 1, {', '.join(terms)}, on {first['life_table']}; annual timing."
        if first["second_life_table"]:
            note += f" Ages and levels are the first life's; the second is on {first['second_life_table']}."
        note += " There are no confidence intervals." * (not table["lower"].count())
        figures_shown = (
            ("value", form, "Value"),
            ("interval", between(form), "95% interval"),
            ("share", percent, "Share extrapolated"),
        )
        yield Grid(
            title=f"Benefit {name}",
            note=note,
            wide=True,
            most=_MOST_CELLS,
            rows=list(rows.values()),
            columns=[
                Column("", "cell"),
                Column("Interest", "rate"),
                *(
                    Column(f"Age {age}", f"{key} {age}", style, over)
                    for key, style, over in figures_shown
                    for age in ages
                ),
            ],
        )
