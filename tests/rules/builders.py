"""Small trials, written in hours from a fixed start."""

from datetime import UTC, datetime, timedelta

import yaml

from app.reference import TRIAL_FOLDERS
from rules.cut import at_cut
from rules.follow_up import courses
from rules.protocol import Protocol
from rules.records import AdverseEvent, Dose, Outcome, Patient, Sample, TrialData

START = datetime(2026, 1, 5, 8, tzinfo=UTC)
_EXAMPLE = yaml.safe_load((TRIAL_FOLDERS / "toxic-arms/protocol.yaml").read_text())


def at(hours):
    return None if hours is None else START + timedelta(hours=hours)


def protocol_with(**changes):
    """The example protocol. A dict is merged into the section that it names, but for `regimens`."""
    merged = {
        key: _EXAMPLE.get(key, {}) | value if isinstance(value, dict) and key != "regimens" else value
        for key, value in changes.items()
    }
    return Protocol.model_validate(_EXAMPLE | merged)


def outcome(patient_id="p", discharged=None, died=None, withdrawn=None, seen=None):
    return Outcome(patient_id, at(discharged), at(died), at(withdrawn), at(seen))


def event(hours, grade=2, related=True, patient_id="p"):
    return AdverseEvent(patient_id, at(hours), "Nausea", grade, serious=False, related=related)


def course_of(arm="r2", doses=(0,), samples=(), events=(), outcome=None, cut=1000, protocol=None):
    """One patient, randomised at hour 0."""
    data = TrialData(
        (Patient("p", arm, START),),
        tuple(Dose("p", at(hours), 100.0) for hours in doses),
        tuple(s if isinstance(s, Sample) else Sample("p", at(s), "pk", 1.0) for s in samples),
        tuple(events),
        (outcome,) if outcome else (),
    )
    return courses(protocol or protocol_with(), at_cut(data, at(cut)))[0]
