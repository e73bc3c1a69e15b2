"""Reads samples' results: their analytes, their units, and the limits of the assay's range."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from app.intake.files.frames import Frame, split_note
from app.intake.tables.layouts import analyte_names
from app.intake.tables.mapping_language import lines_for_form, lines_to_add, remedy_for_codes
from app.intake.text import is_missing, shown, simplified
from app.intake.values import units
from app.intake.values.numbers import read_numbers, split_units
from app.intake.values.words import UNKNOWN, read_flags, read_words, require
from rules.pkpd import Assay
from rules.protocol import Protocol
from rules.records import Analyte

_LOW = (
    r"b(?:l?lo|l)?q|bql|bld|l?lo[qd]|below (?:the )?(?:l?lo[qd]|(?:lower )?limit(?: of (?:quanti\w+|detection))?|range)"
    r"|(?:target )?not detect(?:ed|able)|undetect(?:ed|able)|tnd|not quantifiable"
)
_HIGH = r"alq|aql|a?uloq|above (?:the )?(?:uloq|(?:upper )?limit(?: of quanti\w+)?|range)"
# A word, a sign or both, and then perhaps the limit: BLQ, <0.05, BLQ<(0.05), <LLOQ (200), Detected, <20.
_BELOW = re.compile(rf"(?i)(?:detected[, ]*(?=<))?(?=\(?[<≤]|{_LOW})(?:<? ?(?:{_LOW}))?[ (<=≤]*([^a-z()][^()]*)?\)?")
_ABOVE = re.compile(rf"(?i)(?=\(?[>≥]|{_HIGH})(?:>? ?(?:{_HIGH}))?[ (>=≥]*([^a-z()][^()]*)?\)?")
_NO_RESULT = re.compile(
    r"(result)?pending|awaited|awaiting\w*|inprogress|tofollow|qns|(quantitynotsufficient|insufficient\w*)|cancell?ed"
    r"|ha?emoly[sz]ed|clotted|rejected|tbc"
    r"|no(result|sample)|not(done|tested|analy[sz]ed|collected|received|reported|reportable|available)"
)
_EITHER_MEANING = ("nd", "nq")
_STATED_UNIT = re.compile(
    r"(?i)(?<![a-z])(?:(?:[mµμunp]|mc)?(?:g|mol) ?/ ?[md]?l\b|(?-i:[nµμu]M)\b|log ?(?:10|₁₀)|log\b(?= \w+/))"
)
_LARGEST_LOG = 15
_RESULT = "a number, BLQ, or a limit such as <0.05"


def has_no_result(cell: str) -> bool:
    if cell[:1].isdigit():
        return False
    return is_missing(cell) or cell.lower() in UNKNOWN or bool(_NO_RESULT.fullmatch(simplified(cell)))


def is_ambiguous(cell: str) -> bool:
    """True of `ND`, which is not detected in one laboratory and not done in the next."""
    return len(cell) < 6 and simplified(cell) in _EITHER_MEANING


def split_censored(cells: Sequence[str], *, above: bool = False) -> tuple[list[str], set[int]]:
    """Find the values below the limit of quantification (BLQ), or else those above the assay's range.

    Returns the cells, with `<0.05` reduced to its number and `BLQ` to an empty string, and the indices of those cells.
    """
    texts, censored, pattern = list(cells), set(), _ABOVE if above else _BELOW
    for index, cell in enumerate(cells):
        if cell and cell[0] not in "0123456789" and (match := pattern.fullmatch(cell[:100])):
            limit = (match[1] or "").strip()
            if not is_missing(cell) and (not is_missing(limit) or (not limit and any(map(str.isalpha, cell)))):
                texts[index] = limit
                censored.add(index)
    return texts, censored


def stated_unit(frame: Frame, index: int, column: str, in_cell: str | None, usual: str) -> tuple[str, str] | None:
    """Return a row's unit, and the column that gave it: the cell, the unit column, or else `usual`, the heading's."""
    beside = frame.cells["unit"][index] if "unit" in frame.cells and column != "duration_h" else ""
    beside = "" if is_missing(beside) else beside
    for unit, other in ((in_cell, beside), (beside, usual)):
        if unit and other and not units.is_same(unit, other):
            frame.error(index, "unit", f"disagrees with the unit of {frame.headings.get(column, column)}; give one")
            return None
    return (beside, "unit") if beside else (in_cell or usual, column)


def unit_within(text: str) -> str | None:
    """Return the unit in a longer text, such as `Drug X (ng/mL)`."""
    if len(text) > 100 or units.is_unit(text):
        return None
    said, note = _STATED_UNIT.search(text), split_note(text)[1]
    return None if not said else note if units.is_unit(note) else "log10" if said[0][0] in "lL" else said[0]


def take_units_from_analytes(frame: Frame) -> None:
    """Keep a unit that stands in a test's name, which would be lost when a mapping translates that name."""
    names = frame.column("analyte")
    if said := {name: unit for name in set(names) if (unit := unit_within(name))}:
        beside = zip(names, frame.column("unit"), strict=True)
        frame.cells["unit"] = [said.get(name, "") if is_missing(unit) else unit for name, unit in beside]


def read_results(frame: Frame, protocol: Protocol) -> dict[str, Sequence[Any]]:
    assays = protocol.pkpd.assays
    expected = " or ".join(assays)
    require(frame, "analyte", expected)
    remedy = partial(remedy_for_codes, "analyte", f"{expected} or other")
    analytes = read_words(frame, "analyte", analyte_names(protocol), expected, remedy)
    values, limits, below, above, factors = _numbers(frame, protocol, analytes)
    flagged = read_flags(frame, "blq")
    may_be_negative: dict[str | None, bool] = {name: assay.may_be_negative for name, assay in assays.items()}
    usual_limits: dict[str | None, float | None] = {name: assay.lloq for name, assay in assays.items()}
    may_be_negative[None], usual_limits[None] = True, None
    for index, (cell, analyte) in enumerate(zip(frame.column("value"), analytes, strict=True)):
        value, limit = values[index], limits[index]
        if value and value > 0 and limit is None and factors[index] == 1 and not (flagged[index] or index in below):
            limits[index] = usual_limits[analyte]
            continue
        if limit is not None and limit <= 0:
            frame.error(index, "lloq", "must be above 0, or empty")
        if index in below:
            if value is not None and value <= 0:
                frame.error(index, "value", "must give a limit above 0")
            elif value and limit and value != limit:
                frame.warn(index, "value", f"disagrees with the row's lloq, {limit:g}, which is used")
            value, limit = None, limit or value
        elif flagged[index]:
            bound = units.scaled(limit, factors[index]) if limit else usual_limits[analyte]
            if value and bound and units.scaled(value, factors[index]) > bound:
                frame.error(index, "value", "is above the limit of quantification, yet is flagged as below it")
            value = None
        elif is_missing(cell):
            state = "stands for no value" if cell else "is empty"
            frame.error(index, "value", f"{state}; give a number or BLQ, or leave the row out until there is a result")
        elif value and value < 0 and may_be_negative[analyte]:
            frame.warn(index, "value", "is negative; check that it is not a code for a missing value")
        elif value and value < 0:
            frame.error(index, "value", "must not be negative")
        values[index] = None if value is None else units.scaled(value, factors[index])
        limits[index] = units.scaled(limit, factors[index]) if limit else usual_limits[analyte]
        if index in above and value is None:
            frame.error(index, "value", "is above the range, whose limit is given nowhere; write it as >100")
        elif value is None and limits[index] is None and analyte and index not in frame.failed:
            cause = f"add an lloq column, write it as <0.05, or set {assays[analyte].lloq_key} in the protocol"
            frame.error(index, "value", f"is below a limit of quantification that is given nowhere; {cause}")
    results: dict[str, Sequence[Any]] = {"analyte": analytes, "value": values, "lloq": limits}
    for index in sorted(above - frame.failed):
        frame.warn(index, "value", "is above the assay's range, and is used only as a lower bound")
    return results | ({"above_limit": [index in above for index in range(len(values))]} if above else {})


def _numbers(
    frame: Frame, protocol: Protocol, analytes: Sequence[Analyte | None]
) -> tuple[list[float | None], list[float | None], set[int], set[int], list[float]]:
    """Return the values and lower limits in the rows' units, the rows below and above the range, and unit factors."""
    cells, mark = frame.column("value"), protocol.data.decimal_mark
    texts, below, above = cells, set[int](), set[int]()
    if not "".join(cells).replace(".", "").isdigit():
        texts, below = split_censored(cells)
        texts, above = split_censored(texts, above=True)
        words = {cell for cell in set(texts) if not (is_missing(cell) or re.search(r"[\d#]", cell))}
        for index, cell in enumerate(texts if words else ()):
            if is_ambiguous(cell):
                lines = lines_to_add("codes.value", {shown(cell): "BLQ"})
                cause = f"could mean not detected or not done; for the first (or with not done in place of BLQ) {lines}"
                frame.error(index, "value", cause)
            elif cell in words:
                lines = lines_to_add("codes.value", {shown(cell): "MEANING"})
                frame.error(index, "value", f"is not {_RESULT}; if it means BLQ or not done, {lines}")
    texts, in_cells = split_units(texts)
    values = read_numbers(frame, "value", mark, texts, _RESULT)
    limits = read_numbers(frame, "lloq", mark)
    if "above_limit" in frame.cells:
        above.update(index for index, flag in enumerate(read_flags(frame, "above_limit")) if flag)
    if unbounded := [index for index in above if values[index] is None]:
        uppers = read_numbers(frame, "uloq", mark)
        for index in unbounded:
            values[index] = uppers[index]
    if units.normalised(frame.notes.get("lloq", "")) not in ("", units.normalised(frame.notes.get("value", ""))):
        frame.column_error("lloq", "must be in the unit of value; give that in a unit column, or in both headings")
    numbered = [bool(value is not None or limit) for value, limit in zip(values, limits, strict=True)]
    factors, logs = _factors(frame, protocol, analytes, in_cells, numbered)
    for index in logs:
        for column, numbers in (("value", values), ("lloq", limits)):
            if (number := numbers[index]) is not None and abs(number) > _LARGEST_LOG:
                frame.error(index, column, "is too large to be a log10, which its unit says that it is")
            elif number is not None:
                numbers[index] = float(f"{10**number:.15g}")
    return values, limits, below, above, factors


def _refuse_units_in_remarks(frame: Frame, assays: Sequence[Assay]) -> None:
    """Refuse results with no unit of their own if a title or a footnote names one that would change them."""
    assumed = {"mg/l", "ug/ml", "mcg/ml", *(units.normalised(assay.unit or "") for assay in assays)}
    stored_as_logs = any(units.without_log10(assay.unit or "") is not None for assay in assays)
    for unit in _STATED_UNIT.findall(frame.remarks) if assays else ():
        is_log = unit.lower().startswith("log")
        if units.normalised(unit) not in assumed and not (is_log and stored_as_logs):
            meant = [assay for assay in assays if assay.is_drug != is_log] or assays
            stated = {assay.name: f"log10 {assay.unit or ''}".strip() if is_log else unit for assay in meant}
            lines = lines_for_form(frame.form, "files.samples", {"units": stated})
            frame.column_error("value", f"has no unit, while a title names {unit}; give it in the heading, or {lines}")
            return


def _factors(
    frame: Frame,
    protocol: Protocol,
    analytes: Sequence[Analyte | None],
    in_cells: Mapping[int, str],
    has_number: Sequence[bool],
) -> tuple[list[float], list[int]]:
    """Return the factor that converts each row to its analyte's unit, and the rows that hold logs."""
    factors, logs = [1.0] * len(analytes), list[int]()
    assays = protocol.pkpd.assays
    targets = {name: assay.unit for name, assay in assays.items()}
    usual = {name: frame.notes.get(name) or frame.notes.get("value", "") for name in assays}
    if not (in_cells or "unit" in frame.cells or any(usual.values())):
        _refuse_units_in_remarks(frame, [assay for name, assay in assays.items() if name in analytes])
        return factors, logs
    unstated, converted = [], {}
    for index, analyte in enumerate(analytes):
        if analyte is None or not (stated := stated_unit(frame, index, "value", in_cells.get(index), usual[analyte])):
            continue
        (written, source), assay = stated, assays[analyte]
        if not written:
            unstated += [(index, analyte)] * has_number[index]
            continue
        if not (target := targets[analyte]):
            target = targets[analyte] = written
            frame.warn(index, source, f"is taken as the unit of {analyte}; set {assay.unit_key} to have it checked")
        unit = written
        if (linear := units.without_log10(written)) is not None and units.without_log10(target) is None:
            unit, converted[analyte] = linear or target, written
            logs.append(index)
        try:
            if not assay.unit and units.normalised(written) != units.normalised(target):
                raise units.UnitError(f"is not {target}, as on earlier {analyte} rows; set {assay.unit_key} to convert")
            factors[index] = units.factor(unit, target, assay.molar_mass_g_mol, assay.molar_mass_key)
        except units.UnitError as error:
            frame.error(index, source, str(error) if source == "unit" else f"is in {written}, which {error}")
        if factors[index] != 1:
            converted[analyte] = written
    for index, analyte in unstated:
        if analyte in converted:
            cause = f"has no unit, while other {analyte} rows are in {converted[analyte]}; give one"
            frame.error(index, "value", cause)
    return factors, logs
