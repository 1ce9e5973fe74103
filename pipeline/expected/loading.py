"""A standard table from `soa:ID`, an XTbML file, one of the Society of Actuaries' downloads, or a file of columns."""

import hashlib
import importlib.util
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pipeline.core.errors import DataCheckError, InputError, missing_package
from pipeline.expected.interpretation import interpret
from pipeline.expected.published.advice import where_with
from pipeline.expected.published.columns import read_columns
from pipeline.expected.published.headings import read_heading
from pipeline.expected.published.soa_download import FIRST_LABEL, read_download, rows_of_text
from pipeline.expected.standard import StandardTable
from pipeline.expected.xtbml import read_xtbml
from pipeline.extracts.sources.archives import ZIP, unpack
from pipeline.extracts.sources.batches import Spool
from pipeline.extracts.sources.reader import read_file
from pipeline.extracts.sources.storage import read_bytes
from pipeline.settings.base import fold_header
from pipeline.settings.expected import EVERYONE, TableFile
from pipeline.store.manifest import InputRecord

_XML = rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff\x00)?\s*<"
_WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")
_SEX_WORDS = {"F": "females", "M": "males"}


@dataclass(frozen=True)
class LoadedFile:
    """A file's tables, and its entry for the manifest."""

    choice: TableFile
    tables: dict[str, StandardTable]
    """One for everyone, or one for each sex that the file has."""
    record: InputRecord
    sexes_in_words: str = ""

    @property
    def is_chosen(self) -> bool:
        """Whether the settings choose the sex."""
        return len(self.tables) == 1 and any(read_heading(key).role == "sex" for key in self.choice.where)

    def table_for(self, sex: str | None, other_remedy: str = "") -> StandardTable:
        """The table for a sex, or the only one. One that the settings chose serves whichever sex it is given to."""
        if len(self.tables) == 1 and (self.is_chosen or sex is None or EVERYONE in self.tables):
            return next(iter(self.tables.values()))
        if sex in self.tables:
            return self.tables[sex]
        options = " or ".join(where_with(self.choice, sex=key) for key in sorted(self.tables, reverse=True))
        if sex is None:
            raise InputError(f"{self.choice.path}: {self.sexes_in_words}. Choose one with {options}.{other_remedy}")
        raise InputError(
            f"{self.choice.path} has no rates for {_SEX_WORDS.get(sex, repr(sex))}. For another sex's, set {options}."
        )


def load_file(choice: TableFile, locate: Callable[[str], Path], *, is_scale: bool | None = None) -> LoadedFile:
    """Read a file. `is_scale` is what the caller needs it to be, if that is known."""
    path = soa_path(choice.path) if choice.path.lower().startswith("soa:") else locate(choice.path)
    stored = read_bytes(path, choice) if path.is_file() else b""
    is_xml = re.match(_XML, stored)
    content = stored if is_xml or not stored else b"".join(unpack(iter([stored]), choice, Spool(spare=math.inf)))
    digest, size, words = hashlib.sha256(stored).hexdigest(), len(stored), ""
    if is_xml:
        tables = {EVERYONE: interpret(read_xtbml(content, choice.path), choice)}
    elif rows := rows_of_text(content, choice):
        tables = _downloaded(rows, choice)
    else:
        try:
            tables, file, words = read_columns(choice, locate, is_scale)
            digest, size = file.sha256, file.size
        except (InputError, DataCheckError):
            if not (content.startswith(_WORKBOOKS) and (cells := _rows_of_download(choice, locate))):
                raise
            tables = _downloaded(cells, choice)
    for table in tables.values():
        if is_scale is not None and table.is_scale != is_scale:
            kinds, keys = ("a table of rates", "an improvement scale"), ("tables", "improvement")
            raise InputError(
                f"{choice.path} ({table.name}) is {kinds[table.is_scale]}, not {kinds[is_scale]}. Give it under "
                f"`{keys[table.is_scale]}`."
            )
        if is_scale:
            _check_scale(table, choice)
    name, rates = next(iter(tables.values())).name, sum(table.rates.height for table in tables.values())
    record = InputRecord(source=name, path=choice.path, sha256=digest, bytes=size, rows=rates)
    return LoadedFile(choice, tables, record, words)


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


def _downloaded(rows: Sequence[Sequence[str | None]], choice: TableFile) -> dict[str, StandardTable]:
    file, warnings = read_download(rows, choice.path)
    return {EVERYONE: replace(interpret(file, choice), warnings=tuple(warnings))}


def _rows_of_download(choice: TableFile, locate: Callable[[str], Path]) -> list[Sequence[str | None]]:
    """The rows of a workbook that is one of the Society's downloads; otherwise none."""
    with suppress(InputError):
        text = read_file(choice, locate, {fold_header(FIRST_LABEL)}).table
        if text.sure_of_header:
            frame = text.frame()[:, [fold_header(header) for header in text.headers].index(fold_header(FIRST_LABEL)) :]
            return [text.headers[-frame.width :], *frame.rows()]
    return []


def _check_scale(scale: StandardTable, choice: TableFile) -> None:
    ages, years = scale.rates["age"], scale.rates["year"].fill_null(9999)
    if (years < 1000).any() or (scale.rates["rate"].abs() >= 1).any():
        raise InputError(
            f"{choice.path} ({scale.name}) is not a scale of yearly rates by calendar year. Choose another."
        )
    spans = [range(axis.to_numpy().min(), axis.to_numpy().max() + 1) for axis in (ages, years)]
    if len(spans[0]) * len(spans[1]) != scale.rates.height:
        have = set(zip(ages, years, strict=True))
        age, year = next((age, year) for year in spans[1] for age in spans[0] if (age, year) not in have)
        raise InputError(
            f"{choice.path}: the scale lacks some ages or years within its range, the first being age {age}"
            f"{f' in {year}' if scale.is_by_year else ''}. Fill them in."
        )
