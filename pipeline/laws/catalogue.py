"""Every law, by name."""

from collections.abc import Sequence

from pipeline.laws import actuarial, distributions, flexible, gammas, powers
from pipeline.laws.law import Law


def build_laws(
    knots: Sequence[float] = (),
    polynomial: Sequence[int] = (1, 2),
    hermite_ages: Sequence[float] = (50, 110),
    oldest: float = 130.0,
) -> dict[str, Law]:
    """Each of `LAW_NAMES`. Three take their form from the arguments."""
    laws = (
        *(actuarial.GOMPERTZ, actuarial.MAKEHAM, actuarial.PERKS),
        *(actuarial.BEARD, actuarial.MAKEHAM_PERKS, actuarial.MAKEHAM_BEARD),
        *(powers.EXPONENTIAL, powers.PARETO, powers.WEIBULL),
        *(distributions.LOGISTIC, distributions.LOG_LOGISTIC, distributions.NORMAL, distributions.LOGNORMAL),
        *(distributions.INVERSE_GAUSSIAN, gammas.GAMMA, gammas.GENERALISED_GAMMA, powers.RAYLEIGH, powers.UNIFORM),
        flexible.piecewise_exponential(knots),
        flexible.polynomial(polynomial[0], polynomial[1], oldest),
        flexible.hermite(hermite_ages[0], hermite_ages[1]),
    )
    return {law.name: law for law in laws}
