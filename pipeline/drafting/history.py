"""The draft's lines on what an extract is in its book's history: `system`, `kind` and `as_at`."""

from pipeline.drafting.as_at import EVENTS
from pipeline.drafting.patterns import DraftExtract
from pipeline.drafting.period import Period
from pipeline.drafting.quoting import quoted
from pipeline.drafting.systems import Member, System

_KINDS = {
    "in_force": 'kind = "in_force"  # confirm that everyone listed is in force: no row has an exit date',
    "exits": 'kind = "exits"  # confirm it: the rows are exits of policies in the lists',
    "period": 'kind = "period"  # confirm it: a file holds those in force, and the exits since the file before',
    None: '# No kind is set, so rows are whole histories. If a file has only recent exits, set kind = "period".',
}


def history_lines(extract: DraftExtract, system: System, name: str) -> list[str]:
    """For an extract of a book that is seen in several files, or at several dates."""
    first = extract.members[0]
    lines = [f"system = {quoted(name)}  # confirm that these are files of one book, which share policy ids"]
    lines += [_KINDS[first.kind], *_as_at_lines(extract)]
    if first.usable_from:
        lines.append(f"usable_from = {first.usable_from}  # confirm it: the file seems to lack earlier exits")
    if first.kind == "in_force" and not system.of_kind("exits"):
        lines.append(
            "# No file of exits was found. Give init one with the lists, or confirm that all who leave have died:"
        )
        lines.append('# leavers = "death"' if system.has_leavers else 'leavers = "death"  # nobody leaves these lists')
    return lines


def _as_at_lines(extract: DraftExtract) -> list[str]:
    first = extract.members[0]
    day, name = first.as_at.last, first.file.name
    if first.as_at.source == "column":
        return []
    if day is None or first.as_at.source == "values":
        return _unstated_lines(first)
    is_year = name is None or name.is_year
    if name is None or len(extract.members) == 1:
        source = "a column" if name is None else "the name"
        advice = f"confirm the day: {source} gives only the year" if is_year else "confirm it: taken from the name"
        return [f"as_at = {day}  # {advice}"]
    lines = [f"as_at_in_name = {quoted(name.form)}  # confirm that each name gives the day that the file is made up to"]
    if is_year:
        lines.append(f'year_end = "{day:%m-%d}"  # confirm the month and day: the names give only the year')
    return lines


def _unstated_lines(member: Member) -> list[str]:
    if day := member.as_at.last:
        return [
            "# Nothing says when this file was made up. Confirm as_at, the last day for which it holds every exit.",
            f"as_at = {day}  # guessed from the dates in the files",
        ]
    latest = member.file.past_dates(*EVENTS).tail(1)
    return [
        "# Nothing says when this file was made up. Confirm the day, and give it here:",
        *([f"# as_at = {day}  # no earlier than this, its latest date" for day in latest] or ["# as_at = 2019-12-31"]),
    ]


def limit_lines(system: System, period: Period | None, study: Period | None) -> list[str]:
    """What keeps a book to its period, where another book lengthens the study. Lists keep to theirs unaided."""
    if period is None or study is None or system.of_kind("in_force"):
        return []
    lines = []
    if period.start > study.start:
        lines.append(f"usable_from = {period.start}  # confirm it: earlier exits seem to be missing")
        lines += ["restates = false"] * system.is_history
    if period.end < study.end and not system.is_history:
        lines.append(f"usable_to = {period.end}  # confirm it: the file seems to end here")
    return lines
