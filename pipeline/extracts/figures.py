"""Headings that name deaths, exposure or expected deaths, and so suggest that rows are cells and not policies."""

import re
import unicodedata
from dataclasses import dataclass

from pipeline.extracts.fields import Fields

_DEATHS = {"deaths", "death", "dths", "dth", "died", "dead", "claims", "claim", "deces", "sterbefalle", "actual"}
_EXPOSURE = {"exposure", "exposures", "exposed", "expo", "expos", "etr", "exposition", "population", "pop"}
_YEARS_LIVED = r"(person|life|policy|p)(years|yrs)|py|yearslived|yearsatrisk|(number|lives|n)?atrisk|exp"
_AMOUNT = {"amount", "amounts", "amt", "assured", "insured", "face", "pension", "sa"}
_SQUARED = {"squared", "sq"}
_COUNT = {"count", "counts", "cnt", "number", "num", "no", "n", "total", "deaths", "dths", "claims"}
_FILLERS = {"of", "by", "to", "at", "in", "risk", "sum", "policies", "policy", "lives", "life", "person", "years"}
_FILLERS |= {"observed", "obs", "central", "initial", "mid", "year", "yrs"}
_NO_FIGURE = {"rate", "rates", "ratio", "per", "pct", "percent", "date", "dt", "age", "cause", "time", "duration"}
_NO_FIGURE |= {"benefit", "id", "code", "type", "status", "month", "start", "end", "ae", "prob", "probability"}
_ANY_FIGURE = _DEATHS | _EXPOSURE | _AMOUNT | _SQUARED | _COUNT | _FILLERS | {"exp", "expected", "tabular"}
_IN_ONE_WORD = re.compile(
    "(expected|actual|central|initial|numberof|total)?(deaths?|exposures?|claims?)(count|amounts?)?"
)


@dataclass(frozen=True)
class Figure:
    """What a heading says that its column holds."""

    kind: str
    """`deaths`, `exposure` or `expected`."""
    weight: str = ""
    """Blank, `_amount` or `_amount_squared`."""
    rest: str = ""
    """Its other words, which for expected deaths name the basis."""
    is_count: bool = False
    """Whether it speaks of several deaths, as `Deaths` and `Death count` do and `Died` does not."""


def figure_of(header: str) -> Figure | None:
    """None unless the heading names a figure."""
    plain = unicodedata.normalize("NFKD", header).encode("ascii", "ignore").decode()
    written: list[str] = []
    for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", plain):
        joined = _IN_ONE_WORD.fullmatch(word.lower())
        written += filter(None, joined.groups()) if joined else [word]
    words = {word.lower() for word in written}
    weight = "_amount" * bool(words & _AMOUNT or re.search("[£$€]", header))
    weight += "_squared" * bool(weight and words & _SQUARED)
    rest = "".join(word for word in written if word.lower() not in _ANY_FIGURE)
    is_of_deaths = bool(words & _DEATHS)
    if words & _NO_FIGURE or "%" in header or {"actual", "expected"} <= words or (is_of_deaths and "year" in words):
        return None
    if words & {"expected", "tabular"} or ("exp" in words and is_of_deaths):
        return Figure("expected", weight, rest)
    stem = "".join(word.lower() for word in written if word.lower() not in _AMOUNT | _SQUARED | {"central", "initial"})
    if re.fullmatch(_YEARS_LIVED, stem):
        return Figure("exposure", weight)
    if words & _EXPOSURE:
        return Figure("exposure", weight, rest)
    return Figure("deaths", weight, rest, bool(words & _COUNT)) if is_of_deaths else None


def cells_advice(fields: Fields) -> str:
    """For a file that is given as an extract: a sentence if its headings are those of cells, or else nothing."""
    if any(field in fields for field in ("policy_id", "birth_date", "entry_date")):
        return ""
    headers = fields.table.headers
    figures = [figure for figure in map(figure_of, headers) if figure and not figure.weight]
    has_exposure = any(figure.kind == "exposure" for figure in figures)
    has_sexes = {"male", "female"} <= {header.strip().casefold().removesuffix("s") for header in headers}
    if has_exposure or has_sexes or any(figure.is_count for figure in figures):
        return (
            f"{fields.table.name}: its headings are like those of grouped deaths and exposure, but under [[extracts]] "
            "a row is one policy. If it is a cell of many, list the file under [[experience]], which `init` drafts."
        )
    return ""
