"""Formats that are not read. Taken for text, they would be blamed on their encoding or their columns."""

import codecs
import re

from pipeline.core.errors import InputError

_UNPACK, _EXPORT = "Unpack it, or zip its files.", "Export it as CSV or Parquet."
_RESAVE = "Open it in Excel, and save it as .xlsx."
_KINDS = (
    (rb"(?s).{257}ustar[\x00 ]", "a tar archive", _UNPACK),
    (rb"BZh\d1AY&SY", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ\x00", "an xz archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"-----BEGIN PGP MESSAGE", "encrypted with PGP", "Decrypt it."),
    (rb"%PDF-", "a PDF document", "Ask for the data as CSV or a workbook."),
    (rb"\*\*COMPRESSED\*\*", "a SAS file from PROC CPORT", "Unpack it with PROC CIMPORT, and give the .sas7bdat file."),
    (rb"<stata_dta>", "a Stata file", _EXPORT),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"(RDX\d\n)?X\n\x00\x00\x00[\x02\x03]", "an R data file", _EXPORT),
    (rb"ARROW1\x00", "an Arrow file", _EXPORT),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE) DB", "an Access database", _EXPORT),
    (rb"SQLite format 3\x00", "an SQLite database", "Give sqlite:/// and its name as `path`, with a `query`."),
)
_TEXT_KINDS = (
    (
        r"(?i)\s*(<(!doctype html|html|head|meta|style|table)[\s>]|MIME-Version:)",
        "a web page, whatever its name",
        _RESAVE,
    ),
    (r"\s*<\?xml\s", "XML", "Open it in Excel and save it as .xlsx, or export it as CSV."),
    (r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', "JSON", _EXPORT),
    (r"version https://git-lfs\.", "a Git LFS pointer, not the file itself", "Run git lfs pull."),
)


def refuse_unsupported(start: bytes, name: str) -> None:
    """Stop at a file that starts as one of them does."""
    is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = start.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    found = [kind[1:] for kind in _KINDS if re.match(kind[0], start)]
    found += [kind[1:] for kind in _TEXT_KINDS if re.match(kind[0], text)]
    for kind, remedy in found:
        raise InputError(f"{name} is {kind}. {remedy}")
