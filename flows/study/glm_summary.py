"""What a finished run says of its GLMs."""

from collections.abc import Iterator

from polars import col

from flows.terminal.output import table_lines
from pipeline.core.wording import figure
from pipeline.glms.estimates import in_brief
from pipeline.glms.seasons import season_words
from pipeline.store.versions import Version

_RELATIVITIES_SHOWN = 12


def glm_lines(version: Version) -> Iterator[str]:
    """Each GLM's first relativities, its season, and how it fares on what was held out."""
    for fit in version.table("glm_fits").iter_rows(named=True):
        name, deaths_are = fit["model"], "deaths" if fit["family"] == "poisson" else "exits"
        heading = f"\n  GLM {name}, on {fit['basis']}" + " by amounts" * (fit["weighting"] == "amounts")
        if fit["status"] == "failed":
            yield f"{heading}: not fitted"
            continue
        yield heading + ("" if fit["dispersion"] is None else f": dispersion {fit['dispersion']:.2f}")
        relativities = version.table("glm_relativities").filter(col("note").ne_missing("baseline"), model=name)
        shown = in_brief(relativities, version.table("glm_parameters").filter(model=name)).head(_RELATIVITIES_SHOWN)
        rows = [
            (term, level, None if deaths is None else figure(deaths), _with_interval(".3f", *estimate))
            for term, level, deaths, *estimate in shown[
                "term", "level", "deaths", "relativity", "lower", "upper"
            ].rows()
        ]
        yield from table_lines(["Term", "Level", deaths_are.capitalize(), "Relativity"], rows, "    ")
        if more := relativities.height - shown["deaths"].count():
            yield f"    and {more:,} more in glm_relativities"
        for season in version.table("glm_seasons").filter(model=name).head(_RELATIVITIES_SHOWN).iter_rows(named=True):
            yield f"    {season_words(season)}"
        held = version.table("glm_actual_expected").filter(model=name, sample="held_out", dimension="all")
        for deaths, *estimate in held["deaths", "ratio", "lower", "upper"].rows():
            yield f"    Held out: A/E {_with_interval('.1%', *estimate)}, on {figure(deaths)} {deaths_are}"


def _with_interval(form: str, estimate: float | None, lower: float | None, upper: float | None) -> str:
    if estimate is None:
        return "no estimate"
    return f"{estimate:{form}}" + ("" if lower is None else f" ({lower:{form}} to {upper:{form}})")
