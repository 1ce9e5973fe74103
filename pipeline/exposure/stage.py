"""The step that builds spells, the exposure cube and the reconciliation."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from polars import col

from pipeline.changes.timing import with_entry_day
from pipeline.errors import DataCheckError
from pipeline.exposure.biases import bias_warnings, measure_histories, measure_later_policies
from pipeline.exposure.cube import build_cube
from pipeline.exposure.endings import with_endings
from pipeline.exposure.reconciliation import Counts, check_conservation, check_reconciliation, count_outcomes, reconcile
from pipeline.exposure.roll_forward import daily_movements, roll_forward
from pipeline.exposure.segments import value_changes
from pipeline.exposure.spells import SPELL, cut_by_life, finish_spells, life_spells, observed_segments, policy_spells
from pipeline.exposure.sums import CELL_KEYS, added_up, summed
from pipeline.exposure.window import with_window
from pipeline.extracts.policies import factor_columns
from pipeline.histories.calendar import Calendar
from pipeline.histories.findings import Findings
from pipeline.histories.warnings import unexplained_warnings
from pipeline.lives.cover import with_cover
from pipeline.lives.stage import cover_of
from pipeline.partitions.mapping import map_parts
from pipeline.partitions.parts import Part, gather_result, parts_of
from pipeline.partitions.sizing import refuse_unless_fits
from pipeline.settings.sources import DEATH, IN_FORCE
from pipeline.settings.study import Study
from pipeline.store.work import Work
from pipeline.tables.experience import Exposure, Spells
from pipeline.tables.records import Reconciliation, RollForward
from pipeline.timeline import FOREVER, OLDEST_AGE, day_number
from pipeline.validation.rejects import rejected_rows
from pipeline.wording import count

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
        raise DataCheckError(_nothing_observed(reconciliation, calendar))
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
    work.warn("exposure", [*_warnings(reconciliation, cube, study), *_policy_year_doubts(work), *biases])
    if histories and study.decrement == DEATH:
        work.warn("unexplained_exits", unexplained_warnings(histories, calendar, deaths))


def _expose_part(part: Part, by_policy_year: bool) -> _Findings:
    study, has_amounts = part.settings.study, part.work.notes()["has_amounts"]
    cover, calendar = cover_of(part), Calendar.of(part.work)
    changes = value_changes(cover)
    movements = daily_movements(cover, changes, calendar.last_snapshots())
    cover, windowed, segments = _observed(cover, changes, calendar, [study.decrement], by_life=study.by_life)
    counts, segments = count_outcomes(windowed, segments, study), _included(segments)
    del windowed, changes
    biases = measure_histories(segments, cover, calendar)
    if study.by_life:
        alone, pieces = cut_by_life(segments)
        biases.update(measure_later_policies(alone, pieces, cover, by_policy_year))
        segments = life_spells(alone, pieces)
        del alone, pieces
    else:
        segments = _by_policy(segments, [study.decrement], study)
    spells = _with_in_force(finish_spells(segments, cover), cover, study)
    del cover, segments
    part.write("spells", spells)
    if spells.height:
        check = partial(_check_cube_size, part.work)
        cube = build_cube(spells, study, has_amounts=has_amounts, by_policy_year=by_policy_year, check_size=check)
        check_conservation(spells, cube, study)
        part.write("cube", cube)
        published = with_factors(with_entry_day(spells if has_amounts else spells.drop("amount"), study), part.work)
        part.write_result(Spells, published, study.factors)
    return _Findings(counts, spells["unit"].n_unique(), movements, biases)


def _observed(
    cover: pl.DataFrame, changes: pl.DataFrame, calendar: Calendar, decrements: Sequence[str], *, by_life: bool
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The cover with its endings, the same in its windows, and its segments."""
    study = calendar.settings.study
    gross = study.reinstatements == "gross" and list(decrements) != [DEATH]
    cover = with_endings(cover, decrements, by_life=by_life, gross=gross)
    windowed = with_window(cover, study, calendar.observable_days())
    return cover, windowed, observed_segments(cover, windowed, changes)


def _included(segments: pl.DataFrame) -> pl.DataFrame:
    return segments if segments["included"].all() else segments.filter("included")


def _by_policy(segments: pl.DataFrame, decrements: Sequence[str], study: Study) -> pl.DataFrame:
    """Only the variances of deaths need to know of a life's other policies."""
    return policy_spells(*cut_by_life(segments), study.amount_cap) if DEATH in decrements else segments.select(SPELL)


def _check_cube_size(work: Work, cells: int) -> None:
    by_policy_year = ", policy year, age at issue" * needs_policy_years(work)
    what = f"the exposure has {cells:,} or more cells of age, calendar year{by_policy_year}, sex and factors"
    refuse_unless_fits(work, cells / _CELLS_PER_ROW, what, "Use fewer factors, group their levels")


def competing_spells(part: Part, decrements: Sequence[str]) -> pl.DataFrame:
    """A part's spells by policy that any of these statuses can end, with the status as their `cause`."""
    study, calendar = part.settings.study, Calendar.of(part.work)
    cover = with_cover(cover_of(part), decrements, study).with_columns(unit="policy", cause="status")
    cover, _, segments = _observed(cover, value_changes(cover), calendar, decrements, by_life=False)
    return _with_in_force(finish_spells(_by_policy(_included(segments), decrements, study), cover), cover, study)


def observable_until(part: Part, spells: pl.DataFrame) -> pl.DataFrame:
    """For each dated death, when the study, an excluded period or the life's extracts would have ended observation."""
    calendar, deaths = Calendar.of(part.work), spells.filter("died", "dated").select("unit", "stop")
    cover = part.read("cover").filter(col("unit").is_in(deaths["unit"].implode())).drop("stop")
    rows = deaths.join(with_window(cover, part.settings.study, calendar.observable_days()), on="unit")
    rows = rows.filter(col("period_start") < col("stop"), col("stop") <= col("period_stop"))
    known = pl.max_horizontal(
        col("as_at").fill_null(FOREVER), pl.lit(pl.Series(calendar.last_snapshots())).gather("extract")
    )
    return (
        rows.with_columns(known=known)
        .group_by("unit", "stop")
        .agg(until=pl.min_horizontal("period_stop", col("known") + 1).max())
    )


def _with_in_force(spells: pl.DataFrame, cover: pl.DataFrame, study: Study) -> pl.DataFrame:
    """Mark the spells that run through the study's last day or, with ages, end with a row that is in force."""
    after_last_day = day_number(study.end) + 1 if study.end else FOREVER
    open_ends = cover.filter(~col("dated"), status=IN_FORCE).select("unit", "stop", open=True).unique()
    spells = spells.join(open_ends, on=["unit", "stop"], how="left", maintain_order="left")
    is_last = col("unit").ne_missing(col("unit").shift(-1))
    runs_on = pl.when("dated").then(col("stop") == after_last_day).otherwise(col("open").is_not_null())
    return spells.with_columns(in_force=is_last & ~col("died") & runs_on).drop("open")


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


def _policy_year_doubts(work: Work) -> list[str]:
    study = work.settings.study
    on_anniversaries = study.age_basis == "insuring" or work.notes()["has_issue_ages"]
    if study.decrement == DEATH or on_anniversaries or not needs_policy_years(work):
        return []
    return [
        f"Initial exposure runs from each {study.decrement} to the end of the year of age, not of the policy year. "
        'For rates by policy year, set age_basis = "insuring".'
    ]


def _as_published(cube: pl.DataFrame, study: Study) -> pl.DataFrame:
    """The cube split no further than the settings ask."""
    if study.select_years:
        select = col("duration") <= study.select_years
        pooled = cube.with_columns(col("duration").clip(1, study.select_years + 1), pl.when(select).then("issue_age"))
        return summed(pooled, CELL_KEYS)
    return cube if study.policy_years else summed(cube, CELL_KEYS[:3])


def _nothing_observed(reconciliation: pl.DataFrame, calendar: Calendar) -> str:
    has_lists = any(file.settings.kind == "in_force" for file in calendar.files)
    step = reconciliation.filter(records=0).row(0, named=True)
    return (
        f"No life is observed. The last {step['records_removed']:,} went at the step {step['step']} "
        f"({step['description']}). Check start, end, min_age and max_age under [study], and the exits."
        + " A list is observed only after its as_at, and on the days that an exits file covers."
        * has_lists
    )


def _warnings(reconciliation: pl.DataFrame, cube: pl.DataFrame, study: Study) -> list[str]:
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
