"""Tables of graduated rates."""

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.experience import sex_column


class _Graduated(Table):
    graduation: str = column("The graduation's name")
    sex: str = sex_column()


class GraduationFits(_Graduated):
    """One row per graduation and group. A failed one has no figures, and no rates."""

    _name = "graduation_fits"
    _key = ("graduation", "sex")
    _groups_before = "status"
    _occasional = ("second_smoothing",)

    status: str = column("converged or failed", isin=["converged", "failed"])
    smoothing: float = nullable("The weight of the penalty along the first axis", gt=0)
    effective_parameters: float = nullable("The trace of the smoother", gt=0)
    deviance: float = nullable("Poisson or binomial deviance", ge=0)
    chi_square: float = nullable("The sum over cells of (deaths - expected)² / variance", ge=0)
    estimator: str = column("constant_force, for the Poisson likelihood; or actuarial, for the binomial")
    second_smoothing: float = nullable("The weight along the second axis; only where a graduation has two", gt=0)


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
    deviance_residual: float = nullable("Deviance residual; null without exposure")
    extrapolated: bool = column("Whether the age is outside those observed, where the interval need not hold")


class GraduatedSurfaces(_Graduated):
    """One row per group and cell of each graduation by duration, in two dimensions, or of actual over expected.

    A column that is not one of the graduation's axes is null.
    """

    _name = "graduated_surfaces"
    _key = ("graduation", "sex", "age", "duration", "year")
    _groups_before = "age"

    age: int = nullable("Age on the study's basis", ge=0)
    duration: int = nullable("Policy year, from 1. With `select_years`, the last holds all later ones", ge=1)
    year: int = nullable("Calendar year")
    deaths: int = column("Exits by the decrement studied", ge=0)
    central_exposure: float = column("Years observed; 0 where the value is interpolated or extrapolated", ge=0)
    initial_exposure: float = column("Central exposure plus the rest of each exit's year", ge=0)
    expected_deaths: float = nullable("On the graduation's basis, if it has one; on initial exposure if binomial", ge=0)
    ratio: float = nullable("The graduated force over the basis's; null without a basis", ge=0)
    lower: float = nullable("Lower end of its 95% confidence interval", ge=0)
    upper: float = nullable("Upper end of its 95% confidence interval", ge=0)
    hazard: float = nullable("The constant force. With a basis, for the cell's own lives, and null without any", ge=0)
    qx: float = nullable("1 - exp(-hazard)", ge=0, le=1)
    qx_lower: float = nullable("Lower end of its 95% confidence interval", ge=0, le=1)
    qx_upper: float = nullable("Upper end of its 95% confidence interval", ge=0, le=1)
    deviance_residual: float = nullable("Deviance residual; null without exposure")
    extrapolated: bool = column("Whether the cell lies outside those observed, where the interval need not hold")


class GraduationTests(_Graduated):
    """One row per graduation, group and test of its residuals, as in `model_tests`."""

    _name = "graduation_tests"
    _key = ("graduation", "sex", "test")
    _groups_before = "test"

    test: str = column("chi_square, signs, runs or serial_correlation")
    statistic: float = column("χ², positive residuals, runs or lag-one correlation")
    degrees_of_freedom: int = nullable("For χ², less the effective parameters, rounded", ge=1)
    p_value: float = column("Small values are evidence against the graduation", ge=0, le=1)
