"""What the reconciliation and the cube show that the user must be told."""

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH
from pipeline.core.timeline import OLDEST_AGE
from pipeline.core.wording import count
from pipeline.exposure.policy_years import ages_rise_on_anniversaries
from pipeline.histories.calendar import Calendar
from pipeline.settings.study import Study
from pipeline.store.work import Work


def nothing_observed(reconciliation: pl.DataFrame, calendar: Calendar) -> str:
    """The error for a study with no exposure."""
    has_lists = any(file.settings.kind == "in_force" for file in calendar.files)
    lists = " A list is observed only after its as_at, and on the days that an exits file covers." if has_lists else ""
    step = reconciliation.filter(records=0).row(0, named=True)
    return (
        f"No life is observed. The last {step['records_removed']:,} went at the step {step['step']} "
        f"({step['description']}). Check start, end, min_age and max_age under [study], and the exits.{lists}"
    )


def exposure_warnings(reconciliation: pl.DataFrame, cube: pl.DataFrame, study: Study) -> list[str]:
    """Deaths that are not counted, and ages that cannot be."""
    warnings = []
    last = reconciliation.row(-1, named=True)
    if not last["deaths"]:
        warnings.append(f"No {study.decrement} falls within the study. Check the status codes and the dates.")
    uncovered = reconciliation.filter(step="deaths_under_cover")["deaths_removed"].item()
    if uncovered and ("noted" in reconciliation.columns or study.decrement != DEATH):
        warnings.append(
            f"Not counted: {count(uncovered, study.decrement)} on a day that is not observed: after an exit or a "
            "death, after the policy left the files, or before a file showed it in force. Check those dates."
        )
    elif uncovered:
        warnings.append(
            f"Not counted: {count(uncovered, 'death')} dated after the life's last exit date. If "
            "those policies ended by death, give them the status death, or leave exit_date out."
        )
    if cube.filter(col("age") >= OLDEST_AGE).height:
        warnings.append(
            f"Some lives are observed beyond age {OLDEST_AGE}. Check for wrong birth dates and unreported "
            "deaths, or set max_age."
        )
    return warnings


def policy_year_warnings(work: Work) -> list[str]:
    """For a study that is cut by policy year."""
    study = work.settings.study
    if study.decrement == DEATH or ages_rise_on_anniversaries(work):
        return []
    return [
        f"In `exposure`, initial exposure runs from each {study.decrement} to the end of the year of age, not of the "
        "policy year. Crude and graduated rates are by those years of age, parts of them included. "
        'For rates by policy year, set age_basis = "insuring".'
    ]
