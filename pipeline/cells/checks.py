"""What cells must satisfy once their files are added up, and the account of those rejected."""

from collections.abc import Iterator, Sequence

import polars as pl
from polars import col

from pipeline.cells.pooling import GIVEN, Cells
from pipeline.core.errors import DataCheckError
from pipeline.core.wording import band_name, count, describe_group, listing
from pipeline.store.work import Work
from pipeline.tables.cell_input import CELL_RULES
from pipeline.validation.rejects import stop_if_too_many, write_rejects_file
from pipeline.validation.schemas import POLICY_REJECTS
from pipeline.validation.user_rules import user_rules

_TOTALS = r"(?i)^(all|total|totals|both|persons|overall|grand total|all .*)$"


def account_for_rejects(work: Work, cells: Cells) -> list[str]:
    """Keep the rejects, and stop if they are too many. A row holds many lives, so its deaths and exposure count too."""
    rejects, totals, limit = cells.rejects, cells.totals, work.settings.validation.max_rejected
    work.write(POLICY_REJECTS, rejects)
    if rejects.is_empty():
        return []
    rules = [*CELL_RULES, *user_rules(work.settings, "reject")]
    stop_if_too_many(work, rejects, totals["rows selected"], rules, by_death=False)
    lost = {name: totals[f"{name} selected"] - totals[f"{name} accepted"] for name in ("rows", "deaths", "exposure")}
    shares = {name: lost[name] / (totals[f"{name} selected"] or 1) for name in ("deaths", "exposure")}
    unknown = rejects.filter(col("died").is_null()).n_unique(["source", "row"])
    words = (
        f"Rejected {count(lost['rows'], 'row')}, with {count(lost['deaths'], 'death')} ({shares['deaths']:.2%} of "
        f"deaths) and {lost['exposure']:,.1f} years ({shares['exposure']:.2%} of exposure)."
    ) + f" The deaths of {count(unknown, 'row')} cannot be read, and are not in that count." * bool(unknown)
    if max(shares.values()) > limit:
        broken = (f"  {rule.name}: {rule.advice}" for rule in rules if rule.name in rejects["rule"])
        ending = f"Every rejected row is listed in {write_rejects_file(work, rejects)}"
        raise DataCheckError("\n".join([f"{words} That is above max_rejected = {limit:g}.", *broken, ending]))
    return [words]


def refuse_unread(cells: Cells, is_studied: pl.Expr) -> None:
    """A file of only deaths, or only exposure, cannot lose a figure without biasing the rate of its cell."""
    for file in cells.files:
        unread = file.content.unread.with_columns(age_width=pl.lit(1)).filter(is_studied)["row"].unique().sort()
        if unread.len():
            raise DataCheckError(
                f"{file.name}: a figure is blank, negative or no number on {count(unread.len(), 'row')} "
                f"({listing(unread, 5)}), and the rest of its cell is in another file. Correct it; or, if a blank "
                "means 0, set blanks_are_zero = true; or leave its year or age out of the study."
            )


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


def unmatched_exposure(cells: Cells, is_studied: pl.Expr) -> Iterator[str]:
    """Exposure whose deaths may be missing from the files of deaths, and so would count as none.

    A whole year or sex is an error. Ages and levels may be without deaths by chance, and get a warning.
    """
    halves = [file for file in cells.files if file.layout.is_half]
    if not halves:
        return
    keys = {"year": "year", "sex": "sex", "age": "age"} | {f"factor_{n}": name for n, name in enumerate(cells.factors)}
    dead = pl.concat(file.content.cells.select(list(keys)) for file in halves if not file.layout.exposures)
    others = listing(file.name for file in halves if not file.layout.exposures)
    for file in (file for file in halves if file.layout.exposures):
        exposed = file.content.cells.filter(is_studied, col(f"{file.layout.exposures[0]}_exposure") > 0)
        for key, name in keys.items():
            if not (lone := exposed.select(key).drop_nulls().unique().join(dead, key, "anti").sort(key)[key]).len():
                continue
            words = f"{file.name} has exposure for {name} {listing(lone)}, for which {others} has no row"
            if key in ("year", "sex"):
                remedy = "start and end" if key == "year" else "`where`"
                raise DataCheckError(
                    f"{words}. If none died, add a row of 0 deaths. Otherwise set {remedy} under [study]."
                )
            yield f"{words}, so none is taken to have died there. If those rows are missing, leave that exposure out."


def total_levels(groups: pl.DataFrame, factors: Sequence[str]) -> Iterator[str]:
    """A level that is the sum of the others would count every death twice."""
    for number, name in enumerate(factors):
        levels = groups[f"factor_{number}"].unique().sort()
        for level in levels.filter(levels.str.contains(_TOTALS)) if levels.len() > 1 else ():
            yield (
                f"The factor {name} has the level '{level}' beside others. If it is their sum, its deaths and exposure "
                f'count twice: set where = "\\"{name}\\" <> \'{level}\'" under [study].'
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
