"""Warnings from the dates of the extracts, and from what their histories show."""

from collections.abc import Iterator

from pipeline.core.statuses import DEATH
from pipeline.core.timeline import FOREVER, as_date, day_number, shared_days
from pipeline.core.wording import count, listing
from pipeline.histories.calendar import Calendar
from pipeline.histories.findings import Findings

_REPORTING_DAYS = 181


def calendar_warnings(calendar: Calendar) -> list[str]:
    """The warnings that follow from the extracts' dates alone."""
    return [*dict.fromkeys(_recent_extracts(calendar)), *_unreported_days(calendar), *_days_of_other_exits(calendar)]


def _recent_extracts(calendar: Calendar) -> Iterator[str]:
    """A later extract of the system would hold the deaths that an earlier one has not yet heard of."""
    end = calendar.settings.study.end
    for files in calendar.systems.values() if end and not calendar.settings.study.late_reporting else ():
        reporting = [file for file in files if file.settings.kind != "in_force"]
        for file in (file for file in reporting if file.as_at == reporting[-1].as_at < FOREVER):
            last = min(day for day in (end, file.settings.usable_to) if day)
            if file.as_at - day_number(last) < _REPORTING_DAYS:
                yield (
                    f"{calendar.settings.sources[file.extract]} was extracted on {as_date(file.as_at)}, less than six "
                    "months after its observation ends, so late-reported deaths will be missing. End the study "
                    "earlier, or use a later extract."
                    + " With the dates of report, set late_reporting = true."
                    * (calendar.settings.study.decrement == DEATH)
                )


def _unreported_days(calendar: Calendar) -> Iterator[str]:
    """Those who left on days that no exits file covers are found out only by a later list."""
    end = calendar.settings.study.end
    for system, files in calendar.systems.items():
        lists = [file for file in files if file.settings.kind == "in_force"]
        if not lists or end is None:
            continue
        since = lists[-1].as_at + 1
        reported = shared_days([(since, day_number(end) + 1)], calendar.reported_days(system))
        if reported and (missed := reported[-1][1] - since - sum(stop - start for start, stop in reported)):
            yield (
                f"{calendar.settings.sources[lists[-1].extract]}: no exits file covers {count(missed, 'day')} after "
                f"the last list, of {as_date(since - 1)}. Those who left then stay exposed, so later rates are too "
                "low. Supply those exits or a later list, or correct the exits file's usable_from."
            )


def _days_of_other_exits(calendar: Calendar) -> Iterator[str]:
    """Where deaths and other exits have separate files, lists are observed on the days of either."""
    study = calendar.settings.study
    for system, files in calendar.systems.items():
        exits = {file.extract for file in files if file.settings.kind == "exits"}
        reporting = {file.extract for file in files if file.extract in exits and file.has_decrement}
        lists = [file.as_at for file in files if file.settings.kind == "in_force"]
        if not (lists and reporting and study.start and study.end):
            continue
        period = [(max(day_number(study.start), lists[0] + 1), day_number(study.end) + 1)]
        observed, reported = (shared_days(period, calendar.reported_days(system, some)) for some in (exits, reporting))
        if missed := sum(stop - start for start, stop in observed) - sum(stop - start for start, stop in reported):
            yield (
                f"{listing(calendar.settings.sources[extract] for extract in sorted(exits - reporting))}: the lists "
                f"are observed on {count(missed, 'day')} that only this covers, and it holds no {study.decrement}. If "
                "another file has those, rates are too low: set usable_from and usable_to here to that file's days."
            )


def history_warnings(found: Findings, calendar: Calendar) -> list[str]:
    """Restated deaths, and exits that the lists cannot place."""
    warnings = []
    if restated := found.withdrawn_deaths + found.redated_deaths:
        warnings.append(
            f"Later extracts restated {count(restated, 'death')}: {found.withdrawn_deaths:,} withdrawn, and "
            f"{found.redated_deaths:,} given another date. The later extract is followed. Check them in the "
            "restatements table, as a withdrawn death lowers the rates."
        )
    if found.restated_exits and (decrement := calendar.settings.study.decrement) != DEATH:
        warnings.append(
            f"Later extracts restated the date or status of {count(found.restated_exits, 'exit')} other than death, "
            f"or reported it late, which can change the count of {decrement}. See the restatements table."
        )
    if found.unlisted_exits:
        effect = (
            "If they joined and left between two lists, they have no exposure either, and bias nothing."
            if any(file.settings.kind == "in_force" for file in calendar.files)
            else 'If the other files hold only survivors, rates are too low: give those kind = "in_force".'
        )
        warnings.append(
            f"Not counted: the exits of {count(found.unlisted_exits, 'policy', 'policies')} "
            f"({count(found.unlisted_deaths, 'death')}) that no earlier list holds. Check that the files write "
            f"policy ids alike. {effect}"
        )
    if found.late_deaths:
        warnings.append(
            f"Not counted: {count(found.late_deaths, 'death')} after a list had dropped the member. If those members "
            "were still in force, add them to the lists. If they were dropped for having died, correct the dates of "
            "death, or rates are too low."
        )
    return warnings


def unexplained_warnings(found: Findings, calendar: Calendar, deaths: int | None = None) -> list[str]:
    """Members who vanish from the files. `deaths` are those studied, once they are known."""
    if not found.unexplained:
        return []
    policies = count(found.unexplained, "policy", "policies")
    if any(file.settings.leavers for file in calendar.files):
        return [
            f"{policies} left the lists and are taken to have died midway between two of them, as `leavers` says. "
            "Rates by age and year are only as fine as the lists are frequent."
        ]
    effect = "If any died, rates are too low."
    if deaths is not None:
        rise = f", {found.unexplained / deaths:.1%} more" if deaths else ""
        effect = f"If all had died, there would be {deaths + found.unexplained:,} deaths and not {deaths:,}{rise}."
    return [
        f"{policies} vanished: in force in one file, with neither cover nor an exit in the next. They are "
        f'unexplained, and are no longer observed. {effect} Supply their exits, in an extract of kind = "exits".'
    ]
