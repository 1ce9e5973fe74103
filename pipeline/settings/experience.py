"""The settings of a file of cells: deaths and exposure that are already grouped."""

import re
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pipeline.settings.base import Code, Section, as_list, fold_code, refuse_repeats
from pipeline.settings.sources import OPTIONAL_FIELDS, USUAL_SEX_CODES, Source

if TYPE_CHECKING:
    from pipeline.settings.study import Settings

KEY_FIELDS = ("age", "age_width", "year", "sex", "duration", "issue_age")
WEIGHTS = ("", "_amount", "_amount_squared", "_life_policies")
"""The endings of a figure's name: by count, by amount, and by the two weights that variances need."""
BY_BIRTH_YEAR = "central_exposure_birth_year"
"""Over the central exposure, this is a cell's mean year of birth."""
FIGURE_FIELDS = (
    *(figure + w for figure in ("deaths", "exposure", "central_exposure", "initial_exposure") for w in WEIGHTS),
    BY_BIRTH_YEAR,
)
CELL_FIELDS = (*KEY_FIELDS, *FIGURE_FIELDS)
ACROSS = re.compile(r"\{(sex|year|age|duration)\}")
"""In the name of a figure's column, this stands for a key whose values lie side by side."""


class ExpectedColumns(Section):
    """The columns that hold a file's own expected deaths on one basis."""

    deaths: str
    """The column of expected deaths."""
    deaths_amount: str | None = None
    """The column of expected deaths by amount."""
    deaths_amount_squared: str | None = None
    """The column of expected deaths by amount squared, which confidence intervals by amounts need."""


_OneOrAll = BeforeValidator(lambda value: {"deaths": value} if isinstance(value, str) else value)


class CellFile(Source):
    """A file of cells."""

    name: str | None = Field(None, min_length=1)
    """What the results call this file, in their `source` column. The default is its path, as written."""
    exposure: Literal["central", "initial"] | None = None
    """`"central"` for years lived, or `"initial"` if each death is exposed to the end of its year."""
    age_width: Annotated[int, Field(ge=1, le=150)] | Literal["to_next"] | None = None
    """The years that a bare age stands for, such as 5; or `"to_next"`, up to the next age, with the last one open."""
    open_age: int | None = Field(None, ge=0, le=150)
    """The bare age that stands for itself and all older ages, as 85 may for 85+."""
    first_duration: Literal[0, 1] = 1
    """What the file calls the first policy year."""
    blanks_are_zero: bool = False
    """Read a blank among the deaths or exposure as 0, as in a pivot table."""
    where: dict[str, Annotated[list[Code], as_list, Field(min_length=1)]] = {}
    """`column = value`, or a list of values, to read only some rows."""
    sexes: dict[Literal["F", "M"], list[Code]] = {}
    """`M = ["code", ...]` and `F = [...]`. The codes m, male, f and female need no line."""
    expected: dict[str, Annotated[ExpectedColumns, _OneOrAll]] = {}
    """`basis = "column"` for the file's own expected deaths, or `basis = { deaths = "…", deaths_amount = "…" }`."""

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if shared := {*map(fold_code, self.sexes.get("F", ()))} & {*map(fold_code, self.sexes.get("M", ()))}:
            raise ValueError(f"sexes: the code '{min(shared)}' is under both F and M; keep one")
        refuse_repeats(self.expected, "expected: the basis")
        if any(not name.strip() for name in self.expected):
            raise ValueError("expected: give each basis a name")
        for field, header in self.columns.items():
            if field not in FIGURE_FIELDS and (found := ACROSS.search(str(header))):
                raise ValueError(f"columns.{field}: {found[0]} belongs in the columns of deaths and exposure")
        for field in self.constants.keys() & {"deaths", "deaths_amount"}:
            raise ValueError(f"constants: {field} must come from a column; name it under `columns`")
        return self

    @property
    def sex_codes(self) -> dict[str, str]:
        """The sex that each folded code stands for."""
        declared = {fold_code(code): str(sex) for sex, codes in self.sexes.items() for code in codes}
        return USUAL_SEX_CODES | {"males": "M", "men": "M", "females": "F", "women": "F"} | declared


def check_study_of_cells(settings: "Settings") -> None:
    """Refuse what needs lives, policies or dates, which cells do not have."""
    study = settings.study
    if settings.extracts:
        raise ValueError(
            "[[extracts]] and [[experience]] cannot be in one study. To pool them, study the extracts alone, and add "
            "that study's `exposure` table as a further [[experience]]"
        )
    known = (*CELL_FIELDS, *study.factors, *settings.names_read)
    for number, file in enumerate(settings.experience, 1):
        for field in sorted({*file.columns, *file.constants}.intersection(OPTIONAL_FIELDS).difference(known)):
            raise ValueError(
                f"experience[{number}]: {field} belongs to a policy, and cells have none. Give the claims as "
                "deaths_amount, and expected deaths that allow for ratings under `expected`"
            )
        file.refuse_unknown_fields(known, f"experience[{number}]", "study.factors")
    refuse_repeats([*settings.own_bases, *(basis.name for basis in settings.expected)], "expected: the name")
    needs: dict[str, tuple[object, str]] = {
        "[kaplan_meier]": (
            settings.kaplan_meier != type(settings.kaplan_meier)(),
            "each life's ages at entry and exit",
        ),
        "[decrements]": (settings.decrements, "each policy's time and kind of exit"),
        "[deduplication]": (settings.deduplication != type(settings.deduplication)(), "each policy's holder"),
        "[reserves]": (settings.reserves, "each claim's history to be compared with experience"),
        "study.amount_cap": (study.amount_cap, "each life's amount"),
        "study.late_reporting": (study.late_reporting, "the date on which each death was reported"),
        "amount_band in actual_expected.groupings": (settings.compares_by_amount_band, "each life's amount"),
        "study.reinstatements": (study.reinstatements, "each policy's history"),
    }
    for number, model in enumerate(settings.models, 1):
        derived = set(model.variables) - set(settings.risk_factors)
        needs[f"models[{number}].by_cause"] = model.by_cause, "each death's cause"
        needs[f"models[{number}].decrements"] = model.decrements, "each policy's kind of exit"
        for name, what in (("amount", "amount"), ("amount_band", "amount"), ("birth_cohort", "birth date")):
            needs[f"{name} in models[{number}].formula"] = name in derived, f"each life's {what}"
    for key, (is_used, what) in needs.items():
        if is_used:
            raise ValueError(f"{key} needs {what}, which the cells of [[experience]] do not have. Remove it")
    for first, last in [(study.start, study.end), *((period[0], period[1]) for period in study.exclude)]:
        for day, usual in ((first, (1, 1)), (last, (12, 31))):
            if day and (day.month, day.day) != usual:
                raise ValueError(
                    f"study: {day} falls within a year, and cells cannot be cut. Start each period on 1 January and "
                    "end it on 31 December, or leave the dates out if the cells are already limited to them"
                )
