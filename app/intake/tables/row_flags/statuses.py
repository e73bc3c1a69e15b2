"""Finds unread columns which say that a dose was not given, or that a sample or a row does not count."""

import re
from collections.abc import Iterator
from itertools import permutations
from typing import Any

from app.intake.tables.headings import words_in
from app.intake.tables.layouts import TIME_COLUMNS
from app.intake.tables.mapping_language import ANY
from app.intake.tables.row_flags.column import (
    ASKS_IF_OUT_OF_RANGE,
    MOST_SPELLINGS,
    Fault,
    UnreadColumn,
    answer_in,
    question_pattern,
    with_star,
)
from app.intake.tables.samples import has_no_result
from app.intake.text import shown, simplified
from app.intake.values.words import YES_NO

_VOID = "deleted|void(ed)?|entered in error|duplicate"
_MARKS = {
    "doses": r"not (given|administered|taken|done)|(with)?held|omitted|refused|cancell?ed|missed|skipped|vomited",
    "samples": r"invalid|rejected|excluded?|contaminated|mislabell?ed|do not use",
}
_SOUND_STATUS = re.compile(
    r"given\w*|administered|taken|complete\w*|done|ok|valid\w*|final\w*|verified|confirmed|approved|signed|locked|active"
    r"|late|delayed|ontime|resulted|reported|released|received|analy[sz]ed|preliminary|corrected|amended|pass(ed)?"
    r"|authori[sz]ed|accepted|collected|available|infused|performed|newbag"
)
# In HL7 a result is final, preliminary or corrected. Of a dose, these letters could mean planned or cancelled.
_SOUND_LETTERS = {"samples": ("f", "p", "c"), "doses": ()}
_STATUS_HEADING = re.compile(
    r"(dose|drug|admin\w*|mar|result|sample|qc|obx\d*|test)?(status|statut|stato|estado|state)|(mar)?action|e[xc]mood"
)
# A question is presumed to bear on its row unless its heading is known not to, so an unknown language fails safe.
_HARMLESS_QUESTION = re.compile(
    r"^(?!.*(given|taken|administered|valid)$).*"
    r"\b(food|meal|repas|fed|feed|fast|crush|tube|line\b|ng\b|oral|iv\b|late\b|delay|window|load|bolus|modif|adjust"
    r"|sex|gender|ventil|intub|dialys|c?rrt|ecmo|vaso|sedat|concomit|icu|consent|pregnan|comment|note|remark"
    r"|verif|check|signed|witness|monitor|sdv|crf|quer|lock|review|entered|complete$|blind|protocol|planned|sched"
    r"|froz|ship|sent|ice\b|stored|centrif|dilut|repeat|re ?(run|assay|test)|ha?emoly|lipa?em|icter|(ab)?normal"
    r"|significan|baseline|pre ?dose|trough|peak|steady|first|last|day|visit|time|hour|h\b|n(o|r|um|umber)$|seq"
    r"|occ\b|occasion|period|cycle|replic|evid)"
)
_NEGATION = re.compile(r"(?i)(?:not?|non|nicht|niet|nie|n[aã]o|ej|ikke)[ _-](.+)")
_DOSE = "dose|drug|studydrug|med|medication|treatment|imp|ex|ec"
_ASKS_IF_SOUND = {
    "doses": question_pattern(_DOSE, r"given|admin|administ(ered|r[eéa]+(d[oa])?)|verabreicht|taken|dosed|done|occur"),
    "samples": question_pattern("sample|result", "valid|usable|evaluable"),
    "adverse_events": question_pattern("ae|record", "occur|recordactive"),
}
_ASKS_IF_NOT = {
    "doses": question_pattern(_DOSE, _MARKS["doses"]),
    "samples": question_pattern("sample|result|pc|lb", _MARKS["samples"] + "|excl"),
}
_ASKS_WHY_NOT = re.compile(r"(?=.*reason).*(not(given|administered|taken)|omi[ts]|missed|held|reject|exclu).*")
_ASKS_IF_VOID = question_pattern("record|row|entry", _VOID)


def find_statuses(unread: UnreadColumn) -> Iterator[Fault]:
    table = unread.table
    words = "|".join(filter(None, (_VOID, _MARKS.get(table))))
    mark = re.compile(rf"(?i)(?:(?:dose|drug|sample|result) )?(?:{words})(?=$| ?[-:,;(/]| due| by| entry)")
    marked = {cell: match[0] + "*" * (match[0] != cell) for cell in unread.cells if (match := mark.match(cell))}
    lines: dict[str, Any] = {}
    if unread.is_named(_ASKS_IF_SOUND.get(table)):
        # Many forms number their choices 1 for yes and 2 for no.
        marked |= {c: c for c in unread.cells if answer_in(c) is False or (c == "2" and set(unread.cells) == {"1", c})}
    elif unread.is_named(_ASKS_IF_VOID) or unread.is_named(_ASKS_IF_NOT.get(table)):
        marked |= {cell: cell for cell in unread.cells if answer_in(cell)}
    elif table in _MARKS and _ASKS_WHY_NOT.fullmatch(unread.name):
        marked = {cell: ANY for cell in unread.cells if answer_in(cell) is not False}
        lines = {"where": {unread.heading: ["", *(cell for cell in unread.cells if cell not in marked)]}}
    elif table in _MARKS and unread.is_named(_STATUS_HEADING, any_note=True):
        # Whatever its language, a status that is not known to be harmless needs a person to say what it means.
        unsaid = [cell for cell in unread.cells if cell not in marked and cell.lower() not in _SOUND_LETTERS[table]]
        doubtful = [c for c in unsaid if not (_SOUND_STATUS.fullmatch(simplified(c)) or YES_NO.get(c.lower()))]
        if doubtful and len(doubtful) + len(marked) == len(unread.cells) and unread.is_filled():
            # No code is known to be sound, and to list them all as unsound would leave every row out.
            lines = {"where": {unread.heading: [shown(unread.commonest(doubtful))]}}
        marked |= {cell: shown(cell) for cell in doubtful}
    results = unread.frame.column("value")
    if table in _MARKS and not marked and not ASKS_IF_OUT_OF_RANGE.fullmatch(unread.name):
        rarer = _rarer_answers(unread)
        # A flag that stands only beside results that are no plain number just says so again.
        if table == "doses" or any(results[i][:1].isdigit() and results[i] != "0" for i in unread.rows(rarer)):
            marked = {cell: shown(cell) for cell in rarer}
        if any(map(answer_in, marked)) and len(unread.rows(marked)) > len(results) / 3:
            # A yes that is this common may as well mark the sound rows.
            lines = {"unless": {unread.heading: ["CODE OF THE ROWS TO LEAVE OUT"]}}
    if re.search(r"\d", unread.heading.partition("___")[0]) and unread.starred(TIME_COLUMNS[table][0]):
        # A filter would leave out every record on the row, so each dose takes the status that has its number.
        fields = unread.starred("dosed_at", "amount_mg", unless_mapped=True) | {"given": with_star(unread.heading)}
        codes = dict.fromkeys(map(shown, sorted(marked)[:20]), "MEANING" if lines else "no")
        lines = {"fields": fields, "codes": {"given": codes | {ANY: "yes"}}} if table == "doses" else {}
    else:
        lines = lines or {"unless": {unread.heading: sorted(set(marked.values()))[:20]}}
    for cell, word in marked.items():
        rows = unread.cells[cell] if cell else sorted(set(range(len(results))).difference(unread.rows()))
        rows = [index for index in rows if table != "samples" or not has_no_result(results[index])]
        says = f'is marked "{word.rstrip(ANY)}"' if word.rstrip(ANY) else "has a reason" if cell else "has no mark"
        yield rows, unread.main, f"{says} under", lines


def _rarer_answers(unread: UnreadColumn) -> list[str]:
    """Find a question that sets some rows apart, in any language, and return the cells that do so.

    An empty cell is a no where the column has only ticks. SDTM's own flags are known, and are read by name.
    """
    if len(unread.cells) > MOST_SPELLINGS or unread.route == "sdtm":
        return []
    answers = {cell: answer_in(cell) for cell in unread.cells}
    for cell, plain in permutations(unread.cells, 2):
        if (negated := _NEGATION.fullmatch(cell)) and negated[1].casefold() == plain.casefold():
            answers |= {plain: True, cell: False}
    yes, no = ([cell for cell, answer in answers.items() if answer is side] for side in (True, False))
    # Beside both answers there may be a third choice, such as unknown.
    if not yes or len(answers) - len(yes) - len(no) > bool(no):
        return []
    if _HARMLESS_QUESTION.search(" ".join(words_in(unread.heading))) or _is_of_the_patient(unread, yes, no):
        return []
    count, others = len(unread.rows(yes)), len(unread.rows(no))
    if not no and yes != ["1"]:
        others = len(unread.frame.rows) - count
    return [] if not others else yes if count < others else no or [""] * (unread.table == "doses")


def _is_of_the_patient(unread: UnreadColumn, yes: list[str], no: list[str]) -> bool:
    """Say whether the answers seem to describe the patients, as their sex does, and so are about no one row."""
    if unread.table == "doses":
        # A patient may have missed every dose, so it takes both answers on a REDCap export's rows with no dose.
        whole, rows = unread.frame.unread[unread.heading], set(unread.frame.rows)
        elsewhere = {cell for row, cell in zip(whole.rows, whole.cells, strict=True) if row not in rows}
        return unread.route == "redcap" and len(elsewhere) > 1
    patient_ids = unread.frame.column("patient_id")
    one, other = ({patient_ids[index] for index in unread.rows(side)} for side in (yes, no))
    return one.isdisjoint(other) and min(len(one), len(other)) > 1 and len(unread.rows()) >= 2 * len(one | other)
