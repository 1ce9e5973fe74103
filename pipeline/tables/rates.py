"""Tables of crude rates, and of competing decrements."""

from pipeline.tables.base import Table, column, nullable
from pipeline.tables.experience import age_width_column


class CrudeRates(Table):
    """One row per group, age and estimator."""

    _name = "crude_rates"
    _key = ("age", "age_width", "estimator")
    _groups_before = "age"
    _occasional = ("age_width",)

    age: int = column("Age on the study's basis", ge=0)
    age_width: int | None = age_width_column()
    estimator: str = column("constant_force, actuarial, moment, uniform_deaths or product_limit")
    deaths: int = column("Exits by the decrement studied", ge=0)
    qx: float = column("The estimate. The actuarial and moment ones can exceed 1 on very little exposure", ge=0)
    variance: float = nullable("Its variance; null where qx is 1 or more", ge=0)
    qx_lower: float = column("Lower end of the 95% binomial confidence interval", ge=0, le=1)
    qx_upper: float = column("Upper end of that interval", ge=0, le=1)


class DecrementRates(Table):
    """One row per group, period (start, end] with exposure, and decrement."""

    _name = "decrement_rates"
    _key = ("start", "decrement")
    _groups_before = "start"

    start: int = column("Where the period starts, in the axis's unit", ge=0)
    end: int = column("Where it ends", gt=0)
    decrement: str = column("The status")
    exits: int = column("Exits with that status", ge=0)
    central_exposure: float = column("Time in force, in the axis's unit", gt=0)
    independent_q: float = column("The probability of this exit within the period if no other acted", ge=0, le=1)
    dependent_q: float = column("The probability with the others acting", ge=0, le=1)
    axis: str = column("age, duration or days")
    qx: float = column("independent_q by the product-limit method, which takes no force as constant", ge=0, le=1)
    qx_lower: float = column("Lower end of its 95% binomial confidence interval", ge=0, le=1)
    qx_upper: float = column("Upper end of that interval", ge=0, le=1)


class Incidence(Table):
    """One row per group, decrement and time at which any of the decrements occurred."""

    _name = "incidence"
    _key = ("decrement", "time")
    _groups_before = "decrement"

    decrement: str = column("The status")
    time: float = column("The point on the axis", gt=0)
    at_risk: int = column("Policies with entry < time <= exit", ge=1)
    exits: int = column("Exits with that status at that time", ge=0)
    incidence: float = column("Aalen-Johansen probability of having left with that status", ge=0, le=1)
    std_error: float = column("Its standard error, by the delta method", ge=0)
    survival: float = column("Probability of having left by none of the decrements", ge=0, le=1)
    axis: str = column("age, duration or days")
    lower: float = nullable("Lower end of the incidence's 95% log-log interval; null where it is 0 or 1", ge=0, le=1)
    upper: float = nullable("Upper end of that interval", ge=0, le=1)
