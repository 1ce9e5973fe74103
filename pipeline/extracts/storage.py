"""Files as they are stored: found by a pattern, unpacked and decoded, within limits on their size."""

import codecs
import errno
import fnmatch
import gzip
import io
import os
import re
import stat
import sys
import zipfile
import zlib
from pathlib import Path

from pipeline.errors import InputError, TransientError
from pipeline.settings.sources import Source
from pipeline.wording import listing

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_MEGABYTE = 1 << 20
_ALWAYS_UNPACKED = 64 * _MEGABYTE
_LONGEST_LINE = _MEGABYTE
_PASSING_FAULTS = (
    *(errno.EAGAIN, errno.EBUSY, errno.ETXTBSY, errno.EIO, errno.ESTALE),
    *(errno.ETIMEDOUT, errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH),
)
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def matching_files(path: Path, written: str) -> dict[str, Path]:
    """The file, or every file that its pattern matches, in order and by the name to call it."""
    parts = Path(written).parts
    wild = next((place for place, part in enumerate(parts) if re.search(r"[*?\[]", part)), None)
    if wild is None or path.exists():
        return {written: path}
    root = path.parents[len(parts) - wild - 1]
    pattern = re.sub(
        r"(?<=\.)[A-Za-z]+$", lambda ending: "".join(f"[{c}{c.swapcase()}]" for c in ending[0]), "/".join(parts[wild:])
    )
    try:
        found = sorted(root.glob(pattern))
    except ValueError:
        found = []
    # Hidden files, and the lock files of open workbooks, are not data.
    files = [file for file in found if not file.is_dir() and not file.name.startswith((".", "~$"))]
    if not files:
        raise InputError(f"{written}: no file matches. Check `path`, which starts from the settings file's folder.")
    return {str(Path(*parts[:wild], file.relative_to(root))): file for file in files}


def read_bytes(path: Path, source: Source) -> bytes:
    """A file's content as it is stored."""
    most = source.max_megabytes * _MEGABYTE
    try:
        with path.open("rb") as file:
            _refuse_if_locked(file)
            before = os.fstat(file.fileno())
            size = before.st_size
            content = b"" if size > most else file.read() if size else _read_up_to(file, most)
            if stat.S_ISREG(before.st_mode) and _stamp(before) != _stamp(path.stat()):
                raise changed_while_read(source.path)
    except OSError as error:
        if _is_passing(error, path):
            raise TransientError(
                f"{path}: the file is locked or out of reach ({error.strerror}). Close it, or try again later."
            ) from None
        raise InputError(
            f"{path}: cannot read the file ({error.strerror}). Check `path`, which starts from the "
            "settings file's folder."
        ) from None
    if max(size, len(content)) > most:
        raise InputError(f"{source.path}: it is over {source.max_megabytes:,} MB. Split it, or raise max_megabytes.")
    return content


def _refuse_if_locked(file: io.BufferedReader) -> None:
    """Raise if a writer holds the file's advisory lock. A file system without such locks is read as it is."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno == errno.EAGAIN:
                raise


def changed_while_read(name: str) -> TransientError:
    """The fault for an input that was still being written."""
    return TransientError(f"{name} changed while it was being read. Run again once it is complete.")


def _stamp(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_passing(error: OSError, path: Path) -> bool:
    # Windows reports a file that another program holds open as a matter of permission.
    is_held_open = os.name == "nt" and isinstance(error, PermissionError) and path.is_file()
    return is_held_open or error.errno in _PASSING_FAULTS


def _read_up_to(stream: io.BufferedIOBase, most: int) -> bytes:
    """The stream's content, or else a little more of it than `most`."""
    content = io.BytesIO()
    while content.tell() <= most and (piece := stream.read(16 * _MEGABYTE)):
        content.write(piece)
    return content.getvalue()


def _most_unpacked(packed: int, source: Source) -> int:
    return min(source.max_megabytes * _MEGABYTE, max(packed * source.max_expansion, _ALWAYS_UNPACKED))


def check_expansion(unpacked: int, packed: int, source: Source) -> None:
    """Refuse an archive that would fill the memory."""
    if unpacked > (most := _most_unpacked(packed, source)):
        setting = "max_megabytes" if most == source.max_megabytes * _MEGABYTE else "max_expansion"
        raise InputError(
            f"{source.path}: it unpacks to over {most // _MEGABYTE:,} MB. If that is right, raise {setting}."
        )


def unpack(stored: bytes, source: Source) -> bytes:
    """The file inside a zip or gzip archive; anything else, workbooks too, as it is."""
    content = _unzip(stored, source) if stored.startswith(ZIP) else stored
    if source.member and content is stored:
        raise InputError(f"{source.path} is not a zip archive of files, so `member` does not apply. Remove it.")
    if content.startswith(GZIP):
        try:
            content = _read_up_to(gzip.GzipFile(fileobj=io.BytesIO(content)), _most_unpacked(len(stored), source))
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{source.path}: the gzip file is cut short or damaged. Copy it again.") from None
        check_expansion(len(content), len(stored), source)
    if content[257:263] in (b"ustar\x00", b"ustar "):
        raise InputError(f"{source.path} is a tar archive. Unpack it, or zip its files.")
    return content


def _unzip(stored: bytes, source: Source) -> bytes:
    try:
        archive = zipfile.ZipFile(io.BytesIO(stored))
        names = archive.namelist()
        if "[Content_Types].xml" in names or {"mimetype", "content.xml"} <= set(names):
            return stored
        names = [name for name in names if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", name)]
        chosen = [n for n in names if not source.member or n == source.member or fnmatch.fnmatchcase(n, source.member)]
        if len(chosen) != 1:
            raise InputError(f"{source.path}: name one of the archive's files as `member`: {listing(names)}.")
        check_expansion(archive.getinfo(chosen[0]).file_size, len(stored), source)
        return archive.read(chosen[0])
    except ZIP_FAULTS:
        raise InputError(
            f"{source.path}: the zip archive or Excel workbook is cut short, damaged or encrypted. Save it again."
        ) from None


def as_lines(content: bytes, source: Source) -> bytes:
    """Text in UTF-8, with one kind of line ending and none at its end."""
    marked = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    encoding = marked or source.encoding
    if encoding is not None or not content.isascii():
        try:
            content = content.decode(encoding or "utf-8").encode()
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{source.path}: line {line} is not {encoding or 'UTF-8'} text. Set the file's `encoding`, "
                'such as "cp1252" for Western European Windows.'
            ) from None
    if b"\x00" in content:
        raise InputError(
            f"{source.path}: this is not UTF-8 text, as it holds null bytes. If it is UTF-16, set "
            '`encoding` to "utf-16-le" or "utf-16-be"; otherwise export it as CSV or Parquet.'
        )
    if b"\n" not in content:
        # EBCDIC's own line ending.
        content = content.replace("\x85".encode(), b"\n")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.rstrip(b"\n\x1a")
    if not content.strip():
        raise InputError(f"{source.path}: the file is empty. Export it again.")
    start = 0
    while len(content) - start > _LONGEST_LINE:
        if (end := content.rfind(b"\n", start, start + _LONGEST_LINE + 1)) < 0:
            line = content.count(b"\n", 0, start) + 1
            raise InputError(f"{source.path}: line {line} is over 1 MB long. Export the file with a line to a row.")
        start = end + 1
    return content
