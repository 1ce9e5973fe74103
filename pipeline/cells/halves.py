"""Where deaths and exposure are in different files, both must be of the same lives."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import polars as pl
from polars import col

from pipeline.cells.agreement import CheckedFile
from pipeline.cells.pooling import Cells
from pipeline.cells.small_files import labels_of, main_figure
from pipeline.core.errors import DataCheckError
from pipeline.core.wording import count, describe_group, listing
from pipeline.settings.base import fold_code, fold_header

# Where so many deaths are expected, there are none in one group of 22,000.
_TOO_MANY_TO_MISS = 10
_MOST_LEVELS = 500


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


def unmatched_exposure(cells: Cells, is_studied: pl.Expr) -> Iterator[str]:
    """Exposure whose deaths may be missing from the files of deaths, and so would count as none.

    A whole year or sex is an error, and so is any group too large to have no deaths. Others get a warning.
    """
    of_deaths, of_exposure = _halves(cells.files)
    if not of_deaths:
        return
    keys = {"year": "year", "sex": "sex", "age": "age"} | {f"factor_{n}": name for n, name in enumerate(cells.factors)}
    dead = pl.concat(file.content.cells.select(*keys, col("deaths") * is_studied) for file in of_deaths)
    exposed = [
        file.content.cells.filter(is_studied).select(*keys, years=main_figure(file.layout)).filter(col("years") > 0)
        for file in of_exposure
    ]
    others = listing(file.name for file in of_deaths)
    for file, rows in zip(of_exposure, exposed, strict=True):
        for key, name in keys.items():
            if not (lone := rows.select(key).drop_nulls().unique().join(dead, key, "anti").sort(key)[key]).len():
                continue
            words = f"{file.name} has exposure for {name} {listing(lone)}, for which {others} has no row"
            if key in ("year", "sex"):
                remedy = "start and end" if key == "year" else "`where`"
                raise DataCheckError(
                    f"{words}. If none died, add a row of 0 deaths. Otherwise set {remedy} under [study]."
                )
            yield f"{words}, so none is taken to have died there. If those rows are missing, leave that exposure out."
    del keys["age"]
    _refuse_missing_groups(pl.concat(exposed), dead, keys, others)
    yield from _uneven_years(of_deaths, of_exposure, is_studied)
    yield from unshared_levels(cells.files, is_studied)


def _halves(files: Sequence[CheckedFile]) -> tuple[list[CheckedFile], list[CheckedFile]]:
    halves = [file for file in files if file.layout.is_half]
    return [file for file in halves if not file.layout.exposures], [file for file in halves if file.layout.exposures]


def _refuse_missing_groups(exposed: pl.DataFrame, dead: pl.DataFrame, keys: dict[str, str], others: str) -> None:
    """A group is a year, a sex and a level of each factor. It is judged by the rates of all groups at its ages."""
    by_age = dead.group_by("age").agg(col("deaths").sum())
    rated = exposed.join(by_age, "age").with_columns(col("deaths") * col("years") / col("years").sum().over("age"))
    groups = rated.join(dead, list(keys), "anti", nulls_equal=True).group_by(list(keys)).agg(col("deaths").sum())
    if (missing := groups.filter(col("deaths") >= _TOO_MANY_TO_MISS).sort(list(keys))).height:
        first = missing.row(0, named=True)
        labels = {name: first[key] for key, name in keys.items() if first[key] is not None}
        raise DataCheckError(
            f"{others}: there is no row for {count(missing.height, 'group')} with much exposure. The first would have "
            f"about {first['deaths']:,.0f} deaths{describe_group(labels)}. If none died, add a row of 0 deaths. "
            "Otherwise add their rows, or leave the exposure out with `where` under [study]."
        )


def _uneven_years(of_deaths: list[CheckedFile], of_exposure: list[CheckedFile], is_studied: pl.Expr) -> Iterator[str]:
    """Files that come in pairs, as from several offices, have each year in as many of one kind as of the other."""
    dead, exposed = (
        Counter(year for file in files for year in file.content.cells.filter(is_studied)["year"].drop_nulls().unique())
        for files in (of_deaths, of_exposure)
    )
    uneven = sorted(year for year in dead | exposed if dead[year] != exposed[year])
    if len(of_deaths) == len(of_exposure) > 1 and uneven and len(uneven) < len(dead | exposed):
        yield (
            f"The year {uneven[0]} is in {count(dead[uneven[0]], 'file')} of deaths, but in {exposed[uneven[0]]} of "
            "exposure. If one file lacks it, its rates are wrong: add those rows, or set start and end under [study]."
        )


def unshared_levels(files: Sequence[CheckedFile], is_studied: pl.Expr) -> Iterator[str]:
    """Rows add up over a column that is no factor, so a region that only one side has would go unseen."""
    sides = _halves(files)
    found: list[dict[str, dict[str, str]]] = [defaultdict(dict), defaultdict(dict)]
    for side, values in zip(sides, found, strict=True):
        for file in side:
            if file.content.rows is None:
                return
            rows = file.content.rows.with_columns(age_width=pl.lit(1)).filter(is_studied)
            factors = {str(file.layout.fields.positions.get(name)) for name in file.layout.factors}
            for name, header in labels_of(file.layout).items():
                distinct = rows[name].drop_nulls().unique()
                # The values of a label recur, and those of a figure or a row number do not.
                if name not in factors and distinct.len() <= min(_MOST_LEVELS, max(rows.height / 3, 1)):
                    values[fold_header(header)] |= {fold_code(value): value for value in distinct}
    for header in sorted(found[0].keys() & found[1].keys()):
        is_in_all = all(header in map(fold_header, labels_of(f.layout).values()) for side in sides for f in side)
        dead, exposed = (values[header] for values in found)
        if not is_in_all or not dead.keys() & exposed.keys():
            continue
        lacks = (("are deaths but no exposure", dead, exposed), ("is exposure but no row of deaths", exposed, dead))
        for words, some, others in lacks:
            if lone := sorted(some[code] for code in some.keys() - others.keys()):
                yield (
                    f"{listing(file.name for side in sides for file in side)}: there {words} where {header} is "
                    f"{listing(map(repr, lone), 5)}, and rows are added up over that column. If the files are not of "
                    "the same lives, the rates are wrong: choose the same values in each with its `where`."
                )
