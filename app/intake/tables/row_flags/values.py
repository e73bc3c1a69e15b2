"""Finds unread columns that change a value: a sign, a truer or a second value, or another specimen or drug."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from app.intake.tables.layouts import TIME_COLUMNS, analyte_names, layout
from app.intake.tables.row_flags.column import (
    ASKS_IF_OUT_OF_RANGE,
    DATE,
    MOST_SPELLINGS,
    Fault,
    UnreadColumn,
    answer_in,
    with_star,
)
from app.intake.tables.samples import has_no_result, is_ambiguous, split_censored
from app.intake.text import shown, simplified

_NUMBER = re.compile(r"[<>]? ?\d[\d.,]*")
_SPECIMEN = re.compile(
    r"(?i)(?P<blood>plasma|serum|blood|arterial|venous)|urin|dialys|filtrat|effluent|\bcsf\b|spinal|\bbalf?\b"
    r"|lavage|saliva|sputum|stool|f[ae]+ces|swab|aspirate|bile\b|tissue|milk"
)
_SPECIMEN_HEADING = re.compile(r"(pc|lb)?spec(imen)?(type)?|(sample)?matrix|sampletype|material|fluid")
_DRUG_HEADING = re.compile(r"(medication|medicine|medicament|medikament|drug|compound|product|extrt)(name)?")
_GRADES_BY_FLAG = {"aeslife": "4", "lifethreatening": "4", "aesdth": "5"}
_SECOND_VALUE = re.compile(r"value|result|conc|level|amount|dose")
# A column under one of these headings is the truer one, where it differs from the column that is read.
_TRUER = {
    "amount_mg": re.compile(r"(actual(dose|amount)|(dose|amount)(actually)?(given|administered|received))(mg)?"),
    "grade": re.compile(r"(max|maximum|worst|highest)(ctcae|ae)?(grade|severity)"),
}


def find_signs(unread: UnreadColumn) -> Iterator[Fault]:
    values, flags = unread.frame.column("value"), unread.frame.column("blq")
    cells = list(unread.cells)
    low = {cells[index] for index in split_censored(cells)[1] if not re.search(r"\d", cells[index])}
    low |= {cell for cell in cells if cell in ("<", "<=", "≤") or is_ambiguous(cell)}
    high = {cells[index] for index in split_censored(cells, above=True)[1] if not re.search(r"\d", cells[index])}
    high |= {cell for cell in cells if cell in (">", ">=", "≥")}
    if ASKS_IF_OUT_OF_RANGE.fullmatch(unread.name):
        (high if re.search("above|alq", unread.name) else low).update(filter(answer_in, cells))
    low = low or _marks_of_the_limit(unread)
    for signs, flag, is_high in ((low, "blq", False), (high, "above_limit", True)):
        censored = split_censored(values, above=is_high)[1] if signs else set()
        lines = {
            "fields": {flag: unread.heading},
            "codes": {flag: dict.fromkeys(sorted(signs), "yes") | {"*": "no"}},
        }
        for cell in signs:
            rows = [i for i in unread.cells[cell] if i not in censored and (is_high or not answer_in(flags[i]))]
            yield rows, "value", f'is marked "{shown(cell)}" under', lines


def _marks_of_the_limit(unread: UnreadColumn) -> set[str]:
    """Find codes, in any language, that stand only beside results which are exactly their limit."""
    if len(unread.cells) > MOST_SPELLINGS:
        return set()
    values, limits = unread.frame.column("value"), unread.frame.column("lloq")

    def is_limit(index: int) -> bool:
        assay = unread.assays.get(unread.analytes[index])
        # The file's unit may be a thousandth of the protocol's.
        usual = (f"{assay.lloq * by:g}" for by in (1, 1000)) if assay and assay.lloq else ()
        return any(not _is_other(values[index], limit) for limit in (limits[index], *usual) if limit)

    words = (cell for cell in unread.cells if len(cell) < 40 and (cell == "1" or not re.search(r"\d", cell)))
    marks = {cell for cell in words if all(map(is_limit, unread.cells[cell]))}
    # One such row among a few may be chance, but hardly where all the other rows say the same.
    return marks if len(unread.cells) - len(marks) < 2 and len(unread.rows(marks)) < len(values) / 2 else set()


def find_truer_values(unread: UnreadColumn) -> Iterator[Fault]:
    for column in (name for name, words in _TRUER.items() if name in unread.frame.cells and unread.is_named(words)):
        read = unread.frame.cells[column]
        rows = [i for c, own in unread.cells.items() for i in own if answer_in(c) is None and _is_other(c, read[i])]
        yield sorted(rows), column, "differs from the value under", {"fields": {column: unread.heading}}


def find_higher_grades(unread: UnreadColumn) -> Iterator[Fault]:
    """A severity stops at severe, so a flag beside it gives the two highest grades."""
    if (grade := _GRADES_BY_FLAG.get(unread.name)) and re.search("(?i)^(ae)?sev", unread.read_as("grade")):
        flags, cells = sorted(filter(answer_in, unread.cells)), unread.frame.column("grade")
        rows = [i for i in unread.rows(flags) if re.fullmatch("(?i)mild|moderate|severe", cells[i])]
        forms: Any = [{"unless": {unread.heading: flags}}, {"where": {unread.heading: list(flags)}}]
        forms[1]["constants"] = {"grade": grade}
        yield rows, "grade", f"is raised to grade {grade} by", forms


def find_other_kinds(unread: UnreadColumn) -> Iterator[Fault]:
    """Find concentrations that are not in blood, a biomarker in a second specimen, and a second drug."""
    kinds = {cell: _SPECIMEN.search(cell) if len(cell) < 40 else None for cell in unread.cells}
    is_headed = unread.is_named(_SPECIMEN_HEADING, any_note=True) and not any(re.search(r"\d\d", c) for c in kinds)
    # A sample's type may as well be peak or trough.
    is_headed &= not unread.name.endswith("sampletype") or any(kinds.values())
    names_blood = any(cell.lower() in ("plasma", "serum") for cell in kinds) and unread.is_filled()
    is_specimen = unread.table == "samples" and (is_headed or names_blood or all(kinds.values()))
    if not (is_specimen or unread.is_named(_DRUG_HEADING)):
        return
    # A drug's name may carry its strength, or differ by arm, so it is compared within a patient and without digits.
    patient_ids = [""] * len(unread.analytes) if is_specimen else unread.frame.column("patient_id")
    rows: dict[tuple[str, str], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for cell, indices in unread.cells.items():
        for index in indices:
            rows[unread.analytes[index], patient_ids[index]][cell].append(index)
    for (analyte, _), by_cell in rows.items():
        blood = {cell for cell in by_cell if is_specimen and (kind := kinds[cell]) and kind["blood"]}
        usual = {max(by_cell, key=lambda cell: len((by_cell if is_specimen else unread.cells)[cell]))}
        if is_specimen and analyte and unread.assays[analyte].is_drug:
            usual = blood or {cell for cell in usual if not kinds[cell]}
        folded = {_without_strength(cell) for cell in (blood if usual & blood else usual)}
        others = [c for c in by_cell if _without_strength(c) not in folded and (analyte or unread.table == "doses")]
        lines = {"unless": {unread.heading: sorted(map(shown, others))[:20]}}
        for cell in others:
            what = "from another specimen" if is_specimen else "of another substance"
            yield by_cell[cell], unread.main, f'is {what}, "{shown(cell)}", by', lines


def find_second_values(unread: UnreadColumn) -> Iterator[Fault]:
    if not any(map(_NUMBER.fullmatch, unread.cells)) or unread.holds(DATE.match):
        return
    starred = unread.starred(TIME_COLUMNS[unread.table][0], unread.main)
    if len(starred) > 1 and starred[unread.main] == with_star(unread.heading):
        yield unread.rows(), unread.main, "has a second value under", {"fields": starred}
        return
    stem, usual = unread.name.rstrip("0123456789"), layout(unread.table, unread.protocol)
    is_numbered = stem != unread.name and usual.names.get(stem) == unread.main
    is_analyte = unread.table == "samples" and stem in analyte_names(unread.protocol)
    read = unread.frame.column(unread.main)
    rows = []
    is_paired = unread.table == "samples" and unread.after_a_time and "dose" not in re.sub("(pre|post)dose", "", stem)
    if is_numbered or is_analyte or (is_paired and re.search("value|result|conc|level", stem)):
        rows = [index for cell, indices in unread.cells.items() for index in indices if read[index] != cell]
    elif unread.table == "samples" and _SECOND_VALUE.search(stem) and not unread.frame.named_by_mapping:
        rows = [index for index in unread.rows() if has_no_result(read[index])]
    times = unread.read_as(TIME_COLUMNS[unread.table][0])
    forms = [{"fields": {unread.main: unread.read_as(unread.main)}}, {"fields": {unread.main: unread.heading}}]
    if unread.after_a_time:
        forms[1]["fields"][TIME_COLUMNS[unread.table][0]] = f"HEADING LIKE {times}"
    lines: Any = forms
    yield sorted(rows), unread.main, "has a second value under", lines


def _without_strength(cell: str) -> str:
    return simplified(re.sub(r"(?i)\b[\d.,]+ ?(m?g|mcg)\b.*", "", cell[:100]))


def _is_other(one: str, two: str) -> bool:
    """Say whether two cells differ, but for a decimal mark and trailing zeros."""
    try:
        return float(one.replace(",", ".")) != float(two.replace(",", "."))
    except ValueError:
        return simplified(one) != simplified(two)
