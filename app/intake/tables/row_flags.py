"""Refuses a row if a column that is not read shows that it would be misread.

Such a column holds a time, a unit, a sign, a status, a specimen or a second value. Each refusal shows the lines of a
mapping that would read the column, and naming it under `ignore` lifts the refusal. Only codes that are recognised here
are quoted, since an unread column may hold people's names.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import permutations
from typing import Any
from zoneinfo import ZoneInfo

from app.intake.files.frames import Frame, split_note
from app.intake.tables.headings import MAIN_COLUMNS, words_in
from app.intake.tables.layouts import TIME_COLUMNS, analyte_names, layout, unit_in_name
from app.intake.tables.mapping_language import ANY, lines_for_form, lines_to_add
from app.intake.tables.samples import has_no_result, is_ambiguous, split_censored, unit_within
from app.intake.text import is_missing, shown, simplified
from app.intake.values import units
from app.intake.values.times import named_zone
from app.intake.values.words import YES_NO, vocabulary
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
_MOST_SPELLINGS = 6
# These are enough to see that a column holds answers, but not to read a record by.
_OTHER_ANSWERS = vocabulary({True: "x, o, ok, pass, ano, igen, kyllä, evet, da", False: "ko, fail, ne, nem, ei, hayır"})
_CLOCK = re.compile(r"(?i)\d\d?[:h]\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?")
# These could as well be a code or an amount, so they count only under a heading that speaks of a time.
_LOOSE_CLOCK = re.compile(r"([01]\d|2[0-3])[0-5]\d|\d\d?\.[0-5]\d")
_CLOCK_HEADING = re.compile(r"tim$|time|heure|hora|^ora|zeit|tijd")
_DATE = re.compile(r"(?i)\d{4}-\d\d-\d\d|\d\d?[-/. ]?(\d\d?[-/.]|[a-z]{3}[-/ ]?)\d{2,4}\b")
_REAL_TIME = re.compile(r"(?!00:00(?!:\d[1-9]))(?<![\d:])\d\d?[:h.]\d\d(?![.\d])|\d{8}T?\d{4}|[ T]\d{4}$")
_NUMBER = re.compile(r"[<>]? ?\d[\d.,]*")
_SPECIMEN = re.compile(
    r"(?i)(?P<blood>plasma|serum|blood|arterial|venous)|urin|dialys|filtrat|effluent|\bcsf\b|spinal|\bbalf?\b"
    r"|lavage|saliva|sputum|stool|f[ae]+ces|swab|aspirate|bile\b|tissue|milk"
)
_SPECIMEN_HEADING = re.compile(r"(pc|lb)?spec(imen)?(type)?|(sample)?matrix|sampletype|material|fluid")
_DRUG_HEADING = re.compile(r"(medication|medicine|medicament|medikament|drug|compound|product|extrt)(name)?")
_ICU = re.compile(
    r"(?i)^(?!.*(after|no longer|step.?down)).*(?<!non.)(?<!post.)(?<!from )"
    r"(\b\w{0,3}icu|\b(itu|uci)|\b(intensive|critical) care( unit)?"
    r"|\bintensi(vstation|fs|v[ao]s?)|\br[eéi]anima[tz]ione?)\W*\d*$"
)
_DESTINATION = re.compile(r"to$|dest|dispos|transf|discharg|outcome|reason|status")
_ORIGIN = re.compile(r"from$|source|origin|admi|discharging")
_LOCAL_TIME = re.compile(r"(?<![+-])\d\d:\d\d$")
_ZONE_OF_TIMES = re.compile(r"\b[Tt]imes\b[^.\d]{0,30}?\b(UTC|GMT|[A-Z][a-z]+/[A-Z]\w+)\b(?![+-])")
_GRADES_BY_FLAG = {"aeslife": "4", "lifethreatening": "4", "aesdth": "5"}
_LEFT_THE_STUDY = r"^(?!.*(drug|treatment|therapy|medic|support|care)).*withdr"
_DIED = "died|dead|death|deceased|expired?|d[eé]c[eèé](s|d[eé]e?)|verstorben|exitus|fallecid[oa]|decedut[oa]|overleden"
_DEAD = re.compile(rf"(?i){_DIED}|morgue|mortuary")
_AFTER_THE_STAY = re.compile(r"hospital|vital|follow|alive|\d|^status$")
_ONLY_THE_DRUG = re.compile(r"(?i)(from )?(study |trial )?(treatment|drug|medication|intervention|imp)( only)?")
_SECOND_VALUE = re.compile(r"value|result|conc|level|amount|dose")
# A column under one of these headings is the truer one, where it differs from the column that is read.
_TRUER = {
    "amount_mg": re.compile(r"(actual(dose|amount)|(dose|amount)(actually)?(given|administered|received))(mg)?"),
    "grade": re.compile(r"(max|maximum|worst|highest)(ctcae|ae)?(grade|severity)"),
}


def _question(subjects: str, states: str) -> re.Pattern[str]:
    """Build a pattern for a whole heading. `Was the dose given? (Y/N)` matches; `Given with food` does not."""
    return re.compile(f"(is|was|has)?(the)?({subjects})?(is|was)?({states.replace(' ', '')})(yn|yesno|flag|fl)?")


_DOSE = "dose|drug|studydrug|med|medication|treatment|imp|ex|ec"
ASKS_IF_DIED = _question("patient|pt|icu|hospital", f"{_DIED}|dth|mortality")
_ASKS_IF_SOUND = {
    "doses": _question(_DOSE, r"given|admin|administ(ered|r[eéa]+(d[oa])?)|verabreicht|taken|dosed|done|occur"),
    "samples": _question("sample|result", "valid|usable|evaluable"),
    "adverse_events": _question("ae|record", "occur|recordactive"),
}
_ASKS_IF_NOT = {
    "doses": _question(_DOSE, _MARKS["doses"]),
    "samples": _question("sample|result|pc|lb", _MARKS["samples"] + "|excl"),
}
_ASKS_WHY_NOT = re.compile(r"(?=.*reason).*(not(given|administered|taken)|omi[ts]|missed|held|reject|exclu).*")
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
        column = _UnreadColumn(table, frame, protocol, heading, cells, after_a_time, path or "")
        for rows, misread, says, lines in column.faults() if cells else ():
            remedy = "correct the row, or leave it out if it does not hold"
            if path and lines and "sdtm" in path:
                remedy = lines_to_add(path, lines) if "where" in lines or "unless" in lines else "correct the file"
            elif path and lines:
                remedy = lines_for_form(frame.form, path, lines)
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
        lines = lines_for_form(frame.form, path, {"units": dict.fromkeys(columns, said[1])})
        for column in columns:
            frame.column_error(column, f"has no time zone, while a title names {said[1]}; if that holds, {lines}")


def _answer(cell: str) -> bool | None:
    return cell in ("✓", "✔") or _OTHER_ANSWERS.get(cell.lower(), YES_NO.get(cell.lower()))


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
        path: str,
    ) -> None:
        self._table, self._frame, self._protocol, self._heading, self._cells = table, frame, protocol, heading, cells
        self._name, self._after_a_time = simplified(split_note(heading)[0]), after_a_time
        self._main, self._route = MAIN_COLUMNS.get(table, "patient_id"), path.partition(".")[0]

    def faults(self) -> Iterator[_Fault]:
        if self._table == "samples":
            yield from self._signs()
        yield from self._statuses()
        yield from self._times()
        yield from self._units()
        yield from self._truer_values()
        if self._table == "adverse_events":
            yield from self._higher_grades()
        if self._table in ("doses", "samples"):
            yield from self._other_kinds()
            yield from self._second_values()
            yield from self._coded_units()
        if self._table == "outcomes":
            yield from self._ends_of_stay()

    def holds(self, test: Callable[[str], object]) -> bool:
        return bool(self._cells) and all(map(test, self._cells))

    def _rows(self, cells: Any = None) -> list[int]:
        return sorted(index for cell in (self._cells if cells is None else cells) for index in self._cells[cell])

    def _commonest(self, cells: Iterable[str]) -> str:
        return max(cells, key=lambda cell: len(self._cells[cell]))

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
        mark = re.compile(rf"(?i)(?:(?:dose|drug|sample|result) )?(?:{words})(?=$| ?[-:,;(/]| due| by| entry)")
        marked = {cell: match[0] + "*" * (match[0] != cell) for cell in self._cells if (match := mark.match(cell))}
        lines: dict[str, Any] = {}
        if self._is_named(_ASKS_IF_SOUND.get(table)):
            # Many forms number their choices 1 for yes and 2 for no.
            marked |= {c: c for c in self._cells if _answer(c) is False or (c == "2" and set(self._cells) == {"1", c})}
        elif self._is_named(_ASKS_IF_VOID) or self._is_named(_ASKS_IF_NOT.get(table)):
            marked |= {cell: cell for cell in self._cells if _answer(cell)}
        elif table in _MARKS and _ASKS_WHY_NOT.fullmatch(self._name):
            marked = {cell: ANY for cell in self._cells if _answer(cell) is not False}
            lines = {"where": {self._heading: ["", *(cell for cell in self._cells if cell not in marked)]}}
        elif table in _MARKS and self._is_named(_STATUS_HEADING, any_note=True):
            # Whatever its language, a status that is not known to be harmless needs a person to say what it means.
            unsaid = [cell for cell in self._cells if cell not in marked and cell.lower() not in _SOUND_LETTERS[table]]
            doubtful = [c for c in unsaid if not (_SOUND_STATUS.fullmatch(simplified(c)) or YES_NO.get(c.lower()))]
            if doubtful and len(doubtful) + len(marked) == len(self._cells) and self._is_filled():
                # No code is known to be sound, and to list them all as unsound would leave every row out.
                lines = {"where": {self._heading: [shown(self._commonest(doubtful))]}}
            marked |= {cell: shown(cell) for cell in doubtful}
        results = self._frame.column("value")
        if table in _MARKS and not marked and not _ASKS_IF_OUT_OF_RANGE.fullmatch(self._name):
            rarer = self._rarer_answers()
            # A flag that stands only beside results that are no plain number just says so again.
            if table == "doses" or any(results[i][:1].isdigit() and results[i] != "0" for i in self._rows(rarer)):
                marked = {cell: shown(cell) for cell in rarer}
            if any(map(_answer, marked)) and len(self._rows(marked)) > len(results) / 3:
                # A yes that is this common may as well mark the sound rows.
                lines = {"unless": {self._heading: ["CODE OF THE ROWS TO LEAVE OUT"]}}
        if re.search(r"\d", self._heading.partition("___")[0]) and self._starred(TIME_COLUMNS[table][0]):
            # A filter would leave out every record on the row, so each dose takes the status that has its number.
            fields = self._starred("dosed_at", "amount_mg", unless_mapped=True) | {"given": _with_star(self._heading)}
            codes = dict.fromkeys(map(shown, sorted(marked)[:20]), "MEANING" if lines else "no")
            lines = {"fields": fields, "codes": {"given": codes | {ANY: "yes"}}} if table == "doses" else {}
        else:
            lines = lines or {"unless": {self._heading: sorted(set(marked.values()))[:20]}}
        for cell, word in marked.items():
            rows = self._cells[cell] if cell else sorted(set(range(len(results))).difference(self._rows()))
            rows = [index for index in rows if table != "samples" or not has_no_result(results[index])]
            says = f'is marked "{word.rstrip(ANY)}"' if word.rstrip(ANY) else "has a reason" if cell else "has no mark"
            yield rows, self._main, f"{says} under", lines

    def _is_filled(self) -> bool:
        return sum(map(len, self._cells.values())) == len(self._frame.rows)

    def _rarer_answers(self) -> list[str]:
        """Find a question that sets some rows apart, in any language, and return the cells that do so.

        An empty cell is a no where the column has only ticks. SDTM's own flags are known, and are read by name.
        """
        if len(self._cells) > _MOST_SPELLINGS or self._route == "sdtm":
            return []
        answers = {cell: _answer(cell) for cell in self._cells}
        for cell, plain in permutations(self._cells, 2):
            if (negated := _NEGATION.fullmatch(cell)) and negated[1].casefold() == plain.casefold():
                answers |= {plain: True, cell: False}
        yes, no = ([cell for cell, answer in answers.items() if answer is side] for side in (True, False))
        # Beside both answers there may be a third choice, such as unknown.
        if not yes or len(answers) - len(yes) - len(no) > bool(no):
            return []
        if _HARMLESS_QUESTION.search(" ".join(words_in(self._heading))) or self._is_of_the_patient(yes, no):
            return []
        count, others = len(self._rows(yes)), len(self._rows(no))
        if not no and yes != ["1"]:
            others = len(self._frame.rows) - count
        return [] if not others else yes if count < others else no or [""] * (self._table == "doses")

    def _is_of_the_patient(self, yes: list[str], no: list[str]) -> bool:
        """Say whether the answers seem to describe the patients, as their sex does, and so are about no one row."""
        if self._table == "doses":
            # A patient may have missed every dose, so it takes both answers on a REDCap export's rows with no dose.
            unread, rows = self._frame.unread[self._heading], set(self._frame.rows)
            elsewhere = {cell for row, cell in zip(unread.rows, unread.cells, strict=True) if row not in rows}
            return self._route == "redcap" and len(elsewhere) > 1
        patient_ids = self._frame.column("patient_id")
        one, other = ({patient_ids[index] for index in self._rows(side)} for side in (yes, no))
        return one.isdisjoint(other) and min(len(one), len(other)) > 1 and len(self._rows()) >= 2 * len(one | other)

    def _starred(self, *columns: str, unless_mapped: bool = False) -> dict[str, Any]:
        """Return the fields that would repeat these columns for each number, where their headings have one."""
        named = self._frame.named_by_mapping if unless_mapped else ()
        headings = {column: self._read_as(column).split(" and ") for column in columns if column not in named}
        starred = {column: list(map(_with_star, names)) for column, names in headings.items()}
        return {c: names if names[1:] else names[0] for c, names in starred.items() if names != headings[c]}

    def _truer_values(self) -> Iterator[_Fault]:
        for column in (name for name, words in _TRUER.items() if name in self._frame.cells and self._is_named(words)):
            read = self._frame.cells[column]
            rows = [i for c, own in self._cells.items() for i in own if _answer(c) is None and _is_other(c, read[i])]
            yield sorted(rows), column, "differs from the value under", {"fields": {column: self._heading}}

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
        if self.holds(_CLOCK.fullmatch) or (_CLOCK_HEADING.search(self._name) and self.holds(_LOOSE_CLOCK.fullmatch)):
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
            in_lb = any(cell.lower() in ("lb", "lbs") for cell in self._cells)
            quantities = [name for name in frame.cells if unit_in_name(name) and (name[:4] in self._name or in_lb)]
        # As a route, NG is a nasogastric tube.
        for column in () if "route" in self._name else filter(frame.cells.__contains__, quantities):
            stated = frame.column("unit" if column in ("value", "amount_mg") else "")
            # By itself, M is a sex far more often than it is mol/L.
            for cell in (cell for cell in self._cells if units.is_unit(cell) and cell != "M"):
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
        if self._table == "samples" and "unit" not in frame.cells and "value" not in frame.notes:
            # A test's name or a reference range may hold the only unit that the file gives.
            for cell, unit in ((cell, unit) for cell in self._cells if (unit := unit_within(cell))):
                rows = [i for i in self._cells[cell] if self._analytes[i] not in ("", *frame.notes)]
                rows = [i for i in rows if _differs(unit, self._usual_unit("value", i))]
                lines = {"units": {self._analytes[index]: unit for index in rows}}
                yield rows, "value", f"has no unit, while {unit} is named under", lines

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
        low = low or self._marks_of_the_limit()
        for signs, flag, is_high in ((low, "blq", False), (high, "above_limit", True)):
            censored = split_censored(values, above=is_high)[1] if signs else set()
            lines = {
                "fields": {flag: self._heading},
                "codes": {flag: dict.fromkeys(sorted(signs), "yes") | {"*": "no"}},
            }
            for cell in signs:
                rows = [i for i in self._cells[cell] if i not in censored and (is_high or not _answer(flags[i]))]
                yield rows, "value", f'is marked "{shown(cell)}" under', lines

    def _marks_of_the_limit(self) -> set[str]:
        """Find codes, in any language, that stand only beside results which are exactly their limit."""
        if len(self._cells) > _MOST_SPELLINGS:
            return set()
        values, limits = self._frame.column("value"), self._frame.column("lloq")

        def is_limit(index: int) -> bool:
            assay = self._assays.get(self._analytes[index])
            # The file's unit may be a thousandth of the protocol's.
            usual = (f"{assay.lloq * by:g}" for by in (1, 1000)) if assay and assay.lloq else ()
            return any(not _is_other(values[index], limit) for limit in (limits[index], *usual) if limit)

        words = (cell for cell in self._cells if len(cell) < 40 and (cell == "1" or not re.search(r"\d", cell)))
        marks = {cell for cell in words if all(map(is_limit, self._cells[cell]))}
        # One such row among a few may be chance, but hardly where all the other rows say the same.
        return marks if len(self._cells) - len(marks) < 2 and len(self._rows(marks)) < len(values) / 2 else set()

    def _other_kinds(self) -> Iterator[_Fault]:
        """Find concentrations that are not in blood, a biomarker in a second specimen, and a second drug."""
        kinds = {cell: _SPECIMEN.search(cell) if len(cell) < 40 else None for cell in self._cells}
        is_headed = self._is_named(_SPECIMEN_HEADING, any_note=True) and not any(re.search(r"\d\d", c) for c in kinds)
        # A sample's type may as well be peak or trough.
        is_headed &= not self._name.endswith("sampletype") or any(kinds.values())
        names_blood = any(cell.lower() in ("plasma", "serum") for cell in kinds) and self._is_filled()
        is_specimen = self._table == "samples" and (is_headed or names_blood or all(kinds.values()))
        if not (is_specimen or self._is_named(_DRUG_HEADING)):
            return
        # A drug's name may carry its strength, or differ by arm, so it is compared within a patient and without digits.
        patient_ids = [""] * len(self._analytes) if is_specimen else self._frame.column("patient_id")
        rows: dict[tuple[str, str], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for cell, indices in self._cells.items():
            for index in indices:
                rows[self._analytes[index], patient_ids[index]][cell].append(index)
        for (analyte, _), by_cell in rows.items():
            blood = {cell for cell in by_cell if is_specimen and (kind := kinds[cell]) and kind["blood"]}
            usual = {max(by_cell, key=lambda cell: len((by_cell if is_specimen else self._cells)[cell]))}
            if is_specimen and analyte and self._assays[analyte].is_drug:
                usual = blood or {cell for cell in usual if not kinds[cell]}
            folded = {_without_strength(cell) for cell in (blood if usual & blood else usual)}
            others = [c for c in by_cell if _without_strength(c) not in folded and (analyte or self._table == "doses")]
            lines = {"unless": {self._heading: sorted(map(shown, others))[:20]}}
            for cell in others:
                what = "from another specimen" if is_specimen else "of another substance"
                yield by_cell[cell], self._main, f'is {what}, "{shown(cell)}", by', lines

    def _second_values(self) -> Iterator[_Fault]:
        if not any(map(_NUMBER.fullmatch, self._cells)) or self.holds(_DATE.match):
            return
        starred = self._starred(TIME_COLUMNS[self._table][0], self._main)
        if len(starred) > 1 and starred[self._main] == _with_star(self._heading):
            yield self._rows(), self._main, "has a second value under", {"fields": starred}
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
        # Where it is filled only for those who have left, a column tells how they left, whatever its heading.
        is_of_leaving = not any(is_missing(left[index]) and is_missing(died[index]) for index in self._rows())
        is_of_stay = re.search("to$|dest|dispos|discharg|icu", name) and "hospital" not in name
        if is_of_stay or (is_of_leaving and not (_AFTER_THE_STAY.search(name) or self._is_filled())):
            rows = [index for index in undated if not is_missing(left[index])]
            yield rows, "discharged_at", "needs its died_at, since the stay ended in death by", {}
        is_destination = _DESTINATION.search(name) or (is_of_leaving and not self.holds(names_icu))
        moved = [
            cell
            for cell in self._cells
            if (names_icu(cell) and (is_destination or re.search("(?i)other|transfer", cell)))
            or (_answer(cell) and name.startswith(("transfer", "icutransfer")) and "ward" not in name)
        ]
        moved = [] if _ORIGIN.search(name) else moved
        codes = dict.fromkeys(map(shown, sorted(moved)[:20]), "yes") | {"*": "no"}
        lines = {"fields": {"transferred": self._heading}, "codes": {"transferred": codes}}
        for cell in moved:
            rows = [index for index in self._cells[cell] if not is_missing(left[index])]
            yield rows, "discharged_at", f'seems to be a transfer and no discharge: "{shown(cell)}" is under', lines
        stopped = [c for c in self._cells if _ONLY_THE_DRUG.fullmatch(c) and ("only" in c.lower() or "withdr" in name)]
        rows = [index for index in self._rows(stopped) if not is_missing(frame.column("withdrawn_at")[index])]
        forms: Any = [{"unless": {self._heading: stopped}}, {"where": {self._heading: list(stopped)}}]
        forms[1]["constants"] = {"withdrawn_at": "none"}
        yield rows, "withdrawn_at", "would end follow-up, though only the drug was stopped by", forms
        if not self.holds(_DATE.match):
            return
        patient_ids = frame.column("patient_id")
        dates = Counter(patient for own in self._cells.values() for patient in {patient_ids[index] for index in own})
        if "admitted_at" not in frame.cells and (self._route != "redcap" or "admi" in name):
            rows = [index for index in self._rows() if dates[patient_ids[index]] > 1 and not is_missing(left[index])]
            lines = {"fields": {"admitted_at": self._heading}}
            yield rows, "discharged_at", "may be a transfer, if the patient's stays start at the times under", lines
        for column, words in (("died_at", "death|died|dth"), ("withdrawn_at", _LEFT_THE_STUDY)):
            rows = [i for i in self._rows() if re.search(words, name) and is_missing(frame.column(column)[i])]
            yield rows, column, "is empty, while there is a time under", {"fields": {column: self._heading}}
        if "readmi" in name and self._protocol.efficacy.sustained_h:
            yield self._rows(), "discharged_at", "is followed by a readmission, for that table, under", {}


def names_icu(cell: str) -> bool:
    """True of `Cardiac ICU`, and of `ICU (other hospital)`."""
    return bool(_ICU.search(cell) or _ICU.search(re.split(r"(?i) \(| - | at | in | ext|,", cell)[0]))


def _with_star(heading: str) -> str:
    return re.sub(r"\d+", ANY, heading, count=1)


def _without_strength(cell: str) -> str:
    return simplified(re.sub(r"(?i)\b[\d.,]+ ?(m?g|mcg)\b.*", "", cell[:100]))


def _is_other(one: str, two: str) -> bool:
    """Say whether two cells differ, but for a decimal mark and trailing zeros."""
    try:
        return float(one.replace(",", ".")) != float(two.replace(",", "."))
    except ValueError:
        return simplified(one) != simplified(two)


def _is_zone(cell: str) -> bool:
    return "/" in cell or ":" in cell or cell.upper() in ("UTC", "GMT")


def _differs(unit: str, assumed: str) -> bool:
    """Say whether a number in `unit` would be wrong if it were read as in `assumed`, a unit of the same kind."""
    linear = units.without_log10(unit)
    if linear is not None and units.without_log10(assumed) is None:
        return not linear or units.is_like(linear, assumed)
    return units.is_like(unit, assumed) and units.factor(unit, assumed, 2.0) != 1
