"""The step that gives VM-20 credibility on each basis.

C is a sum of squares over each policy's years, so it cannot come from the cube. The policies are exposed again, a batch
at a time, with each spell as a cell of its own.
"""

from collections.abc import Iterator

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.statuses import DEATH
from pipeline.core.wording import count
from pipeline.expected.basis import bases_of
from pipeline.expected.stage import labelled_cells, with_rates
from pipeline.exposure.bases import issue_age_offset, with_birth_years
from pipeline.exposure.cube import build_cube
from pipeline.exposure.observation import competing_spells
from pipeline.exposure.reporting import Reporting
from pipeline.exposure.schemas import SPELLS
from pipeline.exposure.stage import is_cut_by_policy_year
from pipeline.exposure.sums import summed
from pipeline.extracts.records import ExtractContents
from pipeline.partitions.mapping import each_partition
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.settings.us_practice import Vm20
from pipeline.statistics.credibility import credibility_of_sums
from pipeline.store.work import Work
from pipeline.tables.base import has_figure, stack
from pipeline.tables.expected import ActualExpected
from pipeline.tables.us_practice import Vm20Credibility

_MOST_SPELLS = 20_000
# `summed` adds these up, as they have "deaths" in their names. No factor's name can start with "^".
A, B, C = "expected_deaths_amount", "^deaths_b", "^deaths_c"
_FIGURES = ("deaths", "deaths_amount", A, B, C)


def estimate_credibility(work: Work) -> None:
    """Write `vm20_credibility`."""
    settings = work.settings.vm20 or Vm20()
    if not work.get(ExtractContents).has_amounts:
        raise InputError("[vm20] is credibility by amounts, and the study has none. Map them, or remove that section.")
    groupings = [[], settings.by] if settings.by else [[]]
    found, warnings = (_of_cells if work.settings.experience else _of_policies)(work, groupings)
    frames = []
    for by, parts in zip(groupings, found, strict=True):
        sums = summed(parts, ["basis", *by])
        claims, a, b, c = (sums[name].to_numpy() for name in _FIGURES[1:])
        figures = credibility_of_sums(claims, a, b, c, settings.tolerance, settings.z)
        frames.append(sums.select("basis", *by, "deaths", grouping=pl.lit(", ".join(by) or "all")).hstack(figures))
    work.write_result(Vm20Credibility, stack(Vm20Credibility, frames, settings.by), settings.by)
    work.warn("vm20", warnings)


def _of_policies(work: Work, groupings: list[list[str]]) -> tuple[list[pl.DataFrame], list[str]]:
    arguments = {"groupings": groupings, "by_policy_year": is_cut_by_policy_year(work)}
    batches = [sums for found in each_partition(_sums, partitions_of(work, "lives"), **arguments) for sums in found]
    *found, outside = (pl.concat(frames) for frames in zip(*batches, strict=True))
    # By life, `outside_table` need not have these: a life's rate is the mean of its policies'.
    warnings = [
        f"VM-20 credibility on {basis} leaves out {count(int(claims), 'claim')} where a policy has no rate, or a rate "
        "of 1. Check the table's ages and levels, and any ratings and flat extras."
        for basis, claims in summed(outside, ["basis"]).filter(col("deaths") > 0).rows()
    ]
    return found, warnings


def _sums(partition: Partition, groupings: list[list[str]], by_policy_year: bool) -> list[list[pl.DataFrame]]:
    """For each batch and basis, the sums in each grouping, and then the deaths outside the table.

    A policy's year is a year of age on the study's basis.
    """
    work, study = partition.work, partition.settings.study
    spells = competing_spells(partition, [DEATH]) if study.by_life else partition.read(SPELLS)
    if "birth_year" in partition.columns(SPELLS):
        spells = with_birth_years(spells, issue_age_offset(partition.settings))
    bases, reporting, found = bases_of(work), Reporting.of(work), []
    for batch in _batches(spells.drop("life_policies", "life_amount", strict=False)):
        one_cell_each = batch.with_columns(cell=pl.int_range(pl.len()))
        cube = build_cube(one_cell_each, study, has_amounts=False, by_policy_year=by_policy_year, reporting=reporting)
        of_spell = batch.select(
            "unit", "cell", "amount", claim="claim_amount" if "claim_amount" in batch.columns else "amount"
        )[cube["cell"]]
        cube = cube.with_columns(
            of_spell["cell"],
            of_spell["unit"].alias("^unit"),
            deaths_amount=col("deaths") * of_spell["claim"].fill_null(0),
            initial_exposure_amount=col("initial_exposure") * of_spell["amount"],
            initial_exposure_amount_squared=col("initial_exposure") * of_spell["amount"] ** 2,
        )
        cube = labelled_cells(cube, work)
        for basis in bases:
            cells = with_rates(cube, basis).with_columns(basis=pl.lit(basis.settings.name))
            outside = summed(cells.drop_nulls("reason").select("basis", "deaths"), ["basis"])
            cells = _with_components(cells.filter(col("reason").is_null()))
            found.append([*(_summed_by_year(cells, ["basis", *by]) for by in groupings), outside])
    return found


def _summed_by_year(cells: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """The parts of a policy's year are added before they are squared."""
    years = summed(cells.select("^unit", "age", *keys, *_FIGURES[:-1]), ["^unit", "age", *keys])
    return summed(years.with_columns((col(A) ** 2).alias(C)), keys)


def _with_components(cells: pl.DataFrame) -> pl.DataFrame:
    q = col("expected_qx")
    return cells.with_columns(
        (col("initial_exposure_amount") * q).alias(A), (col("initial_exposure_amount_squared") * q).alias(B)
    )


def _batches(spells: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Runs of whole policies."""
    number = spells["unit"].rle_id()
    while spells.height:
        size = int(number.search_sorted(number[:_MOST_SPELLS][-1], side="right"))
        yield spells[:size]
        spells, number = spells[size:], number[size:]


def _of_cells(work: Work, groupings: list[list[str]]) -> tuple[list[pl.DataFrame], list[str]]:
    """Cells lack the squares of each policy's exposure, so C takes f² as f, which is its greatest value."""
    cells = work.read_result(ActualExpected)
    is_own = col("basis").is_in(work.settings.own_bases)
    if has_figure(cells.schema, "deaths_life_policies"):
        raise InputError(
            "[vm20] needs each policy's own amount squared, and these cells weight it by the life's other policies. "
            "Run [vm20] in the study of policies that they came from."
        )
    names = ("initial_exposure_amount_squared", "expected_deaths_amount_squared")
    cells = cells.with_columns(pl.lit(None, pl.Float64).alias(name) for name in names if name not in cells.columns)
    squares = col("initial_exposure_amount_squared") * col("expected_qx")
    b = pl.when(is_own).then("expected_deaths_amount_squared").otherwise(squares)
    cells = cells.with_columns(
        col("expected_deaths_initial_amount").alias(A), b.alias(B), (b * col("expected_qx")).alias(C)
    )
    if cells[A].has_nulls() or cells[B].has_nulls():
        raise InputError(
            "[vm20] needs sums of squared amounts, which the cells do not have. Name deaths_amount_squared and "
            "exposure_amount_squared under [experience.columns], or remove that section."
        )
    warning = (
        "VM-20 credibility from cells takes every policy as exposed for a whole year in its component C, and the "
        "squared amounts as those of single policies, with no cap. For the exact figure, study the policies."
    )
    return [cells.select("basis", *by, *_FIGURES) for by in groupings], [warning]
