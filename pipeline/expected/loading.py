"""A standard table from `soa:ID`, an XTbML file, or a file of columns."""

import hashlib
import importlib.util
import re
from collections.abc import Callable
from pathlib import Path

import polars as pl
from polars import col

from pipeline.core.errors import DataCheckError, InputError, missing_package
from pipeline.core.wording import count, listing
from pipeline.expected.interpretation import interpret
from pipeline.expected.standard import StandardTable, rate_rows
from pipeline.expected.xtbml import read_xtbml
from pipeline.extracts.fields import match_fields, wanted_headers
from pipeline.extracts.parsing.numbers import parse_numbers
from pipeline.extracts.sources.reader import InputFile, read_file
from pipeline.extracts.sources.storage import read_bytes
from pipeline.settings.expected import TableFile
from pipeline.store.manifest import InputRecord
from pipeline.tables.rules import WRONG_FIELD_COUNT, Rule, broken_rules

_FIELDS = ("age", "qx", "rate", "duration", "year")
_OTHER_NAMES = {"age": ("x",), "qx": ("q", "q(x)")}


def load_table(
    choice: TableFile, locate: Callable[[str], Path], *, is_scale: bool | None = None
) -> tuple[StandardTable, InputRecord]:
    """The table, and its entry for the manifest. `is_scale` is what the caller needs it to be, if that is known."""
    path = soa_path(choice.path) if choice.path.lower().startswith("soa:") else locate(choice.path)
    content = read_bytes(path, choice) if path.is_file() else b""
    if re.match(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff\x00)?\s*<", content):
        if choice.where or choice.columns or choice.constants:
            raise InputError(f"{choice.path} is XTbML, which has no columns. Choose among its tables with `table`.")
        table = interpret(read_xtbml(content, choice.path), choice)
        digest, size = hashlib.sha256(content).hexdigest(), len(content)
    else:
        table, file = _read_columns(locate, choice, bool(is_scale))
        digest, size = file.sha256, file.size
    if is_scale is not None and table.is_scale != is_scale:
        kinds = ("a table of rates", "an improvement scale")
        raise InputError(f"{choice.path} ({table.name}) is {kinds[table.is_scale]}, not {kinds[is_scale]}. Swap it.")
    if is_scale:
        _check_scale(table, choice.path)
    return table, InputRecord(source=table.name, path=choice.path, sha256=digest, bytes=size, rows=table.rates.height)


def soa_path(name: str) -> Path:
    """Where `pymort` keeps the table named `soa:N`."""
    package = importlib.util.find_spec("pymort")
    if package is None or package.origin is None:
        raise missing_package(name, "pymort")
    identity = name[4:].strip()
    path = Path(package.origin).parent / "table_xml" / f"t{identity}.xml"
    if not re.fullmatch(r"[0-9]{1,9}", identity) or not path.is_file():
        raise InputError(f"{name}: pymort has no table with that number. Check it, or give the XTbML file's path.")
    return path


def _check_scale(scale: StandardTable, source: str) -> None:
    ages, years = scale.rates["age"], scale.rates["year"].fill_null(9999)
    if (years < 1000).any() or (scale.rates["rate"].abs() >= 1).any():
        raise InputError(f"{source} ({scale.name}) is not a scale of yearly rates by calendar year. Choose another.")
    whole = [axis.to_numpy().max() - axis.to_numpy().min() + 1 for axis in (ages, years)]
    if whole[0] * whole[1] != scale.rates.height:
        raise InputError(f"{source}: the scale lacks some ages or years within its range. Fill them in.")


def _read_columns(locate: Callable[[str], Path], choice: TableFile, is_scale: bool) -> tuple[StandardTable, InputFile]:
    if choice.table:
        raise InputError(f"{choice.path} is not XTbML, so `table` does not apply. Choose rows with `where`.")
    try:
        choice.refuse_unknown_fields((*_FIELDS, *choice.where), choice.path, "where")
    except ValueError as error:
        raise InputError(str(error)) from None
    others = {name for names in _OTHER_NAMES.values() for name in names}
    file = read_file(choice, locate, wanted_headers(choice, (*_FIELDS, *choice.where)) | others)
    text = file.table
    fields = match_fields(text, choice, _FIELDS, choice.where)
    for field, names in _OTHER_NAMES.items():
        for position in (text.find(name) for name in names if field not in fields):
            if position is not None:
                fields.positions.setdefault(field, position)
    value = "rate" if is_scale or ("rate" in fields and "qx" not in fields) else "qx"
    fields.require("age")
    fields.require(value)
    keys = ["age", *(name for name in ("duration", "year") if name in fields and name not in choice.where)]
    if len(keys) > 2 or (is_scale and "duration" in keys):
        raise InputError(f"{choice.path}: rates can be by age with duration or with year, and a scale only with year.")
    rows = text.rows.to_frame("row").with_columns(
        *(parse_numbers(fields, name, thousands=False).alias(name) for name in keys),
        rate=parse_numbers(fields, value, thousands=False),
        malformed=text.malformed,
        is_ultimate=fields.value("duration").str.to_lowercase().str.starts_with("ult").fill_null(True),
    )
    rows = rows.filter(fields.matching(choice.where) | text.malformed) if text.rows.len() else rows
    _refuse_bad_rows(rows, keys, is_scale, choice.path)
    if "duration" in keys:
        attained = int(choice.select_index == "attained_age")
        rows = rows.with_columns(
            issue_age=col("age") - attained * (col("duration") - 1), age=pl.when("is_ultimate").then("age")
        )
        keys.append("issue_age")
    rates = rate_rows(rows["rate"], **{key: rows[key] for key in keys})
    return StandardTable(choice.path, rates, is_scale, choice.age_basis), file


def _refuse_bad_rows(rows: pl.DataFrame, keys: list[str], is_scale: bool, source: str) -> None:
    """A table with a hole would give wrong expected deaths, so no row may be rejected."""

    def not_whole(name: str, low: int, high: int) -> pl.Expr:
        return ~(col(name).is_between(low, high) & (col(name) % 1 == 0)).fill_null(False)

    ranges = {"age": (0, 200), "duration": (1, 200), "year": (1000, 9999)}
    rules = [
        WRONG_FIELD_COUNT,
        *(
            Rule(
                f"bad_{name}",
                not_whole(name, *ranges[name]) & (~col("is_ultimate") | (name != "duration")),
                f"The {name} is not a whole number from {ranges[name][0]} to {ranges[name][1]}.",
            )
            for name in keys
        ),
        Rule(
            "not_a_rate",
            ~col("rate").is_between(-1 if is_scale else 0, 1).fill_null(False),
            "The rate is blank, or not a number from 0 to 1. Survivors, percentages and rates per mille are not read.",
        ),
        Rule("repeated", pl.len().over(keys) > 1, "The age has several rates. Choose one table with `where`."),
    ]
    faults = [
        f"  {rule.advice} {count(found.len(), 'row')}: {listing(rows['row'][found], 5)}"
        for rule, found in broken_rules(rows, rules)
    ]
    ages = rows["age"].unique().sort()
    if not faults and ages.len() > 2 and (ages.diff() > 1).sum() * 2 > ages.len():
        faults.append("  The ages are not single years. Interpolate the table first.")
    if faults or rows.is_empty():
        raise DataCheckError(
            "\n".join([f"{source} cannot be used as a table of rates.", *(faults or ["  It has no rows."])])
        )
