"""The settings of annuities and assurances, and of valuations of those in force."""

from typing import TYPE_CHECKING, Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from pipeline.core.statuses import DEATH
from pipeline.core.wording import suggestion
from pipeline.settings.base import Section, as_list, refuse_repeats
from pipeline.settings.estimates import LifeTable

if TYPE_CHECKING:
    from pipeline.settings.study import Settings

Timing = Literal["annual", "monthly", "continuous"]
Cause = Literal["base_mortality", "improvement", "interest", "escalation"]
CAUSES: tuple[Cause, ...] = get_args(Cause)
ON_TWO_LIVES = ("joint_life_annuity", "last_survivor_annuity", "reversionary_annuity")
MOST_AGE_DIFFERENCE = 40

YearlyRate = Annotated[float, Field(gt=-0.2, lt=0.5)]
AgeDifference = Annotated[int, Field(ge=-MOST_AGE_DIFFERENCE, le=MOST_AGE_DIFFERENCE)]


class Benefit(Section):
    """An annuity or assurance of 1, valued at every age of a life table."""

    name: str = Field(min_length=1)
    """The benefit's name in the results."""
    life_table: str
    """The name of a life table; for two lives, the first's."""
    kind: Literal[
        "annuity",
        "joint_life_annuity",
        "last_survivor_annuity",
        "reversionary_annuity",
        "term_assurance",
        "endowment_assurance",
        "pure_endowment",
    ] = "annuity"
    """One of the [kinds of benefit](pensions.md#annuities-and-assurances)."""
    term: int | None = Field(None, ge=1, le=200)
    """The years of payment or cover, after any deferment. An annuity without one is for life."""
    deferred: int = Field(0, ge=0, le=200)
    """The years before payment or cover starts."""
    escalation: YearlyRate = 0.0
    """For an annuity, the yearly increase, such as 0.03. The first comes a year after the deferment ends."""
    interest: Annotated[list[YearlyRate], as_list] = []
    """Yearly rates of interest. The default is the life table's."""
    second_life_table: str | None = None
    """The second life's table. The default is the first's."""
    second_sex: Literal["opposite", "same"] = "opposite"
    """The second life's sex, where its table differs by sex."""
    age_difference: AgeDifference | dict[Literal["F", "M"], AgeDifference] = 0
    """The second life's age less the first's: one number, or one for each sex of the first, as `{ M = -3, F = 3 }`."""

    @property
    def life_tables(self) -> list[str]:
        """The first life's, and the second's if there is one."""
        return [self.life_table] + [self.second_life_table or self.life_table] * (self.kind in ON_TWO_LIVES)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if not self.kind.endswith("annuity") and self.term is None:
            raise ValueError(f"a {self.kind} needs a term; whole-life assurances are in life_values")
        if not self.kind.endswith("annuity") and self.escalation:
            raise ValueError("escalation applies to annuities; remove it")
        is_about_second = self.second_life_table or self.age_difference or self.second_sex != "opposite"
        if is_about_second and self.kind not in ON_TWO_LIVES:
            raise ValueError(
                f"second_life_table, second_sex and age_difference need a kind on two lives: {', '.join(ON_TWO_LIVES)}"
            )
        if isinstance(self.age_difference, dict) and len(self.age_difference) < 2:
            raise ValueError("age_difference: give both F and M, or one number")
        return self


class ValuationBasis(Section):
    """One side of a valuation."""

    life_table: str
    """The name of a life table. If it has a `birth_year`, each life takes the table for its own."""
    interest: YearlyRate
    """The yearly rate of interest, such as 0.04."""
    escalation: YearlyRate = 0.0
    """The yearly increase in pensions. The first comes a year after the valuation date."""


class Valuation(Section):
    """The liability of those in force on two bases, and its change by cause."""

    name: str = Field(min_length=1)
    """The valuation's name in the results."""
    before: ValuationBasis
    """The basis to start from, as `{ life_table = "…", interest = 0.04 }`."""
    after: ValuationBasis
    """The basis to reach."""
    timing: Timing = "monthly"
    """Pensions are paid yearly or monthly in advance, or continuously."""
    by: Annotated[list[str], as_list] = ["sex"]
    """Sex or factors whose levels are shown beside the total."""
    order: list[Cause] = list(CAUSES)
    """The order in which the assumptions are changed. Each part is measured with those before it already changed."""

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if sorted(self.order) != sorted(CAUSES):
            raise ValueError(f"order: list each of {', '.join(CAUSES)} once")
        return self


def check_pensions(settings: "Settings") -> None:
    """Age ratings, benefits and valuations must have the tables and the data that they need."""
    if settings.actual_expected.age_ratings and not (settings.expected or settings.own_bases):
        raise ValueError("actual_expected.age_ratings needs a standard table; add [[expected]] or remove it")
    refuse_repeats((benefit.name for benefit in settings.benefits), "benefits: the name")
    refuse_repeats((valuation.name for valuation in settings.valuations), "valuations: the name")
    for number, benefit in enumerate(settings.benefits, 1):
        tables = [_life_table(settings, name, f"benefits[{number}]") for name in benefit.life_tables]
        if not (benefit.interest or tables[0].interest):
            raise ValueError(f"benefits[{number}]: give `interest`, here or in the life table {benefit.life_table}")
        if len(tables) > 1 and tables[1].birth_year and tables[1].model and tables[1].issue_age is not None:
            raise ValueError(
                f"benefits[{number}]: a model's select rates are for one cohort, which need not be the second life's. "
                "Name a second_life_table with no issue_age"
            )
        if len(tables) > 1 and tables[1].birth_year and not tables[0].birth_year:
            raise ValueError(
                f"benefits[{number}]: the second life's table is a cohort's, and the first life has no year of birth "
                "to count from. Give both tables a birth_year, or neither"
            )
    for number, valuation in enumerate(settings.valuations, 1):
        _check_valuation(settings, valuation, f"valuations[{number}]")


def _life_table(settings: "Settings", name: str, key: str) -> LifeTable:
    tables = {table.name: table for table in settings.life_tables}
    if name not in tables:
        remedy = suggestion(name, tables) if tables else "Add it under [[life_tables]]."
        raise ValueError(f"{key}: there is no life table named '{name}'. {remedy}")
    return tables[name]


def _check_valuation(settings: "Settings", valuation: Valuation, key: str) -> None:
    if not settings.extracts:
        raise ValueError(
            f"{key} needs the age and amount of each life in force on one date. The cells of [[experience]] add up "
            "time and deaths, and reserves are not lives. Remove it, or study [[extracts]]"
        )
    if settings.study.decrement != DEATH:
        raise ValueError(
            f"{key}: a pension ends at death, and this is a study of {settings.study.decrement}; remove it"
        )
    refuse_repeats(valuation.by, f"{key}.by:")
    for name in valuation.by:
        if name not in settings.risk_factors:
            raise ValueError(f"{key}.by: '{name}' is not in study.factors. {suggestion(name, settings.risk_factors)}")
    for basis in (valuation.before, valuation.after):
        table = _life_table(settings, basis.life_table, key)
        is_by_duration = any(model.name == table.model and model.axis != "age" for model in settings.models)
        if table.gauntlet or is_by_duration or table.issue_age is not None:
            raise ValueError(
                f"{key}: the life table {table.name} follows the time since issue or claim, and a valuation needs one "
                "by age alone. Name a table with no gauntlet, issue_age or model by duration"
            )


def projected_tables(settings: "Settings") -> set[str]:
    """The life tables whose rates may be wanted for other years, or years of birth, than their own."""
    valued = {basis.life_table for each in settings.valuations for basis in (each.before, each.after)}
    cohorts = {table.name for table in settings.life_tables if table.birth_year}
    return valued | (cohorts & {name for benefit in settings.benefits for name in benefit.life_tables[1:]})
