"""A stored version's report, written to a file of the user's."""

from contextlib import suppress
from pathlib import Path

from pipeline.errors import InputError
from pipeline.report.page import report_page
from pipeline.report.workbook import report_workbook
from pipeline.store.manifest import Manifest
from pipeline.store.verification import find_faults
from pipeline.store.versions import Version, open_version, version_numbers


def write_report(study_folder: Path, number: int | None, out: Path) -> Version:
    """Write a new page or workbook, as the file's name says, and return the version that it is of."""
    suffix = out.suffix.lower()
    if suffix not in (".html", ".htm", ".xlsx"):
        raise InputError(f"{out}: the name must end in .html, or in .xlsx for a workbook.")
    if study_folder.resolve() in out.resolve().parent.parents:
        raise InputError(f"{out} is inside a stored version, which never changes. Choose another folder.")
    if out.exists():
        raise InputError(f"{out} exists already. Remove it, or choose another name.")
    version = open_version(study_folder, number)
    previous = _previous(study_folder, version.manifest)
    content = report_workbook(version, previous) if suffix == ".xlsx" else report_page(version, previous).encode()
    try:
        with out.open("xb") as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"{out}: cannot write a new file there ({error.strerror}). Choose another name.") from None
    return version


def _previous(study_folder: Path, manifest: Manifest) -> Version | None:
    """As for the stored page: the latest earlier version of the same flow that is undamaged."""
    for number in reversed(version_numbers(study_folder)):
        with suppress(InputError):
            if number < manifest.version:
                other = open_version(study_folder, number)
                if other.manifest.flow == manifest.flow and not find_faults(other):
                    return other
    return None
