"""The checks that the extracts of each system make a whole."""

from collections.abc import Sequence

from pipeline.settings.sources import AS_AT, Extract


def check_systems(extracts: Sequence[Extract], factors: Sequence[str]) -> None:
    """A `ValueError` names the extract whose kind or date does not fit."""
    for number, extract in enumerate(extracts, 1):
        system = [
            other for other in extracts if other is extract or (extract.system and other.system == extract.system)
        ]
        if fault := _fault(extract, system, factors):
            raise ValueError(f"extracts[{number}] ({extract.path}): {fault}")


def _fault(extract: Extract, system: list[Extract], factors: Sequence[str]) -> str | None:
    kinds = {other.kind for other in system}
    if AS_AT in extract.constants and AS_AT not in factors:
        return "as_at is a setting of the extract, and not a constant; move it"
    if (extract.as_at or extract.as_at_in_name) and extract.has_as_at_column(factors):
        return "its date is given both by a setting and by a column; keep one"
    if extract.kind == "exits" and kinds == {"exits"}:
        return "exits need the lists that they are exits from. Give this extract and those lists the same `system`"
    if extract.kind != "in_force":
        return None
    if kinds - {"in_force", "exits"}:
        return (
            'a system of lists can hold only other lists and their exits. Give each of its extracts kind = "in_force" '
            'or "exits". If the others hold their dead as well as their living, give them all kind = "period"'
        )
    if "exits" in kinds and extract.leavers:
        return "the system has an exits file, which says how members left; remove leavers"
    if "exits" not in kinds and not extract.leavers:
        return (
            'lists show no deaths. Add an extract with kind = "exits" and the same `system`; or, if all who leave '
            'have died, set leavers = "death" on every list'
        )
    return None
