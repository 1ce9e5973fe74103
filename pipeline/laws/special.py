"""Elementary and normal-distribution functions of jets, accurate in their tails and at their limits."""

import numpy as np
from scipy import special

from pipeline.core.arrays import Floats
from pipeline.laws.jets import Jet, where

_NEAR_ZERO = 1e-2
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_ORDERS = np.arange(9.0)


def _series(coefficients: Floats) -> list[Floats]:
    """A power series and its first two derivatives, highest power first."""
    return [np.polyder(coefficients[::-1], order).astype(np.float64) for order in range(3)]


_EXPREL_SERIES = _series(1 / special.factorial(_ORDERS + 1))
_LOGREL_SERIES = _series((-1.0) ** _ORDERS / (_ORDERS + 1))


def _mend_near_zero(x: Floats, direct: Floats, series: Floats) -> Floats:
    near = np.abs(x) < _NEAR_ZERO
    return np.where(near, np.polyval(series, x), direct) if near.any() else direct


def exp(x: Jet) -> Jet:
    value = np.exp(x.value)
    return x.through(value, lambda: (value, value))


def log(x: Jet) -> Jet:
    return x.through(np.log(x.value), lambda: (1 / x.value, -1 / x.value**2))


def softplus(x: Jet) -> Jet:
    """ln(1 + e^x)."""

    def derivatives() -> tuple[Floats, Floats]:
        share = special.expit(x.value)
        return share, share * special.expit(-x.value)

    return x.through(-special.log_expit(-x.value), derivatives)


def log_sum(first: Jet, second: Jet) -> Jet:
    """ln(e^first + e^second), where `second` may be minus infinity."""
    is_first = first.value >= second.value
    larger, smaller = where(is_first, lambda: first, lambda: second), where(is_first, lambda: second, lambda: first)
    return larger + softplus(smaller - larger)


def exprel(x: Jet) -> Jet:
    """(e^x - 1) / x, which is 1 at 0."""
    value = special.exprel(x.value)

    def derivatives() -> tuple[Floats, Floats]:
        power = np.exp(x.value)
        first = _mend_near_zero(x.value, (power - value) / x.value, _EXPREL_SERIES[1])
        return first, _mend_near_zero(x.value, (power - 2 * first) / x.value, _EXPREL_SERIES[2])

    return x.through(value, derivatives)


def logrel(x: Jet) -> Jet:
    """ln(1 + x) / x, which is 1 at 0."""
    value = np.where(x.value == 0, 1.0, np.log1p(x.value) / x.value)

    def derivatives() -> tuple[Floats, Floats]:
        inverse = 1 / (1 + x.value)
        first = _mend_near_zero(x.value, (inverse - value) / x.value, _LOGREL_SERIES[1])
        return first, _mend_near_zero(x.value, -(inverse**2 + 2 * first) / x.value, _LOGREL_SERIES[2])

    return x.through(value, derivatives)


def log_complement(x: Jet) -> Jet:
    """ln(1 - e^-x), for x > 0."""

    def derivatives() -> tuple[Floats, Floats]:
        first = 1 / np.expm1(x.value)
        return first, -first * (1 + first)

    small = x.value < np.log(2)
    return x.through(np.where(small, np.log(-np.expm1(-x.value)), np.log1p(-np.exp(-x.value))), derivatives)


def _normal_hazard(w: Floats) -> Floats:
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(w / np.sqrt(2)))


def _normal_excess(w: Floats) -> tuple[Floats, Floats, Floats]:
    """The standard normal's mean excess h(w) - w, and its first two derivatives."""
    hazard = _normal_hazard(w)
    excess = hazard - w
    first = hazard * excess - 1
    second = hazard * (excess**2 + first)
    far = w > 8
    if far.any():
        # Those differences cancel in the tail. Laplace's continued fraction has each as a product.
        tails = [np.zeros_like(w)]
        for numerator in range(24, 0, -1):
            tails.append(numerator / (w + tails[-1]))
        one, two, three = tails[-1], tails[-2], tails[-3]
        excess = np.where(far, one, excess)
        first = np.where(far, one * (one - two), first)
        second = np.where(far, hazard * one**2 * two * (three - two), second)
    return excess, first, second


def normal_excess(w: Jet) -> Jet:
    """The standard normal's mean excess over w, which is the slope of its log hazard."""
    excess, first, second = _normal_excess(w.value)
    return w.through(excess, lambda: (first, second))


def normal_log_hazard(w: Jet) -> Jet:
    """The logarithm of the standard normal's hazard."""
    left = -0.5 * w.value**2 - _LOG_ROOT_TWO_PI
    value = np.where(w.value < -10, left, np.log(_normal_hazard(w.value)))
    return w.through(value, lambda: _normal_excess(w.value)[:2])


def normal_log_survival(w: Jet) -> Jet:
    """ln(1 - Φ(w))."""

    def derivatives() -> tuple[Floats, Floats]:
        hazard = _normal_hazard(w.value)
        return -hazard, -hazard * _normal_excess(w.value)[0]

    return w.through(special.log_ndtr(-w.value), derivatives)


def normal_integral(w: Jet, step: Jet) -> Jet:
    """The standard normal's hazard, integrated from w to w + step."""
    end = w + step
    return where(
        w.value > 4,
        lambda: step * (w + end) * 0.5 + normal_log_hazard(end) - normal_log_hazard(w),
        lambda: normal_log_survival(w) - normal_log_survival(end),
    )
