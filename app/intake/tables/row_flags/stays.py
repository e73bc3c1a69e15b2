"""Finds unread columns which show that the end of a stay was a death or a transfer, or was no withdrawal."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from app.intake.tables.row_flags.column import (
    DATE,
    Fault,
    UnreadColumn,
    answer_in,
    question_pattern,
)
from app.intake.text import is_missing, shown

NO_TIME_OF_DEATH = "says that the patient died, but there is no time of death, so they count as alive"
_ICU = re.compile(
    r"(?i)^(?!.*(after|no longer|step.?down)).*(?<!non.)(?<!post.)(?<!from )"
    r"(\b\w{0,3}icu|\b(itu|uci)|\b(intensive|critical) care( unit)?"
    r"|\bintensi(vstation|fs|v[ao]s?)|\br[eéi]anima[tz]ione?)\W*\d*$"
)
_DESTINATION = re.compile(r"to$|dest|dispos|transf|discharg|outcome|reason|status")
_ORIGIN = re.compile(r"from$|source|origin|admi|discharging")
_LEFT_THE_STUDY = r"^(?!.*(drug|treatment|therapy|medic|support|care)).*withdr"
_DIED = "died|dead|death|deceased|expired?|d[eé]c[eèé](s|d[eé]e?)|verstorben|exitus|fallecid[oa]|decedut[oa]|overleden"
_DEAD = re.compile(rf"(?i){_DIED}|morgue|mortuary")
_AFTER_THE_STAY = re.compile(r"hospital|vital|follow|alive|\d|^status$")
_ONLY_THE_DRUG = re.compile(r"(?i)(from )?(study |trial )?(treatment|drug|medication|intervention|imp)( only)?")
ASKS_IF_DIED = question_pattern("patient|pt|icu|hospital", f"{_DIED}|dth|mortality")


def find_ends_of_stay(unread: UnreadColumn) -> Iterator[Fault]:
    frame, name = unread.frame, unread.name
    left, died = (frame.column(column) for column in ("discharged_at", "died_at"))
    dead = [
        cell for cell in unread.cells if _DEAD.fullmatch(cell) or (answer_in(cell) and ASKS_IF_DIED.fullmatch(name))
    ]
    undated = [index for index in unread.rows(dead) if is_missing(died[index])]
    for index in undated:
        frame.warn(index, "patient_id", f'has "{unread.heading}" set, which {NO_TIME_OF_DEATH}')
    # Where it is filled only for those who have left, a column tells how they left, whatever its heading.
    is_of_leaving = not any(is_missing(left[index]) and is_missing(died[index]) for index in unread.rows())
    is_of_stay = re.search("to$|dest|dispos|discharg|icu", name) and "hospital" not in name
    if is_of_stay or (is_of_leaving and not (_AFTER_THE_STAY.search(name) or unread.is_filled())):
        rows = [index for index in undated if not is_missing(left[index])]
        yield rows, "discharged_at", "needs its died_at, since the stay ended in death by", {}
    is_destination = _DESTINATION.search(name) or (is_of_leaving and not unread.holds(names_icu))
    moved = [
        cell
        for cell in unread.cells
        if (names_icu(cell) and (is_destination or re.search("(?i)other|transfer", cell)))
        or (answer_in(cell) and name.startswith(("transfer", "icutransfer")) and "ward" not in name)
    ]
    moved = [] if _ORIGIN.search(name) else moved
    codes = dict.fromkeys(map(shown, sorted(moved)[:20]), "yes") | {"*": "no"}
    lines = {"fields": {"transferred": unread.heading}, "codes": {"transferred": codes}}
    for cell in moved:
        rows = [index for index in unread.cells[cell] if not is_missing(left[index])]
        yield rows, "discharged_at", f'seems to be a transfer and no discharge: "{shown(cell)}" is under', lines
    stopped = [c for c in unread.cells if _ONLY_THE_DRUG.fullmatch(c) and ("only" in c.lower() or "withdr" in name)]
    rows = [index for index in unread.rows(stopped) if not is_missing(frame.column("withdrawn_at")[index])]
    forms: Any = [{"unless": {unread.heading: stopped}}, {"where": {unread.heading: list(stopped)}}]
    forms[1]["constants"] = {"withdrawn_at": "none"}
    yield rows, "withdrawn_at", "would end follow-up, though only the drug was stopped by", forms
    if not unread.holds(DATE.match):
        return
    patient_ids = frame.column("patient_id")
    dates = Counter(patient for own in unread.cells.values() for patient in {patient_ids[index] for index in own})
    if "admitted_at" not in frame.cells and (unread.route != "redcap" or "admi" in name):
        rows = [index for index in unread.rows() if dates[patient_ids[index]] > 1 and not is_missing(left[index])]
        lines = {"fields": {"admitted_at": unread.heading}}
        yield rows, "discharged_at", "may be a transfer, if the patient's stays start at the times under", lines
    for column, words in (("died_at", "death|died|dth"), ("withdrawn_at", _LEFT_THE_STUDY)):
        rows = [i for i in unread.rows() if re.search(words, name) and is_missing(frame.column(column)[i])]
        yield rows, column, "is empty, while there is a time under", {"fields": {column: unread.heading}}
    if "readmi" in name and unread.protocol.efficacy.sustained_h:
        yield unread.rows(), "discharged_at", "is followed by a readmission, for that table, under", {}


def names_icu(cell: str) -> bool:
    """True of `Cardiac ICU`, and of `ICU (other hospital)`."""
    return bool(_ICU.search(cell) or _ICU.search(re.split(r"(?i) \(| - | at | in | ext|,", cell)[0]))
