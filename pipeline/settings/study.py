"""The whole settings file, and the checks that span its sections."""

import re
from collections import Counter
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from pipeline.core.conditions import check_condition
from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.wording import suggestion
from pipeline.settings.base import Date, Section, fold_header, refuse_repeats
from pipeline.settings.column_names import BESIDE_RESERVE_GROUPS, check_column_names, check_factor_names
from pipeline.settings.estimates import CrudeRates, Decrements, Graduation, KaplanMeier, LifeTable
from pipeline.settings.expected import CELL_DIMENSIONS, ActualExpected, Expected
from pipeline.settings.experience import CellFile, check_study_of_cells
from pipeline.settings.file import DEFAULT_STORE
from pipeline.settings.glms import Glm, check_glms
from pipeline.settings.lives import Deduplication
from pipeline.settings.models import Model
from pipeline.settings.optional_fields import asked_of, check_optional_fields
from pipeline.settings.pensions import Benefit, Valuation, check_pensions
from pipeline.settings.preparation import Condition, Expression, Lookup, added_columns, check_added_columns
from pipeline.settings.publish import Publish
from pipeline.settings.reserves import RESERVE_FIELDS, Reserves
from pipeline.settings.resources import MemorySize
from pipeline.settings.rolling import Rolling
from pipeline.settings.schedule import Retries, Schedule
from pipeline.settings.sources import AS_AT, EXTRACT_FIELDS, OPTIONAL_FIELDS, Extract
from pipeline.settings.systems import check_systems
from pipeline.settings.us_practice import PolicyMonths, Vm20, check_us_practice
from pipeline.settings.validation import Validation


class Study(Section):
    """What is observed."""

    start: Date | None = None
    """The first day observed. Extracts with dates need it."""
    end: Date | None = None
    """The last day observed. Extracts with dates need it."""
    rolling: Rolling | None = None
    min_age: int | None = Field(None, ge=0, le=150)
    """Observation starts on this birthday."""
    max_age: int | None = Field(None, ge=1, le=150)
    """Observation stops as this birthday begins."""
    decrement: str = DEATH
    """The status studied."""
    unit: Literal["life", "policy"] | None = None
    """What is counted. The default for death is the life; any other status is studied by policy."""
    reinstatements: Literal["gross", "net"] | None = None
    """`"gross"` counts every lapse, and `"net"` none that was reversed. Unset, a policy ends at its first lapse."""
    factors: list[str] = []
    """Extract columns, look-up columns and derived columns kept as risk factors. Sex is always kept."""
    derived: dict[str, Expression] = {}
    """`name = "SQL expression"`, under `[study.derived]`, for columns [worked out](preparation.md) from the others."""
    where: Condition | None = None
    """An SQL condition. Only the exposure and deaths of rows on which it is true are studied."""
    exclude: list[Annotated[list[Date], Field(min_length=2, max_length=2)]] = []
    """Periods left out, each as `[first day, last day]`."""
    age_basis: Literal["last", "nearest", "next", "insuring", "fiscal"] = "last"
    """How ages are counted in the exposure and in the rates taken from it."""
    issue_age_basis: Literal["last", "nearest", "next"] | None = None
    """How age at issue is counted. The default is `age_basis` if that is one of these, else nearest."""
    fiscal_date: str = Field("01-01", pattern=r"^\d\d-\d\d$")
    """On the fiscal basis, the month and day on which everyone ages."""
    policy_years: bool = False
    """Split the `exposure` table by policy year and age at issue."""
    select_years: int | None = Field(None, ge=1)
    """The same, but with all policy years after this many pooled as the next."""
    anniversary_exits: Literal["new_year", "previous_year"] = "new_year"
    """For a decrement other than death: the policy year in which an exit on an anniversary is counted."""
    amount_cap: float | None = Field(None, gt=0)
    """The most that a life's amount counts for in the exposure and in actual over expected."""
    late_reporting: bool = False
    """Allow for deaths [not yet reported](late_reporting.md). It needs the field `reported_date`, and `as_at`."""

    @field_validator("factors")
    @classmethod
    def _without_sex(cls, factors: list[str]) -> list[str]:
        return [factor for factor in factors if factor != "sex"]

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start and self.end and self.end < self.start:
            raise ValueError(f"end ({self.end}) is before start ({self.start}); swap or correct them")
        if self.max_age is not None and self.max_age <= (self.min_age or 0):
            raise ValueError(f"max_age ({self.max_age}) must be above min_age ({self.min_age})")
        if any(last < first for first, last in self.exclude):
            raise ValueError("exclude: give each period's first day before its last")
        if self.anniversary_exits == "previous_year" and self.decrement == DEATH:
            raise ValueError(
                "anniversary_exits is for lapses and the like; a death belongs to the day that it falls on"
            )
        if self.unit == "life" and self.decrement != DEATH:
            raise ValueError(
                f"a {self.decrement} ends a policy and not a life, so it is studied by policy; remove unit"
            )
        try:
            _ = self.fiscal_day
        except ValueError:
            raise ValueError(f"fiscal_date '{self.fiscal_date}' is not a month and day, such as \"07-01\"") from None
        return self

    @property
    def by_life(self) -> bool:
        return self.decrement == DEATH and self.unit != "policy"

    @property
    def fiscal_day(self) -> date:
        """The fiscal date, in a leap year."""
        return date.fromisoformat(f"2000-{self.fiscal_date}")

    @property
    def resolved_issue_age_basis(self) -> str:
        return self.issue_age_basis or ("nearest" if self.age_basis in ("insuring", "fiscal") else self.age_basis)


class Settings(Section):
    """A settings file."""

    name: str
    """The study's name, and that of its folder in the store."""
    store: str = Field(DEFAULT_STORE, min_length=1)
    """The folder that holds results, relative to the settings file."""
    keep_steps: bool = True
    """Keep finished steps, which hold birth dates, in the step cache for reuse. `false` leaves none on the disk."""
    memory_limit: MemorySize | None = None
    """The most memory that a run may use in each process, such as `"4GB"`. The default is half the machine's."""
    dask_scheduler: str | None = Field(None, pattern=r"^(tcp|tls)://[^/@\s]+$")
    """The address of a Dask scheduler, such as `"tcp://head:8786"`, whose workers see the store at the same path."""
    partitions: int | None = Field(None, ge=1, le=10_000)
    """How many partitions the policies are divided into. The default follows from their number and `memory_limit`."""
    study: Study = Study()
    extracts: list[Extract] = []
    experience: list[CellFile] = []
    lookups: list[Lookup] = []
    validation: Validation = Validation()
    deduplication: Deduplication = Deduplication()
    kaplan_meier: KaplanMeier = KaplanMeier()
    models: list[Model] = []
    crude_rates: CrudeRates | None = None
    decrements: Decrements | None = None
    policy_months: PolicyMonths | None = None
    graduations: list[Graduation] = []
    expected: list[Expected] = []
    actual_expected: ActualExpected = ActualExpected()
    glms: list[Glm] = []
    vm20: Vm20 | None = None
    life_tables: list[LifeTable] = []
    benefits: list[Benefit] = []
    valuations: list[Valuation] = []
    reserves: Reserves | None = None
    schedule: Schedule | None = None
    retries: Retries = Retries()
    publish: Publish | None = None

    @field_validator("name")
    @classmethod
    def _names_a_folder(cls, name: str) -> str:
        if not re.fullmatch(r"\w([\w .-]{0,98}[\w-])?", name):
            raise ValueError(
                "it names a folder, so use up to 100 letters, digits, spaces, '_', '-' and '.', "
                "starting and ending with a letter or digit"
            )
        return name

    @property
    def sources(self) -> list[str]:
        """The name in the results of each extract, or file of cells. A second use of one file is numbered."""
        seen: Counter[str] = Counter()
        names = []
        for file in self.extracts or self.experience:
            name = file.name or file.path
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        return names

    @property
    def has_experience(self) -> bool:
        """Whether there are deaths and exposure to study, from policies or from cells."""
        return bool(self.extracts or self.experience)

    @property
    def own_bases(self) -> list[str]:
        """The bases whose expected deaths the files of cells give themselves."""
        return list(dict.fromkeys(name for file in self.experience for name in file.expected))

    @property
    def needs_age_ratings(self) -> bool:
        return self.actual_expected.age_ratings or any(table.adjustment == "age_rating" for table in self.life_tables)

    @property
    def risk_factors(self) -> list[str]:
        """Sex, then the factors."""
        return ["sex", *self.study.factors]

    @property
    def added_columns(self) -> dict[str, list[str]]:
        """Each look-up column and derived column, with the names that it reads."""
        return added_columns(self.study.derived, self.lookups)

    @property
    def rules_on_added_columns(self) -> list[int]:
        """The numbers of the user's rules that read one, and so are judged as the rows are prepared."""
        added = set(map(fold_header, self.added_columns))
        rules = enumerate(self.validation.rules)
        return [number for number, rule in rules if added & set(map(fold_header, check_condition(rule.condition)))]

    @property
    def names_read(self) -> list[str]:
        """Every name that preparation reads."""
        conditions = [self.study.where, *(self.validation.rules[n].condition for n in self.rules_on_added_columns)]
        read = [*self.added_columns.values(), *map(check_condition, filter(None, conditions))]
        return sorted({name for names in read for name in names})

    def fields_in(self, extract: Extract) -> tuple[str, ...]:
        """The fields that an extract's columns can give by their names alone."""
        return (*EXTRACT_FIELDS, *asked_of(extract, self.study))

    def factors_in(self, extract: Extract) -> list[str]:
        """The factors that an extract must give itself."""
        added = self.added_columns
        return [] if extract.kind == "exits" else [factor for factor in self.study.factors if factor not in added]

    @model_validator(mode="after")
    def _has_input(self) -> Self:
        if not self.has_experience and not self.reserves:
            raise ValueError("there is nothing to read; add [[extracts]] or [reserves], or [[experience]] for cells")
        for key in ("models", "crude_rates", "decrements", "graduations", "expected", "glms", "lookups"):
            if getattr(self, key) and not self.has_experience:
                raise ValueError(f"{key} needs policies; add [[extracts]] or remove that section")
        return self

    @model_validator(mode="after")
    def _pensions_are_whole(self) -> Self:
        check_pensions(self)
        return self

    @model_validator(mode="after")
    def _extracts_fit_the_study(self) -> Self:
        factors = self.study.factors
        check_factor_names(factors, "study.factors")
        check_added_columns(self.study.derived, self.lookups, factors)
        known = (*EXTRACT_FIELDS, AS_AT, *OPTIONAL_FIELDS, *factors, *self.names_read)
        for number, extract in enumerate(self.extracts, 1):
            extract.refuse_unknown_fields(known, f"extracts[{number}]", "study.factors")
        if self.experience:
            check_study_of_cells(self)
            return self
        check_systems(self.extracts, factors)
        check_optional_fields(self)
        self._check_decrement(self.study.decrement, "study.decrement")
        return self

    @model_validator(mode="after")
    def _groups_are_factors(self) -> Self:
        check_us_practice(self)
        sections = {
            key: getattr(self, key) for key in ("kaplan_meier", "crude_rates", "decrements", "policy_months", "vm20")
        }
        sections |= {
            f"{key}[{n}]": section
            for key in ("graduations", "expected")
            for n, section in enumerate(getattr(self, key), 1)
        }
        for key, section in sections.items():
            _check_among(section.by if section else [], self.risk_factors, f"{key}.by")
        for grouping in self.actual_expected.groupings:
            _check_among(grouping, [*self.risk_factors, *CELL_DIMENSIONS, "amount_band"], "actual_expected.groupings")
            if {"age", "age_band"} <= set(grouping):
                raise ValueError("actual_expected.groupings: one grouping cannot have both age and age_band")
        for basis in self.expected:
            for key in basis.levels:
                levels = dict(zip(basis.by, key.split("/", len(basis.by) - 1), strict=False))
                if len(levels) < len(basis.by) or levels.get("sex", "F") not in ("F", "M"):
                    raise ValueError(
                        f"expected: '{key}' is not a level of {'/'.join(basis.by)}. Sex is F or M; else set `by`."
                    )
        if self.decrements:
            refuse_repeats(self.decrements.statuses, "decrements.statuses:")
            for status in self.decrements.statuses:
                self._check_decrement(status, "decrements.statuses")
        return self

    @model_validator(mode="after")
    def _graduations_have_bases(self) -> Self:
        bases = [*(basis.name for basis in self.expected), *self.own_bases]
        for number, graduation in enumerate(self.graduations, 1):
            if (name := graduation.expected) is not None and name not in bases:
                advice = suggestion(name, bases) if bases else "Add an [[expected]] section with that name."
                raise ValueError(f"graduations[{number}].expected: there is no basis named '{name}'. {advice}")
        return self

    @model_validator(mode="after")
    def _life_tables_have_sources(self) -> Self:
        for key in ("graduations", "expected", "life_tables"):
            refuse_repeats((section.name for section in getattr(self, key)), f"{key}: the name")
        for number, table in enumerate(self.life_tables, 1):
            for key, sections in (
                ("model", self.models),
                ("glm", self.glms),
                ("graduation", self.graduations),
                ("expected", self.expected),
                ("closing_table", self.expected),
            ):
                names = [section.name for section in sections]
                if (name := getattr(table, key)) is not None and name not in names:
                    raise ValueError(
                        f"life_tables[{number}].{key}: there is none named '{name}'. {suggestion(name, names)}"
                    )
            is_by_age = any(each.name == table.graduation and not each.is_surface for each in self.graduations)
            if is_by_age and (table.year or table.birth_year or table.issue_age is not None):
                raise ValueError(
                    f"life_tables[{number}]: a graduation by age alone has no trend or select rates; remove year, "
                    "birth_year and issue_age, or change its axes"
                )
            if table.gauntlet and not self.reserves:
                raise ValueError(f"life_tables[{number}]: a gauntlet needs [reserves]")
            for model in (model for model in self.models if model.name == table.model):
                try:
                    table.check_against(model)
                except ValueError as error:
                    raise ValueError(f"life_tables[{number}]: {error}") from None
                if table.issue_age is not None and not model.has_select_rates(self.risk_factors):
                    raise ValueError(
                        f"life_tables[{number}]: issue_age needs a model with a select_period term and no issue_age "
                        f"term; remove it, or change the formula of {model.name}"
                    )
                if table.law and table.law not in model.laws:
                    raise ValueError(
                        f"life_tables[{number}].law: {model.name} does not fit it. {suggestion(table.law, model.laws)}"
                    )
                if (table.year or table.birth_year) and "year" not in model.variables:
                    raise ValueError(f"life_tables[{number}]: {model.name} has no trend; remove year and birth_year")
                if table.birth_year and (model.axis != "age" or "birth_cohort" in model.variables):
                    raise ValueError(
                        f"life_tables[{number}]: birth_year needs a model by age with no birth_cohort term"
                    )
        return self

    @model_validator(mode="after")
    def _models_fit_the_study(self) -> Self:
        refuse_repeats((model.name for model in self.models), "models: the name")
        for number, model in enumerate(self.models, 1):
            try:
                model.check_against(self.risk_factors)
                for decrement in model.decrements:
                    self._check_decrement(decrement, "decrements")
            except ValueError as error:
                raise ValueError(f"models[{number}]: {error}") from None
        return self

    @model_validator(mode="after")
    def _glms_fit_the_study(self) -> Self:
        check_glms(self)
        return self

    @property
    def compares_by_amount_band(self) -> bool:
        """Whether actual over expected is grouped by it, and no factor has taken that name."""
        groupings = self.actual_expected.groupings
        return "amount_band" not in self.study.factors and any("amount_band" in grouping for grouping in groupings)

    @model_validator(mode="after")
    def _reserves_are_whole(self) -> Self:
        if self.reserves:
            by = self.reserves.by
            check_column_names(by, "reserves.by", BESIDE_RESERVE_GROUPS)
            refuse_repeats(self.reserves.closures, "reserves.closures:")
            for status in self.reserves.closures:
                self._check_decrement(status, "reserves.closures")
            self.reserves.refuse_unknown_fields((*RESERVE_FIELDS, *by, *self.reserves.where), "reserves", "reserves.by")
        return self

    def _check_decrement(self, status: str, key: str) -> None:
        statuses = sorted({DEATH, *(name for extract in self.extracts for name in extract.statuses)} - {IN_FORCE})
        if status not in statuses:
            raise ValueError(
                f"{key}: '{status}' is not a way to leave under [extracts.statuses]. {suggestion(status, statuses)}"
            )


def _check_among(names: list[str], known: list[str], key: str) -> None:
    refuse_repeats(names, f"{key}:")
    for name in names:
        if name not in known:
            raise ValueError(f"{key}: '{name}' is not in study.factors. {suggestion(name, known)}")
