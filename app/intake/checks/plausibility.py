"""These edit checks query data that are valid but suggest a misread file: a code taken for a value, or logs."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from app.intake.checks.patient_records import PatientRecords
from app.intake.tables.mapping_language import TRANSFER_WITHIN_H
from app.intake.values.missing_codes import PLAIN_CODES
from app.intake.values.times import in_words, same_day
from app.problems import Problem
from rules.follow_up import counts_as_toxicity
from rules.protocol import Protocol
from rules.records import Sample, hours_between

_MISSING_CODES = {*PLAIN_CODES, 999, 999.9, 9999, 99999}
# What a living patient of any age can have, by the covariate's name.
_POSSIBLE = {
    r"weight(_kg)?": (0.3, 500),
    r"height_cm": (20, 260),
    r"height_m": (0.2, 2.6),
    r"age(_y(ears)?)?": (0, 120),
    r"bmi": (5, 150),
    r"sofa(_score)?": (0, 24),
    r"apache_?(ii|2)(_score)?": (0, 71),
    r"(crcl|clcr|e?gfr)\w*": (0, 600),
}
_FEWEST_TO_DOUBT = 5


def check_plausibility(records: PatientRecords, protocol: Protocol) -> Iterator[Problem]:
    yield from _covariates(records)
    outcome = records.outcome
    if outcome and outcome.withdrawn_at:
        for row, event in records.pairs("adverse_events"):
            # If only an assumed hour puts the event after the withdrawal, another check says so.
            is_certain = not (event.hour_assumed and same_day(event.onset_at, outcome.withdrawn_at, protocol))
            if is_certain and event.onset_at > outcome.withdrawn_at and counts_as_toxicity(event, protocol):
                cause = f"is after patient {event.patient_id} withdrew ({in_words(outcome.withdrawn_at)})"
                remedy = "if they only stopped the drug, leave withdrawn_at empty"
                yield row.warning("onset_at", f"{cause}, so it is no toxicity; {remedy}")
    left_at = outcome.discharged_at if outcome else None
    for row, stay in records.pairs("readmissions"):
        if left_at and 0 <= hours_between(left_at, stay.readmitted_at) <= TRANSFER_WITHIN_H:
            cause = f"is within {TRANSFER_WITHIN_H:g} h of patient {stay.patient_id}'s discharge"
            yield row.warning("readmitted_at", f"{cause}; if it was a transfer, give the end of both as the discharge")


def is_unlikely(covariate: str, value: float) -> bool:
    """Whether a covariate's value looks like a code for a missing value, or is one that no living patient has."""
    low, high = next((r for names, r in _POSSIBLE.items() if re.fullmatch(names, covariate.lower())), (value, value))
    return value in _MISSING_CODES or not low <= value <= high


def _covariates(records: PatientRecords) -> Iterator[Problem]:
    patient = records.patient
    for name, value in patient.covariates.items():
        if is_unlikely(name, value):
            cause = f"is not a likely value for patient {patient.patient_id}, yet is stored"
            remedy = "check its unit, and if it is a code for a missing value, list it under missing in the mapping"
            yield records.rows["patients"][-1].warning(name, f"{cause}; {remedy}")


def _is_measured(sample: Sample) -> bool:
    return sample.value is not None and sample.value >= (sample.lloq or 0)


def wholly_under_limit(samples: Iterable[Any], protocol: Protocol) -> Iterator[Problem]:
    """Warn of a file whose every result for an analyte is under its limit, as logs or a wrong unit would be."""
    rows, assays = list(samples), protocol.pkpd.assays
    under = Counter((row.file, row.record.analyte) for row in rows if not _is_measured(row.record))
    for (file, analyte), count in under.items():
        own = (row.record for row in rows if row.file == file and row.record.analyte == analyte)
        if count >= _FEWEST_TO_DOUBT and analyte in assays and not any(map(_is_measured, own)):
            cause = f"every {analyte} value is below the limit of quantification; check that they are not logs"
            yield Problem(f"{cause}, or in another unit", file, column="value", severity="warning")
