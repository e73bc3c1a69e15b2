"""Sensitivity analyses show whether each decision holds when one assumption changes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from models.distributions import Normal
from models.efficacy import EfficacyPosterior, EfficacyProblem, efficacy_by_quadrature
from models.effort import Effort
from rules.analysis.decisions import ArmEvidence, arm_evidence, decide
from rules.analysis.model_inputs import ModelInputs
from rules.analysis.result import AssignedAnalysis, Sensitivity
from rules.analysis.trust.review import TrustInputs
from rules.analysis.two_stage import fit_efficacy, fit_outcome_models
from rules.protocol import CONTROL
from rules.wording import model_title

_PKPD_DRAWS = {Effort.FULL: 32, Effort.QUICK: 8}


def sensitivity(review: TrustInputs, assigned: AssignedAnalysis | None) -> list[Sensitivity]:
    """One row per assumption, over the arms that this analysis decides on.

    `assigned` is the assigned analysis, where the rules do not already read it.
    """
    if not _reviewed(review):
        return []
    alternatives = list(_alternatives(review))
    if assigned:
        as_assigned = {
            name: replace(arm, p_superior=assigned.regimens[name].p_superior) for name, arm in _reviewed(review).items()
        }
        alternatives.append(("assigned", "The assigned analysis, which rests on randomisation", as_assigned))
    rows = []
    for name, description, arms in alternatives:
        decisions = {arm: decide(evidence, review.protocol, review.kind) for arm, evidence in arms.items()}
        rows.append(
            Sensitivity(
                name=name,
                description=description,
                decisions=decisions,
                holds={arm: decision is review.advice.decisions[arm] for arm, decision in decisions.items()},
                p_superior={arm: evidence.p_superior for arm, evidence in arms.items()},
                p_superior_assigned={arm: e.p_assigned for arm, e in arms.items() if e.p_assigned is not None},
                p_overdose={arm: evidence.p_overdose for arm, evidence in arms.items()},
            )
        )
    return rows


def _reviewed(review: TrustInputs) -> dict[str, ArmEvidence]:
    return {name: arm for name, arm in review.advice.arms.items() if arm.under_review}


def _alternatives(review: TrustInputs) -> Iterator[tuple[str, str, Mapping[str, ArmEvidence]]]:
    fitted, sd = review.fitted, review.protocol.efficacy.sceptical_beta_sd
    own, assigned = fitted.efficacy, fitted.assigned
    if review.protocol.engine == "nuts":  # Every row is by quadrature, so that rows differ only in their assumption.
        own, assigned = fit_efficacy(fitted.inputs, review.courses, fitted.individual)
    analyses = [own, assigned] if assigned else [own]
    yield (
        "sceptical_prior",
        f"A sceptical prior on β: no effect expected, with SD {sd:g}",
        _with_efficacy(review, *(_sceptical(a.problem, sd, fitted.inputs.exposure.effort) for a in analyses)),
    )
    names = list(fitted.efficacy.weights)
    for place, name in enumerate(names) if len(names) > 1 else ():
        alone = _with_efficacy(review, *(analysis.alone(place) for analysis in analyses))
        yield f"{name}_model_alone", f"The {model_title(name)} model alone", alone
    # A fit that failed has no sampling distribution, and every decision would seem to hold just when it is least sure.
    if review.fitted.pkpd.summary.converged:
        yield "pkpd_uncertainty", "The PK/PD estimates' uncertainty carried through", _with_pkpd_uncertainty(review)
    yield "concurrent_controls", "Only controls enrolled while the arm was open", _with_concurrent_controls(review)


def _sceptical(problem: EfficacyProblem, sd: float, effort: Effort) -> EfficacyPosterior:
    models = tuple(model.with_effect_prior(Normal(0.0, sd)) for model in problem.models)
    return efficacy_by_quadrature(replace(problem, models=models), effort)


def _with_efficacy(
    review: TrustInputs, own: EfficacyPosterior, assigned: EfficacyPosterior | None = None
) -> dict[str, ArmEvidence]:
    """Return the arms' evidence, with these posteriors in place of the individual and the assigned analysis."""
    place = list(review.protocol.regimens).index
    return {
        name: replace(
            arm,
            p_superior=own.regimens[place(name)].p_superior,
            p_assigned=assigned.regimens[place(name)].p_superior if assigned else None,
        )
        for name, arm in _reviewed(review).items()
    }


def _with_concurrent_controls(review: TrustInputs) -> dict[str, ArmEvidence]:
    arms = _reviewed(review)
    for name in arms:
        kept = {course.patient.patient_id for course in review.concurrent_controls(name)}
        if len(kept) < review.tally.counts[CONTROL].n:
            # The others lose only their outcomes, so that every patient keeps their place in calendar time.
            courses = [
                replace(c, efficacy=None) if c.patient.arm == CONTROL and c.patient.patient_id not in kept else c
                for c in review.courses
            ]
            posteriors = fit_efficacy(review.fitted.inputs, courses, review.fitted.individual)
            arms[name] = _with_efficacy(review, *posteriors)[name]
    return arms


def _with_pkpd_uncertainty(review: TrustInputs) -> dict[str, ArmEvidence]:
    """Average the outcome models' posteriors over draws of the PK/PD estimates, with no feedback from the outcomes."""
    fitted, protocol = review.fitted, review.protocol
    draws = [
        fit_outcome_models(
            ModelInputs.of(protocol, population, review.courses, Effort.QUICK),
            review.courses,
            dict(zip(fitted.patient_ids, individual, strict=True)),
        ).regimens
        for population, individual in fitted.pkpd.perturbed(_PKPD_DRAWS[fitted.inputs.exposure.effort], review.seed)
    ]
    averaged = {
        name: estimates.model_copy(
            update={
                key: float(np.mean([getattr(draw[name], key) for draw in draws]))
                for key in ("p_acute_overdose", "p_cumulative_overdose", "p_superior", "p_superior_assigned")
                if getattr(estimates, key) is not None
            }
        )
        for name, estimates in fitted.evidence.regimens.items()
    }
    arms = arm_evidence(averaged, review.tally, review.history)
    return {name: arms[name] for name in _reviewed(review)}
