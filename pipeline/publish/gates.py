"""Reasons for a version's rates to wait for a person's approval. Each is a sentence."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl
from polars import col

from pipeline.core.wording import count, describe_group
from pipeline.estimates.plausibility import OWNERS, implausible_rates
from pipeline.publish.layout import STAMP, Column, Content, declared_layout
from pipeline.publish.ledger import Columns, Ledger, read_ledger
from pipeline.settings.publish import Publish
from pipeline.settings.study import Study
from pipeline.store.manifest import Manifest
from pipeline.tables.base import Table
from pipeline.tables.graduation import GraduatedRates, GraduatedSurfaces, GraduationFits
from pipeline.tables.life_tables import LifeTables, LifeValues, SelectRates
from pipeline.tables.models import FittedRates, ModelFits
from pipeline.tables.reserves import Gauntlet, GauntletRates

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Watched:
    """A table of rates that pricing reads."""

    table: type[Table]
    rates: tuple[str, ...]
    owner: str | None = None
    """The column that names a set of rates. Each set is judged alone, so that a large one cannot hide a small one."""
    meaning: tuple[str, ...] = ()
    """Columns outside the key whose change makes a rate another rate."""


WATCHED = (
    Watched(FittedRates, ("qx", "hazard"), "model", ("axis",)),
    Watched(GraduatedRates, ("qx", "hazard"), "graduation"),
    Watched(GraduatedSurfaces, ("qx", "ratio"), "graduation"),
    Watched(LifeTables, ("qx", "complete_expectancy"), "life_table", ("projection",)),
    Watched(SelectRates, ("qx",), "life_table", ("projection",)),
    Watched(LifeValues, ("annuity_value", "assurance_value"), "life_table", ("projection",)),
    Watched(Gauntlet, ("hazard",), meaning=("scale",)),
    Watched(GauntletRates, ("qx",)),
)


def failed_fits(contents: Mapping[str, Content], settings: Mapping[str, Any]) -> Iterator[str]:
    """Models with no selected law, and graduations that failed. `settings` are the manifest's."""
    if fits := contents.get(ModelFits._name):
        usable = set(fits.rows.filter(col("selected") & (col("status") != "failed"))["model"])
        models = [model["name"] for model in settings.get("models", [])]
        has_causes = tuple(f"{model}: " for model in models if any(name.startswith(f"{model}: ") for name in usable))
        for name, deaths in fits.rows.select("model", "deaths").unique(maintain_order=True).rows():
            # A cause that nobody died of rightly has no fit.
            if name not in usable and (deaths or name in models or not name.startswith(has_causes)):
                yield f"The selected fit of model {name} failed, so it has no selected rates."
    if graduations := contents.get(GraduationFits._name):
        for name in graduations.rows.filter(status="failed")["graduation"].unique(maintain_order=True):
            yield f"Graduation {name} failed for some group, which has no rates."


def implausible(contents: Mapping[str, Content], settings: Mapping[str, Any]) -> Iterator[str]:
    """Rates beyond belief, in the tables that pricing reads. `settings` are the manifest's."""
    for table in OWNERS:
        if content := contents.get(table._name):
            yield from implausible_rates(table, content.rows.lazy().drop(column.name for column in STAMP), settings)


def out_of_order(version: Mapping[str, Any], current: Mapping[str, Any]) -> Iterator[str]:
    """Signs that a version does not follow on from the current one. Both are rows of the ledger."""
    if version["flow"] != current["flow"]:
        yield f"It was made by {version['flow']}, and version {current['version']} by {current['flow']}."
    dates = (
        ("Its period ends on", version["period_end"], current["period_end"]),
        ("Its input is as at", version["as_at"], current["as_at"]),
        ("It was run for", version["run_date"], current["run_date"] or current["created_at"][:10]),
    )
    for words, new, old in dates:
        if new and old and new < old:
            yield f"{words} {new}, before version {current['version']}'s {old}."


def other_meanings(version: Manifest, current: Manifest) -> Iterator[str]:
    """Settings under which the same columns would hold other things, however near their values."""
    for key in ("decrement", "age_basis"):
        now, then = (m.settings["study"].get(key, Study.model_fields[key].default) for m in (version, current))
        if now != then:
            yield f"Its study.{key} is {now}, and version {current.version}'s is {then}."
    new, old = (Study.model_construct(**m.settings["study"]) for m in (version, current))
    if new.decrement == old.decrement and new.by_life != old.by_life:
        units = ["life" if study.by_life else "policy" for study in (new, old)]
        yield f"Its study.unit is {units[0]}, and version {current.version}'s is {units[1]}."


def moved_rates(contents: Mapping[str, Content], ledger: Ledger, settings: Publish) -> Iterator[str]:
    """How the rates differ, beyond the tolerance, from those that the database now shows."""
    if settings.tolerance is None or ledger.current is None:
        return
    existing = ledger.database.tables()
    for watched in WATCHED:
        name = watched.table._name
        content = contents.get(name)
        listed = read_ledger(ledger.database, Columns, table_name=name).drop("table_name").rows()
        layout = content.layout if content else declared_layout(watched.table)
        columns = _watched_columns(watched, [*layout.columns, *(Column(*fields) for fields in listed)])
        stamp = {column.name: ledger.current[column.name] for column in STAMP}
        selected = {"selected": True} if watched.table is FittedRates else {}
        old = ledger.database.read(name, columns, **stamp, **selected) if listed and name in existing else None
        new = content.rows.filter(True, **selected) if content else None
        cells = [column.name for column in columns if column.name not in watched.rates]
        yield from _compare(watched, old, new, cells, settings.tolerance, settings.max_changed_cells)


def _watched_columns(watched: Watched, every: list[Column]) -> list[Column]:
    """The rates, and what identifies them. The law does not: pricing reads whichever is selected."""
    ignored = {"study", "version", "law"} if watched.table is FittedRates else {"study", "version"}
    columns: dict[str, Column] = {}
    for column in every:
        if column.name in (*watched.rates, *watched.meaning) or (column.is_key and column.name not in ignored):
            columns.setdefault(column.name.casefold(), column)
    return list(columns.values())


def _compare(
    watched: Watched,
    old: pl.DataFrame | None,
    new: pl.DataFrame | None,
    cells: list[str],
    tolerance: float,
    max_changed: float,
) -> Iterator[str]:
    sides = {"old": old, "new": new}
    frames = [rows for rows in sides.values() if rows is not None]
    if not frames:
        return
    blank = pl.concat([rows.clear() for rows in frames], how="diagonal_relaxed").select(*cells, *watched.rates)
    # As structs, the columns made here cannot clash with a factor's name.
    before, after = (
        pl.concat([blank, blank if rows is None else rows], how="diagonal_relaxed").select(
            pl.struct(cells).alias("cell"), pl.struct(watched.rates).alias(side)
        )
        for side, rows in sides.items()
    )
    paired = before.join(after, "cell", "full", coalesce=True, nulls_equal=True).sort("cell")
    owner = col("cell").struct.field(watched.owner) if watched.owner else pl.lit("")
    for (name,), rows in paired.with_columns(owner=owner).group_by("owner", maintain_order=True):
        subject = f"{watched.table._name} of {name}" if name else watched.table._name
        shared = rows.drop_nulls(["old", "new"])
        yield from _moves(subject, shared, watched, tolerance)
        # Where every rate is replaced, as by a new factor, none was compared, so no allowance lets them through.
        is_replaced = shared.is_empty() and rows["old"].count() and rows["new"].count()
        if is_replaced or (rows.height - shared.height) / rows.height > max_changed:
            for side, verb in (("new", "vanished"), ("old", "appeared")):
                if (lone := rows.filter(col(side).is_null())).height:
                    first = _place(lone["cell"][0], watched)
                    yield f"{subject}: {count(lone.height, 'rate')} {verb}, the first{first}."


def _moves(subject: str, rows: pl.DataFrame, watched: Watched, tolerance: float) -> Iterator[str]:
    """A sentence on the first kind of rate that moved too far. Any move from zero, or to or from null, is too far."""
    for rate in watched.rates:
        old, new = col("old").struct.field(rate), col("new").struct.field(rate)
        change = pl.when(old.eq_missing(new)).then(0).otherwise(((new - old) / old).abs().fill_null(float("inf")))
        moved = rows.select("cell", old=old, new=new, change=change).filter(col("change") > tolerance + _ROUNDING)
        if moved.height:
            cell, was, now, _ = moved.sort("change", descending=True, maintain_order=True).row(0)
            yield (
                f"{subject}: {rate} moved by more than {100 * tolerance:g}% in {moved.height:,} of "
                f"{count(rows.height, 'cell')}, most from {_figure(was)} to {_figure(now)}{_place(cell, watched)}."
            )
            return


def _place(cell: Mapping[str, object], watched: Watched) -> str:
    return describe_group(
        {name: level for name, level in cell.items() if name not in (watched.owner, *watched.meaning)}
    )


def _figure(value: float | None) -> str:
    return "null" if value is None else f"{value:.6g}"
