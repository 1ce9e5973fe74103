"""Warnings about rows that pass every rule, yet may not mean what they seem to."""

from collections.abc import Iterator, Sequence
from datetime import date
from functools import partial

import polars as pl
from polars import col

from pipeline.core.statuses import DEATH, IN_FORCE
from pipeline.core.timeline import FOREVER, day_number
from pipeline.core.wording import count, outcome_words
from pipeline.extracts.policies import factor_columns
from pipeline.extracts.text import MISSING_LEVEL
from pipeline.partitions.flagged_rows import FlaggedRows
from pipeline.settings.study import Settings
from pipeline.tables.policy_input import WHOLE_ISSUE_AGE
from pipeline.tables.rules import Rule

_USUAL_RATINGS = (-15, 30)
_warning = partial(Rule, "warning")


def flag_rows(rows: pl.DataFrame, settings: Settings) -> dict[str, FlaggedRows]:
    """The `accepted` rows that each warning is about, by its words."""
    flagged = {}
    for rule in _warning_rules(settings):
        flagged[rule.advice] = FlaggedRows()
        if rule.finds_any(rows.lazy()):
            found = rows.select(col("extract", "source", "row", "died").filter(rule.broken & col("accepted")))
            flagged[rule.advice] = FlaggedRows.of(found, ("extract",))
    return flagged


def row_warnings(found: Sequence[dict[str, FlaggedRows]], settings: Settings, *, has_ages: bool) -> list[str]:
    """The warnings, from every partition's flagged rows."""
    warnings, ended = [], outcome_words(settings.study.decrement).ended
    for words in found[0]:
        if (seen := FlaggedRows.total(flagged[words] for flagged in found)).count:
            warnings.append(f"{count(seen.count, 'row')} ({seen.deaths:,} {ended}; first {seen.place}) {words}")
    if settings.study.start and has_ages:
        warnings.append("The study's start and end do not apply to extracts with ages; all their time is used.")
    return warnings


def _warning_rules(settings: Settings) -> Iterator[Rule]:
    """Each rule's advice ends a sentence that starts with the number of rows."""
    ended, today = pl.coalesce("death", pl.when(col("status") != IN_FORCE).then("exit")), day_number(date.today())
    rating = col("issue_age") - (pl.coalesce("issue", "entry") - col("birth")) / 365.25
    yield _warning(
        col("issue_age_given") & ~WHOLE_ISSUE_AGE,
        "with an issue_age that is not a whole age, and so is not used as a rated age. Correct it, or take "
        "issue_age out of `columns`.",
    )
    yield _warning(
        WHOLE_ISSUE_AGE & ~rating.is_between(*_USUAL_RATINGS),
        f"with a rated age more than {-_USUAL_RATINGS[0]} years below the true age at issue, or "
        f"{_USUAL_RATINGS[1]} above it. It is used as given. If it stands for no rating, list it in none_markers "
        "for issue_age; if the policy was issued before its entry, map issue_date.",
        col("issue_age_given"),
    )
    yield _warning(
        (ended > col("as_at")) & (ended <= col("last_day")),
        "ended after the extract's as_at date. They are used as given, but survivors are observed only "
        "to as_at, which overstates rates. Correct as_at, or end the study on it.",
        col("as_at").is_not_null() & ~col("is_exits"),
    )
    yield _warning(
        col("dated") & (col("death") > today),
        "with a death date in the future. Such a date may stand for 'unknown', and hide a death in the "
        "study. Supply the true dates.",
    )
    yield _warning(
        (col("status") == DEATH) & (col("exit") < col("death")),
        "with the status death but an earlier exit date. Each policy is exposed until its death, and the death "
        "counts. If cover had really ended, give those rows another status.",
    )
    yield _warning(
        pl.min_horizontal("as_at", "exit", "death").fill_null(FOREVER) > today,
        "observed into the future, where no death can be known. Correct the study's end, or set as_at.",
        col("dated") & (col("last_day") > today),
    )
    yield _warning(
        col("corrected"),
        "with another birth date or sex than the earliest extract that holds the policy, whose values are used. "
        "Such errors are mostly found at a claim, so correcting only those would bias the rates. If a later "
        "extract has corrected the living too, set restates = true on it.",
    )
    yield _warning(
        col("policy_id").is_null(), "with a blank policy id, each taken as a policy of its own.", col("has_policy_id")
    )
    for factor, name in zip(settings.study.factors, factor_columns(settings.study), strict=True):
        # A look-up has its own warning, of rows with no match.
        if not any(factor in lookup.columns for lookup in settings.lookups):
            words = f"with a blank {factor}, kept under the level {MISSING_LEVEL}."
            yield _warning(col(name) == MISSING_LEVEL, words, ~col("is_exits"))
