"""The file inside a zip or gzip archive, unpacked a buffer at a time within limits on its size."""

import fnmatch
import gzip
import os
import re
import zipfile
import zlib
from typing import IO

from pipeline.core.errors import InputError
from pipeline.core.wording import listing
from pipeline.extracts.sources.batches import Spool, Spooled, opened
from pipeline.extracts.sources.storage import MEGABYTE, SIGNATURE_BYTES, Buffers, buffers_of, earlier_faults_first, peek
from pipeline.extracts.sources.unsupported import refuse_unsupported
from pipeline.settings.sources import Source

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_ALWAYS_UNPACKED = 64 * MEGABYTE


def check_expansion(unpacked: int, packed: int, source: Source) -> None:
    """Refuse an archive that would fill the memory."""
    most = min(source.max_megabytes * MEGABYTE, max(packed * source.max_expansion, _ALWAYS_UNPACKED))
    if unpacked > most:
        setting = "max_megabytes" if most == source.max_megabytes * MEGABYTE else "max_expansion"
        raise InputError(
            f"{source.path}: it unpacks to over {most // MEGABYTE:,} MB. If that is right, raise {setting}."
        )


def unpack(stored: Buffers, source: Source, spool: Spool) -> Buffers:
    """The file inside a zip or gzip archive; anything else, workbooks too, as it is."""
    start, stored = peek(stored, SIGNATURE_BYTES)
    if start.startswith((ZIP, GZIP)):
        start, stored = peek(_unpacked(spool.keep(stored), start, source), SIGNATURE_BYTES)
    elif source.member:
        with earlier_faults_first(stored):
            raise _no_members(source)
    refuse_unsupported(start, source.path)
    return stored


def _no_members(source: Source) -> InputError:
    return InputError(f"{source.path} is not a zip archive of files, so `member` does not apply. Remove it.")


def _unpacked(spooled: Spooled, start: bytes, source: Source) -> Buffers:
    with opened(spooled) as file:
        packed = file.seek(0, os.SEEK_END)
        file.seek(0)
        if start.startswith(GZIP) and source.member:
            raise _no_members(source)
        try:
            content = _zip_member(file, packed, source) if start.startswith(ZIP) else file
            is_gzip = content.read(len(GZIP)) == GZIP
            content.seek(0)
            yield from _gunzipped(content, packed, source) if is_gzip else buffers_of(content)
        except ZIP_FAULTS:
            raise InputError(
                f"{source.path}: the zip archive or Excel workbook is cut short, damaged or encrypted. Save it again."
            ) from None


def _gunzipped(file: IO[bytes], packed: int, source: Source) -> Buffers:
    size = 0
    try:
        for buffer in buffers_of(gzip.GzipFile(fileobj=file)):
            check_expansion(size := size + len(buffer), packed, source)
            yield buffer
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{source.path}: the gzip file is cut short or damaged. Copy it again.") from None


def _zip_member(file: IO[bytes], packed: int, source: Source) -> IO[bytes]:
    """The archive's one chosen file. A workbook is a zip archive too, and is given back whole."""
    archive = zipfile.ZipFile(file)
    names = archive.namelist()
    if "[Content_Types].xml" in names or {"mimetype", "content.xml"} <= set(names):
        if source.member:
            raise _no_members(source)
        file.seek(0)
        return file
    names = [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", name)]
    chosen = [n for n in names if not source.member or n == source.member or fnmatch.fnmatchcase(n, source.member)]
    if len(chosen) != 1:
        raise InputError(f"{source.path}: name one of the archive's files as `member`: {listing(names)}.")
    check_expansion(archive.getinfo(chosen[0]).file_size, packed, source)
    return archive.open(chosen[0])
