"""The settings of estimates that assume no law, and of life tables."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from pipeline.settings.base import Section, as_list
from pipeline.settings.models import Model

LAST_AGE = 120
STATED_TAILS = ("standard_table", "logistic")
"""The closings that take the place of the source's rates at the oldest ages."""


def _in_order(ages: list[int]) -> list[int]:
    if ages[0] > ages[1]:
        raise ValueError("give the younger age first")
    return ages


AgeRange = Annotated[
    list[Annotated[int, Field(ge=0, le=200)]], Field(min_length=2, max_length=2), AfterValidator(_in_order)
]


class KaplanMeier(Section):
    """The Kaplan-Meier and Nelson-Aalen estimates."""

    by: list[str] = ["sex"]
    """Sex or factors that split the lives into curves. `[]` gives one curve."""
    from_age: float | None = Field(None, ge=0)
    """The curves are conditional on survival to this age. The default is the youngest age observed."""


class CrudeRates(Section):
    """Crude rates by five estimators."""

    by: list[str] = ["sex"]
    """Sex or factors that split the lives."""


class Decrements(Section):
    """Competing decrements, by policy."""

    statuses: list[str] = Field(min_length=1)
    """The statuses that compete. Any other exit is censoring."""
    by: list[str] = []
    """Sex or factors that split the policies."""
    axis: Literal["age", "duration", "days"] = "age"
    """Attained age; or years, or days, since the policy's issue or first entry."""
    start: float = Field(0.0, ge=0)
    """Incidence is conditional on being in force at this point of the axis."""
    period: int | None = Field(None, ge=1)
    """The length of each period in `decrement_rates`. The default is 1 year, or 30 days."""


class Graduation(Section):
    """A Whittaker-Henderson graduation."""

    name: str = Field(min_length=1)
    """The graduation's name in the results."""
    by: list[str] = ["sex"]
    """Sex or factors whose levels are graduated apart."""
    axes: Annotated[list[Literal["age", "duration", "year"]], as_list] = ["age"]
    """`"age"`, `"duration"`, `["age", "duration"]` or `["age", "year"]`. Durations are policy years."""
    expected: str | None = None
    """The name of a basis, to graduate actual over expected in place of the rates."""
    ages: AgeRange | None = None
    """The first and last ages. The default is those observed; ages beyond them are extrapolated."""
    years: Annotated[list[Annotated[int, Field(ge=1000, le=9999)]], Field(min_length=2, max_length=2)] | None = None
    """By `year`: the first and last calendar years, likewise."""
    select_years: int | None = Field(None, ge=1)
    """By `duration`: pool the policy years after this many as the next. The default is `study.select_years`."""
    order: int | list[int] = 2
    """The order, from 1 to 4, of the differences of ln μ that are penalised; or one for each axis."""
    smoothing: float | list[float] | None = None
    """The weight of that penalty, or one for each axis. The default maximises the marginal likelihood."""

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.axes not in (["age"], ["duration"], ["age", "duration"], ["age", "year"]):
            raise ValueError('axes must be "age", "duration", ["age", "duration"] or ["age", "year"]')
        for key, values in (("order", self.orders), ("smoothing", self.smoothings)):
            if values is not None and len(values) != len(self.axes):
                raise ValueError(f"{key}: give one number, or one for each of axes ({', '.join(self.axes)})")
        if not all(1 <= order <= 4 for order in self.orders):
            raise ValueError("order must be from 1 to 4")
        if not all(0 < smoothing <= 1e14 for smoothing in self.smoothings or ()):
            raise ValueError("smoothing must be greater than 0, and at most 1e14")
        for key, axis in (("years", "year"), ("select_years", "duration")):
            if getattr(self, key) and axis not in self.axes:
                raise ValueError(f'{key} needs "{axis}" in axes; add it there or remove {key}')
        if self.years and self.years[0] > self.years[1]:
            raise ValueError("years: give the earlier year first")
        return self

    @property
    def orders(self) -> list[int]:
        return self.order if isinstance(self.order, list) else [self.order] * len(self.axes)

    @property
    def smoothings(self) -> list[float] | None:
        if self.smoothing is None or isinstance(self.smoothing, list):
            return self.smoothing
        return [self.smoothing] * len(self.axes)

    @property
    def is_surface(self) -> bool:
        """Whether its results are in `graduated_surfaces`: all but rates by age alone."""
        return self.axes != ["age"] or self.expected is not None


class LifeTable(Section):
    """A life table, from exactly one of `model`, `glm`, `graduation`, `expected` and `gauntlet`."""

    name: str = Field(min_length=1)
    """The table's name in the results."""
    model: str | None = None
    """The name of a model."""
    law: str | None = None
    """One of that model's laws. The default is the selected one."""
    glm: str | None = None
    """The name of a GLM."""
    graduation: str | None = None
    """The name of a graduation."""
    expected: str | None = None
    """The name of an expected basis, with its multiplier and improvement."""
    adjustment: Literal["none", "actual", "credibility", "age_rating"] = "none"
    """For `expected`: scale by each level's actual over expected, or that blended with 1; or rate its ages to match."""
    weighting: Literal["lives", "amounts"] = "lives"
    """Which actual over expected adjusts it."""
    issue_age: int | None = Field(None, ge=0)
    """Follow one life's select rates from this age. The default is the ultimate rates, with `select_rates` too."""
    gauntlet: bool = False
    """Use the time-scale gauntlet."""
    year: int | None = Field(None, ge=1000, le=9999)
    """For a period table, the calendar year of a trend or improvement scale."""
    birth_year: int | None = Field(None, ge=1000, le=9800)
    """For a cohort table: age x has the rates of the year birth_year + x."""
    ages: AgeRange | None = None
    """The first and last ages. The default is all that the source has, and to 120 for a model."""
    fractional: Literal["uniform", "constant_force", "balducci"] = "uniform"
    """How deaths fall within a year of age."""
    closing: Literal["constant_force", "certain_death", "standard_table", "logistic"] = "constant_force"
    """Hold the last age's force for ever, or make its q 1; or from `closing_age`, blend or follow a logistic curve."""
    closing_table: str | None = None
    """For `standard_table`: the name of the expected basis to blend into."""
    closing_age: int | None = Field(None, ge=1, le=LAST_AGE)
    """The first age of a `standard_table` or `logistic` tail. By default, the first with under 30 deaths left."""
    closing_years: int = Field(10, ge=0, le=100)
    """For `standard_table`: the years of age that the blend takes."""
    pays_on: Annotated[list[str], as_list, Field(min_length=1)] | None = None
    """For a model with `decrements` or `by_cause`: the exits on which the assurance pays. The default is death."""
    interest: Annotated[list[Annotated[float, Field(gt=-0.2, lt=0.5)]], as_list] = []
    """Yearly rates of interest, such as 0.04, at which to give values."""
    reserve_years: Annotated[list[Annotated[int, Field(ge=0)]], as_list] = [1, 5, 10, 20]
    """The years after issue at which to give reserves."""

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if sum(map(bool, (self.model, self.glm, self.graduation, self.expected, self.gauntlet))) != 1:
            raise ValueError("give exactly one of model, graduation, expected and gauntlet, or a glm")
        if self.year and self.birth_year:
            raise ValueError("year makes a period table and birth_year a cohort one; keep one")
        if (self.year or self.birth_year) and self.gauntlet:
            raise ValueError("a gauntlet has no trend; remove year and birth_year")
        if self.law and not self.model:
            raise ValueError("law needs a model")
        if self.adjustment != "none" and not self.expected:
            raise ValueError("adjustment applies to an expected basis")
        if self.issue_age is not None and self.gauntlet:
            raise ValueError("a gauntlet has no select rates; remove issue_age")
        if self.issue_age is not None and not self.expected and self.issue_age > (self.ages or [LAST_AGE])[-1]:
            raise ValueError("issue_age is beyond the table's last age; lower it")
        if self.replaces_tail and not (self.model or self.graduation or self.glm):
            raise ValueError(f'closing = "{self.closing}" applies to a model or a graduation or GLM; remove it')
        if (self.closing == "standard_table") != (self.closing_table is not None):
            raise ValueError('closing = "standard_table" and closing_table, an [[expected]] basis, need each other')
        if self.closing_age and not self.replaces_tail:
            raise ValueError('closing_age needs closing = "standard_table" or "logistic"')
        if self.closing_years != LifeTable.model_fields["closing_years"].default and not self.closing_table:
            raise ValueError('closing_years needs closing = "standard_table"')
        if self.pays_on and not self.model:
            raise ValueError("pays_on needs a model with decrements or by_cause")
        return self

    @property
    def replaces_tail(self) -> bool:
        return self.closing in STATED_TAILS

    def check_against(self, model: Model) -> None:
        """The closing and the benefit must suit the model."""
        if self.pays_on and not (model.decrements or model.by_cause):
            raise ValueError(f"pays_on: {model.name} has one kind of exit, on which the assurance pays; remove it")
        if self.replaces_tail and (model.axis != "age" or len(model.decrements) > 1):
            raise ValueError(
                f'closing = "{self.closing}" needs a model of one decrement by age, which {model.name} is not; '
                "remove it"
            )
