"""What an XTbML file's numbers are, or why they cannot serve as yearly rates."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.core.errors import InputError
from pipeline.core.wording import count, listing
from pipeline.expected.published.conversion import by_calendar_year, probabilities
from pipeline.expected.standard import StandardTable, rate_rows
from pipeline.expected.xtbml import LIFESTUDY_PROVIDER, Xtbml, XtbmlTable
from pipeline.settings.base import fold_header
from pipeline.settings.expected import UNITS, TableFile

_SCALE = "Projection Scale"
_NOT_RATES = {
    "Life Table": "numbers of survivors",
    "Selection Factors": "selection factors",
    "Claim Cost (in Disability)": "claim costs",
    "Premium Persistency": "premium persistency factors",
}
# Their durations may be weeks or months, and the axis does not say.
_CLAIM_DURATIONS = ("Claim Termination", "Disability Recovery")
_AGE_BASES = {"nearest": r"\bANB\b|(?i:age nearest)", "last": r"\bALB\b|(?i:age last)", "next": r"(?i:age next)"}
# Published files whose ages are not what they say. AM92 lists its select rates by attained age. The Manulife
# extensions of the 1975-80 tables list their ultimate rates by the age at issue, fifteen years earlier.
_SELECT_BY_ATTAINED_AGE = ("2360",)
_ULTIMATE_AGE_SHIFTS = dict.fromkeys(("3601", "3602", "3603", "3604"), 15)
_SHAPES = ({"age"}, {"duration"}, {"age", "duration"}, {"age", "year"})


def interpret(file: Xtbml, choice: TableFile) -> StandardTable:
    """The file as one table of rates or one improvement scale."""

    def refusal(reason: str, remedy: str = "Choose another table.") -> InputError:
        return InputError(f"{choice.path} ({file.name}): {reason}. {remedy}")

    if choice.columns or choice.constants or set(map(fold_header, choice.where)) - {"year"}:
        remedy = "Remove `columns`, `constants` and any `where` but a year. Choose among its tables with `table`."
        raise refusal("it is XTbML, which has no columns", remedy)
    if file.content_type in _NOT_RATES:
        raise refusal(f"it holds {_NOT_RATES[file.content_type]}, not rates")
    is_scale = file.content_type == _SCALE
    # The names in an exported file are the user's own, and say nothing of its numbers.
    is_exported = file.provider == LIFESTUDY_PROVIDER
    if not is_scale and not is_exported and re.search(r"\bfactors\b", file.name, re.IGNORECASE):
        raise refusal("it holds factors, not rates")
    if choice.table is not None and choice.table > len(file.tables):
        raise refusal(f"it has only {count(len(file.tables), 'table')}", f"Set table = {len(file.tables)} or less.")
    tables = file.tables if choice.table is None else [file.tables[choice.table - 1]]
    if is_exported and choice.table and _is_select_and_ultimate(pair := file.tables[choice.table - 1 :][:2], True):
        tables = pair
    tables = [replace(table, values=table.values / UNITS[choice.unit or "fraction"]) for table in tables]
    faults = [_fault(table, file, is_scale) for table in tables]
    is_one_basis = _is_select_and_ultimate(tables, is_exported)
    if len(tables) > 1 and not all(faults) and not is_one_basis:
        sound = [(n, table) for n, table in enumerate(tables, 1) if not faults[n - 1]]
        choices = listing((f"table = {n} ({table.description[-70:]})" for n, table in sound), 6)
        raise refusal(f"it holds {len(tables)} tables", f"Choose one with `table`: {choices}.")
    if faults[0] or faults[-1]:
        usable = len(tables) > 1 and not faults[-1]
        raise refusal(str(faults[0] or faults[-1]), *["Its ultimate rates alone are `table = 2`."] * usable)

    frames = [_rates(table, file, choice, is_select=number < len(tables) - 1) for number, table in enumerate(tables)]
    words = " ".join([file.name, file.description, *(table.description for table in tables)])
    bases = [basis for basis, pattern in _AGE_BASES.items() if re.search(pattern, words)]
    stated = bases[0] if len(bases) == 1 else None
    # A population has no policy anniversaries: its year of age last birthday starts on the birthday.
    if stated == "last" and file.content_type == "Population Mortality":
        stated = "exact"
    rates, year = _chosen_years(pl.concat(frames), choice)
    if not is_scale:
        rates = probabilities(rates, choice.measure or "probability", choice.path)
    if is_by_birth := choice.year_basis == "birth" and year is None and rates["year"].count() > 0:
        rates = by_calendar_year(rates)
    return StandardTable(file.name, rates, is_scale, choice.age_basis or stated, year=year, is_by_birth=is_by_birth)


def _chosen_years(rates: pl.DataFrame, choice: TableFile) -> tuple[pl.DataFrame, int | None]:
    """The rates of the years that `where` names; and, if it names one, that year, which is then no key."""
    wanted, years = [year for years in choice.where.values() for year in years], rates["year"].drop_nulls().to_numpy()
    if not wanted:
        return rates, None
    if not years.size:
        raise InputError(f"{choice.path} is not by year. Remove `where`.")
    for year in set(wanted) - set(map(str, np.unique(years))):
        raise InputError(
            f"{choice.path} has no rates for the year '{year}'. Choose from {years.min()} to {years.max()}."
        )
    rates = rates.filter(pl.col("year").is_in(list(map(int, wanted))))
    return (rates, None) if len(wanted) > 1 else (rates.with_columns(year=pl.lit(None, pl.Int64)), int(wanted[0]))


def _fault(table: XtbmlTable, file: Xtbml, is_scale: bool) -> str | None:
    axes, values = table.axes, table.values
    if set(axes) not in _SHAPES or (is_scale and "duration" in axes):
        return f"its axes are {' and '.join(axes)}, not age alone, or with duration or calendar year"
    if not np.isfinite(values).all() or values.max() > 1 or values.min() < (-1 if is_scale else 0):
        return f"it holds values from {values.min():g} to {values.max():g}, so they are not rates"
    if len(set(zip(*axes.values(), strict=True))) < values.size:
        return "it has two values for one cell"
    for name, places in axes.items():
        if (gap := np.diff(np.unique(places)).max(initial=1)) > 1:
            return f"its {name} axis moves in steps of up to {gap}, not single years"
    if "abridged" in file.name.lower() and file.provider != LIFESTUDY_PROVIDER:
        return "it is an abridged table, whose rates cover several years"
    if "duration" in axes and file.content_type in _CLAIM_DURATIONS:
        return "it is by duration of claim, which the file does not say is in policy years"
    if "year" in axes and not is_scale:
        if axes["year"].max() < 1000:
            return "its years count duration, not the calendar"
        if (values[axes["age"] == axes["age"].min()] == 1).all():
            return "it holds shares surviving, which start at 1, not rates"
    return None


def _is_select_and_ultimate(tables: list[XtbmlTable], is_exported: bool) -> bool:
    if len(tables) != 2 or set(tables[1].axes) != {"age"}:
        return False
    first, second = (table.description.lower() for table in tables)
    one_year = set(tables[0].axes) == {"age"} and "select" in first and ("ultimate" in second or "select" not in second)
    return (one_year and not is_exported) or set(tables[0].axes) == {"age", "duration"}


def _rates(table: XtbmlTable, file: Xtbml, choice: TableFile, *, is_select: bool) -> pl.DataFrame:
    axes = table.axes
    if "duration" not in axes and not is_select:
        shift = _ULTIMATE_AGE_SHIFTS.get(file.identity, 0)
        return rate_rows(table.values, **{**axes, "age": axes["age"] + shift})
    duration = axes.get("duration", np.ones_like(table.values, dtype=np.int64))
    duration = duration + (duration.min() == 0)
    if "age" not in axes:
        return rate_rows(table.values, duration=duration)
    # The CMI lists q[x-t]+t against the attained age x.
    listed_so = "q[x-t]" in table.description or file.identity in _SELECT_BY_ATTAINED_AGE
    attained = choice.select_index == "attained_age" if choice.select_index else listed_so
    return rate_rows(table.values, issue_age=axes["age"] - attained * (duration - 1), duration=duration)
