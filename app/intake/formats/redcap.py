"""Extracts the trial's tables from a REDCap export, which may be longitudinal or have repeating forms."""

from app.intake.files.sheets import Sheet, check_row_limit
from app.intake.limits import refusal
from app.intake.tables.extraction import Extraction
from app.intake.tables.forms import SheetReader, header_of, named_headings, place_of
from app.intake.tables.mapping_language import Form, Redcap, matches
from app.intake.tables.placeholders import without_placeholders
from app.intake.tables.row_flags.stays import ASKS_IF_DIED
from app.intake.tables.stays import gathered
from app.intake.text import simplified
from rules.records import Table

_EVENT = "redcap_event_name"
_LABELS = {"Record ID", "Event Name", "Repeat Instrument", "Complete?"}


def is_export(sheet: Sheet, mapping: Redcap) -> bool:
    """Say whether a sheet has most of the fields that the mapping names."""
    names = _fields(mapping)
    header = header_of(sheet, names)
    return bool(header and sum(place_of(name, header.headings) is not None for name in names) > len(names) / 2)


def extract_redcap(sheet: Sheet, mapping: Redcap, found: Extraction) -> None:
    check_row_limit(found.sheets)
    header = header_of(sheet, _fields(mapping))
    headings = header.headings if header else []
    if not header or (_LABELS.intersection(headings) and not is_export(sheet, mapping)):
        state = "is an export of labels" if headings else "has none of the mapping's fields"
        raise refusal(f"{state}; export raw data, not labels, or name the labels under fields", sheet.file)
    forms = [(table, _as_plain(form, mapping)) for table, form in (*mapping.forms(), *_death_flags(headings, found))]
    frames = SheetReader(sheet, forms, "redcap", found).read()
    for table, frame in frames:
        found.not_randomised.update(frame.column("patient_id"))
        found.frames += [(table, frame)] * (table not in ("patients", "outcomes"))
    patients = gathered("patients", [frame for table, frame in frames if table == "patients"], found)
    found.frames.append(("patients", without_placeholders("patients", patients, found.protocol, set())))
    outcomes = gathered("outcomes", [frame for table, frame in frames if table == "outcomes"], found)
    found.frames.append(("outcomes", outcomes))


def _fields(mapping: Redcap) -> list[str]:
    return list(dict.fromkeys([mapping.patient_id, *(n for _, form in mapping.forms() for n in named_headings(form))]))


def _as_plain(form: Form, mapping: Redcap) -> Form:
    """Write a form's record identifier as a field, and its events as a filter."""
    where = ({_EVENT: form.events} if form.events else {}) | form.where
    return form.model_copy(update={"fields": {"patient_id": (mapping.patient_id,)} | form.fields, "where": where})


def _death_flags(headings: list[str], found: Extraction) -> list[tuple[Table, Form]]:
    """Return a form for each field such as `died` that the mapping leaves out, so that a death with no time shows."""
    assert found.mapping.redcap is not None
    forms = [form for _, form in found.mapping.redcap.forms()]
    spoken_for = [*_fields(found.mapping.redcap), *found.mapping.ignore, *(n for form in forms for n in form.ignore)]
    flags = [name for name in headings if ASKS_IF_DIED.fullmatch(simplified(name)) and not matches(name, spoken_for)]
    codes = {"died": {"1": "yes", "yes": "yes", "*": "no"}}
    return [("outcomes", Form(fields={"died": (name,)}, codes=codes)) for name in flags]
