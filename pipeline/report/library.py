"""The charting library, plotly.js, taken from the installed `plotly` package without importing it."""

import base64
import gzip
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from pipeline.core.errors import missing_package


class Library(NamedTuple):
    """The script, compressed to under half its size for the browser to unpack, and the notices that go with it."""

    packed: str
    notice: str


@cache
def charting_library() -> Library:
    """Read once in a process."""
    try:
        package = metadata.distribution("plotly")
    except metadata.PackageNotFoundError:
        raise missing_package("The report", "plotly") from None
    script = Path(str(package.locate_file("plotly/package_data/plotly.min.js"))).read_bytes()
    banner = script[: script.index(b"*/")].decode().replace("/**", "").replace("* ", "")
    licence = package.read_text("licenses/LICENSE.txt") or ""
    return Library(base64.b64encode(gzip.compress(script, 2, mtime=0)).decode(), f"{banner}\n{licence}".strip())
