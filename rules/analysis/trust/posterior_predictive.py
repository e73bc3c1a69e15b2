"""Posterior predictive simulation completes each patient's follow-up, taking one posterior draw as the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from models.arrays import Array
from models.efficacy.averaging import Draw
from models.toxicity import hazard_per_day
from rules.analysis.adjustment import Adjustment
from rules.analysis.model_inputs import IndividualParameters, ModelInputs
from rules.follow_up import AtRisk, Course, regimen_dosing
from rules.outcome_draws import event_h, onset_h
from rules.protocol import CONTROL, Protocol
from rules.records import Dose, Patient, hours_between


def new_course(patient: Patient) -> Course:
    """A patient at the moment of randomisation."""
    return Course(patient, (), (), (), None, AtRisk(0.0, False), None, died_h=None, died_in_icu=False)


@dataclass(frozen=True)
class PosteriorDraw:
    """One draw of the toxicity and efficacy parameters, under which outcomes are simulated.

    `alpha` is (α0, α1, α2), and `efficacy` is a draw from the efficacy model named.
    """

    inputs: ModelInputs
    adjustment: Adjustment
    alpha: Array
    model: str
    efficacy: Draw
    rng: np.random.Generator

    def complete_follow_up(
        self, courses: Sequence[Course], individual: IndividualParameters, now: datetime
    ) -> list[Course]:
        """Finish each course, given what is known of it: doses go on until a toxicity, and nobody else drops out."""
        finished = self._with_discharges(self._with_toxicities(courses, individual, now), individual)
        protocol = self.inputs.protocol
        cut_short = {
            row: stopped
            for row, (known, course) in enumerate(zip(courses, finished, strict=True))
            if (stopped := _stopped_at_discharge(protocol, known, course, now))
        }
        for row, course in zip(cut_short, self._with_toxicities([*cut_short.values()], individual, now), strict=True):
            finished[row] = course
        return finished

    def _with_toxicities(
        self, courses: Sequence[Course], individual: IndividualParameters, now: datetime
    ) -> list[Course]:
        protocol, exposure = self.inputs.protocol, self.inputs.exposure
        result = list(courses)
        intended = {
            row: _with_remaining_doses(protocol, course, now)
            for row, course in enumerate(courses)
            if _awaits_toxicity(protocol, course, now)
        }
        if not intended:
            return result
        parameters = np.array([individual[course.patient.patient_id] for course in intended.values()])
        auc = exposure.interval_auc(parameters, [course.dosing for course in intended.values()])
        onsets_h = onset_h(
            np.array(protocol.toxicity_edges_h),
            hazard_per_day(self.alpha[0], self.alpha[1], self.alpha[2], auc, exposure.reference_auc),
            self.rng.standard_exponential(len(intended)),
            np.array([course.toxicity.time_h if course.toxicity else 0.0 for course in intended.values()]),
        )
        for (row, course), time_h in zip(intended.items(), onsets_h.tolist(), strict=True):
            taken = [d for d in course.doses if d.dosed_at <= now or hours_between(course.origin, d.dosed_at) < time_h]
            result[row] = replace(course, doses=taken, toxicity=_ended(time_h, protocol.toxicity.follow_up_h))
        return result

    def _with_discharges(self, courses: list[Course], individual: IndividualParameters) -> list[Course]:
        grid, end_h = self.inputs.grid, self.inputs.protocol.efficacy.follow_up_h
        waiting = {row: course for row, course in enumerate(courses) if _awaits_discharge(course, end_h)}
        if not waiting:
            return courses
        staying = list(waiting.values())
        time_h = np.broadcast_to(grid.nodes_h, (len(staying), len(grid.nodes_h)))
        hazards = self.efficacy.hazards(
            grid,
            self.inputs.patient_covariates(staying, individual, time_h)[self.model],
            self.inputs.as_assigned(staying, self.inputs.regimen_exposure),
            self.adjustment.terms([course.patient for course in staying]),
        )
        survived_h = np.array([course.efficacy.time_h if course.efficacy else 0.0 for course in staying])

        def times_h(cumulative: Array | None) -> list[float]:
            if cumulative is None:
                return [np.inf] * len(staying)
            exponentials = self.rng.standard_exponential(len(staying))
            return event_h(grid.edges_h, cumulative, exponentials, survived_h, hazards.shape).tolist()

        for row, discharge_h, death_h in zip(waiting, times_h(hazards.discharge), times_h(hazards.death), strict=True):
            courses[row] = _after_leaving(courses[row], discharge_h, death_h, end_h)
        return courses


def _after_leaving(course: Course, discharge_h: float, death_h: float, end_h: float) -> Course:
    """End a stay by whichever comes first. A death also ends the follow-up for toxicity."""
    if course.died_in_icu:
        return replace(course, efficacy=_ended(np.inf, end_h))
    if death_h > min(discharge_h, end_h):
        return replace(course, efficacy=_ended(discharge_h, end_h))
    toxicity, alive_h = course.toxicity, max(death_h - course.first_dose_h, 0.0)
    if toxicity and toxicity.time_h > alive_h:
        toxicity = AtRisk(alive_h, event=False)
    return replace(course, efficacy=_ended(np.inf, end_h), toxicity=toxicity, died_h=death_h, died_in_icu=True)


def _ended(event_h: float, follow_up_h: float) -> AtRisk:
    return AtRisk(min(event_h, follow_up_h), event_h <= follow_up_h)


def _awaits_toxicity(protocol: Protocol, course: Course, now: datetime) -> bool:
    if course.left_at:
        return False
    if course.toxicity:
        return not course.toxicity.event and course.toxicity.time_h < protocol.toxicity.follow_up_h
    if _has_ended_at_discharge(protocol, course):
        return False
    # Someone who has gone a day without their first dose is not going to start.
    return course.patient.arm != CONTROL and now - course.patient.randomised_at <= timedelta(days=1)


def _awaits_discharge(course: Course, follow_up_h: float) -> bool:
    if course.withdrew and not course.died_in_icu:
        return False
    return course.efficacy is None or (not course.efficacy.event and course.efficacy.time_h < follow_up_h)


def _stopped_at_discharge(protocol: Protocol, known: Course, finished: Course, now: datetime) -> Course | None:
    """Take back the doses and the toxicity that were simulated after a discharge that ends the course.

    Return None if there is nothing to take back.
    """
    regimen, left_at = protocol.regimens.get(known.patient.arm), finished.discharged_at
    if not (regimen and regimen.stop_at_discharge and left_at and finished.toxicity):
        return None
    followed_h = max(hours_between(finished.origin, left_at), known.toxicity.time_h if known.toxicity else 0.0)
    if finished.toxicity.time_h <= followed_h:
        return None
    doses = [dose for dose in finished.doses if dose.dosed_at <= max(left_at, now)]
    return replace(finished, doses=doses, toxicity=AtRisk(followed_h, event=False))


def _with_remaining_doses(protocol: Protocol, course: Course, now: datetime) -> Course:
    patient = course.patient
    if patient.arm == CONTROL or _has_ended_at_discharge(protocol, course):
        return course
    plan = regimen_dosing(protocol, protocol.regimens[patient.arm], patient.covariates)
    start = course.origin if course.doses else now
    planned = [
        Dose(patient.patient_id, start + timedelta(hours=at_h), amount_mg, duration_h)
        for at_h, amount_mg, duration_h in np.column_stack([plan.time_h, plan.amount_mg, plan.duration_h]).tolist()
    ]
    return replace(course, doses=[*course.doses, *(d for d in planned[len(course.doses) :] if d.dosed_at >= now)])


def _has_ended_at_discharge(protocol: Protocol, course: Course) -> bool:
    regimen = protocol.regimens.get(course.patient.arm)
    has_left = course.discharged_at or (course.outcome and course.outcome.discharged_at)
    return bool(regimen and regimen.stop_at_discharge and has_left)
