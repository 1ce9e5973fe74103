"""Where the exposure's years of age lie on the exact ages of a fit, in a study that is given issue ages."""

import numpy as np
import polars as pl
from polars import col

from pipeline.exposure.bases import issue_age, issue_age_offset, opening_age, unrated_issue_age
from pipeline.exposure.schemas import SPELLS
from pipeline.extracts.records import ExtractContents
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.store.work import Work

# Years. A mean error of this size moves a hazard by about 1%.
_MOST_SPREAD = 0.1


def with_opening_age(fits: pl.DataFrame, work: Work) -> pl.DataFrame:
    """Add the exact age at which most lives start the year of age x, less x; null if many start it elsewhere."""
    if work.settings.experience:
        return fits.with_columns(opening_age=pl.lit(opening_age(work.settings.study)))
    is_mapped = any("issue_age" in (*extract.columns, *extract.constants) for extract in work.settings.extracts)
    if not is_mapped and not work.get(ExtractContents).has_issue_ages:
        return fits
    sums = (
        pl.concat(map_partitions(_years_by_opening, partitions_of(work, "lives")))
        .group_by("opening")
        .sum()
        .sort("opening")
    )
    openings, years = sums["opening"].to_numpy(), sums["years"].to_numpy()
    usual = openings[np.argmax(years)]
    is_close = np.average(np.abs(openings - usual), weights=years) <= _MOST_SPREAD
    return fits.with_columns(opening_age=pl.lit(usual if is_close else None, pl.Float64))


def _years_by_opening(partition: Partition) -> pl.DataFrame:
    study = partition.settings.study
    spells = partition.read(SPELLS, ["dated", "birth", "origin", "entry_age", "exit_age", "rated_age", "by_issue_age"])
    if study.age_basis == "insuring":
        opening = unrated_issue_age(study) - issue_age(study) + opening_age(study)
    else:
        opening = col("by_issue_age") * issue_age_offset(partition.settings) + opening_age(study)
    return spells.select(opening=opening, years=col("exit_age") - col("entry_age")).group_by("opening").sum()
