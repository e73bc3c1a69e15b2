"""Detects a file's encoding, and cleans up the text of cells."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Sequence

from app.intake.limits import refusal

WINDOWS = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xce\xcf][\x80-\xbf]|\xe2[\x80-\x89][\x80-\xbf]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad")) | dict.fromkeys(
    map(ord, "\u00a0\u202f\u2009"), " "
)
_MISSING = frozenset(
    ("", ".", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", "none", "missing")
)
_CHUNK_BYTES = 1 << 20


def find_encoding(content: bytes, file: str) -> str:
    """Return the encoding that a byte-order mark names; else UTF-16 or UTF-8 if it fits; else Windows-1252."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None) or _unmarked_encoding(content)
    row = _first_unreadable_row(content, encoding)
    if row and encoding == "utf-8" and not _UTF8_LETTER.search(content):
        encoding = WINDOWS
        row = _first_unreadable_row(content, encoding)
    if row:
        cause = "holds a NUL character, or bytes that are not text in the encoding of the rest; save it as UTF-8"
        raise refusal(cause, file, row)
    return encoding


def _unmarked_encoding(content: bytes) -> str:
    even, odd = content[0:200:2], content[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8"


def _first_unreadable_row(content: bytes, encoding: str) -> int | None:
    """Find the first row that is not text in this encoding. Decoding in pieces avoids a second copy of a large file."""
    decoder = codecs.getincrementaldecoder(encoding)()
    row = 1
    for start in range(0, len(content), _CHUNK_BYTES):
        end = start + _CHUNK_BYTES
        try:
            text = decoder.decode(content[start:end], final=end >= len(content))
        except UnicodeDecodeError as error:
            return row + error.object[: error.start].count(b"\n")
        if "\0" in text:
            return row + text[: text.index("\0")].count("\n")
        row += text.count("\n")
    return None


def trimmed(cell: str) -> str:
    """Remove the spaces and invisible marks that come along with copied text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    return cell.strip(" \t\r\n\x1a\u3000")


def is_missing(cell: str) -> bool:
    return len(cell) < 8 and cell.lower() in _MISSING


def any_missing(cells: Sequence[str]) -> bool:
    return min(map(len, cells), default=8) < 8 and not _MISSING.isdisjoint(map(str.lower, set(cells)))


def simplified(name: str) -> str:
    """Drop the case, spacing and punctuation of a heading or a word: `Patient ID` becomes `patientid`."""
    return "".join(filter(str.isalnum, name.casefold()))


def list_codes(codes: Iterable[str]) -> str:
    """List the first 20 of a file's codes, for a message."""
    return ", ".join(shown(code) or "(empty)" for code in sorted(codes)[:20])


def shown(value: object) -> str:
    """Shorten and escape a value for an error message, so that a terminal or a database does not act on it."""
    text = str(value)
    text = text if len(text) <= 80 else text[:77] + "..."
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
