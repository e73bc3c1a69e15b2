"""Lists each table's columns, and the other headings that are accepted for them."""

import re
from collections.abc import Mapping

from app.intake.files.frames import Layout, split_note
from app.intake.text import simplified
from app.intake.values.words import vocabulary
from rules.protocol import Protocol
from rules.records import OPTIONAL_TABLES, Analyte, Table

REQUIRED: Mapping[Table, tuple[str, ...]] = {
    "patients": ("patient_id", "arm", "randomised_at"),
    "doses": ("patient_id", "dosed_at", "amount_mg"),
    "samples": ("patient_id", "sampled_at", "analyte", "value"),
    "adverse_events": ("patient_id", "onset_at", "term", "grade", "serious", "related"),
    "outcomes": ("patient_id", "discharged_at", "died_at", "withdrawn_at", "last_seen_at"),
    "readmissions": ("patient_id", "readmitted_at", "discharged_at"),
}
OPTIONAL: Mapping[Table, tuple[str, ...]] = {
    "patients": ("site", "randomised_in_error"),
    "doses": ("duration_h", "unit", "deviation", "hour_assumed"),
    "samples": ("unit", "lloq", "blq", "uloq", "above_limit"),
    "adverse_events": ("hour_assumed",),
    "outcomes": ("hour_assumed", "admitted_at"),
    "readmissions": ("hour_assumed",),
}
ESSENTIAL_TABLES = tuple(table for table in REQUIRED if table not in OPTIONAL_TABLES)
TIME_COLUMNS: Mapping[Table, tuple[str, ...]] = {
    table: tuple(column for column in columns if column.endswith("_at")) for table, columns in REQUIRED.items()
}

# Only a mapping can name these, since a heading alone does not say what they mean.
_MAPPED_ONLY: Mapping[Table, tuple[str, ...]] = {"doses": ("given",), "outcomes": ("died", "transferred")}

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
# These stand in only for a required column that no other heading names. The first one present is used.
FALLBACKS = {
    "patient_id": "subjid, subject number, subject no, patient number, patient no, participant, participant number",
    "arm": "armcd, treatment arm, allocation, allocated arm, randomised arm, treatment group",
    "dosed_at": "exstdtc",
    "sampled_at": "pcdtc",
    "analyte": "test, test name, parameter, assay, pctestcd",
    "onset_at": "aestdtc, onset",
    "term": "aedecod, preferred term, meddra pt, aeterm, adverse event, ae term, event, verbatim term",
    "grade": "aetoxgr, ctcae grade, ae grade, toxicity grade, aesev, severity",
    "serious": "aeser, sae",
    "related": "aerel, causality, relationship, relationship to study drug, related to study drug",
}
# The words that say which time a heading such as `Date of first ICU discharge` is, and those that say nothing.
_TIME_WORDS = {
    "randomised_at": r"rand(omi[sz]\w+)?",
    "dosed_at": r"dos(e|ed|ing)|admin\w*|given|infusion|start|ex",
    "sampled_at": r"sampl\w+|drawn?|collect\w+|pc|lb|mb",
    "onset_at": r"onset|start|ae|event",
    "discharged_at": r"discharged?",
    "died_at": r"died|death|dth",
    "withdrawn_at": r"withdr\w+",
    "last_seen_at": r"last|seen|contact",
    "readmitted_at": r"readmi\w+",
    "admitted_at": r"admi(ssion|tted)",
}
_DATE_WORDS, _CLOCK_WORDS = {"date", "datetime", "dat"}, {"time", "tim"}
_NEUTRAL_WORDS = {"of", "and", "the", "at", "icu", "actual", *_DATE_WORDS, *_CLOCK_WORDS}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W_]")
# CDASH runs its words together, as in AESTDAT and PCTIM.
_CDASH = re.compile(r"(?i)^(?:(ae|ex)st|(pc|lb|mb|dth))(dat|tim)$")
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
    fallbacks = vocabulary({column: FALLBACKS[column] for column in REQUIRED[table] if column in FALLBACKS})
    analytes = analyte_names(protocol) if table == "samples" else {}

    def guess(heading: str) -> str | None:
        if meaning := time_heading(table, heading):
            return meaning[0]
        name = simplified(split_note(heading)[0])
        return "value" if name in analytes else fallbacks.get(name)

    return Layout(names, REQUIRED[table], with_unit=stems, guess=guess)


def mapped_columns(table: Table, protocol: Protocol) -> tuple[str, ...]:
    """Return every column of a table that a mapping may name."""
    return (*dict.fromkeys(layout(table, protocol).names.values()), *_MAPPED_ONLY.get(table, ()))


def time_heading(table: Table, heading: str) -> tuple[str, bool] | None:
    """Return the column that a heading such as `Sample date` belongs to, and whether it holds the date."""
    name, note = split_note(heading[:200])
    words = {word.lower() for word in _WORD.findall(_CDASH.sub(r"\1\2 \3", name))}
    # `Time (h)` counts hours from a dose.
    if words.isdisjoint(_DATE_WORDS | _CLOCK_WORDS) or note.lower() in ("h", "hr", "hours", "min"):
        return None
    columns, telling = [c for c in (*REQUIRED[table], *OPTIONAL[table]) if c in _TIME_WORDS], words - _NEUTRAL_WORDS
    fitting = [column for column in columns if all(re.fullmatch(_TIME_WORDS[column], word) for word in telling)]
    return (fitting[0], not words.isdisjoint(_DATE_WORDS)) if len(fitting) == 1 else None


def analyte_names(protocol: Protocol) -> dict[str, Analyte]:
    """Return each analyte by the names, simplified, that a file may give it: its own, and the biomarker's."""
    pkpd = protocol.pkpd
    marker = {simplified(pkpd.biomarker.name): pkpd.biomarker_output} if pkpd.biomarker_output else {}
    return {name: analyte for name, analyte in (marker | {simplified(n): n for n in pkpd.assays}).items() if name}


def unit_in_name(column: str) -> str | None:
    match = _UNIT_SUFFIX.fullmatch(column)
    return match[2] if match else None
