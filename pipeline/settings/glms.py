"""The settings of a generalised linear model on an expected basis."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from pipeline.core.formula import AGE, expand_formula
from pipeline.core.statuses import DEATH
from pipeline.core.wording import suggestion
from pipeline.settings.base import Breaks, Code, Section, WholeBreaks, as_list, refuse_repeats
from pipeline.settings.expected import AmountBands

if TYPE_CHECKING:
    from pipeline.settings.study import Settings

NUMBERS = ("age", "duration", "issue_age", "year")
"""The keys of a cell, which a formula takes as numbers unless they are in bands."""
GLM_VARIABLES = (*NUMBERS, "amount_band", "season")
"""What a formula may use besides sex and the factors. A factor of the same name takes precedence."""
_MOST_IN_TERM = 5


class Glm(Section):
    """A generalised linear model of the experience, as a multiple of an expected basis."""

    name: str = Field(min_length=1)
    """The GLM's name in the results."""
    expected: str = Field(min_length=1)
    """The name of the basis: one of `[[expected]]`, or a file of cells' own."""
    formula: str = "1"
    """Its terms, from sex, the factors, `age`, `duration`, `issue_age`, `year`, `amount_band` and `season`."""
    weighting: Literal["lives", "amounts"] = "lives"
    """Whether deaths are counted, or weighted by amount."""
    baselines: dict[str, Code] = {}
    """`variable = level or number`, at which its relativity is 1."""
    numeric: list[str] = []
    """Factors to take as numbers."""
    categorical: list[Literal["age", "duration", "issue_age", "year"]] = []
    """Those of these four that have a level for each value."""
    bands: dict[str, WholeBreaks] = {}
    """`variable = [values that start bands]`, for `age`, `duration`, `issue_age` or `year`."""
    splines: dict[str, Annotated[int, Field(ge=2, le=20)] | Annotated[Breaks, Field(min_length=3)]] = {}
    """`number = degrees of freedom`, or `number = [knots]` with both ends, for a natural cubic spline."""
    amount_bands: AmountBands = 4
    """For `amount_band`: a number of bands with equal numbers of lives, or the amounts that start bands."""
    held_out_years: Annotated[list[Annotated[int, Field(ge=1000, le=9999)]], as_list] = []
    """Calendar years that are left out of the fit, and then compared with it."""
    held_out_share: float = Field(0.0, ge=0, lt=1)
    """The share of lives that are left out of the fit, and then compared with it."""
    overdispersion: bool = False
    """Multiply variances by the dispersion, where that is above 1, as a quasi-Poisson model does."""

    @property
    def terms(self) -> list[tuple[str, ...]]:
        """Each as the variables that it multiplies. An interaction brings the terms within it."""
        written = [tuple("age" if name == AGE else name for name in names) for names in expand_formula(self.formula)]
        order = list(dict.fromkeys(name for names in written for name in names))
        if any(len(names) > _MOST_IN_TERM for names in written):
            raise ValueError(f"a term of the formula may join at most {_MOST_IN_TERM} variables")
        within = (
            some
            for names in written
            for size in range(len(names))
            for some in combinations(sorted(set(names), key=order.index), size + 1)
        )
        return sorted(dict.fromkeys(within), key=len)

    @property
    def variables(self) -> list[str]:
        return [names[0] for names in self.terms if len(names) == 1]

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        for key in ("baselines", "numeric", "categorical", "bands", "splines"):
            for name in getattr(self, key):
                if name not in self.variables:
                    raise ValueError(f"{key}: '{name}' is not in the formula; add it there or remove it")
        for name in (name for name in self.bands if name not in NUMBERS):
            raise ValueError(f"bands: '{name}' is not one of {', '.join(NUMBERS)}. Group a factor in [study.derived]")
        if self.bands.get("duration", [2])[0] == 1:
            raise ValueError("bands.duration: the first band starts at policy year 1 anyway; remove the 1")
        shaped = [*self.categorical, *self.bands, *self.splines]
        for name in (name for name in shaped if shaped.count(name) > 1):
            raise ValueError(f"'{name}' is under more than one of categorical, bands and splines; keep one")
        for name in (name for name in self.splines if name not in (*NUMBERS, *self.numeric)):
            raise ValueError(f"splines: '{name}' is not a number. If it is a factor of numbers, list it under numeric")
        if self.held_out_years and "year" in self.categorical:
            raise ValueError("a held-out year would have no level of its own; take year out of categorical")
        return self

    def check_against(self, factors: Sequence[str]) -> None:
        """The formula may use only these factors and `GLM_VARIABLES`."""
        known = [*factors, *GLM_VARIABLES]
        for name in self.variables:
            if name not in known:
                advice = suggestion(name, known)
                if name == "select_period":
                    advice = "For a select effect use duration, with bands = { duration = [2, 3] }."
                raise ValueError(f"'{name}' in the formula is not in study.factors. {advice}")
        for name in (name for name in self.numeric if name not in factors):
            raise ValueError(f"numeric: '{name}' is not a factor; remove it")
        if "season" in self.baselines and self.uses("season", factors):
            raise ValueError("baselines: the season is measured from its mean over the year; remove it")

    def uses(self, variable: str, factors: Sequence[str]) -> bool:
        """Whether the formula has this one of `GLM_VARIABLES`, and no factor has taken its name."""
        return variable in self.variables and variable not in factors


def check_glms(settings: "Settings") -> None:
    """Each GLM needs a basis, and experience that can be cut as it asks."""
    refuse_repeats((glm.name for glm in settings.glms), "glms: the name")
    for number, glm in enumerate(settings.glms, 1):
        try:
            _check(glm, settings)
        except ValueError as error:
            raise ValueError(f"glms[{number}]: {error}") from None


def _check(glm: Glm, settings: "Settings") -> None:
    bases, factors = [*(basis.name for basis in settings.expected), *settings.own_bases], settings.risk_factors
    if glm.expected not in bases:
        advice = suggestion(glm.expected, bases) if bases else "Add an [[expected]] section with that name."
        raise ValueError(f"there is no basis named '{glm.expected}'. {advice}")
    glm.check_against(factors)
    if glm.uses("season", factors) and settings.study.decrement != DEATH:
        raise ValueError(
            f"exits by {settings.study.decrement} are fitted in whole years, which have no season; remove it"
        )
    lacking = {
        "amount_band needs each life's amount. Keep the files' own bands as a factor": glm.uses("amount_band", factors),
        "season needs the month. Keep it, from 1 to 12, as a factor named month": glm.uses("season", factors)
        and "month" not in factors,
        "held_out_share needs each life. Use held_out_years": glm.held_out_share,
    }
    for words in (words for words, applies in lacking.items() if applies and settings.experience):
        need, remedy = words.split(". ")
        raise ValueError(f"{need}, which the cells of [[experience]] do not have. {remedy}")
