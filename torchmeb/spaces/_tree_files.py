"""From the bytes of a tree file to its text."""

import codecs
import gzip
import os
import zlib
from pathlib import Path

_GZIP_MARK = b"\x1f\x8b"
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_text(path: str | os.PathLike[str], encoding: str | None) -> str:
    """The content decides, and not the name: a download may be unpacked and keep its .gz."""
    data = Path(path).read_bytes()
    if data.startswith(_GZIP_MARK):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}. Copy or compress it again.") from None
    if encoding is None:
        encoding = next((name for name, marks in _BYTE_ORDER_MARKS.items() if data.startswith(marks)), "utf-8")
    remedy = "Save it as UTF-8, plain or gzipped, or name its encoding, such as 'cp1252' or 'utf-16-le'."
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path} is not {encoding} text: line {line} has the byte {data[error.start]:#04x}. {remedy}"
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not {encoding} text: it has zero bytes. {remedy}")
    return text
