"""Runs the edit checks, and defines those that block an upload: records that contradict one another or the protocol."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from app.intake import limits
from app.intake.bulk import collector_paused
from app.intake.checks.assumed_hours import check_assumed_hours
from app.intake.checks.patient_records import PatientRecords, records_by_patient
from app.intake.checks.plausibility import check_plausibility, wholly_under_limit
from app.intake.checks.stopped_treatment import TreatmentStop
from app.intake.checks.warnings import WarningChecks
from app.intake.tables.keys import double_counts
from app.intake.tables.layouts import TIME_COLUMNS
from app.intake.tables.rows import Batch, RecordsByKey, SourceRow
from app.intake.text import shown
from app.intake.values.times import in_words, is_assumed_hour, same_day
from app.intake.values.words import normalised_id
from app.problems import Problem
from rules.arms import ArmHistory
from rules.protocol import CONTROL, MAX_PATIENTS, Protocol
from rules.records import Table

__all__ = ["check_trial"]

# Screening samples and events may precede randomisation, and a record may be looked at after a death.
_AFTER_RANDOMISATION: tuple[Table, ...] = ("doses", "outcomes", "readmissions")
_BEFORE_DEATH: tuple[Table, ...] = ("doses", "samples", "adverse_events", "outcomes", "readmissions")


@collector_paused()
def check_trial(
    batch: Batch,
    stored: RecordsByKey,
    protocol: Protocol,
    now: datetime,
    *,
    history: ArmHistory | None = None,
    stops: Sequence[TreatmentStop] = (),
) -> list[Problem]:
    """Run every edit check on the records as they would stand once the batch is stored.

    Returns errors and warnings, without the batch's own `problems`. Only the patients that the batch touches are
    checked; an empty `Batch()` checks everyone. With `history`, a patient on an arm that was not open gets a warning,
    and so does a dose during one of the `stops`.
    """
    enrolled = {key: record.patient_id for key, record in stored.get("patients", {}).items()}
    enrolled |= {row.key: row.record.patient_id for row in batch.rows.get("patients", ())}
    known = set(enrolled.values())
    if len(known) > MAX_PATIENTS:
        file = next((row.file for row in batch.rows.get("patients", ())), None)
        return [Problem(f"takes the trial to {len(known):,} patients, past the limit of {MAX_PATIENTS:,}", file)]
    by_patient = records_by_patient(batch, stored)
    warning_checks = WarningChecks(protocol, now, history, batch, stored, stops)

    def problems() -> Iterator[Problem]:
        yield from _unknown_patients(batch, by_patient, known)
        for patient_id in sorted(batch.not_randomised & known):
            cause = f"patient {patient_id} is in the trial, but their row has no arm and no time of randomisation"
            yield Problem(cause, "patients", patient_id=patient_id)
        sent = batch.rows.get("samples", ())
        stored_rows = (row for records in by_patient.values() for row in records.rows["samples"])
        yield from wholly_under_limit(sent if batch.rows else stored_rows, protocol)
        for records in by_patient.values():
            for table, rows in records.rows.items():
                yield from double_counts(table, rows)
            if records.rows["patients"]:
                yield from _against_protocol(records, protocol)
                yield from _out_of_order(records, protocol)
                yield from _readmissions(records)
                yield from check_assumed_hours(records, protocol)
                yield from check_plausibility(records, protocol)
                yield from warning_checks.for_patient(records)

    return limits.listed(problems())


def _unknown_patients(batch: Batch, by_patient: dict[str, PatientRecords], known: set[str]) -> Iterator[Problem]:
    # A patient whose own row was rejected has been reported once already.
    unread = {row.patient_id for row in batch.rejected if row.table == "patients"}
    if None in unread:
        return
    lookalikes = {normalised_id(patient_id): patient_id for patient_id in known}

    def cause(patient_id: str) -> str:
        like = lookalikes.get(normalised_id(patient_id))
        return "is not in the patients table" + (f'; identifiers are text, so it is not "{like}"' if like else "")

    for patient_id, records in by_patient.items():
        if patient_id not in known and patient_id not in unread:
            yield from (row.problem("patient_id", cause(patient_id)) for rows in records.rows.values() for row in rows)
    for row in batch.rejected:
        if row.patient_id and row.patient_id not in known and row.patient_id not in unread:
            patient_id = shown(row.patient_id)
            yield Problem(cause(row.patient_id), row.file, row.row, "patient_id", patient_id, patient_id)


def _against_protocol(records: PatientRecords, protocol: Protocol) -> Iterator[Problem]:
    patient, patient_row, pkpd = records.patient, records.rows["patients"][-1], protocol.pkpd
    if patient.arm != CONTROL and patient.arm not in protocol.regimens:
        yield patient_row.problem("arm", f"is the arm of patient {patient.patient_id}, and is not in the protocol")
    for name in dict.fromkeys(effect.covariate for effect in pkpd.covariates if effect.form == "power"):
        if patient.covariates.get(name, 1) <= 0:
            yield patient_row.problem(name, "must be above 0, since the PK/PD model raises it to a power")
    for row, dose in records.pairs("doses"):
        whose = f"patient {patient.patient_id}"
        if patient.arm == CONTROL and not dose.deviation:
            cause = f"is a dose of the drug for {whose}, who is on control; if it was given, set deviation to yes"
            yield row.problem("amount_mg", cause)
        if pkpd.route not in ("infusion", None) and dose.duration_h:
            yield row.problem("duration_h", f"is an infusion's length for {whose}, but the route is {pkpd.route}")
        # A regimen may mix infusions with a bolus.
        regimen = protocol.regimens.get(patient.arm)
        infused = all(regimen.durations_h) if regimen else pkpd.route == "infusion"
        if infused and not dose.duration_h:
            yield row.problem("duration_h", f"must be above 0 for {whose}, since the route is infusion")
    assays = pkpd.assays
    for row, sample in records.pairs("samples"):
        if sample.analyte not in assays:
            yield row.problem("analyte", f"of a sample of patient {patient.patient_id} is not in the protocol")
        elif sample.value is None and not (sample.lloq or assays[sample.analyte].lloq):
            yield row.problem("sampled_at", f"is a sample of patient {patient.patient_id} below no stated limit")


def _out_of_order(records: PatientRecords, protocol: Protocol) -> Iterator[Problem]:
    patient, outcome = records.patient, records.outcome
    for table in _AFTER_RANDOMISATION:
        for column in TIME_COLUMNS[table]:
            for row in records.rows[table]:
                if (time := getattr(row.record, column)) and time < patient.randomised_at:
                    yield _conflict(
                        row, column, "before", records.rows["patients"][-1], "randomised_at", "was randomised"
                    )
    if not (outcome and outcome.died_at):
        return
    death_is_date = outcome.hour_assumed and is_assumed_hour(outcome.died_at, protocol)
    for table in _BEFORE_DEATH:
        for column in (name for name in TIME_COLUMNS[table] if name != "last_seen_at"):
            for row in records.rows[table]:
                if (time := getattr(row.record, column)) and time > outcome.died_at:
                    # On the day of a death, an assumed hour says nothing of which came first.
                    is_date = death_is_date or getattr(row.record, "hour_assumed", False)
                    if not (
                        is_date and table in ("samples", "adverse_events") and same_day(time, outcome.died_at, protocol)
                    ):
                        yield _conflict(row, column, "after", records.rows["outcomes"][-1], "died_at", "died")


def _readmissions(records: PatientRecords) -> Iterator[Problem]:
    """Check that each readmission follows the end of the stay before it."""
    stays = sorted(records.pairs("readmissions"), key=lambda pair: pair[1].readmitted_at)
    before = records.rows["outcomes"][-1] if records.outcome else None
    for row, stay in stays:
        left_at = getattr(before.record, "discharged_at", None) if before else None
        if before and left_at and stay.readmitted_at < left_at:
            yield _conflict(row, "readmitted_at", "before", before, "discharged_at", "left the ICU")
        elif not left_at and not records.partial:
            cause = f"is a readmission of patient {stay.patient_id}, whose stay before it has no discharged_at"
            yield row.warning("readmitted_at", cause)
        before = row


def _conflict(row: SourceRow, column: str, side: str, anchor: SourceRow, anchor_column: str, event: str) -> Problem:
    """Report two times that are in an impossible order.

    The error goes to the uploaded row, since a correction can make a stored record impossible.
    """
    patient_id = row.record.patient_id
    assumed = any(getattr(r.record, "hour_assumed", False) for r in (row, anchor))
    hint = "; an hour was assumed for a date alone, so give the real time" if assumed else ""
    if anchor.row and not row.row:
        other = f"{column} in patient {patient_id}'s {row.file} ({in_words(getattr(row.record, column))})"
        return anchor.problem(anchor_column, f"is {'after' if side == 'before' else 'before'} {other}{hint}")
    when = in_words(getattr(anchor.record, anchor_column))
    return row.problem(column, f"is {side} patient {patient_id} {event} ({when}){hint}")
