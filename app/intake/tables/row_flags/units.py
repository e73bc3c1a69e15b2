"""Finds unread columns which give another unit than the one that a number would be read in."""

from collections.abc import Iterator

from app.intake.tables.headings import words_in
from app.intake.tables.layouts import unit_in_name
from app.intake.tables.row_flags.column import Fault, UnreadColumn
from app.intake.tables.samples import has_no_result, unit_within
from app.intake.text import is_missing
from app.intake.values import units


def find_units(unread: UnreadColumn) -> Iterator[Fault]:
    frame = unread.frame
    quantities = {"doses": ["amount_mg", "duration_h"], "samples": ["value"]}.get(unread.table, [])
    if unread.table == "patients":
        in_lb = any(cell.lower() in ("lb", "lbs") for cell in unread.cells)
        quantities = [name for name in frame.cells if unit_in_name(name) and (name[:4] in unread.name or in_lb)]
    # As a route, NG is a nasogastric tube.
    for column in () if "route" in unread.name else filter(frame.cells.__contains__, quantities):
        stated = frame.column("unit" if column in ("value", "amount_mg") else "")
        # By itself, M is a sex far more often than it is mol/L.
        for cell in (cell for cell in unread.cells if units.is_unit(cell) and cell != "M"):
            rows = [
                index
                for index in unread.cells[cell]
                if not has_no_result(frame.cells[column][index])
                and (is_missing(stated[index]) or "unit" not in frame.headings)
                and _differs(cell, stated[index] or _usual_unit(unread, column, index))
            ]
            lines = {"fields": {"unit": unread.heading}} if column in ("value", "amount_mg") else {}
            yield (
                rows,
                column,
                f"would not be read in {cell}: the file seems to hold units under",
                (lines or {"units": {column: cell}}),
            )
    if unread.table == "samples" and "unit" not in frame.cells and "value" not in frame.notes:
        # A test's name or a reference range may hold the only unit that the file gives.
        for cell, unit in ((cell, unit) for cell in unread.cells if (unit := unit_within(cell))):
            rows = [i for i in unread.cells[cell] if unread.analytes[i] not in ("", *frame.notes)]
            rows = [i for i in rows if _differs(unit, _usual_unit(unread, "value", i))]
            lines = {"units": {unread.analytes[index]: unit for index in rows}}
            yield rows, "value", f"has no unit, while {unit} is named under", lines


def _usual_unit(unread: UnreadColumn, column: str, index: int) -> str:
    if column != "value":
        return unread.frame.notes.get(column) or column.rpartition("_")[2]
    analyte, notes = unread.analytes[index], unread.frame.notes
    assay = unread.assays.get(analyte)
    return notes.get(analyte) or notes.get("value") or (assay and assay.unit) or ""


def find_coded_units(unread: UnreadColumn) -> Iterator[Fault]:
    """Find units that stand as numbered choices, as they do in a REDCap export."""
    frame, words = unread.frame, set(words_in(unread.heading))
    others = words - {"unit", "units", "uom"}
    about = {"conc", "result", "value", "dose", *words_in(unread.read_as(unread.main))}
    if others == words or not others <= about or "unit" in frame.headings or not unread.holds(str.isdigit):
        return
    stated = "unit" in frame.cells or frame.notes.keys() & {unread.main, *unread.analytes}
    if len(unread.cells) > 1 or not (stated or unread.table == "doses"):
        lines = {"fields": {"unit": unread.heading}, "codes": {"unit": dict.fromkeys(sorted(unread.cells), "UNIT")}}
        rows = [index for index in unread.rows() if not has_no_result(frame.column(unread.main)[index])]
        yield rows, unread.main, "has a code for its unit under", lines


def _differs(unit: str, assumed: str) -> bool:
    """Say whether a number in `unit` would be wrong if it were read as in `assumed`, a unit of the same kind."""
    linear = units.without_log10(unit)
    if linear is not None and units.without_log10(assumed) is None:
        return not linear or units.is_like(linear, assumed)
    return units.is_like(unit, assumed) and units.factor(unit, assumed, 2.0) != 1
