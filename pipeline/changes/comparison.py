"""Every part of the comparison of two versions."""

from collections.abc import Collection
from dataclasses import dataclass, field

import polars as pl

from pipeline.changes import origins
from pipeline.changes.bridge import build_bridge
from pipeline.changes.families import count_lives, matched_lives
from pipeline.changes.movements import MOVEMENTS, compare_experience, compare_gauntlets, compare_rejects, compare_table
from pipeline.core.errors import InputError
from pipeline.store.versions import Version

_FROM_MANIFESTS = {
    "settings": origins.changed_settings,
    "inputs": origins.changed_inputs,
    "code": origins.changed_code,
    "tables": origins.changed_tables,
}
# The table that both versions need, for each of these parts.
_NEEDS = {
    "rejects": "rejects",
    "lives": "policy_lives",
    "bridge": "exposure",
    "experience": "exposure",
    "gauntlet": "gauntlet",
}
_FROM_TABLES = {"rejects": compare_rejects, "experience": compare_experience, "gauntlet": compare_gauntlets}
PARTS = (*_FROM_MANIFESTS, *_NEEDS, *MOVEMENTS)

# Settings that change what a row of these parts means, though its key stays the same.
_MEANINGS = {
    "study.decrement": ("experience", *MOVEMENTS),
    "study.unit": ("experience", *MOVEMENTS),
    "study.age_basis": (
        "actual_expected",
        "graduated_rates",
        "graduated_surfaces",
        "life_tables",
        "select_rates",
        "life_values",
        "age_ratings",
    ),
    "study.late_reporting": ("actual_expected", "graduated_rates", "graduated_surfaces"),
    "actual_expected.age_band": ("actual_expected",),
}
_UNTRACED = (
    "Some lives cannot be followed from one version to the other, because they have no policy id or their systems "
    "cannot be paired. Their late-reported deaths, corrections and merges cannot be told apart, and are netted in "
    "untraced_lives. Give each extract a `policy_id` column and a `system` that stays the same."
)


@dataclass
class Comparison:
    """The parts that the two versions allow, none with a row about one life, and what the reader must know of them."""

    parts: dict[str, pl.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def compare_versions(a: Version, b: Version, wanted: Collection[str] = PARTS) -> Comparison:
    """Work out the wanted parts of the change from A to B. Either may be the later."""
    result = Comparison()
    parts, notes = result.parts, result.notes
    possible = set()
    for name in (name for name in _NEEDS if name in wanted):
        lacking = [version.folder.name for version in (a, b) if _NEEDS[name] not in version.manifest.tables]
        if not lacking:
            possible.add(name)
        elif len(lacking) == 1:
            notes.append(f"There is no part '{name}', because {lacking[0]} has no table {_NEEDS[name]}.")

    parts |= {name: compare(a.manifest, b.manifest) for name, compare in _FROM_MANIFESTS.items() if name in wanted}
    if "bridge" in possible and any("spells" not in version.manifest.tables for version in (a, b)):
        parts["bridge"], warnings = build_bridge(None, a, b)
        notes += warnings
    elif possible & {"lives", "bridge"}:
        with matched_lives(a, b) as connection:
            lives = count_lives(connection)
            notes += [_UNTRACED] * ("untraced_lives" in lives["line"])
            if "lives" in possible:
                parts["lives"] = lives
            if "bridge" in possible:
                parts["bridge"], warnings = build_bridge(connection, a, b)
                notes += warnings
    for name in (name for name in _FROM_TABLES if name in possible):
        try:
            parts[name] = _FROM_TABLES[name](a, b)
        except InputError as error:
            notes.append(f"There is no part '{name}': {error}")
    for name, movement in MOVEMENTS.items():
        if name in wanted and (moved := compare_table(movement, a, b)) is not None:
            parts[name] = moved

    for setting in origins.changed_settings(a.manifest, b.manifest)["setting"]:
        if affected := [name for name in _MEANINGS.get(setting, ()) if name in parts]:
            notes.append(f"{setting} differs, so rows that look alike mean different things in: {', '.join(affected)}.")
    if "actual_expected" in parts and len({*_ratio_exposure(a), *_ratio_exposure(b)}) > 1:
        notes.append(
            f"In actual_expected, A is on {_ratio_exposure(a)[0]} and B on {_ratio_exposure(b)[0]}, so the ratios can "
            "differ on the same experience."
        )
    return result


def _ratio_exposure(version: Version) -> list[str]:
    """What its actual over expected rests on, if it has any."""
    tables = version.manifest.tables
    if "actual_expected_summary" not in tables or not tables["actual_expected_summary"].rows:
        return []
    if version.table("actual_expected_summary").row(0, named=True).get("estimator") != "actuarial":
        return ["central exposure"]
    return ["initial exposure" + " in whole policy years" * ("whole_policy_years" in tables)]
