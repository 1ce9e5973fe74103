"""Tables of generalised linear models."""

from pipeline.tables.base import Table, column, nullable


class _OfGlm(Table):
    model: str = column("The GLM's name")


class GlmFits(_OfGlm):
    """One row per GLM. A failed fit has no figures."""

    _name = "glm_fits"
    _key = ("model",)

    basis: str = column("The expected basis that it adjusts")
    formula: str = column("Its formula")
    family: str = column("poisson, or binomial for a decrement other than death", isin=["poisson", "binomial"])
    weighting: str = column("lives or amounts", isin=["lives", "amounts"])
    status: str = column("converged or failed", isin=["converged", "failed"])
    cells: int = column("Cells fitted", ge=0)
    deaths: int = column("Deaths fitted, by count", ge=0)
    parameters: int = nullable("The coefficients that are not aliased", ge=1)
    deviance: float = nullable("Over the cells fitted; by amounts it is in money")
    null_deviance: float = nullable("The same with the intercept alone")
    aic: float = nullable("The AIC less that of the unadjusted basis; null by amounts, and for deaths by policy")
    dispersion: float = nullable("Pearson's χ² over its degrees of freedom, with cells pooled to 5 deaths", ge=0)
    dispersion_p_value: float = nullable("Small values are evidence of a dispersion above 1", ge=0, le=1)
    reason: str = nullable("Why the fit failed")


class GlmParameters(_OfGlm):
    """One row per GLM and coefficient. The force is the basis's times the exponential of the sum of the terms."""

    _name = "glm_parameters"
    _key = ("model", "term")

    term: str = column("`Intercept`, `factor.level`, a number, `number.knot` of a spline, or several joined by `:`")
    estimate: float = nullable("On the scale of the logarithm; null if it is aliased or has no finite estimate")
    std_error: float = nullable("From the information; from the sandwich by amounts, and for deaths by policy", ge=0)
    z_value: float = nullable("estimate / std_error")
    p_value: float = nullable("Two-sided, against zero", ge=0, le=1)
    note: str = nullable("Why a figure is missing, what it includes, or what a number counts from")


class GlmCovariance(_OfGlm):
    """One row per GLM and ordered pair of terms that have standard errors."""

    _name = "glm_covariance"
    _key = ("model", "term", "other_term")

    term: str = column("One term")
    other_term: str = column("The other term")
    covariance: float = column("The covariance of their estimates")


class GlmRelativities(_OfGlm):
    """One row per GLM, term of its formula and level. A cell's force is the basis's times one row of each term."""

    _name = "glm_relativities"
    _key = ("model", "term", "level")

    term: str = column("`Intercept`, a variable, or the variables of an interaction joined by `:`")
    level: str = column("The level, value or month of each, joined likewise; `all` for the intercept")
    value: float = nullable("In a term with a number or the season, the last of those in `level`")
    deaths: int = column("Deaths fitted at that level, by count", ge=0)
    relativity: float = nullable("The multiple of the force; 1 at a baseline; null where there is no estimate", ge=0)
    lower: float = nullable("Lower end of its 95% confidence interval; null at a baseline", ge=0)
    upper: float = nullable("Upper end of that interval", ge=0)
    note: str = nullable("`baseline`, why there is no estimate, or what the estimate includes")


class GlmDeviance(_OfGlm):
    """One row per GLM and term: the analysis of deviance. A term is tested after all that do not contain it."""

    _name = "glm_deviance"
    _key = ("model", "term")

    term: str = column("A variable, or an interaction")
    degrees_of_freedom: int = column("The coefficients that it adds; 0 if other terms already account for it", ge=0)
    deviance: float = nullable("The fall in deviance when it is added", ge=0)
    statistic: float = nullable("That over the design effect of amounts, policies or overdispersion", ge=0)
    p_value: float = nullable("Small values are evidence that the term matters", ge=0, le=1)


class GlmSeasons(_OfGlm):
    """One row per GLM with a season, and per level of any factors that the season interacts with."""

    _name = "glm_seasons"
    _key = ("model", "level")

    level: str = column("`all`, or such as `sex.M`")
    height: float = nullable("The amplitude in the logarithm: the force peaks at exp(height) times its usual", ge=0)
    height_lower: float = nullable("Lower end of its 95% confidence interval", ge=0)
    height_upper: float = nullable("Upper end of that interval", ge=0)
    peak: float = nullable("When the force is highest, as a fraction of the calendar year", ge=0, le=1)
    peak_lower: float = nullable("Start of its 95% confidence interval, below 0 in the year before; null if any time")
    peak_upper: float = nullable("End of that interval, above 1 in the year after; null likewise")
    peak_day: str = nullable("The peak as a day and month")


class GlmActualExpected(_OfGlm):
    """One row per GLM, sample and level of each variable and factor, whether or not the formula uses it."""

    _name = "glm_actual_expected"
    _key = ("model", "sample", "dimension", "level")

    sample: str = column("fitted, or held_out", isin=["fitted", "held_out"])
    dimension: str = column("`all`, or the name of a variable or factor")
    level: str = column("Its level or band")
    deaths: int = column("Deaths by count", ge=0)
    actual: float = column("Deaths as the GLM weights them", ge=0)
    expected: float = column("The same, as the GLM expects them", ge=0)
    ratio: float = nullable("actual / expected; null if none are expected", ge=0)
    lower: float = nullable("Lower end of its 95% confidence interval; if held out, with the fit's own error", ge=0)
    upper: float = nullable("Upper end of that interval", ge=0)
