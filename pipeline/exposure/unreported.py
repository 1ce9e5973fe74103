"""The deaths that have happened and are still to be reported, and which results allow for them."""

import numpy as np
import polars as pl
from polars import col
from scipy.special import gammaincinv

from pipeline.core.wording import listing
from pipeline.exposure.sums import summed, variance_ratios
from pipeline.settings.study import Settings

REPORTED_EXPOSURE = {"central_exposure": "reported_exposure", "central_exposure_amount": "reported_exposure_amount"}
"""What the weighted exposure is called beside the time observed."""


def beside_observed(observed: pl.DataFrame, weighted: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """The cube of time observed, with the weighted cube's central exposure and its error."""
    figures = (col(name).alias(new) for name, new in REPORTED_EXPOSURE.items() if name in weighted.columns)
    weighted = weighted.select(*keys, *figures, "central_exposure_reporting_error")
    return observed.join(weighted, on=keys, nulls_equal=True, maintain_order="left")


def unreported_deaths(cube: pl.DataFrame) -> pl.DataFrame:
    """The rows of `unreported_deaths`, from what `beside_observed` gives.

    A year's reported deaths are scaled up by its exposure over its weighted exposure. Both are first multiplied by the
    study's crude rate at each age, since lives are older late in the year, when least has been reported.
    """
    cells = summed(cube, ["age", "year"])
    rates = summed(cells, ["age"]).select("age", rate=col("deaths") / col("central_exposure"))
    cells = cells.join(rates, on="age", maintain_order="left").with_columns(col("^.*exposure.*$") * col("rate"))
    years = summed(cells, ["year"])
    deaths, ratios = years["deaths"].to_numpy(), variance_ratios(years)
    scale = {
        suffix: (years[f"central_exposure{suffix}"] / years[f"reported_exposure{suffix}"]).fill_nan(1).to_numpy()
        for suffix in ("", "_amount")
        if f"deaths{suffix}" in years.columns
    }
    # Less than this is the rounding of two sums of the same days.
    more = {suffix: np.where(ratio > 1 + 1e-9, ratio - 1, 0) for suffix, ratio in scale.items()}
    relative_error = (years["central_exposure_reporting_error"] / years["reported_exposure"]).fill_nan(0).to_numpy()
    unreported = deaths * more[""]
    # Their own chance and that of the deaths reported are independent between years. The error in F is shared.
    chance, shared = ratios * unreported * scale[""], deaths * scale[""] * relative_error
    figures = {"deaths": deaths, "unreported": unreported}
    if "_amount" in more:
        amounts = years["deaths_amount"].to_numpy()
        figures |= {"deaths_amount": amounts, "unreported_amount": amounts * more["_amount"]}
    figures = {name: np.append(values, values.sum()) for name, values in figures.items()}
    variance = np.append(chance + shared**2, chance.sum() + shared.sum() ** 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A gamma distribution has this mean and variance, and no negative values.
        shape, step = figures["unreported"] ** 2 / variance, variance / figures["unreported"]
        lower, upper = (np.round(gammaincinv(shape, tail) * step) for tail in (0.025, 0.975))
        share = figures["deaths"] / (figures["deaths"] + figures["unreported"])
    table = pl.DataFrame({"year": [*years["year"], None], **figures, "lower": lower, "upper": upper})
    return table.with_columns(reported_share=share).fill_nan(None)


def allowance_warning(unreported: pl.DataFrame, settings: Settings) -> str:
    """How many deaths are still to come, and which of the study's results do not allow for them."""
    total, last = unreported.row(-1, named=True), unreported.row(-2, named=True)
    sources = {table.name for table in settings.life_tables if table.model}
    without = {
        "kaplan_meier": True,
        "the product_limit and uniform_deaths estimators in crude_rates": settings.crude_rates,
        "decrement_rates and incidence": settings.decrements,
        "the fitted laws of [[models]] and simulations from them": settings.models,
        f"the life tables built from those ({listing(sorted(sources))})": sources,
        "the comparison of reserves with experience": settings.reserves,
    }
    missing, in_last = (1 - (row["reported_share"] or 1) for row in (total, last))
    return (
        f"About {total['unreported']:,.1f} deaths are still to be reported: {missing:.1%} of all, and {in_last:.1%} of "
        f"those in {last['year']}. Results that rest on exposure allow for them. These do not, and so are too light "
        f"by about {missing:.1%}: {'; '.join(name for name, is_there in without.items() if is_there)}. For those, end "
        "the study earlier." + " The valuations take those who died unreported as alive." * bool(settings.valuations)
    )
