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

    status: str = column("converged or failed", isin=["converged", "failed"])
    smoothing: float = nullable("The weight of the penalty", gt=0)
    effective_parameters: float = nullable("The trace of the smoother", gt=0)
    deviance: float = nullable("Poisson or binomial deviance", ge=0)
    chi_square: float = nullable("The sum over ages of (deaths - expected)² / variance", ge=0)
    estimator: str = column("constant_force, for the Poisson likelihood; or actuarial, for the binomial")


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


class GraduationTests(_Graduated):
    """One row per graduation, group and test of its residuals, as in `model_tests`."""

    _name = "graduation_tests"
    _key = ("graduation", "sex", "test")
    _groups_before = "test"

    test: str = column("chi_square, signs, runs or serial_correlation")
    statistic: float = column("χ², positive residuals, runs or lag-one correlation")
    degrees_of_freedom: int = nullable("For χ², less the effective parameters, rounded", ge=1)
    p_value: float = column("Small values are evidence against the graduation", ge=0, le=1)
