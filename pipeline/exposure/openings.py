"""The mean exact ages at which a study's years of age and its policy years start."""

import numpy as np
import polars as pl
from polars import col

from pipeline.exposure.bases import OPENING_AGES, issue_age_offset, opening_age
from pipeline.exposure.schemas import CUBE
from pipeline.extracts.records import ExtractContents
from pipeline.store.work import Work

POLICY_AGE = col("issue_age") + col("duration") - 1
"""The age at issue plus the completed policy years."""


def opening_of_ages(work: Work) -> float:
    """That at which the year of age x starts, less x."""
    return opening_age(work.settings.study, issue_age_offset(work.settings) * work.get(ExtractContents).has_issue_ages)


def opening_of_policy_years(work: Work) -> float:
    """That at which a policy year starts, less its `POLICY_AGE`. Files of cells show it by their two ages."""
    if not work.settings.experience:
        is_notional = work.get(ExtractContents).has_issue_ages and not issue_age_offset(work.settings)
        return 0.0 if is_notional else OPENING_AGES[work.settings.study.resolved_issue_age_basis]
    cube = work.read(CUBE)
    cells = cube.drop_nulls("issue_age") if {"issue_age", "duration"} <= set(cube.columns) else pl.DataFrame()
    if cells.is_empty() or "age_width" in cube.columns or not cells["central_exposure"].sum():
        return opening_of_ages(work)
    older = np.average(cells.select(col("age") - POLICY_AGE).to_series(), weights=cells["central_exposure"])
    return opening_of_ages(work) + round(2 * float(older)) / 2
