"""What cells must satisfy once their files are added up, and the account of those rejected."""

from collections.abc import Iterator

import polars as pl
from polars import col

from pipeline.cells.pooling import GIVEN, Cells
from pipeline.core.errors import DataCheckError
from pipeline.core.statuses import DEATH
from pipeline.core.wording import band_name, count, describe_group, listing
from pipeline.settings.study import Study
from pipeline.store.work import Work
from pipeline.tables.cell_input import CELL_RULES
from pipeline.validation.rejects import stop_if_too_many, write_rejects_file
from pipeline.validation.schemas import POLICY_REJECTS
from pipeline.validation.user_rules import user_rules

# No group has a central death rate above 1 before the oldest ages, and so many deaths are no chance.
_OLDEST_AGES, _MANY_DEATHS = 95, 20


def account_for_rejects(work: Work, cells: Cells, in_period: pl.Expr, in_ages: pl.Expr) -> list[str]:
    """Keep the rejects, and stop if they are too many. A row holds many lives, so its deaths and exposure count too.

    The shares are of the study's own years and ages, as a file often holds many more.
    """
    rejects, totals, limit = cells.rejects, cells.totals, work.settings.validation.max_rejected
    work.write(POLICY_REJECTS, rejects)
    if rejects.is_empty():
        return []
    rules = [*CELL_RULES, *user_rules(work.settings, "reject")]
    rows = pl.concat(file.content.rejected.with_columns(source=pl.lit(file.name)) for file in cells.files)
    rows = rows.with_columns(age_width=pl.lit(1)).filter(in_period, in_ages | col("age").is_null())
    if rows.n_unique(["source", "row"]) > limit * totals["rows selected"] or not totals["rows accepted"]:
        stop_if_too_many(work, rejects, totals["rows selected"], rules, by_death=False)
    shares = {
        name: _share_lost(rows, name, cells.frame.rename({figure: "kept"}), in_period, in_ages)
        for name, figure in (("deaths", "deaths"), ("exposure", GIVEN))
    }
    lost = {name: totals[f"{name} selected"] - totals[f"{name} accepted"] for name in ("rows", "deaths", "exposure")}
    unknown = rejects.filter(col("died").is_null()).n_unique(["source", "row"])
    words = (
        f"Rejected {count(lost['rows'], 'row')}, with {count(lost['deaths'], 'death')} and {lost['exposure']:,.1f} "
        f"years. In the study's years and ages, that loses {shares['deaths']:.2%} of deaths and "
        f"{shares['exposure']:.2%} of exposure."
    ) + f" The deaths of {count(unknown, 'row')} cannot be read, and are not in that count." * bool(unknown)
    if max(shares.values()) > limit:
        broken = (f"  {rule.name}: {rule.advice}" for rule in rules if rule.name in rejects["rule"])
        ending = f"Every rejected row is listed in {write_rejects_file(work, rejects)}"
        raise DataCheckError("\n".join([f"{words} That is above max_rejected = {limit:g}.", *broken, ending]))
    return [words]


def _share_lost(rejected: pl.DataFrame, name: str, cells: pl.DataFrame, in_period: pl.Expr, in_ages: pl.Expr) -> float:
    """A row whose year or age is unread is taken to be spread over them as the cells are."""
    whole, of_period, studied = (
        float(cells.filter(kept)["kept"].sum()) for kept in (pl.lit(True), in_period, in_period & in_ages)
    )
    of_year = pl.when(col("year").is_null()).then(of_period / whole if whole else 1).otherwise(1)
    of_age = pl.when(col("age").is_null()).then(studied / of_period if of_period else 1).otherwise(1)
    lost: float = rejected.select((col(name) * of_year * of_age).sum()).item()
    return lost / (lost + studied or 1)


def refuse_deaths_without_exposure(frame: pl.DataFrame, cells: Cells) -> None:
    """The `frame` is the part of the cells that is studied."""
    bare = frame.filter(col("deaths") > 0, col(GIVEN) == 0)
    if bare.height:
        first = bare.row(0, named=True)
        labels = {"age": band_name(first["age"], first["age_width"]), **{key: first[key] for key in cells.keys}}
        labels |= {name: first[f"factor_{number}"] for number, name in enumerate(cells.factors)}
        raise DataCheckError(
            f"{listing(file.name for file in cells.files)}: there are deaths and no exposure in "
            f"{count(bare.height, 'cell')}, with {count(float(bare['deaths'].sum()), 'death')} in all. The first is"
            f"{describe_group(labels).removeprefix(' for')}. Give deaths and exposure by the same ages, years and "
            "levels; or leave those cells out with min_age, max_age, start, end or `where` under [study]."
        )


def approximations(frame: pl.DataFrame, cells: Cells, floored: int) -> Iterator[str]:
    """What is worked out and not given, and what cannot be."""
    for kind in cells.approximated:
        sum_ = "central exposure plus" if kind == "initial" else "initial exposure less"
        least = f" In {count(floored, 'cell')} that leaves nothing, so it is half the initial exposure."
        yield f"The {kind} exposure is approximate: it is {sum_} half the deaths." + least * (
            kind == "central" and floored > 0
        )
    if (groups := frame.filter(col("age_width").is_null())).height:
        ages = listing(f"{age}+" for age in groups["age"].unique().sort())
        yield (
            f"The open group {ages}, with {count(float(groups['deaths'].sum()), 'death')} and "
            f"{groups['central_exposure'].sum():,.1f} years, is left out of fits, graduations and "
            "comparisons with a table, as its ages are not known."
        )


def unlikely_cells(frame: pl.DataFrame, cells: Cells, study: Study) -> Iterator[str]:
    """Figures that suggest a wrong column or unit."""
    by_age = frame.group_by("age").agg(col("deaths", GIVEN).sum()).filter(col("deaths") > col(GIVEN)).sort("age")
    if "central" not in cells.approximated:
        by_age = by_age.filter(col("age") < _OLDEST_AGES, pl.lit(study.decrement == DEATH))
    if by_age["deaths"].sum() >= _MANY_DEATHS:
        yield (
            f"There are more deaths than years of exposure at age {listing(by_age['age'], 5)}. Check that the exposure "
            "is in years, and not in thousands, and that `columns` does not swap it with the deaths."
        )
    if "deaths_amount" in frame.columns:
        is_unexposed = pl.any_horizontal(col("central_exposure_amount", "initial_exposure_amount") == 0)
        if (bare := frame.filter(col("deaths_amount") > 0, is_unexposed, col("deaths") > 0)).height:
            yield (
                f"In {count(bare.height, 'cell')}, the first at age {bare['age'][0]}, deaths have an amount and "
                "little or none is exposed. Check that both are given there, and in one unit."
            )


def cut_open_groups(cells: Cells, in_period: pl.Expr, study: Study) -> Iterator[str]:
    """A `max_age` that is only meant as a bound would drop all the oldest deaths."""
    starts_within = col("age").is_between(study.min_age or 0, study.max_age or 0, "left")
    if (groups := cells.frame.filter(col("age_width").is_null(), in_period, starts_within)).height:
        yield (
            f"The open group {listing(f'{age}+' for age in groups['age'].unique().sort())}, with "
            f"{count(float(groups['deaths'].sum()), 'death')}, is not studied, as some of its lives may be older than "
            f"max_age = {study.max_age}. To keep it, remove max_age."
        )
