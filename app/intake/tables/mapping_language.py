"""Defines the mapping, which says what the columns and codes of plain files, REDCap and SDTM stand for."""

from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any, ClassVar

import yaml
from pydantic import BeforeValidator, Field

from app.intake.tables.layouts import ESSENTIAL_TABLES, REQUIRED
from app.intake.text import shown
from rules.records import Table
from rules.sections import Conflict, Name, Number, Section

ANY = "*"
# A gap between two ICU stays that is this short is a transfer beyond doubt.
CERTAIN_TRANSFER_H = 1.0
# One of this length may still be a transfer, since an ambulance can take that long to reach another hospital.
TRANSFER_WITHIN_H = 6.0


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Heading = Annotated[str, Field(min_length=1, max_length=200)]
Code = Annotated[str, BeforeValidator(lambda value: "" if value is None else value), Field(max_length=200)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_as_list)]
Headings = Annotated[tuple[Heading, ...], BeforeValidator(_as_list)]
Codes = Annotated[tuple[Code, ...], BeforeValidator(_as_list)]


def matches(name: str, patterns: Iterable[str]) -> bool:
    """Say whether a heading or a file's name fits a pattern. Case is ignored, and only `*` is special."""
    literal = {ord("["): "[[]", ord("?"): "[?]"}
    return any(fnmatchcase(name.casefold(), pattern.casefold().translate(literal)) for pattern in patterns)


def lines_to_add(path: str, value: Any) -> str:
    """Return the end of a refusal, which shows a mapping that would settle it. `path` is a dotted key."""
    for key in reversed(path.split(".")):
        value = {key: value}
    text = yaml.safe_dump(value, default_flow_style=True, sort_keys=False, allow_unicode=True, width=10**9)
    return f"add to the mapping: {text.strip()[1:-1]}"


def lines_for_form(form: Mapping[str, Any], path: str, lines: Any) -> str:
    """Like `lines_to_add`, with the keys that say which form is meant. A filter holds for all the forms of a file."""

    def placed(own: dict[str, Any]) -> dict[str, Any]:
        keys = {key: value for key, value in form.items() if key == "file" or own.keys() - {"where", "unless"}}
        return keys | own | ({"fields": keys["fields"] | own.get("fields", {})} if "fields" in keys else {})

    return lines_to_add(path, list(map(placed, lines)) if isinstance(lines, list) else placed(lines))


def remedy_for_codes(column: str, placeholder: str, codes: Iterable[str]) -> str:
    """Return the end of a refusal of codes that only a person can translate."""
    listed = dict.fromkeys(map(shown, sorted(codes)[:20]), placeholder)
    return f"; to say what it means, {lines_to_add(f'codes.{column}', listed)}"


class Meanings(Section):
    """What codes stand for, by column; the codes for no value; and the columns that do not matter."""

    codes: dict[Name, dict[Code, Code]] = Field(default_factory=dict)
    missing: Codes = ()
    ignore: Headings = ()


class Selection(Meanings):
    """Reads a row only if each column under `where` has one of its codes, and no column under `unless` has."""

    where: dict[Heading, Codes] = Field(default_factory=dict, max_length=20)
    unless: dict[Heading, Codes] = Field(default_factory=dict, max_length=20)


class Join(Section):
    """Adds the columns of the one row of another file that has the same key."""

    file: Heading
    key: Headings = Field(min_length=1)


class Form(Selection):
    """One way to get a table's rows from a sheet.

    `fields` gives each column its heading, or a date's and a time's. A `*` in headings repeats the form for each text
    that it stands for, which turns a wide sheet long. `units` is by column, or by analyte.
    """

    file: Headings = ()
    join: Join | None = None
    fields: dict[Name, Headings] = Field(default_factory=dict)
    constants: dict[Name, Name] = Field(default_factory=dict)
    units: dict[Name, Name] = Field(default_factory=dict)
    events: Names = ()

    def _conflicts(self) -> Iterator[Conflict]:
        for column, names in self.fields.items():
            if not 1 <= len(names) <= (2 if column.endswith("_at") else 1):
                yield f"fields.{column}", "must name one field, or for a time, a date field and a time field"
            if any(name.count(ANY) > 1 for name in names):
                yield f"fields.{column}", "may have only one * in a heading"
            if column in self.constants:
                yield f"constants.{column}", "also has a field; give one or the other"


Forms = Annotated[tuple[Form, ...], BeforeValidator(_as_list), Field(max_length=200)]


class Files(Section):
    """Each table comes from one form or several."""

    patients: Forms = ()
    doses: Forms = ()
    samples: Forms = ()
    adverse_events: Forms = ()
    outcomes: Forms = ()
    readmissions: Forms = ()

    def _conflicts(self) -> Iterator[Conflict]:
        yield from ((f"{table}.events", "is for REDCap; use where") for table, form in self.forms() if form.events)

    def forms(self) -> list[tuple[Table, Form]]:
        return [(table, form) for table in REQUIRED for form in getattr(self, table)]


class Redcap(Files):
    """A REDCap export holds a whole trial, and only the fields that the mapping names are read."""

    patient_id: Name = "record_id"

    def _conflicts(self) -> Iterator[Conflict]:
        for table, required in REQUIRED.items():
            forms: Forms = getattr(self, table)
            if not forms:
                yield from [(table, "is needed")] * (table in ESSENTIAL_TABLES)
                continue
            if not all(form.fields for form in forms):
                yield f"{table}.fields", "is needed"
            given = [{*form.fields, *form.constants} for form in forms]
            # A patient's one row is put together from all the forms; elsewhere each form gives whole rows.
            for columns in [set().union(*given)] if table in ("patients", "outcomes") else given:
                if lacking := [column for column in required[1:] if column not in columns]:
                    yield table, f"has no field or constant for {', '.join(lacking)}"


class Sdtm(Section):
    """Codes are compared without regard to case. `domains` selects rows and translates codes, by variable."""

    subject: Name = "USUBJID"
    arms: dict[Name, Name] = Field(default_factory=dict)
    not_randomised: Names = ("SCRNFAIL", "NOTASSGN")
    randomised: Names = ("RANDOMIZED", "RANDOMISED")
    randomised_at: Name | None = None
    covariates: dict[Name, Name] = Field(default_factory=dict)
    treatment: Names = ()
    confirmed_deviation: Names = ()
    pk_test: Names = ()
    pd_test: Names = ()
    tests: dict[Name, Names] = Field(default_factory=dict)
    pk_specimen: Names = ()
    pd_specimen: Names = ()
    icu_stay: Names = ()
    withdrawn: Names = ("WITHDRAWAL BY SUBJECT",)
    last_seen_at: Name | None = None
    related: Names = ()
    unrelated: Names = ()
    domains: dict[Annotated[str, Field(pattern="^[A-Z]{2}$")], Selection] = Field(default_factory=dict)


class ImportMapping(Meanings):
    """A whole mapping. Its own codes and ignored columns hold for every source, JSON records included."""

    # The lines that a refusal shows may be pasted at the end, so a key that is given again adds to its earlier value.
    repeats_add_up: ClassVar[bool] = True

    transfer_within_h: Annotated[Number, Field(ge=0, le=48)] = CERTAIN_TRANSFER_H
    files: Files = Files()
    redcap: Redcap | None = None
    sdtm: Sdtm | None = None

    def patterns(self) -> list[str]:
        """Return the patterns of every file that a form names."""
        forms = [form for _, form in self.files.forms()]
        return [*(name for form in forms for name in form.file), *(form.join.file for form in forms if form.join)]


NO_MAPPING = ImportMapping()
