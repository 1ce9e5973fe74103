"""What a reader must know of a GLM's fit, in words."""

from collections.abc import Iterator

import polars as pl
from polars import col

from pipeline.core.wording import count, listing
from pipeline.glms.estimates import ALIASED, UNOBSERVED, Estimates
from pipeline.glms.observations import Observations
from pipeline.settings.glms import Glm

# The upper end of a relativity's interval over its lower. That of a level with one death is about 50.
_WIDEST = 1000
_OVERDISPERSED, _SIGNIFICANT = 1.2, 0.01


def unexpected_deaths(left_out: Observations) -> list[str]:
    """For the cells in which the basis expects nothing."""
    deaths = left_out.deaths[left_out.actual > 0].sum()
    warning = (
        f"it leaves out {count(deaths, 'death')} in cells where the basis expects none, as no multiple of the basis "
        "could give any. Check the expected rates there."
    )
    return [warning] * bool(left_out.actual.any())


def of_estimates(estimates: Estimates) -> Iterator[str]:
    """Coefficients that have no estimate, or one that means little."""
    terms, rows = estimates.parameters, estimates.relativities.with_columns(name=col("term") + " " + col("level"))
    if (unbounded := terms.filter(note=estimates.why_unbounded)["term"]).len():
        empty = rows.filter(col("value").is_null(), deaths=0)
        # A level's interactions have no deaths either, and say no more.
        simplest = empty.filter(col("term").str.count_matches(":") == col("term").str.count_matches(":").min())
        cause = f"there are no deaths for {listing(simplest['name'])}" if empty.height else "some cells have no deaths"
        cause += ", or all in some cells leave" * estimates.why_unbounded.endswith("leave")
        yield (
            f"{cause}, so there is no finite estimate of {listing(unbounded)}. Those cells have no fitted rate, and "
            "the other estimates do not depend on them. Group the levels, or remove the term."
        )
    if (aliased := terms.filter(note=ALIASED)["term"]).len():
        sharing = terms.filter(col("note").str.starts_with("includes"))["term"]
        yield (
            f"{listing(aliased)} cannot be told apart from earlier terms, so the estimates of {listing(sharing)} "
            "include those effects. Remove a term, or group its levels."
        )
    if (unobserved := terms.filter(note=UNOBSERVED)["term"]).len():
        yield f"the cells fitted say nothing of {listing(unobserved)}, so that effect is taken as none."
    if (vague := rows.filter(col("upper") > _WIDEST * col("lower"))["term"].unique(maintain_order=True)).len():
        yield (
            f"some relativities of {listing(vague)} are not known to within a factor of 30, as they rest on very few "
            "deaths or nearly repeat other terms. Use fewer knots, bands or terms."
        )


def of_variance(glm: Glm, observations: Observations, dispersion: tuple[float, float] | None) -> Iterator[str]:
    """Variances that are unknown, or too small."""
    if not observations.has_variance:
        yield (
            "it has no standard errors, confidence intervals or tests, which by amounts need sums of squared amounts. "
            "Name their columns, if the cells have them."
        )
    elif glm.overdispersion and not dispersion:
        yield "there are too few deaths or cells to estimate the dispersion, so it is taken as 1."
    elif dispersion and dispersion[0] > _OVERDISPERSED and dispersion[1] < _SIGNIFICANT and not glm.overdispersion:
        yield (
            f"its dispersion is {dispersion[0]:.2f}, so deaths vary more than it allows, and its intervals are too "
            "narrow. Look in glm_actual_expected for a term that it lacks, or set overdispersion = true."
        )


def of_held_out(glm: Glm, held: pl.DataFrame, unrated: Observations | None) -> Iterator[str]:
    """Years that were not there to hold out, and cells held out for which the fit has no rate."""
    if absent := [year for year in glm.held_out_years if year not in held["year"]]:
        yield f"there is no exposure in {listing(absent)} to hold out. Correct held_out_years."
    if glm.held_out_share and held.is_empty():
        yield "no life is held out. Raise held_out_share."
    if unrated is not None and unrated.deaths.size:
        yield (
            f"the comparison with what is held out omits {count(unrated.deaths.size, 'cell')} and "
            f"{count(unrated.deaths.sum(), 'death')}, at levels that had no exposure or no deaths in the fit."
        )
