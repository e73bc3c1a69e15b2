"""A stored record as a person reads it, and as the fields of a form. The form's text is read as a file's would be."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import datetime
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

from app.intake.tables.layouts import REQUIRED
from rules.protocol import CONTROL, Protocol
from rules.records import RECORD_TYPES, Table

_YES_NO = ("yes", "no")
_ANALYTES = {"pk": "drug", "pd": "biomarker"}
_LABELS = {
    "patient_id": "Patient",
    "record_id": "Record id",
    "amount_mg": "Amount (mg)",
    "duration_h": "Duration (h)",
    "weight_kg": "Weight (kg)",
    "lloq": "Limit of quantification",
    "deviation": "Confirmed deviation",
}


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    required: bool
    hint: str = ""
    choices: tuple[str, ...] = ()


def fields_of(table: Table, protocol: Protocol) -> list[Field]:
    names = [each.name for each in fields(RECORD_TYPES[table])]
    if table == "patients":
        names[names.index("covariates") : names.index("covariates") + 1] = protocol.covariate_names
        names.remove("randomised_in_error")  # the patient's own page sets it
    assays = protocol.pkpd.assays
    choices = {"arm": (CONTROL, *protocol.regimens), "analyte": tuple(assays), "grade": tuple("12345")}
    choices |= dict.fromkeys(("serious", "related", "deviation", "hour_assumed", "above_limit"), _YES_NO)
    roles = {protocol.pkpd.exposure_output: "the drug", protocol.pkpd.biomarker_output or "pd": "the biomarker"}
    units = (f"{name} in {assay.unit or 'its usual unit'}" for name, assay in assays.items())
    hints = {
        "analyte": ", and ".join(f"{name} is {role}" for name, role in roles.items() if name in assays) + ".",
        "value": f"A number, or BLQ. Give {', '.join(units)}.",
        "duration_h": "Of an infusion.",
        "above_limit": "Yes if the result is above the assay's range. The value is then the top of that range.",
        "hour_assumed": "Yes if only the date is known.",
        "record_id": "Your own system's identifier for this row, if it has one.",
    }
    when = f"As 2026-03-14 09:30, in {protocol.time_zone} unless you add an offset."
    may_be_empty = ("discharged_at", "died_at", "withdrawn_at", "last_seen_at")
    required = [name for name in REQUIRED[table] if name not in may_be_empty]
    return [
        Field(
            name,
            label_of(name),
            name in required,
            when if name.endswith("_at") and name not in protocol.covariate_names else hints.get(name, ""),
            choices.get(name, ()),
        )
        for name in names
    ]


def as_shown(values: Mapping[str, Any] | None, protocol: Protocol) -> dict[str, str]:
    """Format a record for display, by label. Times are in the protocol's time zone, which they name."""
    return {
        label_of(name): local_time(value, protocol) if isinstance(value, datetime) else value
        for name, value in _cells(values, protocol).items()
    }


def local_time(at: datetime, protocol: Protocol) -> str:
    local = at.astimezone(ZoneInfo(protocol.time_zone))
    return f"{local:%Y-%m-%d %H:%M:%S}\N{NO-BREAK SPACE}{local:%Z}"


def as_event(table: Table, column: str, values: Mapping[str, Any], protocol: Protocol) -> tuple[str, str]:
    """Describe one time in a record for a patient's timeline: what happened, and its details."""
    cells = _cells(values, protocol)
    what, details = label_of(column), list[object]()
    if table == "doses":
        what, over = "Dose", f" over {cells['duration_h']} h" if values["duration_h"] else ""
        details = [f"{cells['amount_mg']} mg{over}", values["deviation"] and "a confirmed deviation"]
    elif table == "samples":
        assay = protocol.pkpd.assays.get(values["analyte"])
        what = f"Sample, {_ANALYTES.get(values['analyte'], values['analyte'])}"
        measured = f"{cells['value']} {(assay and assay.unit) or ''}".strip()
        details = ["below the limit of quantification" if values["value"] is None else measured]
    elif table == "adverse_events":
        what, related = "Adverse event", "related" if values["related"] else "not related"
        details = [values["term"], f"grade {values['grade']}", values["serious"] and "serious", related]
    elif (table, column) == ("readmissions", "discharged_at"):
        what = "Discharged again"
    return what, ", ".join(
        str(detail) for detail in (*details, values.get("hour_assumed") and "hour assumed") if detail
    )


def as_typed(values: Mapping[str, Any] | None, protocol: Protocol) -> dict[str, str]:
    """Format a record for a form, by column, so that it reads back unchanged. Times carry their UTC offset."""
    return {
        name: value.isoformat(" ") if isinstance(value, datetime) else value
        for name, value in _cells(values, protocol).items()
    }


def label_of(name: str) -> str:
    return _LABELS.get(name) or name.removesuffix("_at").replace("_", " ").capitalize()


def _cells(values: Mapping[str, Any] | None, protocol: Protocol) -> dict[str, str | datetime]:
    cells: dict[str, str | datetime] = {}
    for name, value in (values or {}).items():
        if name == "covariates":
            cells |= {covariate: _number(amount, protocol) for covariate, amount in value.items()}
        elif value is None:
            cells[name] = "BLQ" if name == "value" else ""
        elif isinstance(value, bool):
            cells[name] = "yes" if value else "no"
        elif isinstance(value, float):
            cells[name] = _number(value, protocol)
        elif name.endswith("_at"):
            cells[name] = datetime.fromisoformat(value).astimezone(ZoneInfo(protocol.time_zone))
        else:
            cells[name] = str(value)
    return cells


def _number(value: float, protocol: Protocol) -> str:
    return f"{Decimal(repr(value)):f}".removesuffix(".0").replace(".", protocol.data.decimal_mark or ".")
