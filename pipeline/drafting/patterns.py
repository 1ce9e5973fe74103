"""The extracts of a system, and the paths by which the settings name them."""

import glob
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from pipeline.core.errors import InputError
from pipeline.drafting.systems import Member, System
from pipeline.extracts.sources.storage import matching_files


@dataclass(frozen=True)
class DraftExtract:
    """One file, or a series that a pattern matches."""

    path: str
    members: list[Member]


def extracts_of(system: System, out: Path) -> list[DraftExtract]:
    """A series becomes one extract if a pattern matches just its files, and each can take its own `as_at`."""
    series: dict[object, list[Member]] = defaultdict(list)
    for member in system.members:
        series[member.file.series, member.file.layout, member.kind, member.as_at.source].append(member)
    extracts = []
    for members in series.values():
        if pattern := _pattern(members, out):
            extracts.append(DraftExtract(pattern, members))
        else:
            extracts += [DraftExtract(path_from(out, member.file.path), [member]) for member in members]
    return extracts


def _pattern(members: list[Member], out: Path) -> str | None:
    first, name = members[0], members[0].file.name
    if len(members) < 2 or name is None or name.is_in_folder or any(member.usable_from for member in members[1:]):
        return None
    if first.as_at.source not in ("column", "name"):
        return None
    path = path_from(out, first.file.path)
    before = path[: len(path) - len(name.written + name.after)]
    for wild in ("*", "?" * len(name.written)):
        pattern = glob.escape(before) + wild + glob.escape(name.after)
        try:
            found = matching_files(out.parent / pattern, pattern).values()
        except InputError:
            continue
        if {file.resolve() for file in found} == {member.file.path.resolve() for member in members}:
            return pattern
    return None


def path_from(out: Path, extract: Path) -> str:
    """Relative where the extract is beside or below the settings, so that the two can move together."""
    folder, place = out.parent.resolve(), extract.parent.resolve() / extract.name
    path = (place.relative_to(folder) if place.is_relative_to(folder) else place).as_posix()
    return f"./{path}" if path.startswith("~") else path
