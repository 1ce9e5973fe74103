"""Tables made from reserves. Knots, expectancies and hazards are in years, or in money, as `scale` says."""

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.records import Reconciliation


class ReserveReconciliation(Reconciliation):
    """One row per step from reserve rows read to knots, in a study that also has policies."""

    _name = "reserve_reconciliation"


class _ByStart(Table):
    _key = ("start",)
    _groups_before = "start"


class Gauntlet(_ByStart):
    """One row per group and step [start, end) of the hazard that reproduces the expectancies."""

    _name = "gauntlet"

    start: float = column("The knot at which the step starts", ge=0)
    end: float = nullable("The next knot; null for the last step, which runs for ever or to the limit", gt=0)
    expectancy: float = column("The expectancy at `start` that the hazards reproduce", gt=0)
    original_expectancy: float = column("The expectancy as given, before any repair", gt=0)
    hazard: float = column("The constant hazard on the step, net of any interest", ge=0)
    survival: float = column("Probability of reaching `start` from the group's first knot", ge=0, le=1)
    zero_hazard: bool = column("Whether the expectancies leave room for no exits on the step")
    claims: int = nullable("Open claims in the band, or closed claims above the knot; null for a table", ge=1)
    hazard_lower: float = nullable("Lower end of the 95% bootstrap confidence interval; null for a table", ge=0)
    hazard_upper: float = nullable("Upper end of the 95% bootstrap confidence interval", ge=0)
    survival_lower: float = nullable("Lower end of the 95% bootstrap confidence interval", ge=0, le=1)
    survival_upper: float = nullable("Upper end of the 95% bootstrap confidence interval", ge=0, le=1)
    mass_at_limit: float = nullable("On the last step, with a `limit`: the probability of reaching it", ge=0, le=1)
    scale: str = column("time or money", isin=["time", "money"])
    basis: str = column("`reserves`, a reserving basis and not experience; or `closed_claims`")


class GauntletRates(_ByStart):
    """One row per group and whole period [start, end), from the first knot through the last."""

    _name = "gauntlet_rates"

    start: float = column("Where the period starts", ge=0)
    end: float = column("Where it ends", gt=0)
    survival: float = column("Probability of reaching `start` from the group's first knot", ge=0, le=1)
    qx: float = column("Probability of closing in the period, if open at its start", ge=0, le=1)
    qx_lower: float = nullable("Lower end of the 95% bootstrap confidence interval; null for a table", ge=0, le=1)
    qx_upper: float = nullable("Upper end of the 95% bootstrap confidence interval", ge=0, le=1)


class ExpectancyFits(Table):
    """One row per group, fitted expectancy function and parameter."""

    _name = "expectancy_fits"
    _key = ("function", "parameter")
    _groups_before = "function"

    function: str = column("piecewise_linear, rf1, rf2 or extended_rf2")
    parameter: str = column("a, b, c, d and k; or knot_1, value_1, … and last_slope")
    estimate: float = column("Its value")
    root_mean_square_error: float = column("Of the whole function at the knots, weighted by claims", ge=0)
    mass_at_limit: float = nullable("With a `limit`, the probability of reaching it from 0", ge=0, le=1)


class ExpectancyCurves(Table):
    """One row per group, fitted expectancy function and point: each knot, and 51 from 0 to the last."""

    _name = "expectancy_curves"
    _key = ("function", "age")
    _groups_before = "function"

    function: str = column("piecewise_linear, rf1, rf2 or extended_rf2")
    age: float = column("The time, or the amount paid", ge=0)
    expectancy: float = column("The fitted expectancy, undiscounted", gt=0)
    hazard: float = column("The hazard that it implies", ge=0)
    survival: float = column("Probability of reaching `age` from 0", ge=0, le=1)


class ExpectancyField(Table):
    """One row per group and lattice point with enough closed claims above it in both components."""

    _name = "expectancy_field"
    _key = ("x", "y")
    _groups_before = "x"

    x: float = column("The first component", ge=0)
    y: float = column("The second component", ge=0)
    claims: int = column("Closed claims that exceed both", ge=1)
    expectancy_x: float = column("U, their mean excess over x", gt=0)
    expectancy_y: float = column("V, their mean excess over y", gt=0)
    hazard_x: float = column("The gauntlet of U along x", ge=0)
    hazard_y: float = column("The gauntlet of V along y", ge=0)
    fitted_expectancy_x: float = nullable("The rational fit to U; null with under 7 points", gt=0)
    fitted_expectancy_y: float = nullable("The rational fit to V", gt=0)
    fitted_hazard_x: float = nullable("(1 + ∂U/∂x) / U of that fit", ge=0)
    fitted_hazard_y: float = nullable("(1 + ∂V/∂y) / V of that fit", ge=0)


class ExpectancyFieldFits(Table):
    """One row per group, component and parameter of the rational field."""

    _name = "expectancy_field_fits"
    _key = ("component", "parameter")
    _groups_before = "component"

    component: str = column("x for U, or y for V", isin=["x", "y"])
    parameter: str = column("a1, beta, a2, b1, b2, c or d; a1 and b1 go with the component's own variable")
    estimate: float = column("Its value")
    root_mean_square_error: float = column("Over the lattice, weighted by claims", ge=0)


class ReserveExperience(_ByStart):
    """One row per group and gauntlet step on which the study has exposure."""

    _name = "reserve_experience"
    _occasional = ("experience_expectancy", "expectancy_ratio", "expectancy_ratio_lower", "expectancy_ratio_upper")

    start: float = column("The knot at which the step starts", ge=0)
    end: float = nullable("The next knot; null for the last step", gt=0)
    axis: str = column("The study's age or duration", isin=["age", "duration"])
    central_exposure: float = column("Years observed on the step", gt=0)
    closures: int = column("Closures observed on it", ge=0)
    observed_hazard: float = column("closures / central_exposure", ge=0)
    implied_hazard: float = column("The gauntlet's hazard", ge=0)
    implied_closures: float = column("implied_hazard × central_exposure", ge=0)
    actual_over_implied: float = nullable("closures / implied_closures; null where none are implied", ge=0)
    lower: float = nullable(
        "Lower end of its 95% exact Poisson interval, which takes the implied hazard as given", ge=0
    )
    upper: float = nullable("Upper end of that interval", ge=0)
    expectancy: float = nullable("The expectancy held, before any repair; null outside the range observed", gt=0)
    experience_expectancy: float = nullable("The expectancy that experience gives at the same points", gt=0)
    expectancy_ratio: float = nullable("expectancy / experience_expectancy", gt=0)
    expectancy_ratio_lower: float = nullable("Lower end of its 95% confidence interval, over every tail", ge=0)
    expectancy_ratio_upper: float = nullable("Upper end of that interval", ge=0)
    finding: str = nullable("`too_short` or `too_long`, if that ratio differs from 1 allowing for the number of steps")


class ReserveVerdicts(Table):
    """One row for the whole book of reserves against experience and, if it has several groups, one for each."""

    _name = "reserve_verdicts"
    _key = ("reserve_group",)

    reserve_group: str = column("`all`, or the group's levels, such as `line = injury`")
    verdict: str = column("too_short, too_long or cannot_tell", isin=["too_short", "too_long", "cannot_tell"])
    ratio: float = nullable("expectancy / experience_expectancy; null if nothing could be compared", gt=0)
    lower: float = nullable("Lower end of its 95% confidence interval, over every way of valuing the tail", ge=0)
    upper: float = nullable("Upper end of that interval", ge=0)
    expectancy: float = nullable("The mean expectancy held, in years, discounted as the reserves are", gt=0)
    experience_expectancy: float = nullable("The mean that experience gives at the same points", gt=0)
    reserves: float = nullable("The money compared; null without amounts", ge=0)
    shortfall: float = nullable("What experience would add to it; negative for a surplus")
    shortfall_lower: float = nullable("Lower end of its 95% confidence interval")
    shortfall_upper: float = nullable("Upper end of its 95% confidence interval")
    reserves_left_out: float = nullable("The money held outside the range observed, and not compared", ge=0)
    closures: int = column("Closures in the range observed", ge=0)
    start: float = nullable("The age or duration at which that range starts")
    end: float = nullable("Where it ends", gt=0)
    tail_share: float = nullable("The share of experience_expectancy that lies beyond `end`", ge=0, le=1)
