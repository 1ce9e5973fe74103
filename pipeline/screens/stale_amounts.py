"""The screen for pensions that stopped rising at death, in a file where those of the living went on.

The dead may well be poorer than the living, and new entrants richer, so no gap in amounts is evidence. The sign of
stale amounts is a gap that grows with the time by which a death comes before the exits of those it leaves behind.
Each death is compared with the lives then at risk who share its sex, year of entry and band of births. This is the
test of Schoenfeld residuals for an effect of amount that changes with time, allowing for one that changes with age.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import polars as pl
from polars import col
from scipy.special import stdtr

from pipeline.core.statuses import DEATH
from pipeline.core.timeline import day_number
from pipeline.partitions.mapping import map_partitions
from pipeline.partitions.partition import Partition, partitions_of
from pipeline.screens.aggregates import Aggregate
from pipeline.screens.rows import COVER, Rows, extracts_of_system, rows_by_extract
from pipeline.screens.screen import Finding, Summary, screen

_YEAR = 365.25
_LEAST_DEATHS, _LEAST_CELLS = 30, 12
_LEAST_RATE, _CHANCE = 0.01, 1e-3
_LEAST_SCORE_FOR_A_SECOND_LOOK = 1.5
_LEAST_SURVIVING = 0.1
# How fast the gap in log amounts between the dead and the living may be expected to close with each year of age. It
# matters only in a book of one age, where age and time cannot be told apart.
_USUAL_CHANGE_WITH_AGE = 0.005
# Increases come in yearly steps, so even equal pensions lie only so near to a line.
_LEAST_VARIANCE = 0.05**2
_BAND_YEARS = 5
_STRATUM = ("sex", "entered", "born")


def _is_screened(rows: Rows) -> pl.Expr:
    extract = rows.partition.settings.extracts[rows.number]
    is_as_exported = not (extract.revalue or extract.kind)
    return (col("amount") > 0) & (is_as_exported and rows.study.decrement == DEATH)


def _last_day(rows: Rows) -> pl.Expr:
    """The day at which the amounts of the living are taken to be."""
    return pl.coalesce("as_at", pl.lit(rows.study.end, pl.Date).cast(pl.Int64))


def _known_death(rows: Rows) -> pl.Expr:
    """Deaths outside the study are evidence too."""
    return ((col("status") == DEATH) & (col("death") <= _last_day(rows))).fill_null(False)


def _moments(rows: Rows) -> pl.DataFrame:
    """The products from which the dead's log amounts are regressed on their dates of death and entry."""
    dead = rows.accepted.select(col("death", "entry", "amount").filter(_is_screened(rows) & _known_death(rows)))
    terms = np.vstack([np.ones(dead.height), dead["death"] / _YEAR, dead["entry"] / _YEAR, dead["amount"].log()])
    return pl.DataFrame((terms @ terms.T).reshape(1, -1))


def _rise_with_date_of_death(moments: pl.DataFrame) -> bool:
    products = moments.drop("value", "rows").to_numpy().reshape(4, 4)
    if (deaths := products[0, 0]) < _LEAST_DEATHS:
        return False
    spread = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / deaths
    # The 1 keeps a book with one entry date from dividing by zero.
    spread = spread - np.outer(spread[1], spread[1]) / (spread[1, 1] + 1)
    return bool(
        spread[0, 2] > _LEAST_SCORE_FOR_A_SECOND_LOOK * np.sqrt(abs(spread[0, 0] * spread[2, 2]) / deaths) + 1e-6
    )


def _cells(partition: Partition, extracts: Sequence[int]) -> list[pl.DataFrame]:
    """Sums over the rows of each stratum that end in each quarter, with the `as_at` that they have."""
    found = []
    start, end = (day_number(day) for day in (partition.settings.study.start, partition.settings.study.end) if day)
    for rows in (rows for rows in rows_by_extract(partition, [*COVER, "amount"]) if rows.number in extracts):
        valued = pl.min_horizontal("exit", "death", _last_day(rows))
        born = pl.coalesce("birth", col("entry") - col("issue_age") * _YEAR)
        lives = rows.accepted.filter(_is_screened(rows), col("entry") <= valued).select(
            "sex",
            "as_at",
            entered=col("entry").cast(pl.Date).dt.year(),
            born=(born // (_BAND_YEARS * _YEAR)).cast(pl.Int64),
            quarter=(valued // (_YEAR / 4)).cast(pl.Int64),
            dead=_known_death(rows),
            log=col("amount").log(),
            time=valued / _YEAR,
            claimed=col("amount") * (_known_death(rows) & valued.is_between(start, end)),
            exposure=col("amount") * (valued.clip(upper_bound=end) - col("entry").clip(start)).clip(0),
        )
        found.append(
            lives.group_by(*_STRATUM, "quarter", "as_at").agg(
                col("log", "time", "claimed", "exposure").sum(),
                col("log", "time").filter("dead").sum().name.prefix("dead_"),
                rows=pl.len().cast(pl.Int64),
                deaths=col("dead").sum().cast(pl.Int64),
            )
        )
    return found


def _yearly_increase(cells: pl.DataFrame) -> tuple[float, float]:
    """The force at which amounts rose, and the chance of so high an estimate if they did not."""
    at_risk = col("rows", "log", "time").cum_sum(reverse=True).over(_STRATUM)
    compared = cells.with_columns(at_risk).filter(col("deaths") > 0, col("deaths") < col("rows"))
    if compared.height < _LEAST_CELLS:
        return 0, 1
    # The dead are among those at risk, which narrows any gap, and its variance, by this share.
    share = 1 - col("deaths") / col("rows")
    gaps = (col(f"dead_{name}") / col("deaths") - col(name) / col("rows") for name in ("log", "time"))
    age = col("dead_time") / col("deaths") - _BAND_YEARS * col("born")
    terms = (*gaps, share, share * (age - age.mean()))
    weighted = compared.select((term * (col("deaths") / share).sqrt()).alias(str(n)) for n, term in enumerate(terms))
    gap, design = weighted.to_numpy()[:, 0], weighted.to_numpy()[:, 1:]
    freedom = compared.height - design.shape[1]
    variance = max(np.sum((gap - design @ np.linalg.lstsq(design, gap)[0]) ** 2) / freedom, _LEAST_VARIANCE)
    covariance = np.linalg.pinv(design.T @ design / variance + np.diag([0, 0, _USUAL_CHANGE_WITH_AGE**-2]))
    force = float((covariance @ design.T @ gap)[0] / variance)
    return force, float(stdtr(freedom, -force / np.sqrt(covariance[0, 0]))) if covariance[0, 0] > 0 else 1


def _shortfall(cells: pl.DataFrame, force: float) -> float:
    """The share by which the crude rate by amounts is below that on revalued amounts."""
    growth = (-force * (col("time") / col("rows") - col("time").sum() / col("rows").sum())).exp()
    given, revalued = ((col("claimed") * factor).sum() / (col("exposure") * factor).sum() for factor in (1, growth))
    return float(cells.select(1 - given / revalued).item())


@screen(
    "If pensions rise each year, give the extract its as_at and the increases, as in revalue = { rate = 0.03, "
    'increase_day = "04-01", to = 2023-12-31 }.',
    dead_amounts=Aggregate(_moments, needs_dates=True, by_system=True),
)
def stale_amounts(summary: Summary) -> Iterator[Finding]:
    if "dead_amounts" not in summary or not _rise_with_date_of_death(summary["dead_amounts"]):
        return
    settings = summary.work.settings
    extracts = extracts_of_system(summary.number, settings)
    if len({settings.extracts[number].as_at for number in extracts}) > 1:
        return
    cells = pl.concat(chain(*map_partitions(_cells, partitions_of(summary.work, "policies"), extracts=extracts)))
    # Yearly files give each amount as it was known at the time.
    if cells["as_at"].n_unique() > 1:
        return
    cells = cells.drop("as_at").group_by(*_STRATUM, "quarter").sum().sort(*_STRATUM, "quarter")
    rows, deaths = int(cells["rows"].sum()), int(cells["deaths"].sum())
    force, chance = _yearly_increase(cells)
    # In a file of deaths alone, the poorer die first whether or not amounts rise.
    has_survivors = deaths <= (1 - _LEAST_SURVIVING) * rows
    if force >= _LEAST_RATE and chance < _CHANCE and has_survivors and cells["claimed"].sum():
        words = (
            "The amounts of the dead seem not to be revalued: beside those of the living, they fall behind by "
            f"{np.expm1(force):.1%} for each year since the death. That makes rates by amounts about "
            f"{_shortfall(cells, force):.0%} too low."
        )
        yield Finding("amount", rows, deaths, words)
