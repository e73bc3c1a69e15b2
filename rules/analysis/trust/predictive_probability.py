"""The forecast is the predictive probability of each final decision, found by simulating the rest of the trial.

The PK/PD estimates are held fixed, and each later analysis sees its patients' whole follow-up.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from models.effort import Effort
from rules.allocation import allocate, pick_arm
from rules.analysis.adjustment import Adjustment
from rules.analysis.decisions import recommend
from rules.analysis.model_inputs import ModelInputs
from rules.analysis.result import Forecast
from rules.analysis.tally import tally
from rules.analysis.trust.posterior_predictive import PosteriorDraw, new_course
from rules.analysis.trust.review import TrustInputs
from rules.analysis.two_stage import fit_outcome_models
from rules.arms import ArmHistory, Decision
from rules.follow_up import Course
from rules.records import Patient
from rules.schedule import Kind, enrolment_has_ended, interim_sizes, maximum_enrolment, next_interim

# The work allowed, in analyses of up to 100 patients. Long trials get fewer continuations, down to the least.
_ANALYSES = {Effort.FULL: 500, Effort.QUICK: 60}
_LEAST_CONTINUATIONS = 40
_FINAL_DECISIONS = (Decision.GRADUATE, Decision.STOP_SAFETY, Decision.STOP_FUTILITY, Decision.INCONCLUSIVE)


def forecast(review: TrustInputs) -> Forecast | None:
    """Estimate the predictive probabilities for each arm that this analysis leaves open or adds."""
    arms = review.advice.history.open_arms
    if review.kind is Kind.FINAL or not arms:
        return None
    protocol, fitted = review.protocol, review.fitted
    # Every future patient comes at this cut, so no later analysis waits for one.
    undelayed = protocol.model_copy(update={"enrolment": protocol.enrolment.model_copy(update={"cut_delay_h": 0.0})})
    inputs = ModelInputs.of(undelayed, fitted.pkpd.population, review.courses, Effort.QUICK)
    count = _continuations(review)
    rng = np.random.default_rng([review.seed, 1])
    adjustment = Adjustment.of(protocol, [course.patient for course in review.courses])
    endings = [
        _simulate_continuation(review, PosteriorDraw(inputs, adjustment, alpha, model, efficacy, rng))
        for alpha, (model, efficacy) in zip(
            fitted.toxicity.draw(count, rng), fitted.efficacy.draw(count, rng), strict=True
        )
    ]
    return Forecast(
        trials=count,
        arms={arm: {d: sum(ending[arm] is d for ending in endings) / count for d in _FINAL_DECISIONS} for arm in arms},
    )


def _continuations(review: TrustInputs) -> int:
    maximum = maximum_enrolment(review.protocol, review.advice.history)
    analyses = 1 + sum(size > review.tally.enrolled for size in interim_sizes(review.protocol, maximum))
    work = analyses * max(maximum / 100, 1)
    return max(int(_ANALYSES[review.fitted.inputs.exposure.effort] / work), _LEAST_CONTINUATIONS)


def _simulate_continuation(review: TrustInputs, draw: PosteriorDraw) -> Mapping[str, Decision]:
    """Simulate the rest of the trial under one posterior draw, and return its final decisions."""
    protocol, history, now = review.protocol, review.advice.history, review.cut
    individual = dict(review.fitted.individual)
    courses = draw.complete_follow_up(review.courses, individual, now)
    while True:
        kind = Kind.FINAL
        if not enrolment_has_ended(protocol, history, len(courses)):
            threshold = next_interim(protocol, history, len(courses))
            kind = Kind.INTERIM if threshold else Kind.FINAL
            arrivals = _enrol(review, draw, history, courses, threshold or maximum_enrolment(protocol, history))
            patients = [course.patient for course in arrivals]
            drawn = draw.inputs.exposure.population.draw([patient.covariates for patient in patients], draw.rng)
            individual.update(zip((patient.patient_id for patient in patients), drawn, strict=True))
            courses += draw.complete_follow_up(arrivals, individual, now)
        evidence = fit_outcome_models(draw.inputs, courses, individual)
        advice = recommend(protocol, evidence, tally(protocol, courses), history, kind, now)
        if kind is Kind.FINAL:
            return advice.decisions
        history = advice.history


def _enrol(
    review: TrustInputs, draw: PosteriorDraw, history: ArmHistory, courses: list[Course], until: int
) -> list[Course]:
    """New patients have the covariates of enrolled ones, picked at random."""
    enrolled_by_arm = Counter(course.patient.arm for course in courses)
    shares, added = allocate(review.protocol, history, enrolled_by_arm), history.added_arms(review.protocol)
    arrivals = []
    for index, (level, like) in enumerate(draw.rng.random((until - len(courses), 2)).tolist(), start=len(courses)):
        arm = pick_arm(shares, level)
        enrolled_by_arm[arm] += 1
        if arm in added:  # Between interims, only the end of a catch-up changes the shares.
            shares = allocate(review.protocol, history, enrolled_by_arm)
        # No real identifier holds a NUL.
        patient = Patient(f"\0{index}", arm, review.cut)
        if review.courses:
            patient = replace(patient, covariates=review.courses[int(like * len(review.courses))].patient.covariates)
        arrivals.append(new_course(patient))
    return arrivals
