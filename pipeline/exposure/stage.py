"""The step that builds spells, the exposure cube and the reconciliation."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.changes.timing import with_entry_day
from pipeline.errors import DataCheckError
from pipeline.exposure.biases import bias_warnings
from pipeline.exposure.cube import build_cube
from pipeline.exposure.observation import observe
from pipeline.exposure.reconciliation import Counts, check_conservation, check_reconciliation, reconcile
from pipeline.exposure.roll_forward import roll_forward
from pipeline.exposure.sums import CELL_KEYS, added_up, summed
from pipeline.exposure.warnings import exposure_warnings, nothing_observed, policy_year_warnings
from pipeline.extracts.policies import factor_columns
from pipeline.histories.calendar import Calendar
from pipeline.histories.findings import Findings
from pipeline.histories.warnings import unexplained_warnings
from pipeline.partitions.mapping import map_parts
from pipeline.partitions.parts import Part, gather_result, parts_of
from pipeline.partitions.sizing import refuse_unless_fits
from pipeline.settings.sources import DEATH
from pipeline.settings.study import Study
from pipeline.store.work import Work
from pipeline.tables.experience import Exposure, Spells
from pipeline.tables.records import Reconciliation, RollForward
from pipeline.validation.rejects import rejected_rows

# While it is added to others, a cell takes half the memory of a row of an extract.
_CELLS_PER_ROW = 2


@dataclass(frozen=True)
class _Findings:
    counts: Counts
    lives: int
    movements: pl.DataFrame
    biases: Counter[str]


def build_exposure(work: Work) -> None:
    """Write `spells`, `exposure`, `reconciliation` and `roll_forward`, once they agree with each other.

    For later steps it leaves the whole `cube`, and the `spells` of each part of `lives`, which may have none.
    """
    study, notes, parts = work.settings.study, work.notes(), parts_of(work, "lives")
    found = map_parts(_expose_part, parts, by_policy_year=needs_policy_years(work))
    later = {step: np.sum([own.counts[step] for own in found], axis=0).tolist() for step in found[0].counts}
    histories, calendar = Findings.of(work), Calendar.of(work)
    reconciliation = reconcile({"rows_read": notes["rows_read"], **notes["rows_to_lives"], **later}, histories, study)
    observed = [part for part, own in zip(parts, found, strict=True) if own.lives]
    if not observed:
        raise DataCheckError(nothing_observed(reconciliation, calendar))
    cube = added_up((part.read("cube") for part in observed), partial(_check_cube_size, work))
    work.write("cube", cube)
    rejected, deaths = rejected_rows(work.read("policy_rejects")), int(cube["deaths"].sum())
    counts = rejected.height, rejected["died"].sum(), sum(own.lives for own in found), deaths
    check_reconciliation(reconciliation, *map(int, counts))

    gather_result(work, Spells, observed)
    work.write_result(Exposure, with_factors(_as_published(cube, study), work), study.factors)
    work.write_result(Reconciliation, reconciliation)
    if (movements := pl.concat(own.movements for own in found)).height and study.start and study.end:
        rolled = roll_forward(movements, study.start, study.end)
        work.write_result(RollForward, rolled if notes["has_amounts"] else rolled.drop("amount"))
    sizes = sum((own.biases for own in found), Counter[str]())
    biases = bias_warnings(sizes, calendar, histories, deaths, notes["has_amounts"])
    policy_years = policy_year_warnings(work) if needs_policy_years(work) else []
    work.warn("exposure", [*exposure_warnings(reconciliation, cube, study), *policy_years, *biases])
    if histories and study.decrement == DEATH:
        work.warn("unexplained_exits", unexplained_warnings(histories, calendar, deaths))


def _expose_part(part: Part, by_policy_year: bool) -> _Findings:
    study, has_amounts = part.settings.study, part.work.notes()["has_amounts"]
    spells, counts, movements, biases = observe(part, by_policy_year)
    part.write("spells", spells)
    if spells.height:
        check = partial(_check_cube_size, part.work)
        cube = build_cube(spells, study, has_amounts=has_amounts, by_policy_year=by_policy_year, check_size=check)
        check_conservation(spells, cube, study)
        part.write("cube", cube)
        published = with_factors(with_entry_day(spells if has_amounts else spells.drop("amount"), study), part.work)
        part.write_result(Spells, published, study.factors)
    return _Findings(counts, spells["unit"].n_unique(), movements, biases)


def _check_cube_size(work: Work, cells: int) -> None:
    by_policy_year = ", policy year, age at issue" * needs_policy_years(work)
    what = f"the exposure has {cells:,} or more cells of age, calendar year{by_policy_year}, sex and factors"
    refuse_unless_fits(work, cells / _CELLS_PER_ROW, what, "Use fewer factors, group their levels")


def with_factors(frame: pl.DataFrame, work: Work, cell: str = "cell") -> pl.DataFrame:
    """The frame with sex and the factors of its cells, under the user's names."""
    study = work.settings.study
    names = dict(zip(factor_columns(study), study.factors, strict=True))
    return frame.with_columns(work.read("cells").drop("cell").rename(names)[frame[cell]])


def needs_policy_years(work: Work) -> bool:
    """Whether the cube must be cut at anniversaries."""
    settings = work.settings
    grouped = (
        {name for grouping in settings.actual_expected.groupings for name in grouping} if settings.expected else set()
    )
    asked = settings.study.policy_years or settings.study.select_years or grouped & {"duration", "issue_age"}
    return bool(asked or work.notes().get("has_select_basis"))


def _as_published(cube: pl.DataFrame, study: Study) -> pl.DataFrame:
    """The cube split no further than the settings ask."""
    if study.select_years:
        select = col("duration") <= study.select_years
        pooled = cube.with_columns(col("duration").clip(1, study.select_years + 1), pl.when(select).then("issue_age"))
        return summed(pooled, CELL_KEYS)
    return cube if study.policy_years else summed(cube, CELL_KEYS[:3])
