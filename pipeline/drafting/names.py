"""The date in a file's name."""

import calendar
import re
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

_PARTS = {
    "%Y": r"(?:19|20)\d\d",
    "%m": r"(?:0[1-9]|1[0-2])",
    "%d": r"(?:0[1-9]|[12]\d|3[01])",
    "%b": r"(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)",
}
_MARKS = ("", "-", "_", ".", " ")
# From the most exact to the least.
_ORDERS = (
    [("%Y", "%m", "%d")],
    [("%d", "%m", "%Y"), ("%m", "%d", "%Y"), ("%d", "%b", "%Y"), ("%b", "%d", "%Y")],
    [("%Y", "%m"), ("%m", "%Y"), ("%b", "%Y"), ("%Y", "%b")],
    [("%Y",)],
)


@dataclass(frozen=True)
class DatedName:
    """A path, cut around its date."""

    before: str
    written: str
    after: str
    form: str
    """As `as_at_in_name` takes it."""
    day: date
    """For a month or a year, its last day."""

    @property
    def is_year(self) -> bool:
        return self.form == "%Y"

    @property
    def is_in_folder(self) -> bool:
        return "/" in self.after


def dated_name(path: Path) -> DatedName | None:
    """The one date in a file's name, or else in its folder's. A name that can be read in two ways has none."""
    text = path.as_posix()
    name_at = len(text) - len(path.name)
    folder_at = max(0, name_at - 1 - len(path.parent.name))
    for start, stop in ((name_at, len(text)), (folder_at, name_at)):
        for orders in _ORDERS:
            forms = {mark.join(order) for order in orders for mark in _MARKS}
            if found := [name for form in sorted(forms) for name in _readings(text, form, start, stop)]:
                return found[0] if len({name.day for name in found}) == 1 else None
    return None


def _readings(text: str, form: str, start: int, stop: int) -> list[DatedName]:
    pattern = re.sub(r"%\w", lambda code: _PARTS[code[0]], re.escape(form))
    # In `2020_marketing` no month is named.
    pattern += "(?![A-Za-z])" * form.endswith("%b")
    found = []
    for match in re.compile(rf"(?<!\d){pattern}(?!\d)").finditer(text, start, stop):
        try:
            day = datetime.strptime(re.sub("([A-Za-z]{3})[A-Za-z]+", r"\1", match[0]), form).date()
        except ValueError:
            continue
        if "%d" not in form:
            day = month_end(day.year, 12 if form == "%Y" else day.month)
        found.append(DatedName(text[: match.start()], match[0], text[match.end() :], form, day))
    return found


def month_end(year: int, month: int) -> date:
    return date(year, month, calendar.monthrange(year, month)[1])


def study_name(paths: list[Path]) -> str:
    """The commonest name of the files, without its endings, or anything that cannot name a folder."""
    stems = [path.name for path in paths]
    if len(paths) > 1:
        stems = [Path(name.before + name.after).name if (name := dated_name(path)) else path.name for path in paths]
    stem = max(stems, key=stems.count).partition(".")[0]
    return re.sub(r"[^\w-]+", "_", stem)[:100].strip("_-") or "study"
