"""Refuses a row if a column that is not read shows that it would be misread.

Such a column holds a time, a unit, a sign, a status, a specimen or a second value. Each refusal shows the lines of a
mapping that would read the column, and naming it under `ignore` lifts the refusal. Only codes that are recognised here
are quoted, since an unread column may hold people's names.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

from app.intake.files.frames import Frame, split_note
from app.intake.tables.headings import MAIN_COLUMNS, words_in
from app.intake.tables.layouts import TIME_COLUMNS, analyte_names, layout, unit_in_name
from app.intake.tables.mapping_language import ANY, lines_to_add
from app.intake.tables.samples import has_no_result, is_ambiguous, split_censored
from app.intake.text import is_missing, shown, simplified
from app.intake.values import units
from app.intake.values.times import named_zone
from app.intake.values.words import YES_NO
from rules.pkpd import Assay
from rules.protocol import Protocol
from rules.records import Table

NO_TIME_OF_DEATH = "says that the patient died, but there is no time of death, so they count as alive"

_VOID = "deleted|void(ed)?|entered in error|duplicate"
_MARKS = {
    "doses": r"not (given|administered|taken|done)|(with)?held|omitted|refused|cancell?ed|missed|skipped|vomited",
    "samples": r"invalid|rejected|excluded?|contaminated|mislabell?ed|do not use",
}
_SOUND_STATUS = re.compile(
    r"given\w*|administered|taken|complete\w*|done|ok|valid\w*|final\w*|verified|confirmed|approved|signed|locked|active"
    r"|late|delayed|ontime|resulted|reported|released|received|analy[sz]ed|preliminary|corrected|amended|pass(ed)?"
    r"|authori[sz]ed|accepted|collected|available|infused"
)
# In HL7 a result is final, preliminary or corrected. Of a dose, these letters could mean planned or cancelled.
_SOUND_LETTERS = {"samples": ("f", "p", "c"), "doses": ()}
_STATUS_HEADING = re.compile(r"(dose|drug|admin\w*|mar|result|sample|qc)?(status|statut|stato|estado|state)")
_CLOCK = re.compile(r"(?i)\d\d?[:h]\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?")
_DATE = re.compile(r"(?i)\d{4}-\d\d-\d\d|\d\d?[-/. ]?(\d\d?[-/.]|[a-z]{3}[-/ ]?)\d{2,4}\b")
_REAL_TIME = re.compile(r"(?!00:00(?!:\d[1-9]))(?<![\d:])\d\d?[:h.]\d\d(?![.\d])|\d{8}T?\d{4}|[ T]\d{4}$")
_NUMBER = re.compile(r"[<>]? ?\d[\d.,]*")
_SPECIMEN = re.compile(
    r"(?i)(?P<blood>plasma|serum|blood|arterial|venous)|urin|dialys|filtrat|effluent|\bcsf\b|spinal|\bbalf?\b"
    r"|lavage|saliva|sputum|stool|f[ae]+ces|swab|aspirate|bile\b|tissue|milk"
)
_SPECIMEN_HEADING = re.compile(r"(pc|lb)?spec(imen)?(type)?|(sample)?matrix|sampletype|material|fluid")
ICU = re.compile(
    r"(?i)^(?!.*(after|no longer|step.?down)).*"
    r"(?<!non.)(?<!post.)(?<!from )(\b\w{0,3}icu|\bitu|\b(intensive|critical) care( unit)?)\W*\d*$"
)
_DESTINATION = re.compile(r"to$|dest|dispos|transf|discharg|outcome|reason|status")
_ORIGIN = re.compile(r"from$|source|origin|admi|discharging")
_LOCAL_TIME = re.compile(r"(?<![+-])\d\d:\d\d$")
_ZONE_OF_TIMES = re.compile(r"\b[Tt]imes\b[^.\d]{0,30}?\b(UTC|GMT|[A-Z][a-z]+/[A-Z]\w+)\b(?![+-])")
_GRADES_BY_FLAG = {"aeslife": "4", "lifethreatening": "4", "aesdth": "5"}
_LEFT_THE_STUDY = r"^(?!.*(drug|treatment|therapy|medic|support|care)).*withdr"
_DEAD = re.compile(r"(?i)dead|died|death|deceased|expired|morgue|mortuary")
_SECOND_VALUE = re.compile(r"value|result|conc|level|amount|dose")


def _question(subjects: str, states: str) -> re.Pattern[str]:
    """Build a pattern for a whole heading. `Was the dose given? (Y/N)` matches; `Given with food` does not."""
    return re.compile(f"(is|was|has)?(the)?({subjects})?(is|was)?({states.replace(' ', '')})(yn|yesno|flag|fl)?")


_DOSE = "dose|drug|studydrug|med|medication|treatment|imp|ex|ec"
ASKS_IF_DIED = _question("patient|pt|icu|hospital", "died|dead|death|deceased|dth|mortality")
_ASKS_IF_SOUND = {
    "doses": _question(_DOSE, "given|admin|administered|taken|dosed|done|occur"),
    "samples": _question("sample|result", "valid|usable|evaluable"),
    "adverse_events": _question("ae", "occur"),
}
_ASKS_IF_NOT = {
    "doses": _question(_DOSE, _MARKS["doses"]),
    "samples": _question("sample|result|pc|lb", _MARKS["samples"] + "|excl"),
}
_ASKS_IF_VOID = _question("record|row|entry", _VOID)
_ASKS_IF_OUT_OF_RANGE = re.compile(r"\w*(blq|bql|below\w*(loq|limit)|above\w*(loq|limit)|alq|notdetected)\w*")

# A fault's rows by index, the column that it would misread, what the unread column says, and the mapping that reads it.
_Fault = tuple[list[int], str, str, dict[str, Any]]


def refuse_flagged_rows(table: Table, frame: Frame, protocol: Protocol, path: str | None) -> None:
    """Report each row that an unread column would change. `path` is the frame's place in the mapping, if it has one."""
    if path and "sdtm" not in path:
        _refuse_zone_in_remarks(table, frame, protocol, path)
    if not frame.unread:
        return
    indices: dict[int, list[int]] = defaultdict(list)
    for index, row in enumerate(frame.rows):
        indices[row].append(index)
    after_a_time = False
    for heading, unread in frame.unread.items():
        cells: dict[str, list[int]] = defaultdict(list)
        for row, cell in zip(unread.rows, unread.cells, strict=True):
            if row in indices and not is_missing(cell):
                cells[cell] += indices[row]
        column = _UnreadColumn(table, frame, protocol, heading, cells, after_a_time)
        for rows, misread, says, lines in column.faults() if cells else ():
            remedy = "correct the row, or leave it out if it does not hold"
            if path and lines:
                remedy = lines_to_add(path, lines) if "sdtm" not in path or "unless" in lines else "correct the file"
            cause = (
                f'{says} "{heading}", which is not read; if that is harmless, list it under ignore; if not, {remedy}'
            )
            for index in rows:
                frame.error(index, misread, cause)
        after_a_time = column.holds(_DATE.match) or column.holds(_CLOCK.fullmatch)


def _refuse_zone_in_remarks(table: Table, frame: Frame, protocol: Protocol, path: str) -> None:
    """Refuse local times if a title or a footnote says that they are in another zone than the protocol's."""
    said = _ZONE_OF_TIMES.search(frame.remarks)
    if not said or "time_zone" in frame.cells or not named_zone(said[1]):
        return
    if said[1].replace("GMT", "UTC") != protocol.time_zone:
        unzoned = (c for c in TIME_COLUMNS[table] if not named_zone(frame.notes.get(c, "")))
        columns = [column for column in unzoned if any(map(_LOCAL_TIME.search, frame.column(column)))]
        lines = lines_to_add(f"{path}.units", dict.fromkeys(columns, said[1]))
        for column in columns:
            frame.column_error(column, f"has no time zone, while a title names {said[1]}; if that holds, {lines}")


def _answer(cell: str) -> bool | None:
    return True if cell.lower() == "x" else YES_NO.get(cell.lower())


class _UnreadColumn:
    """Looks for faults in one unread column. `cells` gives the indices of the rows that have each of its values."""

    def __init__(
        self,
        table: Table,
        frame: Frame,
        protocol: Protocol,
        heading: str,
        cells: dict[str, list[int]],
        after_a_time: bool,
    ) -> None:
        self._table, self._frame, self._protocol, self._heading, self._cells = table, frame, protocol, heading, cells
        self._name, self._after_a_time = simplified(split_note(heading)[0]), after_a_time
        self._main = MAIN_COLUMNS.get(table, "patient_id")

    def faults(self) -> Iterator[_Fault]:
        yield from self._statuses()
        yield from self._times()
        yield from self._units()
        if self._table == "adverse_events":
            yield from self._higher_grades()
        if self._table == "samples":
            yield from self._signs()
            yield from self._specimens()
        if self._table in ("doses", "samples"):
            yield from self._second_values()
            yield from self._coded_units()
        if self._table == "outcomes":
            yield from self._ends_of_stay()

    def holds(self, test: Callable[[str], object]) -> bool:
        return bool(self._cells) and all(map(test, self._cells))

    def _rows(self, cells: Any = None) -> list[int]:
        return sorted(index for cell in (self._cells if cells is None else cells) for index in self._cells[cell])

    def _read_as(self, column: str) -> str:
        return self._frame.headings.get(column, column)

    @cached_property
    def _assays(self) -> dict[str, Assay]:
        return self._protocol.pkpd.assays

    @cached_property
    def _analytes(self) -> list[str]:
        known = analyte_names(self._protocol)
        return [known.get(simplified(cell), "") for cell in self._frame.column("analyte")]

    def _is_named(self, pattern: re.Pattern[str] | None, *, any_note: bool = False) -> bool:
        """Match the heading, but for a number at its end and a prefix that it shares with the record's own columns."""
        own = (heading for column, heading in self._frame.headings.items() if not column.endswith("_id"))
        prefixes = {word for heading in own for word in words_in(heading)[:1]}
        words = words_in(split_note(self._heading)[0] if any_note else self._heading)
        names = [words, words[1:]] if prefixes.intersection(words[:1]) else [words]
        return pattern is not None and any(pattern.fullmatch("".join(name).rstrip("0123456789")) for name in names)

    def _statuses(self) -> Iterator[_Fault]:
        table = self._table
        words = "|".join(filter(None, (_VOID, _MARKS.get(table))))
        mark = re.compile(rf"(?i)(?:(?:dose|drug|sample|result) )?(?:{words})(?=$| ?[-:,;(/]| due| by)")
        marked = {cell: match[0] + "*" * (match[0] != cell) for cell in self._cells if (match := mark.match(cell))}
        telling = None
        if self._is_named(_ASKS_IF_SOUND.get(table)):
            telling = False
        elif self._is_named(_ASKS_IF_VOID) or self._is_named(_ASKS_IF_NOT.get(table)):
            telling = True
        elif table in _MARKS and self._is_named(_STATUS_HEADING, any_note=True):
            # Whatever its language, a status that is not known to be harmless needs a person to say what it means.
            doubtful = (c for c in self._cells if not (_SOUND_STATUS.fullmatch(simplified(c)) or _answer(c)))
            marked |= {cell: shown(cell) for cell in doubtful if cell.lower() not in _SOUND_LETTERS[table]}
        marked |= {cell: cell for cell in self._cells if telling is not None and _answer(cell) is telling}
        lines: dict[str, Any] = {"unless": {self._heading: sorted(set(marked.values()))[:20]}}
        if self._heading[-1:].isdigit() and "___" not in self._heading:
            lines = self._lines_for_wide_sheet(marked)
        results = self._frame.column("value")
        for cell, word in marked.items():
            rows = [i for i in self._cells[cell] if table != "samples" or not has_no_result(results[i])]
            yield rows, self._main, f'is marked "{word.rstrip(ANY)}" under', lines

    def _lines_for_wide_sheet(self, marked: Iterable[str]) -> dict[str, Any]:
        """A filter would leave out every record on the row, so each dose takes the status that has its number."""
        headings = {"dosed_at": self._read_as("dosed_at"), "given": self._heading}
        fields = {column: re.sub(r"\d+$", ANY, heading) for column, heading in headings.items()}
        codes = dict.fromkeys(map(shown, sorted(marked)[:20]), "no") | {ANY: "yes"}
        return {"fields": fields, "codes": {"given": codes}} if self._table == "doses" else {}

    def _higher_grades(self) -> Iterator[_Fault]:
        """A severity stops at severe, so a flag beside it gives the two highest grades."""
        if (grade := _GRADES_BY_FLAG.get(self._name)) and re.search("(?i)^(ae)?sev", self._read_as("grade")):
            flags, cells = sorted(filter(_answer, self._cells)), self._frame.column("grade")
            rows = [i for i in self._rows(flags) if re.fullmatch("(?i)mild|moderate|severe", cells[i])]
            forms: Any = [{"unless": {self._heading: flags}}, {"where": {self._heading: list(flags)}}]
            forms[1]["constants"] = {"grade": grade}
            yield rows, "grade", f"is raised to grade {grade} by", forms

    def _coded_units(self) -> Iterator[_Fault]:
        """Find units that stand as numbered choices, as they do in a REDCap export."""
        frame, words = self._frame, set(words_in(self._heading))
        others = words - {"unit", "units", "uom"}
        about = {"conc", "result", "value", "dose", *words_in(self._read_as(self._main))}
        if others == words or not others <= about or "unit" in frame.headings or not self.holds(str.isdigit):
            return
        stated = "unit" in frame.cells or frame.notes.keys() & {self._main, *self._analytes}
        if len(self._cells) > 1 or not (stated or self._table == "doses"):
            lines = {"fields": {"unit": self._heading}, "codes": {"unit": dict.fromkeys(sorted(self._cells), "UNIT")}}
            rows = [index for index in self._rows() if not has_no_result(frame.column(self._main)[index])]
            yield rows, self._main, "has a code for its unit under", lines

    def _times(self) -> Iterator[_Fault]:
        frame, columns = self._frame, [c for c in TIME_COLUMNS[self._table] if c in self._frame.cells]
        if self.holds(_CLOCK.fullmatch):
            rows = self._rows()
            for column in columns:
                dates = {i: cell for i, cell in enumerate(frame.cells[column]) if not is_missing(cell)}
                alone = [i for i in rows if i in dates and not _REAL_TIME.search(dates[i])]
                # Among several times, a time of day belongs to the one that is filled wherever it is.
                if alone and len(alone) == len(rows):
                    lines = {"fields": {column: [self._read_as(column), self._heading]}}
                    yield alone, column, "has no time of day, while there is one under", lines
                    break
        elif (
            "time_zone" not in frame.cells and self.holds(named_zone) and ("zone" in self._name or self.holds(_is_zone))
        ):
            other = [cell for cell in self._cells if named_zone(cell) != ZoneInfo(self._protocol.time_zone)]
            other = [cell for cell in other if cell.upper() != self._protocol.time_zone]
            for column in columns:
                local = [i for i in self._rows(other) if _LOCAL_TIME.search(frame.cells[column][i])]
                yield local, column, "has its time zone under", {"fields": {"time_zone": self._heading}}

    def _units(self) -> Iterator[_Fault]:
        frame = self._frame
        quantities = {"doses": ["amount_mg", "duration_h"], "samples": ["value"]}.get(self._table, [])
        if self._table == "patients":
            quantities = [name for name in frame.cells if unit_in_name(name) and name[:4] in self._name]
        # As a route, NG is a nasogastric tube.
        for column in () if "route" in self._name else filter(frame.cells.__contains__, quantities):
            stated = frame.column("unit" if column in ("value", "amount_mg") else "")
            for cell in filter(units.is_unit, self._cells):
                rows = [
                    index
                    for index in self._cells[cell]
                    if not has_no_result(frame.cells[column][index])
                    and (is_missing(stated[index]) or "unit" not in frame.headings)
                    and _differs(cell, stated[index] or self._usual_unit(column, index))
                ]
                lines = {"fields": {"unit": self._heading}} if column in ("value", "amount_mg") else {}
                yield (
                    rows,
                    column,
                    f"would not be read in {cell}: the file seems to hold units under",
                    (lines or {"units": {column: cell}}),
                )

    def _usual_unit(self, column: str, index: int) -> str:
        if column != "value":
            return self._frame.notes.get(column) or column.rpartition("_")[2]
        analyte, notes = self._analytes[index], self._frame.notes
        assay = self._assays.get(analyte)
        return notes.get(analyte) or notes.get("value") or (assay and assay.unit) or ""

    def _signs(self) -> Iterator[_Fault]:
        values, flags = self._frame.column("value"), self._frame.column("blq")
        cells = list(self._cells)
        low = {cells[index] for index in split_censored(cells)[1] if not re.search(r"\d", cells[index])}
        low |= {cell for cell in cells if cell in ("<", "<=", "≤") or is_ambiguous(cell)}
        high = {cells[index] for index in split_censored(cells, above=True)[1] if not re.search(r"\d", cells[index])}
        high |= {cell for cell in cells if cell in (">", ">=", "≥")}
        if _ASKS_IF_OUT_OF_RANGE.fullmatch(self._name):
            (high if re.search("above|alq", self._name) else low).update(filter(_answer, cells))
        for signs, flag, is_high in ((low, "blq", False), (high, "above_limit", True)):
            censored = split_censored(values, above=is_high)[1] if signs else set()
            lines = {
                "fields": {flag: self._heading},
                "codes": {flag: dict.fromkeys(sorted(signs), "yes") | {"*": "no"}},
            }
            for cell in signs:
                rows = [i for i in self._cells[cell] if i not in censored and (is_high or not _answer(flags[i]))]
                yield rows, "value", f'is marked "{shown(cell)}" under', lines

    def _specimens(self) -> Iterator[_Fault]:
        """Find concentrations that are not in blood, and a biomarker that is measured in more than one specimen."""
        kinds = {cell: _SPECIMEN.search(cell) if len(cell) < 40 else None for cell in self._cells}
        is_headed = self._is_named(_SPECIMEN_HEADING, any_note=True) and not any(re.search(r"\d\d", c) for c in kinds)
        # A sample's type may as well be peak or trough.
        is_headed &= not self._name.endswith("sampletype") or any(kinds.values())
        if not (is_headed or all(kinds.values())):
            return
        rows: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for cell, indices in self._cells.items():
            for index in indices:
                rows[self._analytes[index]][cell].append(index)
        for analyte, by_cell in rows.items():
            blood = {cell for cell in by_cell if (kind := kinds[cell]) and kind["blood"]}
            usual = {max(by_cell, key=lambda cell: len(by_cell[cell]))}
            if analyte and self._assays[analyte].is_drug:
                usual = blood or {cell for cell in usual if not kinds[cell]}
            folded = {cell.casefold() for cell in (blood if usual & blood else usual)}
            others = [cell for cell in by_cell if cell.casefold() not in folded and analyte]
            lines = {"unless": {self._heading: sorted(map(shown, others))[:20]}}
            for cell in others:
                yield by_cell[cell], "value", f'is from another specimen, "{shown(cell)}", by', lines

    def _second_values(self) -> Iterator[_Fault]:
        if not any(map(_NUMBER.fullmatch, self._cells)) or self.holds(_DATE.match):
            return
        stem, usual = self._name.rstrip("0123456789"), layout(self._table, self._protocol)
        is_numbered = stem != self._name and usual.names.get(stem) == self._main
        is_analyte = self._table == "samples" and stem in analyte_names(self._protocol)
        read = self._frame.column(self._main)
        rows = []
        is_paired = self._table == "samples" and self._after_a_time and "dose" not in re.sub("(pre|post)dose", "", stem)
        if is_numbered or is_analyte or (is_paired and re.search("value|result|conc|level", stem)):
            rows = [index for cell, indices in self._cells.items() for index in indices if read[index] != cell]
        elif self._table == "samples" and _SECOND_VALUE.search(stem) and not self._frame.named_by_mapping:
            rows = [index for index in self._rows() if has_no_result(read[index])]
        times = self._read_as(TIME_COLUMNS[self._table][0])
        forms = [{"fields": {self._main: self._read_as(self._main)}}, {"fields": {self._main: self._heading}}]
        if self._after_a_time:
            forms[1]["fields"][TIME_COLUMNS[self._table][0]] = f"HEADING LIKE {times}"
        lines: Any = forms
        yield sorted(rows), self._main, "has a second value under", lines

    def _ends_of_stay(self) -> Iterator[_Fault]:
        frame, name = self._frame, self._name
        left, died = (frame.column(column) for column in ("discharged_at", "died_at"))
        dead = [
            cell for cell in self._cells if _DEAD.fullmatch(cell) or (_answer(cell) and ASKS_IF_DIED.fullmatch(name))
        ]
        undated = [index for index in self._rows(dead) if is_missing(died[index])]
        for index in undated:
            frame.warn(index, "patient_id", f'has "{self._heading}" set, which {NO_TIME_OF_DEATH}')
        if re.search("to$|dest|dispos|discharg|icu", name) and "hospital" not in name:
            rows = [index for index in undated if not is_missing(left[index])]
            yield rows, "discharged_at", "needs its died_at, since the stay ended in death by", {}
        is_destination = _DESTINATION.search(name)
        moved = [
            cell
            for cell in self._cells
            if (_names_icu(cell) and (is_destination or re.search("(?i)other|transfer", cell)))
            or (_answer(cell) and name.startswith(("transfer", "icutransfer")) and "ward" not in name)
        ]
        moved = [] if _ORIGIN.search(name) else moved
        codes = dict.fromkeys(map(shown, sorted(moved)[:20]), "yes") | {"*": "no"}
        lines = {"fields": {"transferred": self._heading}, "codes": {"transferred": codes}}
        for cell in moved:
            rows = [index for index in self._cells[cell] if not is_missing(left[index])]
            yield rows, "discharged_at", f'seems to be a transfer and no discharge: "{shown(cell)}" is under', lines
        if not self.holds(_DATE.match):
            return
        for column, words in (("died_at", "death|died|dth"), ("withdrawn_at", _LEFT_THE_STUDY)):
            rows = [i for i in self._rows() if re.search(words, name) and is_missing(frame.column(column)[i])]
            yield rows, column, "is empty, while there is a time under", {"fields": {column: self._heading}}
        if "readmi" in name and self._protocol.efficacy.sustained_h:
            yield self._rows(), "discharged_at", "is followed by a readmission, for that table, under", {}


def _names_icu(cell: str) -> bool:
    """True of `Cardiac ICU`, and of `ICU (other hospital)`."""
    return bool(ICU.search(cell) or ICU.search(re.split(r" \(| - | at | in |,", cell)[0]))


def _is_zone(cell: str) -> bool:
    return "/" in cell or ":" in cell or cell.upper() in ("UTC", "GMT")


def _differs(unit: str, assumed: str) -> bool:
    """Say whether a number in `unit` would be wrong if it were read as in `assumed`, a unit of the same kind."""
    linear = units.without_log10(unit)
    if linear is not None and units.without_log10(assumed) is None:
        return not linear or units.is_like(linear, assumed)
    return units.is_like(unit, assumed) and units.factor(unit, assumed, 2.0) != 1
