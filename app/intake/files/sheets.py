"""Opens delimited text, workbooks, SAS files, Dataset-JSON and zips of them as sheets of text cells."""

import csv
import io
import json
import re
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath

from app.intake import limits
from app.intake.limits import refusal
from app.intake.text import find_encoding, shown

Reading = Callable[[], Iterator[list[str]]]

BUNDLE_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".zip")
DATA_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xpt", ".sas7bdat", *BUNDLE_SUFFIXES)
SPACES = ("spaces", "single spaces", "aligned")
TYPED = "typed cells"

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError, RuntimeError)
_OTHER_FORMATS = {b"%PDF": "a PDF", b"\x1f\x8b": "a gzip file", b"7z\xbc\xaf": "a 7z file", b"Rar!": "a RAR file"}
_DECODED_KINDS = {
    "workbook": re.compile(rb"\xd0\xcf\x11\xe0"),
    "SAS file": re.compile(rb"HEADER RECORD\*{7}LIB|\0{12}\xc2\xea\x81\x60"),
    "Dataset-JSON file": re.compile(rb'(?s)(\xef\xbb\xbf)?\s*\{.*"datasetJSON'),
    "web page": re.compile(rb"(?is)(\xef\xbb\xbf)?\s*(?=<).*<(html|table)\b"),
}
_XML = re.compile(rb"(?s)(\xef\xbb\xbf)?\s*<(\?xml|ODM)")
_PADDED_QUOTES = re.compile(r'("[^"]*")(?: +([,;\t|\r\n]|$))?')
_BLOCK_CHARACTERS = 1 << 15
_DECODING_SECONDS = 300


class StoredNumber(str):
    """A cell that its file stores as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()

    @classmethod
    def of(cls, number: float) -> "StoredNumber":
        return cls(repr(number).removesuffix(".0"))


@dataclass(frozen=True)
class Sheet:
    """A grid of cells. Text has one reading for each separator, and the header shows which is right.

    `struck` has the row and the place of each cell that is struck through. Rows count from 1, and places from 0.
    """

    file: str
    name: str
    most_rows: int
    readings: Mapping[str, Reading]
    encoding: str | None = None
    hidden: bool = False
    struck: Sequence[tuple[int, int]] = ()
    hidden_rows: Sequence[int] = ()


class Unpacker:
    """Opens the files of one upload, and limits their total unpacked size."""

    def __init__(self) -> None:
        self._bytes_left = limits.MAX_UNPACKED_BYTES
        self.passed_over: list[str] = []

    def sheets(self, file: str, content: bytes, *, in_zip: bool = False) -> list[Sheet]:
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._zipped(file, content, in_zip)
        start = content[:4096]
        if _XML.match(start) and b"<html" not in start:
            kind = "CDISC ODM XML" if b"<ODM" in start else "XML"
            raise refusal(f"is {kind}, which is not read; export the data as CSV, a workbook or SAS files", file)
        for kind, signature in _DECODED_KINDS.items():
            if signature.match(start):
                return _typed_sheets(file, content, kind)
        for mark, kind in _OTHER_FORMATS.items():
            if content.startswith(mark):
                raise refusal(f"is {kind}; send CSV or other delimited text, a workbook, or a zip of them", file)
        return [_text_sheet(file, content)]

    def _zipped(self, file: str, content: bytes, in_zip: bool) -> list[Sheet]:
        # Opening a zip builds an object for each entry, so count them first.
        if content.count(b"PK\x01\x02") > 2 * limits.MAX_FILES:
            raise refusal(f"holds more than the limit of {limits.MAX_FILES:,} files", file)
        try:
            archive = zipfile.ZipFile(io.BytesIO(content))
        except _ZIP_ERRORS:
            raise refusal("is a damaged or incomplete zip or workbook", file) from None
        members = [member for member in archive.infolist() if not member.filename.endswith("/")]
        if len(members) > limits.MAX_FILES:
            raise refusal(f"holds more than the limit of {limits.MAX_FILES:,} files", file)
        self._bytes_left -= sum(member.file_size for member in members)
        if self._bytes_left < 0:
            raise limits.too_large(file, limits.MAX_UNPACKED_BYTES, " when unpacked")
        if {"[Content_Types].xml", "mimetype"} & {member.filename for member in members}:
            return _typed_sheets(file, content, "workbook")
        if in_zip:
            raise refusal("is a zip inside a zip; unpack it first", file)
        sheets = []
        for member in members:
            path, label = PurePosixPath(member.filename), f"{file}/{shown(member.filename)}"
            if "__MACOSX" in path.parts or path.name.startswith((".", "~$")):
                continue
            suffix = path.suffix.lower()
            unpacked = _unpacked(archive, member, label) if suffix in (*DATA_SUFFIXES, ".json") else b""
            if suffix in DATA_SUFFIXES or is_dataset_json(unpacked):
                sheets += self.sheets(label, unpacked, in_zip=True)
            else:
                self.passed_over.append(label)
        return sheets


def is_dataset_json(content: bytes) -> bool:
    return bool(_DECODED_KINDS["Dataset-JSON file"].match(content[:4096]))


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo, file: str) -> bytes:
    if member.flag_bits & 1:
        raise refusal("is protected by a password; send it without one", file)
    # Python cannot bound what the other methods expand to.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise refusal("is packed by an unusual method; zip it again with the standard one (deflate)", file)
    try:
        with archive.open(member) as packed:
            # Asking for no more than the declared size bounds a member that lies about it.
            return packed.read(member.file_size + 1)
    except _ZIP_ERRORS:
        raise refusal("is damaged in the zip", file) from None


def read_bounded(path: Path) -> bytes:
    """Return a file's bytes. Raises InvalidInputError if it cannot be opened or is over the upload limit."""
    try:
        if path.stat().st_size > limits.MAX_UPLOAD_BYTES:
            raise limits.too_large(path.name, limits.MAX_UPLOAD_BYTES)
        with path.open("rb") as stream:
            return stream.read() if path.is_file() else stream.read(limits.MAX_UPLOAD_BYTES + 1)
    except OSError as error:
        raise refusal(f"cannot be read: {error.strerror}", str(path)) from None


def check_row_limit(sheets: Sequence[Sheet]) -> None:
    """Refuse too many rows before any is kept. Blank lines and each sheet's header do not count."""
    if sum(sheet.most_rows - 1 for sheet in sheets) <= limits.MAX_ROWS:
        return
    rows = 0
    for sheet in sheets:
        if sheet.most_rows > 3 * limits.MAX_ROWS:
            raise limits.too_many_rows(sheet.file)
        reading = sheet.readings.get(TYPED) or sheet.readings["lines"]
        rows += sum(1 for cells in reading() if "".join(cells).strip(',;|" \t\r\n')) - 1
        if rows > limits.MAX_ROWS:
            raise limits.too_many_rows(sheet.file)


def _stem(file: str) -> str:
    return PurePosixPath(file.replace("\\", "/")).stem


def _text_sheet(file: str, content: bytes) -> Sheet:
    encoding = find_encoding(content, file)

    def blocks() -> Iterator[list[str]]:
        stream = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
        row = 0
        while text := stream.read(_BLOCK_CHARACTERS) + stream.readline(limits.MAX_LINE_CHARACTERS):
            block = io.StringIO(text, newline="").readlines()
            row += len(block)
            if len(block[-1]) >= limits.MAX_LINE_CHARACTERS:
                raise refusal(f"is longer than the limit of {limits.MAX_LINE_CHARACTERS:,} characters", file, row)
            yield block

    def lines() -> Iterator[str]:
        return chain.from_iterable(blocks())

    def split_by(delimiter: str) -> Iterator[list[str]]:
        return _cells(chain.from_iterable(map(_unpadded, blocks())), delimiter, skip_spaces=True)

    readings: dict[str, Reading] = {delimiter: partial(split_by, delimiter) for delimiter in ",;\t|^"}
    readings["spaces"] = lambda: _cells((line.replace("\t", " ").strip() + "\n" for line in lines()), " ", True)
    readings["single spaces"] = lambda: _cells(lines(), " ", skip_spaces=False)
    readings["aligned"] = lambda: (re.split(r" {2,}", line.strip()) for line in lines())
    readings["lines"] = lambda: ([line] for line in lines())
    return Sheet(file, _stem(file), max(content.count(b"\n"), content.count(b"\r")) + 1, readings, encoding)


def _unpadded(lines: list[str]) -> list[str]:
    """Remove the spaces between a closing quote and the next separator."""
    return [_PADDED_QUOTES.sub(r"\1\2", line) for line in lines] if '" ' in "".join(lines) else lines


def _cells(lines: Iterable[str], delimiter: str, skip_spaces: bool) -> Iterator[list[str]]:
    # Strict, or a quote that is never closed would swallow the rows below it.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=skip_spaces, strict=True)


def _typed_sheets(file: str, content: bytes, kind: str) -> list[Sheet]:
    """Decode a file in a child process with capped memory, since the native readers abort on some damaged files."""
    command = [sys.executable, "-m", "app.intake.files.decoder", kind]
    home = Path(__file__).parents[3]
    try:
        done = subprocess.run(command, input=content, capture_output=True, cwd=home, timeout=_DECODING_SECONDS)
        answer = json.loads(done.stdout)
    except (subprocess.TimeoutExpired, ValueError):
        answer = {"error": "is damaged, or has cells so far apart that it is too large to open"}
    if "error" in answer:
        raise refusal(answer["error"], file)
    only = len(answer["sheets"]) == 1
    return [
        Sheet(
            file if only else f"{file}, sheet {shown(sheet['name'])}",
            f"{_stem(file)}/{sheet['name']}",
            len(sheet["rows"]),
            {TYPED: partial(_typed_rows, sheet["rows"])},
            hidden=sheet.get("hidden", False),
            struck=[(row + 1, place) for row, place in sheet.get("struck", ())],
            hidden_rows=[row + 1 for row in sheet.get("hidden_rows", ())],
        )
        for sheet in answer["sheets"]
    ]


def _typed_rows(rows: list[list[str | float]]) -> Iterator[list[str]]:
    return ([cell if isinstance(cell, str) else StoredNumber.of(cell) for cell in row] for row in rows)
