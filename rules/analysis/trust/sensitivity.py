"""Sensitivity analyses show whether each decision holds when one assumption changes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from models.distributions import Normal
from models.efficacy import EfficacyProblem, efficacy_by_quadrature
from models.effort import Effort
from rules.analysis.decisions import ArmEvidence, arm_evidence, decide
from rules.analysis.model_inputs import ModelInputs
from rules.analysis.result import Sensitivity
from rules.analysis.trust.review import TrustInputs
from rules.analysis.two_stage import fit_outcome_models
from rules.protocol import CONTROL

_PKPD_DRAWS = {Effort.FULL: 32, Effort.QUICK: 8}
_MODEL_NAMES = {"pd": "biomarker", "exposure": "exposure"}


def sensitivity(review: TrustInputs) -> list[Sensitivity]:
    """One row per assumption, over the arms that this analysis decides on."""
    if not _reviewed(review):
        return []
    rows = []
    for name, description, arms in _alternatives(review):
        decisions = {arm: decide(evidence, review.protocol, review.kind) for arm, evidence in arms.items()}
        rows.append(
            Sensitivity(
                name=name,
                description=description,
                decisions=decisions,
                holds={arm: decision is review.advice.decisions[arm] for arm, decision in decisions.items()},
                p_superior={arm: evidence.p_superior for arm, evidence in arms.items()},
                p_overdose={arm: evidence.p_overdose for arm, evidence in arms.items()},
            )
        )
    return rows


def _reviewed(review: TrustInputs) -> dict[str, ArmEvidence]:
    return {name: arm for name, arm in review.advice.arms.items() if arm.under_review}


def _alternatives(review: TrustInputs) -> Iterator[tuple[str, str, Mapping[str, ArmEvidence]]]:
    problem = review.fitted.inputs.efficacy_problem(review.courses, review.fitted.individual)
    sd = review.protocol.efficacy.sceptical_beta_sd
    sceptical = tuple(replace(model, priors=replace(model.priors, beta=Normal(0.0, sd))) for model in problem.models)
    yield (
        "sceptical_prior",
        f"A sceptical prior on β: no effect expected, with SD {sd:g}",
        _with_efficacy(review, replace(problem, models=sceptical)),
    )
    for model in problem.models if len(problem.models) > 1 else ():
        alone = replace(problem, models=(replace(model, prior_weight=1.0),))
        yield f"{model.name}_model_alone", f"The {_MODEL_NAMES[model.name]} model alone", _with_efficacy(review, alone)
    # A fit that failed has no sampling distribution, and every decision would seem to hold just when it is least sure.
    if review.fitted.pkpd.summary.converged:
        yield "pkpd_uncertainty", "The PK/PD estimates' uncertainty carried through", _with_pkpd_uncertainty(review)
    yield "concurrent_controls", "Only controls enrolled while the arm was open", _with_concurrent_controls(review)


def _with_efficacy(review: TrustInputs, problem: EfficacyProblem) -> dict[str, ArmEvidence]:
    posterior = efficacy_by_quadrature(problem, review.fitted.inputs.exposure.effort)
    regimens = dict(zip(review.protocol.regimens, posterior.regimens, strict=True))
    return {name: replace(arm, p_superior=regimens[name].p_superior) for name, arm in _reviewed(review).items()}


def _with_concurrent_controls(review: TrustInputs) -> dict[str, ArmEvidence]:
    arms = _reviewed(review)
    for name in arms:
        controls = review.concurrent_controls(name)
        if len(controls) < review.tally.counts[CONTROL].n:
            courses = [*review.on(*review.protocol.regimens), *controls]
            problem = review.fitted.inputs.efficacy_problem(courses, review.fitted.individual)
            arms[name] = _with_efficacy(review, problem)[name]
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
                for key in ("p_acute_overdose", "p_cumulative_overdose", "p_superior")
            }
        )
        for name, estimates in fitted.evidence.regimens.items()
    }
    arms = arm_evidence(averaged, review.tally, review.history)
    return {name: arms[name] for name in _reviewed(review)}
