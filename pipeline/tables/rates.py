"""Tables of crude and graduated rates, and of competing decrements."""

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.experience import sex_column


class CrudeRates(Table):
    """One row per group, age and estimator."""

    _name = "crude_rates"
    _key = ("age", "estimator")
    _groups_before = "age"

    age: int = column("Age on the study's basis", ge=0)
    estimator: str = column("constant_force, actuarial, moment, uniform_deaths or product_limit")
    deaths: int = column("Exits by the decrement studied", ge=0)
    qx: float = column("The estimate. The actuarial and moment ones can exceed 1 on very little exposure", ge=0)
    variance: float = nullable("Its variance; null where qx is 1 or more", ge=0)


class DecrementRates(Table):
    """One row per group, period (start, end] with exposure, and decrement."""

    _name = "decrement_rates"
    _key = ("start", "decrement")
    _groups_before = "start"

    start: int = column("Where the period starts, in the axis's unit", ge=0)
    end: int = column("Where it ends", gt=0)
    decrement: str = column("The status")
    exits: int = column("Exits with that status", ge=0)
    central_exposure: float = column("Time in force, in the axis's unit", gt=0)
    independent_q: float = column("The probability of this exit within the period if no other acted", ge=0, le=1)
    dependent_q: float = column("The probability with the others acting", ge=0, le=1)
    axis: str = column("age, duration or days")


class Incidence(Table):
    """One row per group, decrement and time at which any of the decrements occurred."""

    _name = "incidence"
    _key = ("decrement", "time")
    _groups_before = "decrement"

    decrement: str = column("The status")
    time: float = column("The point on the axis", gt=0)
    at_risk: int = column("Policies with entry < time <= exit", ge=1)
    exits: int = column("Exits with that status at that time", ge=0)
    incidence: float = column("Aalen-Johansen probability of having left with that status", ge=0, le=1)
    std_error: float = column("Its standard error, by the delta method", ge=0)
    survival: float = column("Probability of having left by none of the decrements", ge=0, le=1)
    axis: str = column("age, duration or days")


class _Graduated(Table):
    graduation: str = column("The graduation's name")
    sex: str = sex_column()


class GraduationFits(_Graduated):
    """One row per graduation and group. A failed one has no figures, and no rates."""

    _name = "graduation_fits"
    _key = ("graduation", "sex")
    _groups_before = "status"

    status: str = column("converged or failed", isin=["converged", "failed"])
    smoothing: float = nullable("The weight of the penalty", gt=0)
    effective_parameters: float = nullable("The trace of the smoother", gt=0)
    deviance: float = nullable("Poisson deviance", ge=0)
    chi_square: float = nullable("The sum over ages of (deaths - expected)² / expected", ge=0)


class GraduatedRates(_Graduated):
    """One row per graduation, group and age."""

    _name = "graduated_rates"
    _key = ("graduation", "sex", "age")
    _groups_before = "age"

    age: int = column("Age on the study's basis", ge=0)
    deaths: int = column("Exits by the decrement studied", ge=0)
    central_exposure: float = column("Years observed; 0 where the rate is interpolated or extrapolated", ge=0)
    hazard: float = column("The constant force over the year of age", ge=0)
    qx: float = column("1 - exp(-hazard)", ge=0, le=1)
    qx_lower: float = column("Lower end of the 95% confidence interval", ge=0, le=1)
    qx_upper: float = column("Upper end of the 95% confidence interval", ge=0, le=1)
    deviance_residual: float = nullable("Poisson deviance residual; null without exposure")


class GraduationTests(_Graduated):
    """One row per graduation, group and test of its residuals, as in `model_tests`."""

    _name = "graduation_tests"
    _key = ("graduation", "sex", "test")
    _groups_before = "test"

    test: str = column("chi_square, signs, runs or serial_correlation")
    statistic: float = column("χ², positive residuals, runs or lag-one correlation")
    degrees_of_freedom: int = nullable("For χ², less the effective parameters, rounded", ge=1)
    p_value: float = column("Small values are evidence against the graduation", ge=0, le=1)
