"""The settings of standard tables, and of the comparison with them."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from pipeline.settings.base import Breaks, Code, Section, as_list
from pipeline.settings.sources import Source

EVERYONE = "*"
MOST_AGE_RATING = 20
CELL_DIMENSIONS = ("age", "age_band", "year", "duration", "issue_age")
UNITS = {"fraction": 1, "percent": 100, "per_thousand": 1000, "per_10000": 10_000, "per_100000": 100_000}


class TableFile(Source):
    """A standard table or improvement scale."""

    path: str = Field(min_length=1)
    """An XTbML file, a file of columns, or `"soa:ID"` for a table of the Society of Actuaries."""
    table: int | None = Field(None, ge=1)
    """Which of an XTbML file's tables, counting from 1. A select table and its ultimate need no choice."""
    where: dict[str, Annotated[list[Code], as_list, Field(min_length=1)]] = {}
    """For a file with several tables, `column = value`. `year` and `sex` also choose among columns side by side."""
    age_basis: Literal["exact", "last", "nearest", "next"] | None = None
    """`"exact"` for years between birthdays, or the birthday that gives the age as a policy year starts."""
    issue_age_basis: Literal["last", "nearest", "next"] | None = None
    """The birthday that gives a select rate's age at issue, where that is not as `age_basis` says."""
    select_index: Literal["issue_age", "attained_age"] | None = None
    """The age by which select rates are listed. The default is issue age, unless the file says otherwise."""
    ultimate_index: Literal["issue_age", "attained_age"] | None = None
    """With durations across, whether an ultimate rate continues its row's select rates, or is for the row's own age."""
    unit: Literal["fraction", "percent", "per_thousand", "per_10000", "per_100000"] | None = None
    """The unit of the rates. The default is fractions, unless the file says otherwise."""
    measure: Literal["probability", "central_rate", "force", "force_at_age"] | None = None
    """What the rates are, if their heading does not say. A `"force"` holds through the year of age."""
    year_basis: Literal["calendar", "birth"] | None = None
    """Whether the table's years are those in which its rates apply, or years of birth."""
    age_ranges: Literal["abridged", "yearly"] | None = None
    """Whether a probability for ages such as 60-64 covers the whole range, or each year of it."""


def _keyed(value: object) -> object:
    """One file for everyone may be written alone, and any file as just its path."""
    files = value if isinstance(value, dict) and "path" not in value else {EVERYONE: value}
    return {key: {"path": file} if isinstance(file, str) else file for key, file in files.items()}


KeyedFiles = Annotated[dict[str, TableFile], BeforeValidator(_keyed)]
AmountBands = Annotated[int, Field(ge=2, le=100)] | Breaks
Multiplier = Annotated[float, Field(gt=0, le=100)]
AgeRating = Annotated[float, Field(ge=-MOST_AGE_RATING, le=MOST_AGE_RATING)]


class Expected(Section):
    """A basis of expected rates."""

    name: str = Field(min_length=1)
    """The basis's name in the results."""
    tables: KeyedFiles = Field(min_length=1)
    """One file, or `{ level = file }`. A file is a path, or the settings below. The level `"*"` serves the rest."""
    improvement: KeyedFiles = {}
    """Improvement scales, in the same form."""
    by: Annotated[list[str], as_list, Field(min_length=1)] = ["sex"]
    """The factors whose levels key the files. Join the levels of several with `/`, as `"M/smoker"`."""
    base_year: int | None = Field(None, ge=1000, le=9999)
    """The year of the tables' rates. A scale needs it."""
    year: int | None = Field(None, ge=1000, le=9999)
    """The calendar year to assume for extracts without dates."""
    multiplier: Multiplier | dict[str, Multiplier] = 1.0
    """What q is multiplied by: one number, or one for each level."""
    age_rating: AgeRating | dict[str, AgeRating] = 0.0
    """The years [added to each age](pensions.md#age-ratings) in the table: one number, or one for each level."""
    ultimate: bool = False
    """Use a select table's ultimate rates at every duration."""

    @property
    def multipliers(self) -> dict[str, float]:
        return self.multiplier if isinstance(self.multiplier, dict) else {EVERYONE: self.multiplier}

    @property
    def age_ratings(self) -> dict[str, float]:
        return self.age_rating if isinstance(self.age_rating, dict) else {EVERYONE: self.age_rating}

    @property
    def levels(self) -> list[str]:
        """Those that have a table, scale or multiplier of their own."""
        return sorted({*self.tables, *self.improvement, *self.multipliers, *self.age_ratings} - {EVERYONE})

    @model_validator(mode="before")
    @classmethod
    def _file_settings_are_beside_a_path(cls, values: object) -> object:
        for key in values if isinstance(values, dict) else ():
            if key in TableFile.model_fields.keys() - cls.model_fields.keys() - {"path"}:
                raise ValueError(f'{key} belongs to one file; write it beside the path, as {{ path = "…", {key} = … }}')
        return values

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.improvement and self.base_year is None:
            raise ValueError("an improvement scale needs base_year, the year of the tables' rates")
        for what in ("improvement", "multiplier", "age_rating"):
            keyed = getattr(self, what)
            if isinstance(keyed, dict) and keyed and EVERYONE not in keyed:
                for key in sorted(self.tables.keys() - keyed.keys() - {EVERYONE}):
                    raise ValueError(f"{what} has nothing for '{key}'; add it, or a level \"*\" for the rest")
        return self


class ActualExpected(Section):
    """The summaries of actual over expected."""

    groupings: list[Annotated[list[str], as_list]] = [[], ["sex"], ["year"], ["age_band"]]
    """Each is a list from sex, the factors, `age`, `age_band`, `year`, `duration`, `issue_age` and `amount_band`."""
    age_band: int = Field(5, ge=1)
    """The width of `age_band`, in years."""
    amount_bands: AmountBands = 4
    """For `amount_band`: a number of bands with equal numbers of lives, or the amounts that start bands."""
    confidence: float = Field(0.95, gt=0, lt=1)
    """The level of the confidence intervals, and the probability in the standard for full credibility."""
    tolerance: float = Field(0.05, gt=0, lt=1)
    """For full credibility, the relative error that must not be exceeded."""
    age_ratings: bool = False
    """Find the [age rating](pensions.md#age-ratings) that matches the experience, for each basis and level."""
