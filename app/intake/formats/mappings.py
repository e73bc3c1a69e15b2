"""Defines an import's mapping file, which says what another system's columns and codes stand for."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import BeforeValidator, Field

from app.intake.tables.layouts import ESSENTIAL_TABLES, REQUIRED
from rules.protocol import Conflict, Name, Section
from rules.records import Table


def _as_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Names = Annotated[tuple[Name, ...], BeforeValidator(_as_list)]


class Sdtm(Section):
    """Codes are compared without regard to case."""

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
    pk_specimen: Names = ()
    pd_specimen: Names = ()
    icu_stay: Names = ("ICU", "INTENSIVE CARE UNIT")
    withdrawn: Names = ("WITHDRAWAL BY SUBJECT",)
    last_seen_at: Name = "RFPENDTC"
    related: Names = ()
    unrelated: Names = ()


class Form(Section):
    """`fields` gives each column its REDCap field, or a date field and a time field. `codes` translates choices."""

    fields: dict[Name, Names] = Field(min_length=1)
    constants: dict[Name, Name] = Field(default_factory=dict)
    codes: dict[Name, dict[Name, Name]] = Field(default_factory=dict)
    events: Names = ()

    def _conflicts(self) -> Iterator[Conflict]:
        for column, names in self.fields.items():
            if not 1 <= len(names) <= (2 if column.endswith("_at") else 1):
                yield f"fields.{column}", "must name one field, or for a time, a date field and a time field"
            if column in self.constants:
                yield f"constants.{column}", "also has a field; give one or the other"
        yield from ((f"codes.{c}", "is not a column under fields") for c in self.codes if c not in self.fields)


Forms = Annotated[tuple[Form, ...], BeforeValidator(_as_list), Field(min_length=1)]


class Redcap(Section):
    """Each table comes from one form or several."""

    patient_id: Name = "record_id"
    patients: Forms
    doses: Forms
    samples: Forms
    adverse_events: Forms
    outcomes: Forms

    def _conflicts(self) -> Iterator[Conflict]:
        for table in ESSENTIAL_TABLES:
            given = [{*form.fields, *form.constants} for form in self.forms(table)]
            # A patient's one row is put together from all the forms; elsewhere each form gives whole rows.
            for columns in [set().union(*given)] if table in ("patients", "outcomes") else given:
                if lacking := [column for column in REQUIRED[table][1:] if column not in columns]:
                    yield table, f"has no field or constant for {', '.join(lacking)}"

    def forms(self, table: Table) -> tuple[Form, ...]:
        return getattr(self, table)


class ImportMapping(Section):
    sdtm: Sdtm | None = None
    redcap: Redcap | None = None

    def _conflicts(self) -> Iterator[Conflict]:
        if (self.sdtm is None) == (self.redcap is None):
            yield "sdtm", "or redcap must be given, and not both"
