"""Leaves out, and counts, the rows that stand for no record: no result yet, no event, or a screening failure."""

import re
from difflib import get_close_matches
from unicodedata import normalize

from app.intake.files.frames import Frame
from app.intake.tables.layouts import analyte_names
from app.intake.tables.samples import has_no_result, split_censored
from app.intake.text import is_missing, list_codes, simplified
from app.intake.values.words import YES_NO
from rules.protocol import Protocol
from rules.records import Table

OTHER_ANALYTE = "other"

_NO_EVENT = re.compile(r"(?i)(no|nil|none|aucun|keine?|ninguno|nessuno|geen)\b.{0,40}")
_NOT_RANDOMISED = re.compile(r"scr(ee)?n(ing)?fail(ure|ed)?|not(randomi[sz]ed|assi?gn(ed)?|eligible)|ineligible")


def without_placeholders(table: Table, frame: Frame, protocol: Protocol, not_randomised: set[str]) -> Frame:
    """Return the frame's other rows. Screening failures are added to `not_randomised`."""
    if table == "samples":
        return _without_unbounded(_without_empty_results(_without_other_analytes(frame, protocol)))
    if table == "doses" and "given" in frame.cells:
        return frame.without(_answered(frame, "given", False), "doses that were not given")
    if table == "adverse_events":
        cells = enumerate(zip(*map(frame.column, ("onset_at", "term", "grade")), strict=True))
        empty = [
            index
            for index, (onset, term, grade) in cells
            if is_missing(onset) and (is_missing(grade) or grade == "0") and (is_missing(term) or _NO_EVENT.match(term))
        ]
        return frame.without(empty, "no event is recorded there")
    if table == "readmissions":
        cells_of_stays = enumerate(zip(frame.column("readmitted_at"), frame.column("discharged_at"), strict=True))
        return frame.without([i for i, stay in cells_of_stays if all(map(is_missing, stay))], "no stay is recorded")
    if table == "patients" and {"arm", "randomised_at"} <= frame.cells.keys():
        failures = [
            index
            for index, (arm, at) in enumerate(zip(frame.cells["arm"], frame.cells["randomised_at"], strict=True))
            if is_missing(at) and (is_missing(arm) or _NOT_RANDOMISED.fullmatch(simplified(arm)))
        ]
        patient_ids = frame.column("patient_id")
        not_randomised.update(patient_ids[index] for index in failures)
        return frame.without(failures, "patients with no arm and no time of randomisation")
    return frame


def _answered(frame: Frame, column: str, answer: bool) -> list[int]:
    return [index for index, cell in enumerate(frame.column(column)) if YES_NO.get(cell.lower()) is answer]


def _without_empty_results(frame: Frame) -> Frame:
    values = frame.column("value")
    empty = set(filter(has_no_result, set(values)))
    if not empty:
        return frame
    flags = frame.column("blq")
    rows = [i for i, cell in enumerate(values) if cell in empty and not YES_NO.get(flags[i].lower(), bool(flags[i]))]
    return frame.without(rows, f"samples with no result: {list_codes({values[index] for index in rows})}")


def _without_unbounded(frame: Frame) -> Frame:
    """Leave out the results above the assay's range whose limit is given nowhere."""
    values, uppers = frame.column("value"), frame.column("uloq")
    worded = [cell for cell in set(values) if not cell[:1].isdigit()]
    limits, above = split_censored(worded, above=True)
    unbounded = {worded[index] for index in above if not limits[index]}
    rows = [i for i, cell in enumerate(values) if cell in unbounded and is_missing(uppers[i])] if unbounded else []
    return frame.without(rows, "results above the assay's range; to use one, give its limit, as >100 or under uloq")


def _without_other_analytes(frame: Frame, protocol: Protocol) -> Frame:
    """Leave out other tests. A name is taken for another test only if the file also has each of the trial's own."""
    cells, known = frame.column("analyte"), analyte_names(protocol)
    names = {cell: simplified(cell) for cell in set(cells) if not is_missing(cell)}
    others = {cell for cell, name in names.items() if name == OTHER_ANALYTE}
    if {known.get(name) for name in names.values()} >= {name for name, a in protocol.pkpd.assays.items() if a.error}:
        unlike = (cell for cell, name in names.items() if not any(own in normalize("NFKC", name) for own in known))
        others.update(cell for cell in unlike if not get_close_matches(names[cell][:80], known, 1, 0.7))
    rows = [index for index, cell in enumerate(cells) if cell in others] if others else []
    return frame.without(rows, f"tests that the trial does not use: {list_codes(others)}")
