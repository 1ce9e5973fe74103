"""The settings of a reserve refresh."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from pipeline.settings.base import Breaks, Code, Section, as_list, fold_code
from pipeline.settings.sources import Source

TABLE_FIELDS = ("age", "expectancy")
CLAIM_DATES = ("incident_date", "valuation_date", "closed_date")
CLAIM_FIELDS = ("reserve", "incurred", "paid", "annual_payment", "duration", "status", *CLAIM_DATES)
RESERVE_FIELDS = (*TABLE_FIELDS, *CLAIM_FIELDS)
FUNCTIONS = ("piecewise_linear", "rf1", "rf2", "extended_rf2")

Columns = Annotated[list[str], as_list, Field(min_length=1)]


def _from_zero(knots: list[float] | None) -> list[float] | None:
    if knots and knots[0] < 0:
        raise ValueError("knots cannot be negative")
    return knots


class ExpectancyField(Section):
    """Two components of the closed claims' cost, such as indemnity and medical."""

    x: Columns
    """The column that holds one component, or several to add up."""
    y: Columns
    """The same for the other component."""
    x_knots: Breaks | None = None
    """The lattice along x. The default is 0 and the quintiles."""
    y_knots: Breaks | None = None
    """The lattice along y."""
    min_claims: int = Field(10, ge=1)
    """A lattice point needs this many closed claims above it in both components."""

    _knots = field_validator("x_knots", "y_knots")(_from_zero)


class Reserves(Source):
    """A file of claims or of expectancies, to be turned into step hazards."""

    by: list[str] = []
    """Columns that split the file into groups, each with its own hazards."""
    where: dict[str, Annotated[list[Code], as_list, Field(min_length=1)]] = {}
    """`column = value` or `[values]`, as the file writes them. Only rows that match every line are used."""
    scale: Literal["time", "money"] | None = None
    """Needed where the file's fields allow both, and for an expectancy table in money."""
    closed_claims: bool = False
    """Use the mean excess of the closed claims, and no reserves."""
    statuses: dict[Literal["open", "closed"], list[Code]] = {}
    """`open = ["code", ...]` and `closed = [...]`. Without a status, a claim is open if it has a reserve."""
    knots: Breaks | None = None
    """For open claims, where each band starts. For closed claims, the knots themselves."""
    min_claims: int | None = Field(None, ge=1)
    """Without `knots`, the fewest claims in a band. The default grows with the number of claims."""
    force_of_interest: float = Field(0.0, ge=0, lt=1)
    """The yearly force at which time-scale reserves were discounted."""
    limit: float | None = Field(None, gt=0)
    """The most that a claim can reach, in time or money."""
    repair: bool = False
    """Make inconsistent expectancies consistent by isotonic regression, instead of stopping."""
    period: float | None = Field(None, gt=0)
    """The length of each period in `gauntlet_rates`. The default is 1, or a power of ten for a long range."""
    bootstrap: int = Field(1000, ge=0, le=100_000)
    """The resamples of the claims behind the 95% confidence intervals; 0 for none."""
    seed: int = Field(1, ge=0)
    """The bootstrap's seed."""
    functions: list[Literal["piecewise_linear", "rf1", "rf2", "extended_rf2"]] = []
    """The expectancy functions to fit, or `"all"`."""
    pieces: int = Field(3, ge=1, le=30)
    """The most pieces in `piecewise_linear`."""
    axis: Literal["age", "duration"] | None = None
    """The study's axis that the knots lie on. The default is age for a table, and duration for claims."""
    closures: list[str] = []
    """The study's statuses that close a claim. The default is its decrement."""
    field: ExpectancyField | None = None

    _knots = field_validator("knots")(_from_zero)

    @field_validator("functions", mode="before")
    @classmethod
    def _spell_out_all(cls, functions: object) -> object:
        return list(FUNCTIONS) if functions in ("all", ["all"]) else functions

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.knots and self.min_claims:
            raise ValueError("knots and min_claims each choose the bands; keep one")
        if self.force_of_interest and self.closed_claims:
            raise ValueError("closed claims are not discounted; remove force_of_interest")
        opened, closed = ({fold_code(code) for code in self.statuses.get(key, ())} for key in ("open", "closed"))
        if both := opened & closed:
            raise ValueError(f"statuses: the code '{both.pop()}' is under both open and closed; keep one")
        return self

    @property
    def status_codes(self) -> dict[str, str]:
        """Whether each folded code means open or closed."""
        declared = {fold_code(code): str(status) for status, codes in self.statuses.items() for code in codes}
        return {"open": "open", "closed": "closed"} | declared
