"""Gompertz's law in its other usual forms, and its values in closed form."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel, gammaln

from pipeline.core.arrays import Floats
from pipeline.core.errors import InputError


@dataclass(frozen=True)
class Gompertz:
    """μ = exp(intercept + slope × age) = B c^age = exp((age - mode) / dispersion) / dispersion.

    The mode, dispersion and moments are those of the distribution over the whole line, and exist only
    when the hazard rises.
    """

    intercept: float
    slope: float

    @classmethod
    def from_mode(cls, mode: float, dispersion: float) -> "Gompertz":
        """From (m, σ)."""
        if dispersion <= 0:
            raise InputError("A Gompertz dispersion must be above 0.")
        return cls(-mode / dispersion - math.log(dispersion), 1 / dispersion)

    @classmethod
    def from_quartiles(cls, lower: float, upper: float) -> "Gompertz":
        """From the lower and upper quartiles of the age at death."""
        dispersion = (upper - lower) / (_standard_quantile(0.75) - _standard_quantile(0.25))
        return cls.from_mode(lower - dispersion * _standard_quantile(0.25), dispersion)

    @property
    def b(self) -> float:
        return math.exp(self.intercept)

    @property
    def c(self) -> float:
        return math.exp(self.slope)

    @property
    def dispersion(self) -> float:
        if self.slope <= 0:
            raise InputError("This Gompertz hazard does not rise, so it has no mode, dispersion or moments.")
        return 1 / self.slope

    @property
    def mode(self) -> float:
        return -self.dispersion * (self.intercept + math.log(self.dispersion))

    @property
    def mean(self) -> float:
        return self.mode - np.euler_gamma * self.dispersion

    @property
    def standard_deviation(self) -> float:
        return self.dispersion * math.pi / math.sqrt(6)

    def quantile(self, probability: float) -> float:
        """The age by which this share has died."""
        return self.mode + self.dispersion * _standard_quantile(probability)

    def cohort(self, age: float, improvement: float) -> "Gompertz":
        """The law that a life now of this age will follow, if hazards are multiplied by `improvement` yearly."""
        if improvement <= 0:
            raise InputError("An improvement factor must be above 0, such as 0.98 for 2% a year.")
        return Gompertz(self.intercept - age * math.log(improvement), self.slope + math.log(improvement))

    def annuity(self, age: ArrayLike, force: float) -> Floats:
        """The continuous whole-life annuity at a force of interest: σ e^u u^(δσ) Γ(-δσ, u)."""
        return self.dispersion * _scaled_upper_gamma(-force * self.dispersion, self._log_u(age))

    def assurance(self, age: ArrayLike, force: float) -> Floats:
        """The whole-life assurance paid at the moment of death: e^u u^(δσ) Γ(1 - δσ, u)."""
        log_u = self._log_u(age)
        return np.asarray(np.exp(log_u) * _scaled_upper_gamma(1 - force * self.dispersion, log_u))[()]

    def premium(self, age: ArrayLike, force: float) -> Floats:
        """The level continuous premium for that assurance."""
        return self.assurance(age, force) / self.annuity(age, force)

    def reserve(self, age: ArrayLike, years: ArrayLike, force: float) -> Floats:
        """Its net reserve, `years` after issue at `age`."""
        return 1 - self.annuity(np.add(age, years), force) / self.annuity(age, force)

    def _log_u(self, age: ArrayLike) -> Floats:
        return (np.asarray(age, dtype=np.float64) - self.mode) / self.dispersion

    def forms(self) -> dict[str, float | None]:
        """The other forms, under the names of the `gompertz_forms` table."""
        rises = self.slope > 0
        return {
            "london_b": float(np.exp(min(self.intercept, 700))),
            "london_c": float(np.exp(min(self.slope, 700))),
            "modal_age": self.mode if rises else None,
            "dispersion": self.dispersion if rises else None,
            "mean_age": self.mean if rises else None,
            "standard_deviation": self.standard_deviation if rises else None,
        }


def _scaled_upper_gamma(a: float, log_u: Floats) -> Floats:
    """e^u u^-a Γ(a, u) for any real a, which SciPy gives only for a above 0."""
    turn = max(1.0, a + 1)
    far = np.exp(np.maximum(log_u, math.log(turn)))
    # Legendre's continued fraction from the larger of u and `turn`, and a series for the integral up to that.
    fraction = np.zeros_like(far)
    for term in range(200 + int(3 * turn), 0, -1):
        fraction = term * (a - term) / (far + 2 * term + 1 - a + fraction)
    tail = 1 / (far + 1 - a + fraction)
    gap = np.maximum(math.log(turn) - log_u, 0)[..., None]
    n = np.arange(40 + int(4 * turn))
    # Each term is the integral of t^(n+a-1) (-1)^n / n! from u to `turn`, over u^a.
    growth = (n + a) * gap
    scale = np.exp(n * np.minimum(log_u, math.log(turn))[..., None] + np.maximum(growth, 0) - gammaln(n + 1))
    series = ((-1.0) ** n * scale * gap * exprel(-np.abs(growth))).sum(axis=-1)
    u = np.minimum(np.exp(log_u), turn)
    return np.asarray(np.exp(u) * series + np.exp(u - turn + a * gap[..., 0]) * tail)[()]


def _standard_quantile(probability: float) -> float:
    return math.log(-math.log1p(-probability))
