"""Lists each table's columns, and the other headings that are accepted for them."""

import re
from collections.abc import Mapping
from functools import partial

from app.intake.files.frames import Layout
from app.intake.tables.row_flags import flag_words
from app.intake.text import simplified
from app.intake.values.words import vocabulary
from rules.protocol import Protocol
from rules.records import OPTIONAL_TABLES, Table

REQUIRED: Mapping[Table, tuple[str, ...]] = {
    "patients": ("patient_id", "arm", "randomised_at"),
    "doses": ("patient_id", "dosed_at", "amount_mg"),
    "samples": ("patient_id", "sampled_at", "analyte", "value"),
    "adverse_events": ("patient_id", "onset_at", "term", "grade", "serious", "related"),
    "outcomes": ("patient_id", "discharged_at", "died_at", "withdrawn_at", "last_seen_at"),
    "readmissions": ("patient_id", "readmitted_at", "discharged_at"),
}
OPTIONAL: Mapping[Table, tuple[str, ...]] = {
    "patients": ("site",),
    "doses": ("duration_h", "unit", "deviation"),
    "samples": ("unit", "lloq", "blq"),
    "adverse_events": ("hour_assumed",),
    "outcomes": ("hour_assumed",),
    "readmissions": ("hour_assumed",),
}
ESSENTIAL_TABLES = tuple(table for table in REQUIRED if table not in OPTIONAL_TABLES)
TIME_COLUMNS: Mapping[Table, tuple[str, ...]] = {
    table: tuple(column for column in columns if column.endswith("_at")) for table, columns in REQUIRED.items()
}

_OTHER_NAMES = {
    "patient_id": "patient, subject, subject_id, participant_id, usubjid",
    "randomised_at": "randomized_at",
    "site": "site_id, centre, center",
    "amount_mg": "dose_mg, amount, dose",
    "duration_h": "duration",
    "unit": "units, uom",
    "value": "result, concentration",
    "lloq": "loq",
    "blq": "bloq, bql, below_lloq, censored, cens",
    "time_zone": "tz",
}
_UNIT_SUFFIX = re.compile(r"(.+)_(kg|g|cm|m|h)")

TABLE_NAMES: Mapping[str, Table] = {
    simplified(name): table for table in REQUIRED for name in (table, table.removesuffix("s"))
}


def layout(table: Table, protocol: Protocol) -> Layout:
    columns = (*REQUIRED[table], *OPTIONAL[table], "record_id", "time_zone")
    names = vocabulary({column: f"{column}, {_OTHER_NAMES.get(column, column)}" for column in columns})
    covariates = protocol.covariate_names if table == "patients" else ()
    # `Weight (lb)` is weight_kg in another unit.
    stems = {simplified(match[1]): name for name in covariates if (match := _UNIT_SUFFIX.fullmatch(name))}
    names = {simplified(name): name for name in covariates} | names
    return Layout(names, REQUIRED[table], with_unit=stems, flag_words=partial(flag_words, table))


def unit_in_name(column: str) -> str | None:
    match = _UNIT_SUFFIX.fullmatch(column)
    return match[2] if match else None
