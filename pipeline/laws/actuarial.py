"""The six actuarial laws, in the form of Richards (2010).

Each is a case of μ = (e^ε + e^z) / (1 + e^(z+ρ)), where z = α + βx.
"""

import numpy as np

from pipeline.core.arrays import Floats
from pipeline.laws.jets import Jet, where
from pipeline.laws.law import Law, Nesting, Parameters, Scale
from pipeline.laws.special import exp, exprel, log_sum, logrel, softplus

_ZERO, _NEVER = Jet(0.0), Jet(-np.inf)
_STEEP = 8.0


def beard_integral(z: Jet, slope: Jet, years: Floats, beard: Jet = _ZERO) -> Jet:
    """The integral of e^z / (1 + e^(z+ρ)) while z moves at `slope`, which may be 0, for some years."""
    # From the end where z is lower, nothing cancels.
    rise = slope * (years * np.where(slope.value < 0, -1, 1))
    low = where(slope.value < 0, lambda: z - rise, lambda: z)

    def gentle() -> Jet:
        hazard, growth = exp(-log_sum(-low, beard)), exprel(rise)
        return hazard * growth * logrel(hazard * exp(beard) * rise * growth) * years

    def steep() -> Jet:
        return (softplus(low + rise + beard) - softplus(low + beard)) * exp(-beard) / rise * years

    return where((rise.value > 30) & (beard.value > -600), steep, gentle)


def beard_time(z: Jet, slope: Jet, beard: Jet, integral: Floats) -> Floats:
    """The years until `beard_integral` reaches a value."""
    level_years = exprel(slope * exp(beard) * integral) * exp(log_sum(-z, beard)) * integral
    return (level_years * logrel(slope * level_years)).value


def _actuarial(name: str, extra: tuple[str, ...], beard: Jet | None, *nested: Nesting) -> Law:
    """A law with the `extra` parameters. `beard` is its ρ if that is fixed; None if it has no plateau."""
    parameters = ("Intercept", "Age", *extra)
    makeham = "Makeham" in extra

    def unpack(p: Parameters, age: Floats) -> tuple[Jet, Jet | None]:
        return p[0] + p[1] * age, p[-1] if "Beard" in extra else beard

    def log_hazard(p: Parameters, age: Floats) -> Jet:
        z, rho = unpack(p, age)
        numerator = log_sum(z, p[2]) if makeham else z
        return numerator if rho is None else numerator - softplus(z + rho)

    def integrated_hazard(p: Parameters, start: Floats, stop: Floats) -> Jet:
        z, rho = unpack(p, start)
        years = stop - start
        if rho is None:
            ageing = exp(z) * exprel(p[1] * years) * years
            return ageing + exp(p[2]) * years if makeham else ageing
        ageing = beard_integral(z, p[1], years, rho)
        return ageing + exp(p[2]) * beard_integral(-(z + rho), -p[1], years) if makeham else ageing

    def time_until(p: Parameters, age: Floats, integral: Floats) -> Floats:
        z, rho = unpack(p, age)
        return beard_time(z, p[1], _NEVER if rho is None else rho, integral)

    # In working terms e^ε is a multiple of the crude rate, and the plateau e^-ρ of its reciprocal.
    signs = [1.0 if parameter == "Makeham" else -1.0 for parameter in extra]

    def from_working(u: Parameters, scale: Scale) -> Parameters:
        slope = u[1] / scale.spread
        rest = [value + sign * scale.log_rate for value, sign in zip(u[2:], signs, strict=True)]
        return [u[0] + scale.log_rate - slope * scale.centre, slope, *rest]

    def to_working(p: Parameters, scale: Scale) -> Parameters:
        rest = [value - sign * scale.log_rate for value, sign in zip(p[2:], signs, strict=True)]
        return [p[0] - scale.log_rate + p[1] * scale.centre, p[1] * scale.spread, *rest]

    def edge_starts(scale: Scale) -> list[tuple[float, ...]]:
        """A hazard that rises to the crude rate within the youngest ages, and stays there."""
        reach = (scale.centre - scale.youngest) / scale.spread
        return [(_STEEP * reach, _STEEP, *(-2.0,) * makeham, 0.0)] if "Beard" in extra else []

    starts = tuple((slope, *(-0.5,) * len(extra)) for slope in ((2.0, -2.0) if extra else (0.0,)))
    return Law(
        name,
        parameters,
        log_hazard,
        integrated_hazard,
        from_working,
        to_working,
        age_parameters=("Age",),
        starts=starts,
        edge_starts=edge_starts,
        nested=nested,
        time_until=None if makeham else time_until,
    )


def _logistic_as_beard(p: Parameters) -> Parameters:
    slope = exp(-p[1])
    return [p[0] * slope - p[1], slope, p[1]]


GOMPERTZ = _actuarial("gompertz", (), None, Nesting("exponential", lambda p: [p[0], 0.0]))
MAKEHAM = _actuarial("makeham", ("Makeham",), None, Nesting("gompertz", lambda p: [*p, _NEVER], True))
PERKS = _actuarial("perks", (), _ZERO)
BEARD = _actuarial(
    "beard",
    ("Beard",),
    None,
    Nesting("gompertz", lambda p: [*p, _NEVER], True),
    Nesting("perks", lambda p: [*p, 0.0]),
    Nesting("logistic", _logistic_as_beard),
)
MAKEHAM_PERKS = _actuarial("makeham_perks", ("Makeham",), _ZERO, Nesting("perks", lambda p: [*p, _NEVER], True))
MAKEHAM_BEARD = _actuarial(
    "makeham_beard",
    ("Makeham", "Beard"),
    None,
    Nesting("makeham", lambda p: [*p, _NEVER], True),
    Nesting("beard", lambda p: [p[0], p[1], _NEVER, p[2]], True),
    Nesting("makeham_perks", lambda p: [*p, 0.0]),
)
