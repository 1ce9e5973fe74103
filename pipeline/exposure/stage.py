"""The step that builds spells, the exposure cube and the reconciliation."""

from collections import Counter
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError
from pipeline.core.statuses import DEATH
from pipeline.exposure.bases import issue_age_offset, with_birth_years
from pipeline.exposure.biases import bias_warnings
from pipeline.exposure.cube import build_cube
from pipeline.exposure.observation import Totals, observe
from pipeline.exposure.policy_years import (
    WholeYears,
    ages_rise_on_anniversaries,
    count_gathered_exits,
    expose_whole_years,
    part_year_warnings,
)
from pipeline.exposure.reconciliation import check_conservation, check_reconciliation, reconcile
from pipeline.exposure.reporting import Reporting, estimate_delays
from pipeline.exposure.roll_forward import roll_forward
from pipeline.exposure.schemas import CUBE, OBSERVED_CUBE, SPELLS, WHOLE_YEAR_CUBE, WHOLE_YEAR_SPELLS
from pipeline.exposure.spells import with_entry_day
from pipeline.exposure.sums import CELL_KEYS, RATING_KEYS, added_up, summed
from pipeline.exposure.unreported import beside_observed, unreported_deaths
from pipeline.exposure.warnings import exposure_warnings, nothing_observed, policy_year_warnings
from pipeline.extracts.policies import factor_columns
from pipeline.extracts.records import ExtractContents
from pipeline.histories.calendar import Calendar
from pipeline.histories.findings import Findings
from pipeline.histories.warnings import unexplained_warnings
from pipeline.lives.counts import RowsToLives
from pipeline.lives.schemas import CELLS
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, gather_result, partitions_of
from pipeline.partitions.sizing import refuse_unless_fits
from pipeline.settings.study import Study
from pipeline.store.frames import FrameSchema
from pipeline.store.records import Record
from pipeline.store.work import Work
from pipeline.tables.experience import Exposure, Spells, WholePolicyYears
from pipeline.tables.late_reporting import UnreportedDeaths
from pipeline.tables.records import Reconciliation, RollForward
from pipeline.validation.records import RowCounts
from pipeline.validation.rejects import rejected_rows
from pipeline.validation.schemas import POLICY_REJECTS

# While it is added to others, a cell takes half the memory of a row of an extract.
_CELLS_PER_ROW = 2


class SelectBases(Record):
    """Whether any expected basis has select rates, and so needs exposure by policy year; or is by year of birth."""

    any_select: bool
    any_by_birth: bool = False


class _PolicyYears(Record):
    are_cut: bool


def build_exposure(work: Work) -> None:
    """Write `spells`, `exposure`, `reconciliation` and `roll_forward`, once they agree with each other.

    For later steps it leaves the whole `cube`, and the `spells` of each partition of `lives`, which may have none.
    """
    study, partitions = work.settings.study, partitions_of(work, "lives")
    read, has_amounts = work.get(RowCounts), work.get(ExtractContents).has_amounts
    late = estimate_delays(work, partitions) if study.late_reporting else []
    work.put(_PolicyYears(are_cut=needs_policy_years(work)))
    found = map_partitions(_expose_partition, partitions, by_policy_year=needs_policy_years(work))
    later = {step: np.sum([totals.counts[step] for totals in found], axis=0).tolist() for step in found[0].counts}
    histories, calendar = work.find(Findings), Calendar.of(work)
    reconciliation = reconcile(
        {"rows_read": (read.rows, read.deaths), **work.get(RowsToLives).steps, **later}, histories, study
    )
    observed = [partition for partition, totals in zip(partitions, found, strict=True) if totals.units]
    if not observed:
        raise DataCheckError(nothing_observed(reconciliation, calendar))
    cube = _gathered(work, observed, CUBE)
    work.write(CUBE, cube)
    if study.late_reporting:
        keys = [key for key in (*CELL_KEYS, *RATING_KEYS) if key in cube.columns]
        cube = beside_observed(_gathered(work, observed, OBSERVED_CUBE), cube, keys)
        work.write_result(UnreportedDeaths, unreported_deaths(cube))
    rejected, deaths = rejected_rows(work.read(POLICY_REJECTS)), int(cube["deaths"].sum())
    counts = rejected.height, rejected["died"].sum(), sum(totals.units for totals in found), deaths
    check_reconciliation(reconciliation, *map(int, counts))

    gather_result(work, Spells, observed)
    work.write_result(Exposure, with_factors(_as_published(cube, study), work), study.factors)
    work.write_result(Reconciliation, reconciliation)
    if (movements := pl.concat(totals.movements for totals in found)).height and study.start and study.end:
        rolled = roll_forward(movements, study.start, study.end)
        work.write_result(RollForward, rolled if has_amounts else rolled.drop("amount"))
    sizes = sum((totals.biases for totals in found), Counter[str]())
    biases = bias_warnings(sizes, calendar, histories, deaths, has_amounts)
    policy_years = policy_year_warnings(work) if needs_policy_years(work) else []
    policy_years += part_year_warnings(sum((totals.part_years for totals in found), Counter[str]()), study)
    if study.decrement != DEATH and needs_policy_years(work):
        _gather_whole_years(work, observed)
    work.warn("exposure", [*exposure_warnings(reconciliation, cube, study), *policy_years, *biases, *late])
    if histories and study.decrement == DEATH:
        work.warn("unexplained_exits", unexplained_warnings(histories, calendar, deaths))


def _gathered(work: Work, observed: list[Partition], schema: FrameSchema) -> pl.DataFrame:
    cubes = (partition.read(schema) for partition in observed)
    return added_up(cubes, partial(_check_cube_size, work)) if len(observed) > 1 else next(cubes)


def _expose_partition(partition: Partition, by_policy_year: bool) -> Totals:
    study, has_amounts = partition.settings.study, partition.work.get(ExtractContents).has_amounts
    spells, totals = observe(partition, by_policy_year)
    if _needs_birth_years(partition.work):
        spells = with_birth_years(spells, issue_age_offset(partition.settings))
    partition.write(SPELLS, spells)
    if spells.height:
        cube = cube_of(partition, spells, by_policy_year)
        check_conservation(spells, cube, study)
        if reporting := Reporting.of(partition.work):
            partition.write(OBSERVED_CUBE, cube)
            cube = cube_of(partition, spells, by_policy_year, reporting)
        partition.write(CUBE, cube)
        published = with_entry_day(spells if has_amounts else spells.drop("amount"), study)
        partition.write_result(Spells, with_factors(published, partition.work), study.factors)
        if study.decrement != DEATH:
            totals.part_years.update(
                expose_whole_years(partition, spells, has_amounts) if by_policy_year else count_gathered_exits(spells)
            )
    elif study.decrement != DEATH and by_policy_year:
        partition.write(WHOLE_YEAR_SPELLS, spells.select(list(WHOLE_YEAR_SPELLS.columns)))
    return totals


def cube_of(
    partition: Partition, spells: pl.DataFrame, by_policy_year: bool, reporting: Reporting | None = None
) -> pl.DataFrame:
    """The cube of some of a partition's spells. The study's own cube and every subdivided one are built here."""
    study, has_amounts = partition.settings.study, partition.work.get(ExtractContents).has_amounts
    check = partial(_check_cube_size, partition.work)
    return build_cube(
        spells, study, has_amounts=has_amounts, by_policy_year=by_policy_year, check_size=check, reporting=reporting
    )


def _gather_whole_years(work: Work, observed: list[Partition]) -> None:
    study = work.settings.study
    cube = added_up((partition.read(WHOLE_YEAR_CUBE) for partition in observed), partial(_check_cube_size, work))
    work.write(WHOLE_YEAR_CUBE, cube)
    work.put(WholeYears(are_years_of_age=ages_rise_on_anniversaries(work)))
    work.write_result(WholePolicyYears, with_factors(_as_published(cube, study), work), study.factors)


def _check_cube_size(work: Work, cells: int) -> None:
    by_policy_year = ", policy year, age at issue" * is_cut_by_policy_year(work)
    what = f"the exposure has {cells:,} or more cells of age, calendar year{by_policy_year}, sex and factors"
    refuse_unless_fits(work, cells / _CELLS_PER_ROW, what, "Use fewer factors, group their levels")


def with_factors(frame: pl.DataFrame, work: Work, cell: str = "cell") -> pl.DataFrame:
    """The frame with sex and the factors of its cells, under the user's names."""
    study = work.settings.study
    names = dict(zip(factor_columns(study), study.factors, strict=True))
    return frame.with_columns(work.read(CELLS).drop("cell").rename(names)[frame[cell]])


def needs_policy_years(work: Work) -> bool:
    """Whether the cube must be cut at anniversaries."""
    settings = work.settings
    grouped = (
        {name for grouping in settings.actual_expected.groupings for name in grouping} if settings.expected else set()
    )
    asked = settings.study.policy_years or settings.study.select_years or grouped & {"duration", "issue_age"}
    asked = asked or any("duration" in graduation.axes for graduation in settings.graduations)
    bases = work.find(SelectBases)
    return bool(asked or (bases and bases.any_select))


def is_cut_by_policy_year(work: Work) -> bool:
    """What `needs_policy_years` decided, for later steps, which may not read all the settings that it does."""
    return work.get(_PolicyYears).are_cut


def _needs_birth_years(work: Work) -> bool:
    return bool((bases := work.find(SelectBases)) and bases.any_by_birth)


def needs_of_bases(work: Work) -> tuple[bool, bool]:
    """All that this step takes from the expected bases."""
    return needs_policy_years(work), _needs_birth_years(work)


def _as_published(cube: pl.DataFrame, study: Study) -> pl.DataFrame:
    """The cube split no further than the settings ask."""
    if study.select_years:
        select = col("duration") <= study.select_years
        pooled = cube.with_columns(col("duration").clip(1, study.select_years + 1), pl.when(select).then("issue_age"))
        return summed(pooled, CELL_KEYS)
    keys = CELL_KEYS if study.policy_years else CELL_KEYS[:3]
    return summed(cube, keys) if {*CELL_KEYS, *RATING_KEYS}.difference(keys).intersection(cube.columns) else cube
