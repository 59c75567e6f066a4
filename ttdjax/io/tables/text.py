"""Text files in the common encodings and with any line ends."""

import codecs
from pathlib import Path

from ttdjax.errors import InputError

LARGEST_FILE = 500_000_000

# UTF-32 comes first, because its little-endian byte order mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Return the text of a file in any common encoding, with plain line ends."""
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > LARGEST_FILE else file.read(LARGEST_FILE + 1)
    if max(len(data), path.stat().st_size) > LARGEST_FILE:
        raise InputError(f"It is larger than the limit of {LARGEST_FILE // 10**6} MB. Split it.")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("This is a workbook or an archive, not text. Save or unpack it as CSV.")
    text = _decode(data).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"Line {line} holds a zero byte: the file is damaged, or not text.")
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:400]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4 > head[1 - offset :: 2].count(0):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every legacy code page, and other labels stay distinct.
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
