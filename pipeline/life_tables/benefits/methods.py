"""A life table's annuities and assurances at chosen ages."""

from abc import ABC, abstractmethod
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from pipeline.core.arrays import Floats, Integers
from pipeline.core.errors import DataCheckError, InputError
from pipeline.life_tables.benefits.values import Terms, on_one_life, on_two_lives
from pipeline.life_tables.valuation import Valuation


class Cover(TypedDict, total=False):
    """`timing` is "annual", the default, "monthly" or "continuous". The `term` follows the years `deferred`."""

    timing: str
    term: int | None
    deferred: int


class Payments(Cover, total=False):
    """`escalation` is the yearly increase. The first comes a year after the deferment ends."""

    escalation: float


class BenefitMethods(ABC):
    """Values of 1, or of 1 a year in advance, at one whole age or an array of them. Two lives are independent."""

    first_age: int

    @property
    @abstractmethod
    def valuation(self) -> Valuation:
        """The rates from `first_age` on."""

    def annuity(self, age: ArrayLike, interest: float, **terms: Unpack[Payments]) -> Floats:
        """While the life lasts."""
        return self._on_one("annuity", age, Terms(interest, **terms))

    def assurance(self, age: ArrayLike, interest: float, **terms: Unpack[Cover]) -> Floats:
        """On death: a term assurance, or with no `term` a whole-life one."""
        return self._on_one("term_assurance", age, Terms(interest, **terms))

    def endowment_assurance(self, age: ArrayLike, interest: float, **terms: Unpack[Cover]) -> Floats:
        """On death within the `term`, or at its end."""
        return self._on_one("endowment_assurance", age, Terms(interest, **terms))

    def pure_endowment(self, age: ArrayLike, interest: float, **terms: Unpack[Cover]) -> Floats:
        """On survival to the end of the `term`."""
        return self._on_one("pure_endowment", age, Terms(interest, **terms))

    def joint_life_annuity(
        self,
        age: ArrayLike,
        second: "BenefitMethods",
        second_age: ArrayLike,
        interest: float,
        **terms: Unpack[Payments],
    ) -> Floats:
        """While both this life and one on the `second` table last."""
        return self._on_two("joint_life_annuity", age, second, second_age, Terms(interest, **terms))

    def last_survivor_annuity(
        self,
        age: ArrayLike,
        second: "BenefitMethods",
        second_age: ArrayLike,
        interest: float,
        **terms: Unpack[Payments],
    ) -> Floats:
        """While either lasts."""
        return self._on_two("last_survivor_annuity", age, second, second_age, Terms(interest, **terms))

    def reversionary_annuity(
        self,
        age: ArrayLike,
        second: "BenefitMethods",
        second_age: ArrayLike,
        interest: float,
        **terms: Unpack[Payments],
    ) -> Floats:
        """To the second life, after this one's death."""
        return self._on_two("reversionary_annuity", age, second, second_age, Terms(interest, **terms))

    def _places(self, age: ArrayLike) -> Integers:
        places, size = np.asarray(age, dtype=np.float64) - self.first_age, self.valuation.q.size
        if not np.isin(places, np.arange(size)).all():
            raise InputError(f"Give whole ages within the table, from {self.first_age} to {self.first_age + size - 1}.")
        return places.astype(np.int64)

    def _on_one(self, kind: str, age: ArrayLike, terms: Terms) -> Floats:
        if "endowment" in kind and terms.term is None:
            raise InputError("An endowment needs a term.")
        if kind != "annuity" and terms.escalation:
            raise InputError("Escalation applies to annuities. Remove it.")
        return _finite(on_one_life(self.valuation, kind, terms)[self._places(age)])

    def _on_two(
        self, kind: str, age: ArrayLike, second: "BenefitMethods", second_age: ArrayLike, terms: Terms
    ) -> Floats:
        places, others = np.broadcast_arrays(self._places(age), second._places(second_age))
        values = np.empty(places.shape)
        for offset in np.unique(others - places).tolist():
            found = on_two_lives(self.valuation, second.valuation, offset, kind, terms)
            values = np.where(others - places == offset, found[places], values)
        return _finite(values)


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise DataCheckError(
            "The rate at the table's last age is too low to end the payments at this interest and escalation. Extend "
            'the ages, or set closing = "certain_death".'
        )
    return np.asarray(values)[()]
