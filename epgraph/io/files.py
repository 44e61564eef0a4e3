"""The one place where a file becomes bytes, and bytes become text."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from epgraph import limits
from epgraph.errors import DataError, DataWarning, warn

FilePath = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook: save it as xlsx or CSV",
    b"\x00\x00\x27\x0a": "a shapefile: export it as GeoJSON or CSV, or pass a GeoPandas object",
    b"SQLite format 3": "a GeoPackage: export it as GeoJSON or CSV, or pass a GeoPandas object",
    b"II*\x00": "a TIFF image: export its cells as a table of x, y and value",
    b"%PDF": "a PDF document: save the table as CSV or xlsx",
}
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0e-\x19]")
_BLOCK_BYTES = 1 << 24  # read at a time, so that a gzip bomb is stopped soon after the limit
_STRAY_SHARE = 1 / 20  # of the characters that may be controls or NULs; random bytes have 8%


def option(name: str, value: str) -> str:
    """How to spell a setting in a message, for both the command line and Python."""
    return f"--{name} {value} (in Python, {name}={value!r})"


def read_bytes(path: FilePath) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    name = os.fspath(path)
    try:
        require_size(Path(path).stat().st_size, name)
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            content = bytearray()
            while block := stream.read(_BLOCK_BYTES):
                content += block
                require_size(len(content), name)
    except (OSError, EOFError, zlib.error) as error:
        reason = (isinstance(error, OSError) and error.strerror) or error
        raise DataError(f"cannot read {name}: {reason}") from None
    if not content or content.isspace():
        raise DataError(f"{name} is empty")
    for signature, what in _UNREADABLE.items():
        if content.startswith(signature):
            raise DataError(f"{name} is {what}")
    return bytes(content)


def require_size(size: int, name: str) -> None:
    limits.require_input(size, limits.MAX_FILE_BYTES, "bytes", name, "split it, or thin it")


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Text with every line end as a newline, whichever way the file was saved."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(codec or "utf-8")
    except LookupError:
        raise DataError(f"{encoding!r} is not an encoding: try utf-8, cp1252 or cp932") from None
    except UnicodeError as error:
        if codec:
            raise DataError(f"{name} is not valid {codec}: {error}") from None
        text = content.decode("cp1252", errors="replace")
        _require_text(text, name)
        # Numbers and dates are spelled alike in every code page, so only names may be wrong.
        warn(
            f"{name} is not UTF-8, so it was read as Windows-1252. If names look wrong, give its "
            f"code page, as in {option('encoding', 'cp1251')}",
            DataWarning,
        )
    _require_text(text, name)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _unmarked_utf16(content: bytes) -> str | None:
    """Mostly ASCII text in UTF-16 has a zero in every other byte, and few in the rest."""
    head = content[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) < len(head) / 4 or min(even, odd) > _STRAY_SHARE * len(head):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _require_text(text: str, name: str) -> None:
    head = text[:4000]
    if len(_CONTROL_CHARACTERS.findall(head)) > _STRAY_SHARE * len(head):
        raise DataError(f"{name} is neither text, xlsx nor Parquet: save it as CSV")
