"""The step that builds spells, the exposure cube and the reconciliation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl
from polars import col

from pipeline.changes.timing import with_entry_day
from pipeline.errors import DataCheckError
from pipeline.exposure.cube import build_cube
from pipeline.exposure.reconciliation import check_conservation, check_reconciliation, find_outcomes, reconcile
from pipeline.exposure.spells import build_spells
from pipeline.exposure.sums import CELL_KEYS, added_up, summed
from pipeline.exposure.units import with_first_event
from pipeline.exposure.window import with_window
from pipeline.extracts.policies import factor_columns
from pipeline.lives.cover import with_cover
from pipeline.lives.stage import cover_of
from pipeline.partitions.mapping import map_parts
from pipeline.partitions.parts import Part, gather_result, parts_of
from pipeline.partitions.sizing import refuse_unless_fits
from pipeline.settings.sources import DEATH, IN_FORCE
from pipeline.settings.study import Study
from pipeline.store.work import Work
from pipeline.tables.experience import Exposure, Spells
from pipeline.tables.records import Reconciliation
from pipeline.timeline import FOREVER, OLDEST_AGE, day_number
from pipeline.validation.rejects import rejected_rows
from pipeline.wording import count

# While it is added to others, a cell takes half the memory of a row of an extract.
_CELLS_PER_ROW = 2


@dataclass(frozen=True)
class _Findings:
    outcomes: pl.DataFrame
    lives: int


def build_exposure(work: Work) -> None:
    """Write `spells`, `exposure` and `reconciliation`, once they agree with each other.

    For later steps it leaves the whole `cube`, and the `spells` of each part of `lives`, which may have none.
    """
    study, notes, parts = work.settings.study, work.notes(), parts_of(work, "lives")
    found = map_parts(_expose_part, parts, by_policy_year=needs_policy_years(work))
    earlier = {"rows_read": notes["rows_read"], **notes["rows_to_lives"]}
    reconciliation = reconcile(pl.concat(own.outcomes for own in found), earlier)
    observed = [part for part, own in zip(parts, found, strict=True) if own.lives]
    if not observed:
        raise DataCheckError(_nothing_observed(reconciliation))
    cube = added_up((part.read("cube") for part in observed), partial(_check_cube_size, work))
    work.write("cube", cube)
    rejected = rejected_rows(work.read("policy_rejects"))
    counts = rejected.height, rejected["died"].sum(), sum(own.lives for own in found), cube["deaths"].sum()
    check_reconciliation(reconciliation, *map(int, counts))

    gather_result(work, Spells, observed)
    work.write_result(Exposure, with_factors(_as_published(cube, study), work), study.factors)
    work.write_result(Reconciliation, reconciliation)
    work.warn("exposure", _warnings(reconciliation, cube, study) + _policy_year_doubts(work))


def _expose_part(part: Part, by_policy_year: bool) -> _Findings:
    study, has_amounts = part.settings.study, part.work.notes()["has_amounts"]
    cover = with_window(with_first_event(cover_of(part)), part.settings)
    outcomes, spells = find_outcomes(cover), _with_in_force(build_spells(cover), cover, study)
    del cover
    part.write("spells", spells)
    if spells.height:
        check = partial(_check_cube_size, part.work)
        cube = build_cube(spells, study, has_amounts=has_amounts, by_policy_year=by_policy_year, check_size=check)
        check_conservation(spells, cube, study)
        part.write("cube", cube)
        published = with_factors(with_entry_day(spells if has_amounts else spells.drop("amount"), study), part.work)
        part.write_result(Spells, published, study.factors)
    return _Findings(outcomes, spells["unit"].n_unique())


def _check_cube_size(work: Work, cells: int) -> None:
    by_policy_year = ", policy year, age at issue" * needs_policy_years(work)
    what = f"the exposure has {cells:,} or more cells of age, calendar year{by_policy_year}, sex and factors"
    refuse_unless_fits(work, cells / _CELLS_PER_ROW, what, "Use fewer factors, group their levels")


def competing_spells(part: Part, decrements: Sequence[str]) -> pl.DataFrame:
    """A part's spells by policy that any of these statuses can end, with the status as their `cause`."""
    cover = with_cover(cover_of(part), decrements, part.settings.study).with_columns(unit="policy", cause="status")
    cover = with_window(with_first_event(cover), part.settings)
    return _with_in_force(build_spells(cover), cover, part.settings.study)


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


def _nothing_observed(reconciliation: pl.DataFrame) -> str:
    step = reconciliation.filter(records=0).row(0, named=True)
    return (
        f"No life is observed. The last {step['records_removed']:,} went at the step {step['step']} "
        f"({step['description']}). Check start, end, min_age and max_age under [study], and the exits."
    )


def _warnings(reconciliation: pl.DataFrame, cube: pl.DataFrame, study: Study) -> list[str]:
    warnings = []
    last = reconciliation.row(-1, named=True)
    if not last["deaths"]:
        warnings.append(f"No {study.decrement} falls within the study. Check the status codes and the dates.")
    if uncovered := reconciliation.filter(step="deaths_under_cover")["deaths_removed"].item():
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
