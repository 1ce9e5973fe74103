"""Annuities and assurances with a term, a deferment or escalation, on one life or two. The last axis is age."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from pipeline.core.arrays import Booleans, Floats
from pipeline.core.errors import InputError
from pipeline.core.wording import suggestion
from pipeline.life_tables.valuation import Benefit, Valuation
from pipeline.settings.pensions import Timing

TIMINGS: tuple[str, ...] = get_args(Timing)


def _quadrature() -> tuple[Floats, Floats]:
    """Gauss-Legendre panels that shorten towards the start of the year, where Balducci's survival falls fastest."""
    nodes, weights = np.polynomial.legendre.leggauss(14)
    edges = np.array([0, 1 / 64, 1 / 8, 1])
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()


PAYMENTS = {
    "annual": (np.zeros(1), np.ones(1)),
    "monthly": (np.arange(12) / 12, np.full(12, 1 / 12)),
    "continuous": _quadrature(),
}
"""For each timing, when in the year 1 is paid, and how much at each time."""


@dataclass(frozen=True)
class Terms:
    """When a benefit is paid. The `term` follows the deferment, and so does the first year of escalation."""

    interest: float
    timing: str = "annual"
    term: int | None = None
    deferred: int = 0
    escalation: float = 0.0

    def __post_init__(self) -> None:
        for name, rate in (("interest rate", self.interest), ("escalation", self.escalation)):
            if not -0.2 < rate < 0.5:
                raise InputError(f"The {name} is {rate:g}. Give it as a fraction, such as 0.04 for 4% a year.")
        if self.timing not in TIMINGS:
            raise InputError(f"There is no timing '{self.timing}'. {suggestion(self.timing, TIMINGS)}")
        if self.deferred not in range(201) or (self.term is not None and self.term not in range(1, 201)):
            raise InputError("Give the term and the deferment in whole years, up to 200. A term is at least 1.")

    @property
    def force(self) -> float:
        """Of interest."""
        return float(np.log1p(self.interest))

    @property
    def discount(self) -> float:
        """The rate of discount that goes with the timing."""
        periods = {"annual": 1, "monthly": 12}.get(self.timing)
        return float(-periods * np.expm1(-self.force / periods)) if periods else self.force


def surviving(q: Floats, time: Floats, fractional: str) -> Floats:
    """The chance of living through the first part of a year whose rate is q."""
    if fractional == "uniform":
        return 1 - time * q
    with np.errstate(all="ignore"):
        return np.where(time > 0, (1 - q) / (1 - q + time * q), 1) if fractional == "balducci" else (1 - q) ** time


def _within_years(rates: Valuation, times: Floats) -> Floats:
    """Survival to each of these times in each year, along a further axis."""
    q = rates.q[..., None]
    survival, last = surviving(q, times, rates.fractional), q[..., -1, :]
    survival[..., -1, :] = np.where(last == 1, survival[..., -1, :], (1 - last) ** times)
    return survival


def _discounted_payments(terms: Terms) -> Floats:
    times, amounts = PAYMENTS[terms.timing]
    return np.asarray(amounts * np.exp(-terms.force * times))


def _ahead(values: np.ndarray, years: int, size: int | None = None) -> np.ndarray:
    """What holds so many years later at each age. The last holds for ever."""
    last = values.shape[-1] - 1
    return values[..., np.minimum(np.maximum(np.arange(years, years + (size or last + 1)), 0), last)]


def _over_term(yearly: Floats, exit_force: Floats, terms: Terms, *, at_maturity: bool = False) -> Floats:
    """The value of what each year of the term is worth at its start; or of that for the one year after the term."""
    force = exit_force + terms.force
    reaching, total = np.ones(force.shape), np.zeros(force.shape)
    carried, growth, deferred = np.exp(-force), 1 + terms.escalation, int(terms.deferred)
    for year in range(deferred):
        reaching = reaching * _ahead(carried, year)
    if terms.term is None:
        whole = Benefit(yearly, force - np.log(growth)).value
        return reaching * np.where(reaching > 0, _ahead(whole, deferred), 0)
    end = deferred + int(terms.term)
    for year in range(deferred, end):
        total += reaching * _ahead(yearly, year)
        reaching = reaching * _ahead(carried, year) * growth
    return np.asarray(reaching * _ahead(yearly, end)) if at_maturity else total


def _counted(marks: Booleans | None, years: int, size: int) -> Floats:
    """1 for each year that counts: all, or those marked and those after the last."""
    return np.ones(size) if marks is None else _ahead(np.append(marks, True), years, size).astype(np.float64)


def on_one_life(rates: Valuation, kind: str, terms: Terms, marks: Booleans | None = None) -> Floats:
    """The value at each age; or with `marks`, the part of it that falls at those ages or after the last.

    An assurance pays at the end of the year or month of exit, or at once.
    """
    size = rates.q.shape[-1] + 1
    force, counted = _ahead(rates.force, 0, size), _counted(marks, 0, size)
    if terms.timing == "continuous":
        annuity = rates.within_year(terms.force)
    else:
        annuity = _within_years(rates, PAYMENTS[terms.timing][0]) @ _discounted_payments(terms)
    if kind == "annuity":
        return _over_term(_ahead(annuity, 0, size) * counted, force, terms)[..., :-1]
    value = np.zeros(force.shape)
    if kind != "pure_endowment":
        # What is not drawn as interest during the year, nor held at its end, was paid on an exit.
        on_exit = np.maximum(-np.expm1(-rates.force - terms.force) - terms.discount * annuity, 0)
        paid = on_exit if rates.paid is None else on_exit * rates.paid
        value += _over_term(_ahead(paid, 0, size) * counted, force, terms)
    if kind != "term_assurance":
        # A maturity is marked as the year that leads to it is.
        value += _over_term(_counted(marks, -1, size + 1), _ahead(force, 0, size + 1), terms, at_maturity=True)[
            ..., :-1
        ]
    return value[..., :-1]


def on_two_lives(
    first: Valuation,
    second: Valuation,
    offset: int,
    kind: str,
    terms: Terms,
    marks: tuple[Booleans, Booleans] | None = None,
) -> Floats:
    """An annuity on independent lives, at each of the first's ages; NaN where the second's table lacks its age.

    The second is `offset` places further along its table. With `marks`, only the part of the value that falls while
    either is at a marked age, or past its last. A reversionary annuity is paid to the second after the first's death.
    """
    size, times = max(first.q.size, second.q.size - offset) + 1, PAYMENTS[terms.timing][0]
    lives = [
        (_ahead(_within_years(rates, times).T, years, size).T, _ahead(rates.force, years, size))
        for rates, years in ((first, 0), (second, offset))
    ]
    counted = np.maximum(_counted(marks[0], 0, size), _counted(marks[1], offset, size)) if marks else 1.0

    def annuity(survival: Floats, force: Floats) -> Floats:
        return _over_term(survival @ _discounted_payments(terms) * counted, force, terms)

    value = annuity(lives[0][0] * lives[1][0], lives[0][1] + lives[1][1])
    with np.errstate(invalid="ignore"):
        if kind != "joint_life_annuity":
            value = np.maximum(annuity(*lives[1]) - value, 0)
        if kind == "last_survivor_annuity":
            value += annuity(*lives[0])
    places = np.arange(first.q.size) + offset
    value = np.where(np.isnan(value), np.inf, value)[: first.q.size]
    return np.where((places >= 0) & (places < second.q.size), value, np.nan)
