"""The settings of one parametric model."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from pipeline.core.formula import AGE, INTERCEPT, Term, parse_formula, variables_of
from pipeline.core.wording import listing, suggestion
from pipeline.laws.names import ALL_LAWS, LAW_NAMES
from pipeline.settings.base import Breaks, Code, Section, WholeBreaks, refuse_repeats

DERIVED_VARIABLES = ("amount", "amount_band", "birth_cohort", "issue_age", "select_period", "year")
"""What a formula may use besides sex and the factors. A factor of the same name takes precedence."""


Pair = Field(min_length=2, max_length=2)


class Model(Section):
    """A formula, and the laws to fit with it."""

    name: str = Field(min_length=1)
    """The model's name in the results."""
    laws: list[str] = Field(list(ALL_LAWS), min_length=1)
    """The laws to fit, or `"all"` for the sixteen."""
    formula: str = "Age + sex"
    """The risk factors, and the parameters that they act on."""
    selected: str | None = None
    """The law whose rates are marked `selected`. The default is the one with the lowest AIC."""
    baselines: dict[str, Code] = {}
    """`factor = "level"`. The default baseline is the first level in sort order."""
    numeric: list[str] = []
    """Factors to take as numbers, with one coefficient each."""
    axis: Literal["age", "duration"] = "age"
    """The time axis: attained age, or years since the life's first entry."""
    amount_bands: Annotated[int, Field(ge=2, le=100)] | Breaks = 4
    """For `amount_band`: a number of bands with equal numbers of lives, or the amounts that start bands."""
    cohort_breaks: WholeBreaks | None = None
    """For `birth_cohort`: the birth years that start bands. Without them the birth year is a number."""
    select_years: WholeBreaks = [2]
    """For `select_period`: the anniversaries of first entry that end each period."""
    base_year: int | None = None
    """For `year`: the calendar year at which the trend is zero. The default is the last observed."""
    by_cause: bool = False
    """Fit each value of the extracts' `cause` field apart, and publish the sum of their hazards."""
    decrements: list[str] = []
    """Fit each of these statuses apart as competing risks, by policy, and publish the sum of their hazards."""
    knots: Breaks | None = None
    """For `piecewise_exponential`: the ages between steps. The default is the deciles of age at death."""
    polynomial: Annotated[list[int], Pair] = [1, 2]
    """For `polynomial`: `[r, s]`, the numbers of terms outside and inside the exponential."""
    hermite_ages: Annotated[Breaks, Pair] = [50.0, 110.0]
    """For `hermite`: the ages between which the spline runs."""
    rate_ages: Annotated[list[Annotated[int, Field(ge=0, le=150)]], Pair] | None = None
    """The first and last ages in `fitted_rates`. The default is the study's range, or else that observed."""
    rates_at: dict[str, Breaks] = {}
    """`variable = [values]` at which `fitted_rates` shows a numeric variable, or `year`."""

    @field_validator("laws", mode="before")
    @classmethod
    def _spell_out_all(cls, laws: object) -> object:
        names = [laws] if isinstance(laws, str) else laws
        if not isinstance(names, list | tuple):
            return names
        return [law for name in names for law in (ALL_LAWS if name == "all" else [name])]

    @field_validator("laws")
    @classmethod
    def _known_laws(cls, laws: list[str]) -> list[str]:
        for name in laws:
            if name not in LAW_NAMES:
                raise ValueError(f"'{name}' is not a law. {suggestion(name, LAW_NAMES)}")
        return list(dict.fromkeys(laws))

    @field_validator("polynomial")
    @classmethod
    def _usable_orders(cls, orders: list[int]) -> list[int]:
        r, s = orders
        if not (0 <= r <= 3 and 1 <= s <= 6) or (r and s == 1):
            raise ValueError("needs r from 0 to 3 and s from 2 to 6, or [0, 1] for a constant")
        return orders

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        for term in self.terms:
            if term.parameter not in (AGE, INTERCEPT) and not self._has_parameter(term.parameter):
                raise ValueError(
                    f"the formula has a term on {term.parameter}, which is no parameter of {listing(self.laws)}. "
                    "`Age` stands for the age parameter of any law."
                )
        if self.selected is not None and self.selected not in self.laws:
            raise ValueError(f"selected: '{self.selected}' is not in laws. {suggestion(self.selected, self.laws)}")
        if self.by_cause and self.decrements:
            raise ValueError("by_cause and decrements each split the exits; use two models")
        refuse_repeats(self.decrements, "decrements:")
        if self.rate_ages and self.rate_ages[0] > self.rate_ages[1]:
            raise ValueError("rate_ages must give the younger age first")
        if any(year % 1 for year in self.rates_at.get("year", ())):
            raise ValueError("rates_at.year must be whole calendar years")
        return self

    def _has_parameter(self, name: str) -> bool:
        # The laws import SciPy, and few formulas name a parameter other than `Age`.
        from pipeline.laws.catalogue import build_laws

        laws = build_laws(polynomial=self.polynomial)
        return any(name in laws[law].parameters for law in self.laws)

    @property
    def terms(self) -> tuple[Term, ...]:
        return parse_formula(self.formula)

    @property
    def variables(self) -> list[str]:
        return variables_of(self.terms)

    def check_against(self, factors: Sequence[str]) -> None:
        """The model may use only these factors and the derived variables, each in a way that suits it."""
        used = self.variables
        for name in used:
            if name not in factors and name not in DERIVED_VARIABLES:
                known = [AGE, *factors, *DERIVED_VARIABLES]
                raise ValueError(f"'{name}' in the formula is not in study.factors. {suggestion(name, known)}")
        derived = [name for name in used if name not in factors]
        numbers = [name for name in used if self.is_numeric(name, factors)]
        for key, names, allowed, kind in (
            ("numeric", self.numeric, [name for name in used if name in factors], "factor"),
            ("baselines", self.baselines, [name for name in used if name not in numbers], "category"),
            ("rates_at", self.rates_at, numbers, "number"),
        ):
            for name in names:
                if name not in allowed:
                    raise ValueError(f"{key}: '{name}' is not a {kind} in the formula; add it there or remove it")
        if self.axis == "duration" and "select_period" in derived:
            raise ValueError("on the duration axis the law itself gives the select effect; remove select_period")
        along = "birth_cohort" if self.axis == "age" else "issue_age"
        if {"year", "birth_cohort", along} <= set(derived) and not self.cohort_breaks:
            raise ValueError(
                "age, year and birth_cohort are unidentifiable together, as any two give the third; remove "
                "one, or set cohort_breaks"
            )

    def has_select_rates(self, factors: Sequence[str]) -> bool:
        """Whether it has select periods, after which every issue age has the same ultimate rates."""
        return (
            "select_period" in self.variables and "select_period" not in factors and "issue_age" not in self.variables
        )

    def is_numeric(self, name: str, factors: Sequence[str]) -> bool:
        """Whether a variable is a number and not a category."""
        if name in factors:
            return name in self.numeric
        return name in ("amount", "issue_age", "year") or (name == "birth_cohort" and not self.cohort_breaks)
