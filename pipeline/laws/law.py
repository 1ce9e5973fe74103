"""What a law is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pipeline.core.arrays import Floats
from pipeline.laws.jets import Jet

Parameters = Sequence[Jet]
"""A law's parameters in its declared order, each a value for every age asked about."""


@dataclass(frozen=True)
class Scale:
    """Where the deaths lie and how many there are. It brings every law's parameters to a size near 1."""

    centre: float
    spread: float
    log_centre: float
    log_spread: float
    log_rate: float
    """The logarithm of deaths over exposure."""
    youngest: float
    oldest: float


@dataclass(frozen=True)
class Nesting:
    """A simpler law inside another."""

    law: str
    embed: Callable[[Parameters], Sequence[Jet | float]]
    """The larger law's parameters from the simpler one's. Minus infinity marks a boundary."""
    at_boundary: bool = False
    """Whether the simpler law lies on the boundary of the larger one's parameters."""


@dataclass(frozen=True, eq=False)
class Law:
    """A hazard by age x, with everything that the fitter needs to know about it."""

    name: str
    parameters: tuple[str, ...]
    """`Intercept` comes first. A higher intercept is a higher hazard."""
    log_hazard: Callable[[Parameters, Floats], Jet]
    integrated_hazard: Callable[[Parameters, Floats, Floats], Jet]
    """The hazard's integral from one age to a later one."""
    from_working: Callable[[Parameters, Scale], Parameters]
    """The published parameters from the working ones, in which the likelihood is well shaped and each
    boundary lies along a straight line. It must be linear in the working intercept."""
    to_working: Callable[[Parameters, Scale], Parameters]
    age_parameters: tuple[str, ...] = ()
    """What `Age` stands for in a formula."""
    starts: tuple[tuple[float, ...], ...] = ((),)
    """Working values to start from, for all parameters but the intercept."""
    edge_starts: Callable[[Scale], Sequence[tuple[float, ...]]] = lambda scale: ()
    """Further starts, with their intercepts, for maxima that lie in the youngest or oldest ages."""
    nested: tuple[Nesting, ...] = ()
    limit: str | None = None
    """A law that this one tends to as several parameters run away together."""
    time_until: Callable[[Parameters, Floats, Floats], Floats] | None = None
    """In closed form, the years from an age until the integrated hazard reaches a value."""
    breaks: tuple[float, ...] = ()
    """Ages at which the hazard is not smooth."""
    last_age: Callable[[Parameters], Floats] | None = None
    """The age that nobody outlives, if there is one."""
    can_vanish: bool = False
    """Whether the formula can reach zero and below, where it is no hazard."""
    starts_at_zero: bool = True
    """Whether the hazard can be integrated from age 0."""

    @property
    def is_constrained(self) -> bool:
        """Whether the best fit may lie against parameters for which the law is not defined."""
        return self.can_vanish or self.last_age is not None
