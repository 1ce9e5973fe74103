"""A stored version's report, written to a file of the user's."""

from pathlib import Path

from pipeline.core.errors import InputError, new_file
from pipeline.report.page import report_page
from pipeline.report.workbook import report_workbook
from pipeline.store.verification import version_before
from pipeline.store.versions import Version, open_version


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
    previous = version_before(study_folder, version.manifest)
    content = report_workbook(version, previous) if suffix == ".xlsx" else report_page(version, previous).encode()
    with new_file(out) as file:
        file.write(content)
    return version
