"""What the fitter maximises: a sum of terms, each belonging to one risk cell."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pipeline.core.arrays import Floats, Integers
from pipeline.laws.jets import Jet
from pipeline.laws.law import Law, Parameters, Scale

ParametersAt = Callable[[Integers], Parameters]
"""The law's parameters in each of some cells, in the shape of the array that names the cells."""


@dataclass(frozen=True)
class Terms:
    """Some of the terms, with an estimate of the total error of any approximation in them."""

    cell: Integers
    values: Jet
    error: float = 0.0


class Objective(Protocol):
    """A log-likelihood, or a loss negated and brought to a like size."""

    @property
    def scale(self) -> Scale: ...

    @property
    def youngest(self) -> float: ...

    def terms(self, law: Law, at: ParametersAt) -> Iterator[Terms]: ...

    def smoothed(self, law: Law) -> Sequence["Objective"]:
        """Ever closer smooth approximations, where the objective has a corner or a constraint; otherwise none."""

    def refined(self) -> "Objective | None":
        """The same objective with less approximation, if it has any."""


def scale_of(ages: Floats, deaths: Floats, exposure: float, youngest: float, oldest: float) -> Scale:
    """The scale of deaths at these ages. The floors serve where deaths are few or all at one age."""

    def moments(values: Floats, floor: float) -> tuple[float, float]:
        mean = np.average(values, weights=deaths)
        return float(mean), max(float(np.sqrt(np.average((values - mean) ** 2, weights=deaths))), floor)

    floor = (oldest - youngest) / 20
    log_rate = float(np.log(deaths.sum() / exposure))
    return Scale(*moments(ages, floor), *moments(np.log(ages), floor / oldest), log_rate, youngest, oldest)
