"""Tables of fitted models."""

from typing import Any

from pipeline.tables.base import Table, column
from pipeline.tables.experience import sex_column


def _model() -> Any:
    return column("The model's name; `name: cause` for one cause of several")


def _law() -> Any:
    return column("The law's name")


def _figure(description: str, **checks: Any) -> Any:
    return column(description, nullable=True, **checks)


class ModelFits(Table):
    """One row per model and law. A failed fit has no figures."""

    _name = "model_fits"
    _key = ("model", "law")
    _occasional = ("variance_ratio", "opening_age")

    model: str = _model()
    law: str = _law()
    status: str = column("converged, boundary or failed", isin=["converged", "boundary", "failed"])
    selected: bool = column("Whether this is the model's selected law")
    parameters: int = column("The number of parameters, counting any at a limit", ge=1)
    log_likelihood: float = _figure("The maximum, in years and with no constant")
    aic: float = _figure("2 × parameters - 2 × log_likelihood, the latter divided by any variance_ratio")
    gain_over_gompertz: float = _figure("Gompertz's AIC with the same formula, less this AIC")
    bic: float = _figure("ln(lives) × parameters - 2 × log_likelihood, likewise")
    chi_square: float = _figure("The sum over whole ages of (deaths - expected)² / expected", ge=0)
    kaplan_meier_distance: float = _figure("The largest gap from the Kaplan-Meier curve of all lives", ge=0)
    lives: int = column("Lives in the study; policies if the decrement is not death", ge=1)
    deaths: int = column("Deaths fitted", ge=0)
    reason: str = _figure("Why the fit failed, or which limit it reached")
    variance_ratio: float | None = _figure(
        "The variance of deaths by policy over that of independent ones; only where policies die together", ge=1
    )
    opening_age: float | None = _figure(
        "The exact age at which the year of age x in `exposure` starts, less x; only with issue ages, and null "
        "if lives differ too widely in it"
    )


class ModelParameters(Table):
    """One row per term of each fit that did not fail."""

    _name = "model_parameters"
    _key = ("model", "law", "term")

    model: str = _model()
    law: str = _law()
    term: str = column("A parameter, a risk factor on the intercept, or `factor.level:Parameter`")
    estimate: float = _figure("On true age; minus infinity for a Makeham or Beard term that vanishes")
    std_error: float = _figure("From the observed information; null at a limit", gt=0)
    z_value: float = _figure("estimate / std_error")
    p_value: float = _figure("Two-sided, against an estimate of zero", ge=0, le=1)
    note: str = _figure("Why a figure is missing, or what a number counts from")


class ModelCovariance(Table):
    """One row per ordered pair of terms that have standard errors."""

    _name = "model_covariance"
    _key = ("model", "law", "term", "other_term")

    model: str = _model()
    law: str = _law()
    term: str = column("One term")
    other_term: str = column("The other term")
    covariance: float = column("The covariance of their estimates")


class FittedRates(Table):
    """One row per model, law, risk cell and whole age. A factor that the model does not use is null."""

    _name = "fitted_rates"
    _key = ("model", "law", "sex", "year", "age")
    _groups_before = "year"

    model: str = _model()
    law: str = column("The law's name; `sum_of_causes` for the sum of each cause's selected law")
    selected: bool = column("Whether this is the model's selected law")
    sex: str = sex_column()
    year: int = _figure("The calendar year whose hazards apply throughout; null without a trend")
    age: int = column("Exact age in years; years since entry if `axis` is duration", ge=0)
    hazard: float = _figure("The force at exactly that age; null where it is infinite", ge=0)
    qx: float = column("The probability of exit within a year, with no other decrement", ge=0, le=1)
    hazard_lower: float = _figure("Lower 95% limit of the hazard", ge=0)
    hazard_upper: float = _figure("Upper 95% limit of the hazard", ge=0)
    qx_lower: float = _figure("Lower 95% limit of qx", ge=0, le=1)
    qx_upper: float = _figure("Upper 95% limit of qx", ge=0, le=1)
    extrapolated: bool = column("Whether the age, cell or value lies outside what was observed")
    axis: str = column("age or duration", isin=["age", "duration"])


class ModelResiduals(Table):
    """One row per fit and level of age, year or a factor, whether or not the model uses that factor."""

    _name = "model_residuals"
    _key = ("model", "law", "dimension", "level")

    model: str = _model()
    law: str = _law()
    dimension: str = column("age (or duration), year, or a factor's name")
    level: str = column("The age last birthday, calendar year or level")
    deaths: int = column("Deaths observed", ge=0)
    expected_deaths: float = column("The fitted hazard, integrated over the exposure", ge=0)
    deviance_residual: float = column("Poisson deviance residual, positive where deaths exceed those expected")


class ModelTests(Table):
    """One row per fit and statistical test."""

    _name = "model_tests"
    _key = ("model", "law", "test", "against")

    model: str = _model()
    law: str = _law()
    test: str = column("chi_square, signs, runs, serial_correlation or likelihood_ratio")
    against: str = _figure("For a likelihood ratio, the simpler law")
    statistic: float = column("χ², positive residuals, runs, lag-one correlation, or twice the gain")
    degrees_of_freedom: int = _figure("For the χ² and likelihood-ratio tests", ge=1)
    p_value: float = column("Small values speak against the fit, or against the simpler law", ge=0, le=1)


class GompertzForms(Table):
    """One row per risk cell of each Gompertz fit, in the law's other usual forms."""

    _name = "gompertz_forms"
    _key = ("model", "sex", "year")
    _groups_before = "year"

    model: str = _model()
    sex: str = sex_column()
    year: int = _figure("The calendar year; null without a trend")
    london_b: float = column("B in μ = B c^x", ge=0)
    london_c: float = column("c in μ = B c^x", ge=0)
    modal_age: float = _figure("m in μ = exp((x - m) / σ) / σ; null unless the hazard rises")
    dispersion: float = _figure("σ in that form", gt=0)
    mean_age: float = _figure("The mean age at death over the whole line, m - 0.5772σ")
    standard_deviation: float = _figure("Its standard deviation, σπ/√6", gt=0)
    cohort_slope: float = _figure("With a trend on the intercept alone, the slope β + ln r along a cohort")
