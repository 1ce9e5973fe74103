"""The gamma distribution of z, as functions of jets in y = ln z and λ = ln k, for any shape k."""

import numpy as np
from scipy import special

from pipeline.core.arrays import Booleans, Floats
from pipeline.laws.jets import Jet, where
from pipeline.laws.special import exp, log, softplus

LARGEST_LOG_SHAPE = 21.0
"""Beyond this, rounding in y exceeds the difference from the lognormal limit."""

_STEP = 0.02
_FIRST = np.array([-1, 9, -45, 0, 45, -9, 1]) / (60 * _STEP)
_SECOND = np.array([2, -27, 270, -490, 270, -27, 2]) / (180 * _STEP**2)
_EXCESS_SERIES = 1 / special.factorial(np.arange(8, 1, -1))
_FRACTION_TERMS = 14
_LARGE_LOG_SHAPE = 10.0
_TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760),
    (25 / 6048,),
)


def log_survival_and_hazard(y: Jet, log_shape: Jet) -> tuple[Jet, Jet]:
    """ln Q(k, z), and the logarithm of the hazard per unit of y."""
    shape = exp(log_shape)
    log_density = _log_peak(log_shape) - shape * _excess_of_exp(y - log_shape)
    far = _is_far(np.exp(y.value), shape.value)
    survival = where(far, lambda: y, lambda: _log_survival(y, log_shape))
    hazard = where(far, lambda: _tail_log_hazard(y, shape), lambda: log_density - survival)
    return where(far, lambda: log_density - hazard, lambda: survival), hazard


def _excess_of_exp(t: Jet) -> Jet:
    """e^t - 1 - t."""
    x = t.value
    series = x * x * np.polyval(_EXCESS_SERIES, x)
    value = np.where(np.abs(x) < 0.02, series, np.expm1(x) - x)
    return t.through(value, lambda: (np.expm1(x), np.exp(x)))


def _log_peak(log_shape: Jet) -> Jet:
    """k ln k - k - ln Γ(k): the log density of y at its mode."""
    k = np.exp(log_shape.value)
    large = k > 30
    # Stirling's series, whose nth term is a multiple of k^-n.
    terms = [(1, -1 / 12), (3, 1 / 360), (5, -1 / 1260), (7, 1 / 1680)]

    def stirling(order: int) -> Floats:
        return np.asarray(sum(factor * (-power) ** order * k**-power for power, factor in terms))

    def derivatives() -> tuple[Floats, Floats]:
        first = k * (log_shape.value - special.digamma(k + 1))
        second = first + k - k * k * special.zeta(2, k + 1)
        return np.where(large, 0.5 + stirling(1), 1 + first), np.where(large, stirling(2), second)

    direct = k * log_shape.value - k - special.gammaln(k)
    value = np.where(large, 0.5 * (log_shape.value - np.log(2 * np.pi)) + stirling(0), direct)
    return log_shape.through(np.where(log_shape.value > LARGEST_LOG_SHAPE, np.nan, value), derivatives)


def gamma_mean_excess(z: Floats, k: float) -> Floats:
    """E[Z - z | Z > z], for z > 0."""
    y, log_shape = Jet(np.log(z)), Jet(np.full_like(z, np.log(k)))
    hazard = np.exp(log_survival_and_hazard(y, log_shape)[1].value)
    return np.where(_is_far(z, k), _tail_mean_excess(Jet(z - k), exp(log_shape)).value, k - z + hazard)


def _is_far(z: Floats, k: Floats | float) -> Booleans:
    return np.asarray(z > k + 12 * np.sqrt(k) + 40)


def _tail_log_hazard(y: Jet, shape: Jet) -> Jet:
    gap = exp(y) - shape
    return log(gap + _tail_mean_excess(gap, shape))


def _tail_mean_excess(gap: Jet, shape: Jet) -> Jet:
    """Legendre's continued fraction in z - k, for where Q is tiny or underflows."""
    excess = Jet(2.0 * _FRACTION_TERMS + 1)
    for term in range(_FRACTION_TERMS, 0, -1):
        excess = (shape - term) * term / (gap + excess) + (2.0 * term - 1)
    return excess


def _plain_log_survival(y: Floats, log_shape: Floats) -> Floats:
    y, log_shape = np.broadcast_arrays(y, log_shape)
    large = log_shape > _LARGE_LOG_SHAPE
    if not large.any():
        return _library_log_survival(y, log_shape)
    result = np.empty(y.shape)
    result[large] = _large_shape_log_survival(y[large], log_shape[large])
    result[~large] = _library_log_survival(y[~large], log_shape[~large])
    return result


def _large_shape_log_survival(y: Floats, log_shape: Floats) -> Floats:
    """Temme's uniform expansion. For such shapes SciPy cuts its series short in the lower tail."""
    k, t = np.exp(log_shape), y - log_shape
    eta = np.sign(t) * np.sqrt(2 * _excess_of_exp(Jet(t)).value)
    near = np.clip(eta, -1, 1)
    series = sum(np.polyval(terms[::-1], near) / k**order for order, terms in enumerate(_TEMME))
    correction = np.exp(-0.5 * k * eta**2) / np.sqrt(2 * np.pi * k) * series
    upper, lower = special.ndtr(-eta * np.sqrt(k)) + correction, special.ndtr(eta * np.sqrt(k)) - correction
    return np.asarray(np.where(t > 0, np.log(upper), np.log1p(-lower)))


def _library_log_survival(y: Floats, log_shape: Floats) -> Floats:
    k, z = np.exp(log_shape), np.exp(y)
    result = np.log(special.gammaincc(k, z))
    near_one = result > -0.01
    if near_one.any():
        result[near_one] = np.log1p(-special.gammainc(k[near_one], z[near_one]))
    if (y < -600).any():
        # z underflows, yet with a small k its power z^k does not.
        log_lower = k * y - special.gammaln(k + 1)
        vanishing = np.where(log_lower > -1, np.log(-np.expm1(log_lower)), np.log1p(-np.exp(log_lower)))
        result = np.where(y < -600, vanishing, result)
    return np.asarray(result)


def _log_survival(y: Jet, log_shape: Jet) -> Jet:
    """ln Q. Its derivatives in k have no closed form, so they are seven-point differences.

    These hold the standardised w = (y - ln(1 + k)) √(1 + k) fixed, along which Q changes slowly for any k.
    """
    if y.gradient is None or log_shape.gradient is None:
        return Jet(_plain_log_survival(y.value, log_shape.value))
    centre = softplus(log_shape)
    w = (y - centre) * exp(centre * 0.5)
    shifts = _STEP * np.arange(-3.0, 4).reshape(-1, *(1,) * w.value.ndim)
    shapes = Jet(log_shape.value + shifts)
    centres = softplus(shapes).value
    width = np.exp(-0.5 * centres)
    ys = centres + w.value * width
    values = _plain_log_survival(ys, shapes.value)
    density = _log_peak(shapes) - exp(shapes) * _excess_of_exp(Jet(ys) - shapes)
    slopes = -np.exp(density.value - values) * width
    by_w = slopes[3]
    by_w_w = by_w * ((np.exp(log_shape.value) - np.exp(y.value)) * width[3] - by_w)
    by_shape, by_shape_shape = np.tensordot([_FIRST, _SECOND], values - values[3], 1)
    by_both = np.tensordot(_FIRST, slopes, 1)
    w_change, shape_change = w - w.value, log_shape - log_shape.value
    change: Jet = w_change * (w_change * (0.5 * by_w_w) + shape_change * by_both + by_w) + shape_change * (
        shape_change * (0.5 * by_shape_shape) + by_shape
    )
    return change + np.asarray(values[3])
