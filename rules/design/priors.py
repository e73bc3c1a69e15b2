"""This module gathers a protocol's prior predictions into the document that `prop priors` and the reports show."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from scipy.special import ndtr

from models.effort import Effort
from rules.analysis.prior_predictions import PriorPredictions, predictions_from, prior_inputs
from rules.analysis.two_stage import evidence_from
from rules.arms import Decision
from rules.design.prior_distributions import PriorDistribution, PriorModels
from rules.follow_up import regimen_dosing
from rules.protocol import Protocol
from rules.wording import listed, percent

_BINS = 20
_MOST_TIMES = 60
_TAKEN_FOR_GRANTED = 0.975
_DECISIONS = {
    Decision.STOP_SAFETY: "stop {} for safety",
    Decision.STOP_FUTILITY: "stop {} for futility",
    Decision.GRADUATE: "graduate {}",
}


def priors_document(protocol: Protocol, effort: Effort = Effort.FULL) -> dict[str, Any]:
    """Return the prior predictions as JSON. Probabilities run from 0 to 1, as an analysis's estimates do."""
    models = PriorModels(prior_inputs(protocol, effort), effort)
    predicted = predictions_from(protocol, evidence_from(protocol, models.toxicity, models.efficacy, models.assigned))
    times_h = _days_h(protocol.efficacy.follow_up_h)
    discharge, mortality = models.control_discharge(times_h), models.control_mortality
    quantities = ["acute_toxicity", "cumulative_toxicity", "efficacy", *["mortality"] * bool(mortality)]
    return {
        "trial_id": protocol.id,
        "efficacy_model": protocol.efficacy.model,
        "control": {
            "efficacy": _described(discharge[-1]),
            **({"mortality": _described(mortality)} if mortality else {}),
            "discharge_by_time": [
                {"time_h": time_h, **asdict(share.summary), "ess": share.ess}
                for time_h, share in zip(times_h, discharge, strict=True)
            ],
        },
        "regimens": {
            name: {
                **{quantity: _described(models.on_regimen(name, quantity)) for quantity in quantities},
                "gain": asdict(models.on_regimen(name, "gain").summary),
                "p_overdose": estimates.p_overdose,
                "p_superior": estimates.p_superior,
                "p_superior_assigned": estimates.p_superior_assigned,
                "decision": predicted.decisions[name].value,
            }
            for name, estimates in predicted.regimens.items()
        },
        "population": dict(predicted.population),
        "assumed": list(predicted.assumed),
        "notes": list(_notes(protocol, predicted)),
        "warnings": list(_warnings(protocol, predicted)),
    }


def _described(prior: PriorDistribution) -> dict[str, Any]:
    return {**asdict(prior.summary), "ess": prior.ess, "histogram": prior.histogram(_BINS)}


def _days_h(end_h: float) -> list[float]:
    """The end of each day, or of every few days in a long follow-up, and then the end of follow-up."""
    step_h = 24 * math.ceil(end_h / 24 / _MOST_TIMES)
    return [*map(float, range(step_h, math.ceil(end_h), step_h)), end_h]


def _notes(protocol: Protocol, predicted: PriorPredictions) -> Iterator[str]:
    """Say what the predictions assume."""
    values, assumed = predicted.population, predicted.assumed
    stated = ", ".join(f"{name} {value:g}" for name, value in values.items() if name not in assumed)
    yield (
        f"The predictions rest on the protocol's initial and fixed PK/PD values: {stated}. If those are far from the "
        "truth, so are the differences between regimens."
    )
    if assumed:
        yield f"These are assumed, since pkpd.initial lacks them: {listed([f'{n} {values[n]:g}' for n in assumed])}."
    if typical := protocol.pkpd.typical_covariates:
        references = listed([f"{name} {value:g}" for name, value in typical.items()])
        yield f"Every patient has the PK/PD model's reference covariates: {references}."
    doses = [
        f"{regimen_dosing(protocol, regimen).amount_mg[0]:g} mg on {name}"
        for name, regimen in protocol.regimens.items()
        if regimen.covariate_names
    ]
    if doses:
        yield (
            f"Doses set by {listed(protocol.dosing_covariates)} are those of one typical patient, whose first is "
            f"{listed(doses)}. Other patients' exposures may differ."
        )
    if protocol.efficacy.has_competing_risks:
        yield (
            f"deaths.expected ({protocol.deaths.expected:g}) is the share who would die if nobody were discharged, so "
            "fewer die in the ICU."
        )
    if any(regimen.stop_at_discharge for regimen in protocol.regimens.values()):
        yield "Toxicity is that of the whole course, even where doses stop at discharge: no stay has been seen yet."


def _warnings(protocol: Protocol, predicted: PriorPredictions) -> Iterator[str]:
    """Say what the rules would decide on the priors alone, and where a prior takes benefit for granted."""
    for name in (f"beta_{model}" for model in protocol.prior_model_weights):
        prior = getattr(protocol.efficacy.priors, name)
        if (sure := float(ndtr(prior.mean / prior.sd))) > _TAKEN_FOR_GRANTED:
            yield f"The prior of {name} is already {percent(sure)} sure that the drug speeds discharge."
    for decision, words in _DECISIONS.items():
        decided = [name for name, found in predicted.decisions.items() if found is decision]
        if starting := [name for name in decided if name in protocol.starting_regimens]:
            yield (
                f"On the priors alone, an interim would {words.format(listed(starting))}. Check that the priors say "
                "what you believe."
            )
        if others := [name for name in decided if name not in starting]:
            yield f"Of the regimens that do not start, the priors alone would {words.format(listed(others))}."
