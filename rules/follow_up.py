"""Follow-up turns each patient's records into times at risk of discharge and of toxicity, and the doses given."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property, lru_cache
from typing import Literal, TypeVar

import numpy as np

from models.pkpd.data import Dosing, Observations
from rules.cut import DataAtCut
from rules.pkpd import Assay
from rules.protocol import CONTROL, Protocol
from rules.records import AdverseEvent, Dose, Outcome, Patient, Readmission, Sample, hours_between
from rules.regimens import DosingCovariateError, PlannedDose, Regimen
from rules.sections import MAX_REGIMENS

Row = TypeVar("Row", Dose, Sample, AdverseEvent, Readmission)

# How long a site has to enter a record before it counts as missing.
ENTRY_GRACE_H = 24

_NO_DOSES = Dosing()
# A dose given this early, just before a death, is the planned one and must not count twice.
_EARLY_DOSE_H = 2


@dataclass(frozen=True, slots=True)
class AtRisk:
    """Time from the start of a clock to the event, or to censoring."""

    time_h: float
    event: bool


@dataclass(frozen=True)
class Course:
    """One patient's records, and what the models take from them.

    `efficacy` runs from randomisation, and is None without an outcome row. `toxicity` runs from the first dose, and
    is None without one. `died_h` is a death by the end of follow-up, in hours from randomisation, and `died_in_icu`
    says that no discharge or withdrawal came before it. In these three, only a discharge that lasted for the
    protocol's `sustained_h` is one. `outcome` is the row as it was entered.
    """

    patient: Patient
    doses: Sequence[Dose]
    samples: Sequence[Sample]
    adverse_events: Sequence[AdverseEvent]
    outcome: Outcome | None
    efficacy: AtRisk | None
    toxicity: AtRisk | None
    died_h: float | None
    died_in_icu: bool
    readmissions: Sequence[Readmission] = ()
    _by_assay: dict[tuple[str, float | None], Observations] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def origin(self) -> datetime:
        """Time zero of the PK/PD and toxicity clocks: the first dose, or randomisation until there is one."""
        return self.doses[0].dosed_at if self.doses else self.patient.randomised_at

    @property
    def withdrew(self) -> bool:
        return bool(self.outcome and self.outcome.withdrawn_at)

    @property
    def died(self) -> bool:
        """The patient died by the cut, within follow-up or after it."""
        return bool(self.outcome and self.outcome.died_at)

    @property
    def discharged_at(self) -> datetime | None:
        """The time of the discharge that counts for efficacy."""
        if not (self.efficacy and self.efficacy.event):
            return None
        return self.patient.randomised_at + timedelta(hours=self.efficacy.time_h)

    def counted_events(self, protocol: Protocol) -> list[AdverseEvent]:
        """The adverse events of the kind that the protocol counts, at any time from randomisation, dosed or not."""
        start = self.patient.randomised_at
        return [e for e in self.adverse_events if e.onset_at >= start and counts_as_toxicity(e, protocol)]

    @property
    def left_at(self) -> datetime | None:
        return self.outcome.left_at if self.outcome else None

    @cached_property
    def first_dose_h(self) -> float:
        """Hours from randomisation to `origin`."""
        return hours_between(self.patient.randomised_at, self.origin)

    @cached_property
    def dosing(self) -> Dosing:
        """The doses really given, in hours from the first. A model's own clock starts at randomisation."""
        origin = self.origin
        return Dosing(
            np.array([hours_between(origin, dose.dosed_at) for dose in self.doses]),
            np.array([dose.amount_mg for dose in self.doses], dtype=float),
            np.array([dose.duration_h for dose in self.doses], dtype=float),
            origin_h=-self.first_dose_h,
        )

    def observations(self, assay: Assay) -> Observations:
        """The samples of one analyte, in hours from `origin`."""
        if (key := (assay.name, assay.lloq)) not in self._by_assay:
            self._by_assay[key] = _observations(self, assay)
        return self._by_assay[key]

    def efficacy_dosing(self, protocol: Protocol) -> Dosing:
        """The doses that the efficacy model counts, in hours from the first. Control has none.

        Those that a death in the ICU cut off count as given. Otherwise the dead would add event-free time at low
        exposure, and a lethal drug would look effective.
        """
        if self.patient.arm == CONTROL:
            return _NO_DOSES
        given = self.dosing
        if not (self.doses and self.died_in_icu and self.died_h is not None):
            return given
        planned = regimen_dosing(protocol, protocol.regimens[self.patient.arm], self.patient.covariates)
        cut_off = planned.time_h > max(self.died_h - self.first_dose_h, given.time_h[-1] + _EARLY_DOSE_H)
        return Dosing(
            np.concatenate([given.time_h, planned.time_h[cut_off]]),
            np.concatenate([given.amount_mg, planned.amount_mg[cut_off]]),
            np.concatenate([given.duration_h, planned.duration_h[cut_off]]),
            origin_h=given.origin_h,
        )


def _observations(course: Course, assay: Assay) -> Observations:
    """A number under the limit of quantification is censored just as `BLQ` is, and one above the range from above."""
    origin = course.origin
    times_h, values, censored, above = [], [], [], []
    for sample in course.samples:
        if sample.analyte != assay.name:
            continue
        limit = sample.lloq or assay.lloq
        below = limit is not None and (sample.value is None or sample.value < limit)
        value = limit if below else sample.value
        if value is None:
            raise ValueError(f"patient {sample.patient_id} has a sample below a limit that is not given")
        times_h.append(hours_between(origin, sample.sampled_at))
        values.append(value)
        censored.append(below or sample.above_limit)
        above.append(sample.above_limit and not below)
    measured = np.array(times_h), np.array(values, dtype=float), np.array(censored, dtype=bool)
    return Observations(*measured, above=np.array(above)) if any(above) else Observations(*measured)


@dataclass(frozen=True, slots=True)
class FollowUpWindow:
    """The period over which a site must follow a patient for one endpoint."""

    endpoint: Literal["efficacy", "toxicity", "sustained_discharge"]
    start: datetime
    length_h: float

    @property
    def end(self) -> datetime:
        return self.start + timedelta(hours=self.length_h)

    def behind_h(self, followed_h: float, now: datetime) -> float | None:
        """The hours by which follow-up lags behind `now`, or None if that is within the time allowed for entry."""
        lag_h = min(hours_between(self.start, now), self.length_h) - followed_h
        return lag_h if lag_h > ENTRY_GRACE_H else None

    def is_overdue(self, last_seen_at: datetime | None, now: datetime) -> bool:
        """Follow-up is overdue when the window and the time allowed for entry have passed, and it is incomplete."""
        return hours_between(self.end, now) > ENTRY_GRACE_H and (last_seen_at is None or last_seen_at < self.end)


def follow_up_owed(
    protocol: Protocol, randomised_at: datetime, first_dose_at: datetime | None, *, discharged: bool, had_toxicity: bool
) -> FollowUpWindow | None:
    """A patient is followed for efficacy until discharge. After that, a dosed one is followed until a toxicity."""
    if not discharged:
        return FollowUpWindow("efficacy", randomised_at, protocol.efficacy.follow_up_h)
    if first_dose_at and not had_toxicity:
        return FollowUpWindow("toxicity", first_dose_at, protocol.toxicity.follow_up_h)
    return None


def lasting_outcome(outcome: Outcome, readmissions: Sequence[Readmission], sustained_h: float) -> Outcome:
    """Return the outcome with only a discharge that lasted, given the patient's readmissions in order of time.

    Leaving the ICU is no discharge if the patient comes back or dies within `sustained_h`. A discharge counts until
    it is known to have failed.
    """
    if not sustained_h:
        return outcome
    window, left_at = timedelta(hours=sustained_h), outcome.discharged_at
    for stay in readmissions:
        if left_at and stay.readmitted_at <= left_at + window:
            left_at = stay.discharged_at
    withdrawn_at = outcome.withdrawn_at
    if left_at and outcome.died_at and outcome.died_at <= left_at + window:
        # A withdrawal after leaving, as for palliative care, does not hide a death that is known.
        if withdrawn_at and withdrawn_at >= left_at:
            withdrawn_at = None
        left_at = None
    sightings = (outcome.last_seen_at, *(stay.discharged_at or stay.readmitted_at for stay in readmissions))
    last_seen_at = max(filter(None, sightings), default=None)
    return replace(outcome, discharged_at=left_at, withdrawn_at=withdrawn_at, last_seen_at=last_seen_at)


def sustained_window(protocol: Protocol, lasting: Outcome, randomised_at: datetime) -> FollowUpWindow | None:
    """The period for which a counted discharge has yet to be shown to last. `lasting` is from `lasting_outcome`."""
    efficacy, left_at = protocol.efficacy, lasting.discharged_at
    if not (efficacy.sustained_h and left_at) or lasting.left_at:
        return None
    window = FollowUpWindow("sustained_discharge", left_at, efficacy.sustained_h)
    is_counted = hours_between(randomised_at, left_at) <= efficacy.follow_up_h
    return window if is_counted and (lasting.last_seen_at or left_at) < window.end else None


def regimen_dosing(protocol: Protocol, regimen: Regimen, covariates: Mapping[str, float] | None = None) -> Dosing:
    """The full course that the models assume for a patient, at its nominal times. By default, the typical patient's."""
    if not (regimen.dose_by or regimen.dose_mg_per_kg):
        return _fixed_dosing(regimen)
    try:
        doses = regimen.planned_doses(covariates or {})
    except DosingCovariateError:
        doses = regimen.modelled_doses(covariates or {}, protocol.pkpd.typical_covariates)
    return _as_dosing(doses)


@lru_cache(maxsize=MAX_REGIMENS)
def _fixed_dosing(regimen: Regimen) -> Dosing:
    return _as_dosing(regimen.planned_doses({}))


def _as_dosing(doses: Sequence[PlannedDose]) -> Dosing:
    return Dosing(*map(np.array, zip(*((dose.at_h, dose.amount_mg, dose.duration_h) for dose in doses), strict=True)))


def course_ends_at(protocol: Protocol, arm: str, outcome: Outcome | None) -> datetime | None:
    """When a patient's doses stop being due: on leaving the trial, or the ICU if their regimen stops at discharge."""
    if outcome is None:
        return None
    stops_at_discharge = arm in protocol.regimens and protocol.regimens[arm].stop_at_discharge
    return min(filter(None, (outcome.left_at, outcome.discharged_at if stops_at_discharge else None)), default=None)


def counts_as_toxicity(event: AdverseEvent, protocol: Protocol) -> bool:
    counts = protocol.toxicity.counts
    return event.grade >= counts.minimum_grade and (event.related or not counts.related_only)


def courses(protocol: Protocol, data_at_cut: DataAtCut) -> list[Course]:
    """One course per patient, in order of randomisation."""
    data, cut = data_at_cut.data, data_at_cut.cut
    doses, samples, events = _by_patient(data.doses), _by_patient(data.samples), _by_patient(data.adverse_events)
    outcomes = {outcome.patient_id: outcome for outcome in data.outcomes}
    readmissions = _by_patient(data.readmissions)
    found = []
    for patient in data.patients:
        key = patient.patient_id
        outcome = outcomes.get(key)
        lasting = lasting_outcome(outcome, readmissions[key], protocol.efficacy.sustained_h) if outcome else None
        end = patient.randomised_at + timedelta(hours=protocol.efficacy.follow_up_h)
        died_at = outcome.died_at if outcome and outcome.died_at and outcome.died_at <= end else None
        found.append(
            Course(
                patient,
                doses[key],
                samples[key],
                events[key],
                outcome,
                efficacy=_at_risk_of_discharge(patient, lasting, min(cut, end)),
                toxicity=_at_risk_of_toxicity(protocol, doses[key], samples[key], events[key], outcome),
                died_h=hours_between(patient.randomised_at, died_at) if died_at else None,
                died_in_icu=bool(died_at and lasting and lasting.died_in_icu),
                readmissions=readmissions[key],
            )
        )
    return found


def _by_patient(rows: Iterable[Row]) -> defaultdict[str, list[Row]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.patient_id].append(row)
    return grouped


def _at_risk_of_discharge(patient: Patient, outcome: Outcome | None, horizon: datetime) -> AtRisk | None:
    if outcome is None or outcome.last_seen_at is None:
        return None
    start = patient.randomised_at
    if outcome.died_in_icu:
        return AtRisk(hours_between(start, horizon), event=False)
    end = min(time for time in (horizon, outcome.withdrawn_at, outcome.last_seen_at) if time)
    if outcome.discharged_at and outcome.discharged_at <= end:
        return AtRisk(hours_between(start, outcome.discharged_at), event=True)
    return AtRisk(max(hours_between(start, end), 0.0), event=False)


def _at_risk_of_toxicity(
    protocol: Protocol,
    doses: Sequence[Dose],
    samples: Sequence[Sample],
    events: Sequence[AdverseEvent],
    outcome: Outcome | None,
) -> AtRisk | None:
    if not doses:
        return None
    start = doses[0].dosed_at
    sightings = [doses[-1].dosed_at, *(s.sampled_at for s in samples[-1:]), *(e.onset_at for e in events[-1:])]
    if outcome and outcome.last_seen_at:
        sightings.append(outcome.last_seen_at)
    end = min(max(sightings), start + timedelta(hours=protocol.toxicity.follow_up_h))
    if outcome and outcome.left_at:
        end = min(end, outcome.left_at)
    for event in events:
        # Only an hour that was assumed for a date alone can put an event after the death.
        onset_at = min(event.onset_at, outcome.died_at) if outcome and outcome.died_at else event.onset_at
        if start <= onset_at <= end and counts_as_toxicity(event, protocol):
            return AtRisk(hours_between(start, onset_at), event=True)
    return AtRisk(max(hours_between(start, end), 0.0), event=False)
