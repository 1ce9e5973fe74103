"""Spells to exposure by age, calendar year, policy year and risk cell, in Polars expressions.

Each year of age of a spell is cut on the days when its cell changes. The days observed between two cuts, over the days
in the year of age, are the exact age gained there, so exposure has the same total however it is split. Days are whole
numbers until that division, so ties are exact. The years of age are streamed, and only their sums are held.
"""

from collections.abc import Callable, Iterator
from itertools import compress, product

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.exposure.cohorts import Cuts, calendar_of, cuts_of, in_cohorts, with_cuts
from pipeline.exposure.reporting import Reporting
from pipeline.exposure.sums import added_up, summed_in_runs
from pipeline.settings.study import Study
from pipeline.tables.catalogue import occasional_names

# These bound the spells that are cut at once, and the sums that are held before the size of the cube is checked.
_MOST_SPELLS, _MOST_COHORT_YEARS = 300_000, 400_000


def build_cube(
    spells: pl.DataFrame,
    study: Study,
    *,
    has_amounts: bool,
    by_policy_year: bool,
    check_size: Callable[[int], None] = lambda cells: None,
    reporting: Reporting | None = None,
) -> pl.DataFrame:
    """One row per cell with any exposure. `duration` and `issue_age` are there if `by_policy_year`.

    With `reporting`, each day counts for the share of its deaths that have been reported.
    """
    cuts, weights = cuts_of(study, by_policy_year), _weights(spells, study, has_amounts)
    carried = weights | _claims(spells, study, has_amounts) | ({"reported_to": col("reported_to")} if reporting else {})

    def cubes() -> Iterator[pl.DataFrame]:
        for dated in spells["dated"].unique().sort():
            rows, cohorts = in_cohorts(spells.filter(spells["dated"] == dated), study, cuts, carried)
            calendar = calendar_of(rows, dated)
            for batch in _batches(rows, cohorts=max(1, _MOST_COHORT_YEARS // calendar.height)):
                figures = (step(batch, calendar, cuts, list(weights), reporting) for step in (_exposure, _deaths))
                yield _in_cells(pl.concat(figures, how="diagonal_relaxed"), cohorts, cuts, list(weights))

    return added_up(cubes(), check_size)


def _batches(rows: pl.DataFrame, cohorts: int) -> Iterator[pl.DataFrame]:
    """Runs of the spells, each of no more than so many cohorts."""
    while rows.height:
        size = min(_MOST_SPELLS, rows["cohort"].search_sorted(rows["cohort"][0] + cohorts, side="left"))
        yield rows[:size]
        rows = rows[size:]


def _weights(spells: pl.DataFrame, study: Study, has_amounts: bool) -> dict[str, pl.Expr]:
    """What a spell counts for besides 1. The policies of a life die together, so a variance needs the life's totals."""
    by_policy = "life_policies" in spells.columns
    if by_policy and (taken := occasional_names().intersection(study.factors)):
        raise InputError(
            f"study.factors: '{min(taken)}' names a result column where unit = \"policy\". Choose another name, and "
            f'point it at the file\'s column under `columns`: my_name = "{min(taken)}"'
        )
    amount = col("amount").clip(0, study.amount_cap)
    weights = {"amount": amount, "amount_squared": amount * (col("life_amount") if by_policy else amount)}
    others = {name: col(name) for name in ("life_policies", "birth_year") if name in spells.columns}
    return (weights if has_amounts else {}) | others


def _claims(spells: pl.DataFrame, study: Study, has_amounts: bool) -> dict[str, pl.Expr]:
    """The weights of a death whose claim takes the place of its amount."""
    if not has_amounts or "claim_amount" not in spells.columns:
        return {}
    claim = col("claim_amount").clip(0, study.amount_cap)
    of_life = claim.sum().over("life_id", "stop") if "life_policies" in spells.columns else claim
    return {"claim_amount": claim, "claim_amount_squared": claim * of_life}


def _weighted(figure: str, weights: list[str]) -> list[pl.Expr]:
    return [col(figure), *((col(figure) * col(weight)).alias(f"{figure}_{weight}") for weight in weights)]


def _exposure(
    rows: pl.DataFrame, calendar: pl.DataFrame, cuts: Cuts, weights: list[str], reporting: Reporting | None
) -> pl.DataFrame:
    """The central exposure of each cohort in each year of age, by whether each cut has been passed."""
    years_of_age = calendar.head(-1).lazy().join(rows.lazy(), how="cross", maintain_order="left_right")
    observed = with_cuts(years_of_age.filter(col("year").is_between("first", "last")), cuts).with_columns(
        start=pl.max_horizontal("start", "opens"), stop=pl.min_horizontal("stop", "closes")
    )
    days = list(dict.fromkeys(cuts.values()))
    stretches = {f"stretch{number}": passed for number, passed in enumerate(product((False, True), repeat=len(days)))}
    for stretch, passed in stretches.items():
        start = pl.max_horizontal("start", *compress(days, passed))
        stop = pl.min_horizontal("stop", *compress(days, (not is_passed for is_passed in passed)))
        counted = {stretch: (stop - start).clip(0)}
        if reporting:
            counted = {stretch: reporting.days(start, stop), f"{stretch}_reporting_error": reporting.error(start, stop)}
        observed = observed.with_columns((time / col("length")).alias(name) for name, time in counted.items())
    # The rows are in order of year and cohort, and so of this key.
    key = (col("year").cast(pl.Int64) * 2**32 + col("cohort")).alias("key")
    errors = [f"{stretch}_reporting_error" for stretch in stretches if reporting]
    times = observed.select(key, *(time for stretch in stretches for time in _weighted(stretch, weights)), *errors)
    sums = summed_in_runs(times).collect(engine="streaming")
    return pl.concat(
        sums.filter(col(stretch) > 0).select(
            col(f"^{stretch}.*$").name.replace(stretch, "central_exposure"),
            year=col("key") // 2**32,
            cohort=col("key") % 2**32,
            **dict(zip(days, passed, strict=True)),
        )
        for stretch, passed in stretches.items()
    )


def _deaths(
    rows: pl.DataFrame, calendar: pl.DataFrame, cuts: Cuts, weights: list[str], reporting: Reporting | None
) -> pl.DataFrame:
    """Each death, placed as its last exposed day is, with the `unexpired` exact age until age next rises."""
    dead = rows.filter("died")
    last_year, next_year = (
        with_cuts(dead.hstack(calendar[dead["last"] - calendar["year"][0] + later]).lazy(), cuts).collect()
        for later in (0, 1)
    )
    rise = col(cuts.get("age", "closes"))
    next_rise = next_year.select((rise - col("opens")) / col("length")).to_series()
    unexpired = (
        pl.when(col("stop") <= rise)
        .then((rise - col("stop")) / col("length"))
        .otherwise((col("closes") - col("stop")) / col("length") + next_rise)
    )
    passed = {day: col("stop") > col(day) for day in cuts.values()}
    if reporting:
        # Those whose deaths are not yet reported stay exposed at this weight, so the rest of the year takes it too.
        unexpired *= reporting.days(col("stop") - 1, col("stop"))
    claims = {f"deaths_{name}": col(f"claim_{name}") for name in weights if f"claim_{name}" in rows.columns}
    figures = last_year.with_columns(deaths=1.0, unexpired=unexpired).with_columns(
        *_weighted("deaths", weights), *_weighted("unexpired", weights)
    )
    return figures.with_columns(**claims).select("cohort", "year", "^deaths.*$", "^unexpired.*$", **passed)


def _in_cells(figures: pl.DataFrame, cohorts: pl.DataFrame, cuts: Cuts, weights: list[str]) -> pl.DataFrame:
    """The figures under the keys of their cells, which rise by 1 with each year of age, and at their cuts."""
    suffixes = ["", *(f"_{weight}" for weight in weights)]
    figures, keys = figures.fill_null(0), cohorts[figures["cohort"]]
    rising = (key for key in ("year", "age", "duration") if key in keys.columns)
    keys = keys.with_columns(col(key) + figures["year"] + (figures[cuts[key]] if key in cuts else 0) for key in rising)
    initial = {f"initial_exposure{x}": col(f"central_exposure{x}") + col(f"unexpired{x}") for x in suffixes}
    # On the fiscal basis, a child can be observed before the date on which it is aged 0.
    return keys.with_columns(col("age").clip(0)).hstack(figures.select("^deaths.*$", "^central.*$", **initial))
