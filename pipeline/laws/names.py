"""The names of the laws. Settings are checked against these without importing the laws, and so SciPy."""

ALL_LAWS = (
    *("gompertz", "makeham", "perks", "beard", "makeham_perks", "makeham_beard", "exponential", "pareto", "weibull"),
    *("logistic", "log_logistic", "normal", "lognormal", "inverse_gaussian", "gamma", "generalised_gamma"),
)
"""What `laws = "all"` means: the sixteen of Richards (2010)."""
LAW_NAMES = (*ALL_LAWS, "rayleigh", "uniform", "piecewise_exponential", "polynomial", "hermite")
