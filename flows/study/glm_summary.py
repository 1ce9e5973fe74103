"""What a finished run says of its GLMs."""

from collections.abc import Iterator

from polars import col

from flows.terminal.output import table_lines
from pipeline.core.wording import figure
from pipeline.glms.seasons import season_words
from pipeline.store.versions import Version

_RELATIVITIES_SHOWN = 12


def glm_lines(version: Version) -> Iterator[str]:
    """Each GLM's first relativities, its season, and how it fares on what was held out."""
    for fit in version.table("glm_fits").iter_rows(named=True):
        name = fit["model"]
        heading = f"\n  GLM {name}, on {fit['basis']}" + " by amounts" * (fit["weighting"] == "amounts")
        if fit["status"] == "failed":
            yield f"{heading}: not fitted"
            continue
        yield heading + ("" if fit["dispersion"] is None else f": dispersion {fit['dispersion']:.2f}")
        relativities = version.table("glm_relativities").filter(col("note").ne_missing("baseline"), model=name)
        shown = relativities.filter(col("value").is_null()).head(_RELATIVITIES_SHOWN)
        rows = [
            (term, level, figure(deaths), _with_interval(*estimate, ".3f"))
            for term, level, deaths, *estimate in shown[
                "term", "level", "deaths", "relativity", "lower", "upper"
            ].rows()
        ]
        yield from table_lines(["Term", "Level", "Deaths", "Relativity"], rows, "    ")
        if relativities.height > shown.height:
            yield f"    and {relativities.height - shown.height:,} more in glm_relativities"
        for season in version.table("glm_seasons").filter(model=name).head(_RELATIVITIES_SHOWN).iter_rows(named=True):
            yield f"    {season_words(season)}"
        held = version.table("glm_actual_expected").filter(model=name, sample="held_out", dimension="all")
        for deaths, *estimate in held["deaths", "ratio", "lower", "upper"].rows():
            yield f"    Held out: A/E {_with_interval(*estimate, '.1%')}, on {figure(deaths)} deaths"


def _with_interval(estimate: float | None, lower: float | None, upper: float | None, form: str) -> str:
    if estimate is None:
        return "no estimate"
    return f"{estimate:{form}}" + ("" if lower is None else f" ({lower:{form}} to {upper:{form}})")
