"""A comparison of two versions, cut down to what one would read on a terminal."""

from collections.abc import Mapping

import polars as pl
from polars import col

from flows.terminal.output import say, say_table
from pipeline.changes.movements import MOVEMENTS, summarise_rates
from pipeline.core.wording import count, listing
from pipeline.store.versions import Version

_ROWS_SHOWN = 30
_LONGEST_TEXT = 44


def say_comparison(a: Version, b: Version, parts: Mapping[str, pl.DataFrame]) -> None:
    """Print each part that shows a change, and name the rest."""
    for letter, manifest in (("A", a.manifest), ("B", b.manifest)):
        study = manifest.settings["study"]
        period = f", {study['start']} to {study['end']}, {study['decrement']}" if study["start"] else ""
        made = f"for {manifest.run_date}" if manifest.run_date else f"of {manifest.created_at:%Y-%m-%d}"
        say(f"{letter}: version {manifest.version}, {manifest.flow} {made}{period}")
    unchanged = []
    for name, frame in parts.items():
        if name != "bridge" and not _has_changed(name, frame):
            unchanged.append(name)
        elif name == "tables":
            say(f"\ntables that differ: {listing(frame.filter(col('status') != 'same')['table'], 5)}")
        else:
            heading, digest = _digest(name, frame, parts)
            _say_part(heading, digest)
            if name == "bridge" and digest.height > 2:
                say()
                explained = frame.filter(col("line").is_in(digest["line"][1:-1].implode()))
                say_table(["line", "holds"], explained["line", "description"].rows(), "  ")
    if unchanged:
        say(f"\nNo change in: {', '.join(unchanged)}.")
    say("\n--part NAME prints one part in full, and --format csv prints it exactly.")


def _has_changed(name: str, frame: pl.DataFrame) -> bool:
    if name in ("settings", "code", "lives"):
        return frame.height > (2 if name == "lives" else 0)
    pairs = [column[:-2] for column in frame.columns if column.endswith("_a") and f"{column[:-2]}_b" in frame.columns]
    return any(frame[f"{figure}_a"].ne_missing(frame[f"{figure}_b"]).any() for figure in pairs)


def _digest(name: str, frame: pl.DataFrame, parts: Mapping[str, pl.DataFrame]) -> tuple[str, pl.DataFrame]:
    """A part's heading, and the rows and columns worth a glance."""
    if name in MOVEMENTS and (movement := MOVEMENTS[name]).is_rate:
        figure = movement.figures[0]
        frame = frame.filter(col(f"{figure}_a").is_not_null() | col(f"{figure}_b").is_not_null())
        return f"{name}: change in {figure}", summarise_rates(frame, movement.within[:1], figure)
    match name:
        case "inputs":
            return name, frame.drop("sha256_a", "sha256_b")
        case "bridge":
            moves = pl.any_horizontal(col(pl.Int64, pl.Float64) != 0)
            return name, frame.filter(moves).drop("description")
        case "actual_expected":
            kept = frame.drop("^(expected_)?deaths_(a|b|change)$", "grouping")
            return name, kept.rename(lambda column: column.replace("ratio_amount_", "by_amount_"))
        case "fits":
            is_selected = col("selected_a") | col("selected_b")
            return "fits: selected, or with a new status", frame.filter(
                is_selected | col("status_a").ne_missing(col("status_b"))
            )
        case "parameters":
            selected = parts["fits"].filter(col("selected_a") | col("selected_b"))
            kept = frame.join(selected, on=["model", "law"], how="semi", maintain_order="left")
            return "parameters of the selected laws", kept.drop("std_error_a", "std_error_b")
        case "liabilities":
            kept = frame.filter(level="all").drop("level", "^(valuation_date|lives)_.*$", "change_change")
            return "liabilities: in total", kept
        case "glm_parameters":
            return name, frame.drop("std_error_a", "std_error_b")
        case "glm_actual_expected":
            return f"{name}: in all", frame.filter(dimension="all").drop("dimension", "level")
        case "gauntlet":
            return name, frame.drop("hazard_change", "expectancy_change")
    return name, frame


def _say_part(heading: str, frame: pl.DataFrame) -> None:
    say(f"\n{heading}")
    names = [name for name in frame.columns if name in ("a", "b") or not frame[name].is_null().all()]
    rows = [[_text(name, row[name]) for name in names] for row in frame.head(_ROWS_SHOWN).rows(named=True)]
    say_table([_header(name) for name in names], rows, "  ")
    if frame.height > _ROWS_SHOWN:
        say(f"  and {count(frame.height - _ROWS_SHOWN, 'more row')}")


def _header(name: str) -> str:
    """A change stands beside its figures, so needs no longer name."""
    name = name.replace("central_exposure", "exposure")
    if name.endswith("_relative"):
        return name.removesuffix("_relative") if name.startswith(("lowest", "median", "highest")) else "change"
    return "change" if name.endswith("_change") else name


def _text(name: str, value: object) -> object:
    if isinstance(value, str):
        return value if len(value) <= _LONGEST_TEXT else value[: _LONGEST_TEXT - 3] + "..."
    if isinstance(value, float):
        if name.startswith(("ratio_", "by_amount_")) or name.endswith("_relative"):
            return f"{value:z.2%}"
        if (
            name.endswith("_amount")
            or name.startswith(("shortfall_", "liability_"))
            or name in ("change_a", "change_b")
        ):
            return f"{value:z,.0f}"
        is_total = name.startswith(("central_exposure", "aic", "change_in"))
        return f"{value:z,.2f}" if is_total or abs(value) >= 1e4 else f"{value:z.5g}"
    is_count = type(value) is int and name not in ("age", "year", "duration", "issue_age")
    return f"{value:,}" if is_count else value
