"""Warnings about rows that pass every rule, yet may not mean what they seem to."""

from collections.abc import Sequence
from datetime import date

import polars as pl
from polars import col

from pipeline.extracts.policies import factor_columns
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.partitions.sighting import Sighting
from pipeline.settings.sources import DEATH, IN_FORCE, Extract
from pipeline.settings.study import Settings
from pipeline.timeline import day_number
from pipeline.wording import count, outcome_words

_REPORTING_DAYS = 181


def find_doubts(rows: pl.DataFrame, settings: Settings) -> dict[str, Sighting]:
    """The `accepted` rows that each warning is about, by its words."""
    doubts = _doubts(settings)
    marks = rows.lazy().select((doubtful & col("accepted")).alias(words) for doubtful, words in doubts).collect()
    places = rows.select("extract", "source", "row", "died")
    return {mark.name: Sighting.of(places[mark.arg_true()], ("extract",)) for mark in marks}


def word_doubts(found: Sequence[dict[str, Sighting]], settings: Settings, *, has_ages: bool) -> list[str]:
    """The warnings, from every part's doubts."""
    warnings, ended = [], outcome_words(settings.study.decrement).ended
    for words in found[0]:
        if (seen := Sighting.total(own[words] for own in found)).count:
            warnings.append(f"{count(seen.count, 'row')} ({seen.deaths:,} {ended}; first {seen.place}) {words}")
    end = settings.study.end
    for extract, name in zip(settings.extracts, settings.sources, strict=True):
        last = min(end, extract.usable_to or end) if end else None
        if (
            extract.as_at
            and last
            and (extract.as_at - last).days < _REPORTING_DAYS
            and not _is_superseded(extract, settings)
        ):
            warnings.append(
                f"{name} was extracted on {extract.as_at}, less than six months after its observation ends, so "
                "late-reported deaths will be missing. End the study earlier, or use a later extract."
            )
    if settings.study.start and has_ages:
        warnings.append("The study's start and end do not apply to extracts with ages; all their time is used.")
    return warnings


def _doubts(settings: Settings) -> list[tuple[pl.Expr, str]]:
    ended = pl.coalesce("death", pl.when(col("status") != IN_FORCE).then("exit"))
    return [
        (
            (ended > col("as_at")) & (ended <= col("last_day")),
            "ended after the extract's as_at date. They are used as given, but survivors are observed only "
            "to as_at, which overstates rates. Correct as_at, or end the study on it.",
        ),
        (
            col("dated") & (col("death") > day_number(date.today())),
            "with a death date in the future. Such a date may stand for 'unknown', and hide a death in the "
            "study. Supply the true dates.",
        ),
        (
            (col("status") == DEATH) & (col("exit") < col("death")),
            "with the status death but an earlier exit date. Each policy is exposed until its death, and the death "
            "counts. If cover had really ended, give those rows another status.",
        ),
        (
            col("dated") & (pl.min_horizontal("last_day", "as_at", "exit", "death") > day_number(date.today())),
            "observed into the future, where no death can be known. Correct the study's end, or set as_at.",
        ),
        (
            col("has_policy_id") & col("policy_id").is_null(),
            "with a blank policy id, each taken as a policy of its own.",
        ),
        *(
            (col(name) == MISSING_LEVEL, f"with a blank {factor}, kept under the level {MISSING_LEVEL}.")
            for factor, name in zip(settings.study.factors, factor_columns(settings.study), strict=True)
        ),
    ]


def _is_superseded(extract: Extract, settings: Settings) -> bool:
    """Whether a later snapshot of its system will hold the deaths that this one has not yet heard of."""
    later = (other for other in settings.extracts if (other.as_at or date.max) > (extract.as_at or date.max))
    return extract.system is not None and any(other.system == extract.system for other in later)
