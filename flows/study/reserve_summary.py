"""The reserve lines of a run's summary."""

import polars as pl
from polars import col

from pipeline.core.errors import InputError
from pipeline.core.wording import count, describe_group
from pipeline.reserves.movement import gauntlet_movement, previous_gauntlet
from pipeline.reserves.verdict_words import describe_reach, describe_size, groups_with_findings, verdict_name
from pipeline.store.versions import Version


def reserve_headlines(version: Version) -> dict[str, str]:
    """The gauntlet, its basis, its comparison with experience, and its movement."""
    gauntlet, tables = version.table("gauntlet"), version.manifest.tables
    low, high = gauntlet.select(low=pl.min("hazard"), high=pl.max("hazard")).row(0)
    lines = {}
    if not gauntlet["claims"].has_nulls():
        account = version.table("reserve_reconciliation" if "reserve_reconciliation" in tables else "reconciliation")
        lines[account["step"][-2].replace("_", " ").capitalize()] = f"{account['records'][-2]:,}"
    lines["Gauntlet"] = (
        f"{count(gauntlet.height, 'step')} in {count(gauntlet['end'].null_count(), 'group')}, with hazards from "
        f"{low:.4g} to {high:.4g} {'a year' if gauntlet['scale'][0] == 'time' else 'per unit paid'}"
    )
    lines["Basis"] = (
        "reserves, not experience: the mean reserve at a knot is taken as the mean excess of claims that pass it"
        if gauntlet["basis"][0] == "reserves"
        else "the mean excess of closed claims"
    )
    if "reserve_verdicts" in tables:
        lines |= _verdict(version.table("reserve_verdicts"))
    if "reserve_experience" in tables and (compared := version.table("reserve_experience")).height:
        actual, implied = compared.select(pl.sum("closures", "implied_closures")).row(0)
        short, long = (compared.filter(finding=finding).height for finding in ("too_short", "too_long"))
        lines["Closures"] = f"{actual:,} against {implied:,.1f} implied, by {compared['axis'][0]}"
        if short or long:
            found = (f"too {word} on {count(n, 'step')}" for word, n in (("short", short), ("long", long)) if n)
            lines["Closures"] += f"; reserves look {' and '.join(found)}"
    try:
        if previous := previous_gauntlet(version):
            lines[f"Since version {previous.manifest.version}"] = _movement(version, previous)
    except InputError as error:
        lines["Movement"] = str(error)
    return lines


def _verdict(verdicts: pl.DataFrame) -> dict[str, str]:
    book = verdicts.row(0, named=True)
    lines = {"Reserves": f"{verdict_name(book['verdict'])}: {describe_size(book)}"}
    if found := groups_with_findings(verdicts):
        lines["By group"] = "; ".join(found)
    if book["ratio"] is not None:
        lines["Judged on"] = describe_reach(book)
    return lines


def _movement(version: Version, previous: Version) -> str:
    moved = gauntlet_movement(version, previous)
    compared = moved.drop_nulls("hazard_change").sort(col("hazard_change").abs(), descending=True)
    unmatched = moved.filter(col("hazard").is_null() | col("previous_hazard").is_null()).height
    changed = moved.filter(
        (col("hazard") - col("previous_hazard")).abs() > 1e-9 * (col("hazard") + 1e-3 / col("expectancy"))
    )
    words = "no hazard moved" if changed.is_empty() else f"{count(changed.height, 'hazard')} moved"
    if unmatched == moved.height:
        words = "no step to compare"
    elif changed.height and compared.height:
        step = compared.row(0, named=True)
        group = describe_group({name: step[name] for name in version.manifest.settings["reserves"]["by"]})
        words += f", the most by {step['hazard_change']:+.1%} at {step['start']:.6g}{group}"
    words += f"; {count(unmatched, 'step')} in one version only" * bool(unmatched)
    return words + "; see `lifestudy movement`" * bool(changed.height or unmatched)
