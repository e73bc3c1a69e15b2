"""Damage valid files at random, and check that reading one gives records or an error with its place."""

import io
import random
import re
import zipfile
from functools import cache, partial

from app.intake.checks.errors import check_trial
from app.intake.folders import load_folder
from app.intake.formats.nonmem import read_nonmem
from app.intake.protocols import read_protocol
from app.intake.tables.batches import SourceFile, read_files
from app.intake.tables.keys import record_key
from app.problems import InvalidInputError
from tests.support.intake.forms import parse, typed, workbook, zipped
from tests.support.intake.uploads import HEADERS, NOW, PROTOCOL, TOXIC_ARMS

NONMEM = b"""ID,TIME,DV,AMT,EVID,MDV,RATE,ADDL,II,DVID,CENS,LIMIT,WT
1,0,.,100,1,1,50,2,12,.,.,.,70
1,1,2.5,.,0,0,.,.,.,1,0,.,70
1,2,0.1,.,0,0,.,.,.,1,1,0,70
2,0,9,.,0,0,.,.,.,2,0,.,80
"""
PIECES = [
    *(bytes([byte]) for byte in b",;\t\n\r\" '.-+:/<#0[]{}&*!|\x00\xff\xe9"),
    *b"NA BLQ 1e999 1e-320 -1 0 101 99999999999 1,234 24:00 9999-12-31T23:59-23:00 0001-01-01T00:00+14:00".split(),
    *"µg/L ２ \u202e \ufeff ² 31/02/26 00/00/0000 1e14 null ? <<: ---".encode().split(),
]


@cache
def _head(name, lines=12):
    return b"".join((TOXIC_ARMS / name).read_bytes().splitlines(keepends=True)[:lines])


SEEDS = {table: partial(_head, f"{table}.csv") for table in HEADERS} | {
    "nonmem": lambda: NONMEM,
    "protocol": partial(_head, "protocol.yaml", None),
    "zip": lambda: zipped({zipfile.ZipInfo("doses.csv"): _head("doses.csv")}),
    "workbook": cache(lambda: workbook({"doses": typed(parse(_head("doses.csv").decode()))})),
}


def _damage(content, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 0, 1, 2, 10, len(content)])
        if rng.random() < 0.5 and (cells := list(re.finditer(rb"[^,\n <>]+", content))):
            start, end = rng.choice(cells).span()
        content = content[:start] + rng.choice([*PIECES, b"", rng.randbytes(2)]) + content[end:]
    return content


def damaged(kind, seed):
    """Damage a file. A workbook is damaged inside its archive, where checksums do not reveal it."""
    rng = random.Random(seed)
    if kind != "workbook":
        return _damage(SEEDS[kind](), rng)
    with zipfile.ZipFile(io.BytesIO(SEEDS[kind]())) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    name = rng.choice(["xl/worksheets/sheet1.xml"] * 3 + ["xl/styles.xml", "xl/workbook.xml"])
    return zipped(parts | {name: _damage(parts[name], rng)})


@cache
def _stored():
    data = load_folder(TOXIC_ARMS, NOW).data
    return {table: {record_key(record): record for record in getattr(data, table)} for table in HEADERS}


def read_any(kind, content):
    """Returns "read" or "refused", and raises on anything else."""
    try:
        if kind == "protocol":
            read_protocol(content)
        elif kind == "nonmem":
            read_nonmem(content, "a.csv", route="infusion", with_pd=True, covariates=["WT"])
        else:
            batch = read_files([SourceFile("a", content, kind if kind in HEADERS else None)], PROTOCOL, NOW)
            problems = [*batch.problems, *check_trial(batch, _stored(), PROTOCOL, NOW)]
            if found := [problem for problem in problems if problem.severity == "error"]:
                raise InvalidInputError(found)
            assert batch.rows
    except InvalidInputError as error:
        assert error.problems
        assert all(problem.file and str(problem).isprintable() for problem in error.problems), error
        return "refused"
    return "read"
