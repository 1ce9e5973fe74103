"""A run's age ratings and liabilities, for the terminal."""

from collections.abc import Iterator
from typing import Any

from flows.terminal.output import table_lines
from pipeline.core.wording import count
from pipeline.store.versions import Version

_RATINGS_SHOWN = 12


def pension_lines(version: Version, *, by_life: bool) -> Iterator[str]:
    """Nothing, unless the version has those tables."""
    unit = ("life", "lives") if by_life else ("policy", "policies")
    if "age_ratings" in version.manifest.tables and (ratings := version.table("age_ratings")).height:
        suffixes = {"": unit[1]} | ({"_amount": "amounts"} if "age_rating_amount" in ratings.columns else {})
        rows = [
            [row["basis"], "all" if row["level"] == "*" else row["level"], *(_rating(row, end) for end in suffixes)]
            for row in ratings.head(_RATINGS_SHOWN).iter_rows(named=True)
        ]
        yield ""
        yield from table_lines(["Basis", "Level", *(f"Age rating by {name}" for name in suffixes.values())], rows, "  ")
        if ratings.height > _RATINGS_SHOWN:
            yield f"  and {ratings.height - _RATINGS_SHOWN:,} more in age_ratings"
    if "liabilities" not in version.manifest.tables:
        return
    for (name,), steps in version.table("liabilities").filter(level="all").group_by("valuation", maintain_order=True):
        first = steps.row(0, named=True)
        when = f"at the end of {first['valuation_date']}" if first["valuation_date"] else "at the ages last observed"
        missed = f"; {first['lives_left_out']:,} left out" * bool(first["lives_left_out"])
        valued = f"{count(first['lives'], *unit)} with amounts of {first['amount']:,.0f}"
        yield f"\n  Valuation {name}: {valued} {when}{missed}"
        rows = [
            [cause, f"{liability:,.0f}", None if change is None else f"{change:+z,.0f}"]
            for cause, liability, change in steps["cause", "liability", "change"].rows()
        ]
        yield from table_lines(["Step", "Liability", "Change"], rows, "    ")


def _rating(row: dict[str, Any], suffix: str) -> str:
    years, lower, upper = (
        "none" if (value := row[name + suffix]) is None else f"{value:+z.2f}"
        for name in ("age_rating", "lower", "upper")
    )
    return years if lower == upper == "none" else f"{years} ({lower} to {upper})"
