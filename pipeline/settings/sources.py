"""Settings that describe input files."""

import codecs
import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.wording import suggestion
from pipeline.settings.base import Code, Date, Section, as_list, fold_code, refuse_repeats
from pipeline.settings.revaluation import Revalue

DATE_FIELDS = ("birth_date", "entry_date", "exit_date", "death_date", "issue_date")
AGE_FIELDS = ("entry_age", "exit_age", "duration", "death_duration")
IDENTITY_FIELDS = ("forename", "surname", "postcode", "national_id", "client_id")
ID_FIELDS = ("policy_id", "client_id", "national_id")
PERSONAL_FIELDS = ("birth_date", "forename", "surname", "postcode", "national_id")
EXTRACT_FIELDS = (
    "policy_id",
    "status",
    "cause",
    "sex",
    "amount",
    "issue_age",
    *DATE_FIELDS,
    *AGE_FIELDS,
    *IDENTITY_FIELDS,
)

AS_AT = "as_at"
"""A field only where it is mapped or a `kind` needs it, as it can also be the name of a factor."""
RATING_FIELDS = ("rating", "flat_extra")
OPTIONAL_FIELDS = (*RATING_FIELDS, "claim_amount", "reported_date")
"""Likewise: see `optional_fields`."""
RATING_UNITS = {"multiple": (1, 1), "percent": (100, 100), "extra_percent": (0, 100), "table": (0, 4)}
"""How a standard life is written, and how much more is written for twice its rate."""
FLAT_EXTRA_UNITS = {"fraction": 1, "percent": 100, "per_thousand": 1000}
NAME_CODES = {
    "%Y": r"(?P<Y>(?:1[89]|2[01])\d\d)",
    "%m": r"(?P<m>\d\d)",
    "%d": r"(?P<d>\d\d)",
    "%b": r"(?P<b>[a-z]{3,9}?)",
}

USUAL_SEX_CODES = {"m": "M", "male": "M", "f": "F", "female": "F"}

COUNTED_DATES = ("excel", "excel_1904", "sas", "decimal_year")
CELL_RANGE = r"([A-Za-z]{1,3})([1-9][0-9]*):([A-Za-z]{1,3})([1-9][0-9]*)?"
EVERY_FIELD = "*"
DateFormat = str | dict[str, str] | None

_by_field = BeforeValidator(lambda value: value if isinstance(value, dict) else {EVERY_FIELD: value})
_Places = Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=2, max_length=2)]


def _one_or_several(value: object) -> object:
    headers = value if isinstance(value, list) else [value]
    if not headers or not all(isinstance(header, str) for header in headers):
        raise ValueError('give a column\'s name in quotes or, for an id, a list of them such as ["Member", "Role"]')
    if len(set(headers)) < len(headers):
        raise ValueError("a column is listed twice; remove one")
    return headers if len(headers) > 1 else headers[0]


def formats_by_field(date_format: DateFormat) -> dict[str, str]:
    """The setting as a table, in which `*` stands for every field that is not named."""
    return {EVERY_FIELD: date_format} if isinstance(date_format, str) else date_format or {}


def lacks_day(date_format: str | None) -> bool:
    """Whether a format gives dates only to the month."""
    return date_format not in (None, *COUNTED_DATES) and not re.search("%-?[dejF]", str(date_format))


class Source(Section):
    """A file of rows."""

    path: str = Field(min_length=1)
    """A file or a pattern such as `"2020-*.csv"`, relative to the settings file; or an SQLAlchemy URL, with `query`."""
    columns: Mapping[str, Annotated[str | list[str], BeforeValidator(_one_or_several)]] = {}
    """`field = "column"`, unless it is named as its field. An id can take several: `policy_id = ["Member", "Role"]`."""
    constants: dict[str, Code] = {}
    """`field = value`, for a field with one value in the whole file."""
    encoding: str | None = None
    """Such as `"cp1250"`. Without it: UTF-8, a byte-order mark's, or Windows-1252 with a warning."""
    delimiter: str | None = Field(None, pattern=r"^[\t -!#-~]$")
    """The character between fields. Comma, semicolon, tab, `|` and runs of spaces (`" "`) need no setting."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, needed only where the file's numbers could be read either way."""
    date_format: DateFormat = None
    """Such as `"%d/%m/%Y"`, `excel`, `excel_1904`, `sas`, `decimal_year`. By field: `{ birth_date = "%m/%Y" }`."""
    century_start: Annotated[dict[str, Annotated[int, Field(ge=1000, le=9900)]], _by_field] = {}
    """The earliest year that a two-digit year (`%y`) can mean. By field: `{ birth_date = 1910, "*" = 1950 }`."""
    none_markers: Annotated[dict[str, Annotated[list[Code], as_list]], _by_field] = {}
    """Dates, numbers or ids that mean a blank, such as `[9999-12-31]`. By field: `{ death_date = [0] }`."""
    sheet: Code | None = None
    """A workbook's sheet. The default is the only one that has the columns."""
    range: str | None = None
    """The sheet's cells, header included, such as `"B7:H900"` or, to the last row, `"B7:H"`."""
    member: str | None = None
    """The file to read in a zip archive that holds several."""
    skip_lines: int = Field(0, ge=0)
    """Lines at the top to pass over. Titles above a header need no setting."""
    fixed_width: dict[str, _Places] = {}
    """`column = [first, last]`: the places of its characters, counted from 1."""
    query: str | None = Field(None, min_length=1)
    """A `SELECT` to run on the database that `path` names."""
    password_variable: str | None = None
    """The environment variable that holds the database's password."""
    max_megabytes: int = Field(8192, ge=1)
    """The largest file read, once unpacked."""
    max_expansion: int = Field(200, ge=1)
    """How many times its size an archive may unpack to, beyond the first 64 MB."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        is_url = re.match(r"[\w+]{2,}://", self.path)
        if is_url and re.search(r"(?i)://[^/]*:.*@|password|pwd", self.path):
            raise ValueError("the URL would put a password in the results; use password_variable instead")
        if bool(is_url) != bool(self.query):
            raise ValueError("a database needs both a URL as its path, such as sqlite:///policies.db, and a query")
        if bool(self.century_start) != any("%y" in form for form in formats_by_field(self.date_format).values()):
            raise ValueError(
                'a two-digit year does not say its century; give both a date_format with %y, such as "%d/%m/%y", '
                "and century_start, the earliest year that it can mean"
            )
        if self.range is not None and not re.fullmatch(CELL_RANGE, self.range):
            raise ValueError('write range as "B7:H900", or as "B7:H" to read to the last row')
        for name, (first, last) in self.fixed_width.items():
            if last < first:
                raise ValueError(f"fixed_width.{name}: give the first and last places, not the width")
        for field in self.columns:
            if len(self.headers_of(field)) > 1 and field not in (*ID_FIELDS, "other_policy_id"):
                raise ValueError(f"columns.{field}: give one column; only {', '.join(ID_FIELDS)} can take several")
        return self

    def headers_of(self, field: str) -> list[str]:
        """The names of the columns that give a field: one, unless it is an id of several."""
        headers = self.columns.get(field, field)
        return [headers] if isinstance(headers, str) else headers

    @field_validator("date_format", mode="before")
    @classmethod
    def _year_and_month(cls, setting: object) -> object:
        for form in setting.values() if isinstance(setting, dict) else [setting] * (setting is not None):
            parts = form.replace("%-", "%").replace("%F", "%Y%m%d") if isinstance(form, str) else ""
            if form not in COUNTED_DATES and not (re.search("%[Yy]", parts) and re.search("%[mbBj]", parts)):
                raise ValueError(
                    'needs a year (%Y), a month (%m or %b) and any day (%d), as in "%d/%m/%Y" or "%m/%Y"; or is one '
                    f"of {', '.join(COUNTED_DATES)}"
                )
        return setting

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode(codecs.lookup(encoding or "utf-8").name)
        except LookupError:
            raise ValueError(f"'{encoding}' is not a text encoding; try 'cp1252' or 'utf-16'") from None
        return encoding

    @property
    def is_dated_by_name(self) -> bool:
        """Whether files with the same content can be of different dates."""
        return False

    def refuse_unknown_fields(self, known: tuple[str, ...], where: str, others: str) -> None:
        """Every key of `columns` and `constants` must be a field, and only one of them may give it."""
        for section in ("columns", "constants", "date_format", "century_start", "none_markers"):
            for field in formats_by_field(self.date_format) if section == "date_format" else getattr(self, section):
                if field not in known and (field != EVERY_FIELD or section in ("columns", "constants")):
                    raise ValueError(
                        f"{where}.{section}: '{field}' is not a field, nor listed in {others}. "
                        + suggestion(field, known)
                    )
        for field in self.columns.keys() & self.constants.keys():
            raise ValueError(f"{where}: '{field}' is in both columns and constants; keep one")


class Extract(Source):
    """A file of policies."""

    name: str | None = Field(None, min_length=1)
    """What the results call this extract, in their `source` column. The default is its path, as written."""
    system: str | None = Field(None, min_length=1)
    """Extracts that name the same system share policy and client ids, as yearly snapshots do."""
    as_at: Date | None = None
    """The last day that the extract knows about. In-force rows are not observed beyond it. Or `"{month_end}"`."""
    as_at_in_name: str | None = None
    """How each file's name gives its `as_at`: `"%Y%m%d"`, or `"%Y-%m"` or `"%Y"` for that month's or year's end."""
    year_end: str = Field("12-31", pattern=r"^\d\d-\d\d$")
    """The month and day that a year in a file's name stands for."""
    kind: Literal["in_force", "exits", "period"] | None = None
    """A list of those in force, a list of exits, or both since the extract before. Unset, rows are whole stretches."""
    restates: bool | None = None
    """`true` for a corrected history, whose amounts, factors, birth dates and sexes replace earlier extracts'."""
    leavers: Literal["death"] | None = None
    """For lists with no exits file: all who leave have died. Each death is put midway between two lists."""
    revalue: Revalue | None = None
    """Brings amounts to one date, as in `{ rate = 0.03, increase_day = "04-01", to = 2023-12-31 }`."""
    usable_from: Date | None = None
    """The first day on which this extract's data can be trusted, if that is after the study's start."""
    usable_to: Date | None = None
    """The last such day."""
    exit_day: Literal["excluded", "included"] = "excluded"
    """`"included"` where an exit date is the last day covered."""
    age_unit: Literal["years", "quarters", "months", "weeks"] = "years"
    """The unit of ages and durations: also `"quarters"`, `"months"` or `"weeks"`, of 7 days in 365.25."""
    rating_unit: Literal["multiple", "percent", "extra_percent", "table"] | None = None
    """Whether a [rating](us_practice.md) of 1.5 times q is written as 1.5 (the default), 150, 50 or 2."""
    ratings: dict[str, Annotated[float, Field(gt=0, le=100)]] = {}
    """For ratings that are codes, `code = multiple`, as in `{ A = 1.25, B = 1.5 }`."""
    flat_extra_unit: Literal["fraction", "percent", "per_thousand"] | None = None
    """Whether a flat extra of $5 a thousand is written as 0.005 (the default), 0.5 or 5."""
    statuses: dict[str, list[Code]] = {}
    """`status = ["code", ...]`. The codes `death` and `in_force` need no line; no other is guessed."""
    sexes: dict[Literal["F", "M"], list[Code]] = {}
    """`M = ["code", ...]` and `F = [...]`. The codes m, male, f and female need no line."""

    @model_validator(mode="after")
    def _codes_have_one_meaning(self) -> Self:
        if self.usable_from and self.usable_to and self.usable_to < self.usable_from:
            raise ValueError("usable_to is before usable_from; swap or correct them")
        if self.ratings and self.rating_unit:
            raise ValueError("ratings gives each code's multiple, so there is no rating_unit; keep one")
        refuse_repeats(map(fold_code, self.ratings), "ratings: the code")
        refuse_repeats({DEATH, IN_FORCE, *self.statuses}, "the status (death and in_force are lower case)")
        for section, meanings in (("statuses", self.statuses), ("sexes", self.sexes)):
            seen: dict[str, str] = {}
            for meaning, codes in meanings.items():
                for code in codes:
                    if seen.setdefault(fold_code(code), meaning) != meaning:
                        raise ValueError(
                            f"{section}: the code '{code}' is under both {seen[fold_code(code)]} and "
                            f"{meaning} (case and padding are ignored); keep one"
                        )
        return self

    @model_validator(mode="after")
    def _dated_once(self) -> Self:
        if self.as_at and self.as_at_in_name:
            raise ValueError("as_at and as_at_in_name each give the date; keep one")
        codes = sorted(code.replace("b", "m") for code in re.findall("%.?", self.as_at_in_name or "%Y"))
        if codes not in (["%Y"], ["%Y", "%m"], ["%Y", "%d", "%m"]):
            raise ValueError('write as_at_in_name with %Y, and perhaps %m or %b, and %d, as in "%Y%m%d"')
        try:
            date.fromisoformat(f"2000-{self.year_end}")
        except ValueError:
            raise ValueError(f"year_end '{self.year_end}' is not a month and day, such as \"03-31\"") from None
        if self.leavers and self.kind != "in_force":
            raise ValueError('leavers is for lists; set kind = "in_force", or remove it')
        return self

    @property
    def is_dated_by_name(self) -> bool:
        return self.as_at_in_name is not None

    def has_as_at_column(self, factors: Sequence[str]) -> bool:
        """Whether each row gives its `as_at`."""
        is_mapped = AS_AT in self.columns and AS_AT not in factors
        return is_mapped or bool(self.kind and not self.as_at and not self.as_at_in_name)

    @property
    def status_codes(self) -> dict[str, str]:
        """The status that each folded code stands for."""
        named = {fold_code(status): status for status in (DEATH, IN_FORCE, *self.statuses)}
        declared = {fold_code(code): status for status, codes in self.statuses.items() for code in codes}
        return named | {"in force": IN_FORCE} | declared

    @property
    def sex_codes(self) -> dict[str, str]:
        """The sex that each folded code stands for."""
        declared = {fold_code(code): str(sex) for sex, codes in self.sexes.items() for code in codes}
        return USUAL_SEX_CODES | declared
