"""Keeps what the service drew: no change to a patient's record may alter the arm or the time of their draw."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta

from app.intake.tables.batches import SourceRow
from app.intake.values.times import in_words
from app.problems import Problem
from app.service._store.draws import draws_of
from app.service._store.trial import Trial
from rules.records import Patient

# Sites' exports often give the time to the minute.
_ROUNDING = timedelta(minutes=1)


def hold_to_draws(trial: Trial, rows: Sequence[SourceRow], stored: Mapping[str, Patient]) -> Iterator[Problem]:
    """Refuse patients' rows that depart from their draws. A row whose time was only rounded gets the draw's time."""
    changed = {row.key: row for row in rows if stored.get(row.key) != row.record}
    found = draws_of(trial, {key: row.record.patient_id for key, row in changed.items()}) if changed else {}
    for key, draw in found.items():
        row, patient, before = changed[key], changed[key].record, stored.get(key)
        if draw.uniform is None or not isinstance(patient, Patient):
            continue
        # What an earlier version let someone store may stay, so that the record's other values can be corrected.
        if patient.arm not in (draw.arm, before and before.arm):
            cause = f"is not the arm that the service drew ({draw.arm}); record what was really given under doses"
            yield Problem(cause, row.file, row.row, "arm", patient.arm, patient.patient_id)
        if patient.randomised_at in (draw.randomised_at, before and before.randomised_at):
            continue
        if abs(patient.randomised_at - draw.randomised_at) < _ROUNDING:
            row.record = replace(patient, randomised_at=draw.randomised_at)
            yield row.warning("randomised_at", "is within a minute of the service's draw, whose time is kept")
        else:
            cause = f"is not when the service drew this patient's arm ({in_words(draw.randomised_at)}), which stays"
            yield row.problem("randomised_at", cause)
