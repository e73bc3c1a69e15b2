"""Classifies how each form of a table is read: the same records, an error that names the cause, or a fault."""

import numpy as np

from app.intake.formats.nonmem import read_nonmem
from app.intake.tables.batches import SourceFile, read_files
from app.problems import InvalidInputError
from tests.support.intake.forms import FORMS, NUMBER, cells, parse, write
from tests.support.intake.uploads import NOW, PROTOCOL, TOXIC_ARMS, errors

SAME, NAMED = "same records", "refused, with the cause"


def plain(subjects):
    """Convert subjects to values that compare with ==."""

    def lists(arrays):
        return {name: np.asarray(array).tolist() for name, array in vars(arrays).items()}

    return {s.id: (lists(s.dosing), lists(s.pk), lists(s.pd), dict(s.covariates)) for s in subjects}


def _read_table(table, name, content):
    batch = read_files([SourceFile(name, content, table)], PROTOCOL, NOW)
    return errors(batch.problems), {row.key: row.record for row in batch.rows.get(table, ())}


def _read_nonmem(name, content):
    try:
        return [], plain(read_nonmem(content, name, route="oral", with_pd=True).subjects)
    except InvalidInputError as error:
        return errors(error.problems), None


def _verdicts(rows, read):
    refusals, clean = read("clean.csv", write(rows).encode())
    assert clean
    assert not refusals
    verdicts = {}
    for name, form in FORMS.items():
        if (content := form.content(rows)) is not None:
            refusals, records = read(f"export{form.suffix}", content)
            if refusals:
                verdicts[name] = NAMED if form.cause and form.cause in refusals[0] else f"refused: {refusals[0]}"
            else:
                verdicts[name] = SAME if records == clean else "misread"
    return verdicts


def table_verdicts(table):
    rows = parse((TOXIC_ARMS / f"{table}.csv").read_text())
    return _verdicts(rows, lambda name, content: _read_table(table, name, content))


def nonmem_verdicts(text):
    # A workbook keeps fewer digits than a time such as 0.23777777777777778 has.
    return _verdicts(cells(parse(text), lambda cell: f"{float(cell):.12g}", NUMBER), _read_nonmem)
