"""The step that estimates a survival curve for each group."""

import polars as pl

from pipeline.core.statuses import DEATH
from pipeline.core.wording import describe_group
from pipeline.estimates.groups import count_ages, labelled
from pipeline.estimates.kaplan_meier import RiskSet, kaplan_meier, thin_risk_set
from pipeline.exposure.bases import issue_age_offset, with_exact_ages
from pipeline.exposure.schemas import SPELLS
from pipeline.partitions.partition import Partition
from pipeline.store.work import Work
from pipeline.tables.experience import KaplanMeier

_MOST_WARNINGS = 6


def estimate_survival(work: Work) -> None:
    """Write `kaplan_meier`."""
    by, from_age = work.settings.kaplan_meier.by, work.settings.kaplan_meier.from_age
    curves, warnings = [], []
    for labels, counts in count_ages(work, by, _ages):
        risk_set = RiskSet(**counts).after(from_age)
        curves.append(labelled(kaplan_meier(risk_set), labels))
        if fault := thin_risk_set(risk_set, from_age):
            warnings.append(f"Kaplan-Meier{describe_group(labels)}: {fault}")
    if len(warnings) > _MOST_WARNINGS:
        rest = f"Kaplan-Meier: {len(warnings) - _MOST_WARNINGS + 1:,} more curves have thin or empty risk sets."
        warnings[_MOST_WARNINGS - 1 :] = [rest]
    work.write_result(KaplanMeier, pl.concat(curves), by)
    work.warn("estimates", warnings)


def _ages(partition: Partition) -> pl.DataFrame:
    study = partition.settings.study
    weights = ["life_policies"] * (study.decrement == DEATH and not study.by_life)
    spells = partition.read(SPELLS, ["cell", "entry_age", "exit_age", "died", "by_issue_age", *weights])
    return with_exact_ages(spells, issue_age_offset(partition.settings)).select(
        "cell", *weights, entries="entry_age", exits="exit_age", deaths=pl.when("died").then("exit_age")
    )
