"""Tables of fitted models."""

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.experience import sex_column


class _OfModel(Table):
    model: str = column("The model's name; `name: cause` for one cause of several")


class _OfFit(_OfModel):
    law: str = column("The law's name")


class ModelFits(_OfFit):
    """One row per model and law. A failed fit has no figures."""

    _name = "model_fits"
    _key = ("model", "law")
    _occasional = ("variance_ratio", "opening_age")

    status: str = column("converged, boundary or failed", isin=["converged", "boundary", "failed"])
    selected: bool = column("Whether this is the model's selected law")
    parameters: int = column("The number of parameters, counting any at a boundary", ge=1)
    log_likelihood: float = nullable("The maximum, in years and with no constant")
    aic: float = nullable("2 × parameters - 2 × log_likelihood, the latter divided by any variance_ratio")
    gain_over_gompertz: float = nullable("Gompertz's AIC with the same formula, less this AIC")
    bic: float = nullable("ln(lives) × parameters - 2 × log_likelihood, likewise; null for cells")
    chi_square: float = nullable("The sum over whole ages of (deaths - expected)² / expected", ge=0)
    kaplan_meier_distance: float = nullable("The largest gap from the Kaplan-Meier curve of all lives", ge=0)
    lives: int = nullable("Lives in the study; policies if the decrement is not death; null for cells", ge=1)
    deaths: int = column("Deaths fitted", ge=0)
    reason: str = nullable("Why the fit failed, or which boundary it reached")
    variance_ratio: float | None = nullable(
        "The variance of deaths by policy over that of independent ones; only where policies die together", ge=1
    )
    opening_age: float | None = nullable(
        "The exact age at which the year of age x in `exposure` starts, less x; only with issue ages, and null "
        "if lives differ too widely in it"
    )


class ModelParameters(_OfFit):
    """One row per term of each fit that did not fail."""

    _name = "model_parameters"
    _key = ("model", "law", "term")

    term: str = column("A parameter, a risk factor on the intercept, or `factor.level:Parameter`")
    estimate: float = nullable("On true age; minus infinity for a Makeham or Beard term that vanishes")
    std_error: float = nullable("From the observed information; null at a boundary", gt=0)
    z_value: float = nullable("estimate / std_error")
    p_value: float = nullable("Two-sided, against zero; by likelihood ratio for `Beard` and `Shape`", ge=0, le=1)
    note: str = nullable("Why a figure is missing, or what a number counts from")
    lower: float = nullable("Lower end of the 95% profile-likelihood interval; it may be minus infinity")
    upper: float = nullable("Upper end of that interval; it may be infinity")


class ModelCovariance(_OfFit):
    """One row per ordered pair of terms that have standard errors."""

    _name = "model_covariance"
    _key = ("model", "law", "term", "other_term")

    term: str = column("One term")
    other_term: str = column("The other term")
    covariance: float = column("The covariance of their estimates")


class FittedRates(_OfModel):
    """One row per model, law, risk cell and whole age. A factor that the model does not use is null."""

    _name = "fitted_rates"
    _key = ("model", "law", "sex", "year", "age")
    _groups_before = "year"

    law: str = column("The law's name; `sum_of_causes` for the sum of each cause's selected law")
    selected: bool = column("Whether this is the model's selected law")
    sex: str = sex_column()
    year: int = nullable("The calendar year whose hazards apply throughout; null without a trend")
    age: int = column("Exact age in years; years since entry if `axis` is duration", ge=0)
    hazard: float = nullable("The force at exactly that age; null where it is infinite", ge=0)
    qx: float = column("The probability of exit within a year, with no other decrement", ge=0, le=1)
    hazard_lower: float = nullable("Lower end of the 95% confidence interval of the hazard", ge=0)
    hazard_upper: float = nullable("Upper end of the 95% confidence interval of the hazard", ge=0)
    qx_lower: float = nullable("Lower end of the 95% confidence interval of qx", ge=0, le=1)
    qx_upper: float = nullable("Upper end of the 95% confidence interval of qx", ge=0, le=1)
    extrapolated: bool = column("Whether the age, cell or value lies outside what was observed")
    axis: str = column("age or duration", isin=["age", "duration"])


class ModelResiduals(_OfFit):
    """One row per fit and level of age, year or a factor, whether or not the model uses that factor."""

    _name = "model_residuals"
    _key = ("model", "law", "dimension", "level")

    dimension: str = column("age (or duration), year, or a factor's name")
    level: str = column("The age last birthday, calendar year or level")
    deaths: int = column("Deaths observed", ge=0)
    expected_deaths: float = column("The fitted hazard, integrated over the exposure", ge=0)
    deviance_residual: float = column("Poisson deviance residual, positive where deaths exceed those expected")


class ModelTests(_OfFit):
    """One row per fit and statistical test."""

    _name = "model_tests"
    _key = ("model", "law", "test", "against")

    test: str = column("chi_square, signs, runs, serial_correlation or likelihood_ratio")
    against: str = nullable("For a likelihood ratio, the simpler law")
    statistic: float = column("χ², positive residuals, runs, lag-one correlation, or twice the gain")
    degrees_of_freedom: int = nullable("For the χ² and likelihood-ratio tests", ge=1)
    p_value: float = column("Small values are evidence against the fit, or against the simpler law", ge=0, le=1)


class GompertzForms(_OfModel):
    """One row per risk cell of each Gompertz fit, in the law's other usual forms."""

    _name = "gompertz_forms"
    _key = ("model", "sex", "year")
    _groups_before = "year"

    sex: str = sex_column()
    year: int = nullable("The calendar year; null without a trend")
    london_b: float = column("B in μ = B c^x", ge=0)
    london_c: float = column("c in μ = B c^x", ge=0)
    modal_age: float = nullable("m in μ = exp((x - m) / σ) / σ; null unless the hazard rises")
    dispersion: float = nullable("σ in that form", gt=0)
    mean_age: float = nullable("The mean age at death over the whole line, m - 0.5772σ")
    standard_deviation: float = nullable("Its standard deviation, σπ/√6", gt=0)
    cohort_slope: float = nullable("With a trend on the intercept alone, the slope β + ln r along a cohort")
