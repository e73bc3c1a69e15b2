"""Prior predictions show what a protocol's priors imply before any patient is seen, and what the rules would decide."""

from collections.abc import Mapping
from dataclasses import dataclass

from models.distributions import Summary
from models.effort import Effort
from models.pkpd.population import Population
from rules.analysis.decisions import ArmEvidence, decide
from rules.analysis.evidence import Evidence
from rules.analysis.model_inputs import ModelInputs
from rules.analysis.result import RegimenEstimates
from rules.analysis.two_stage import fit_outcome_models
from rules.arms import Decision
from rules.assumed_values import assumed_omegas
from rules.protocol import Protocol
from rules.schedule import Kind


@dataclass(frozen=True)
class PriorPredictions:
    """Each regimen's prior estimates, with the PK/PD values that they depend on in `population`.

    They are the protocol's initial and fixed ones. `assumed` names the ωs that it leaves out.
    `decisions` are an interim's, for an arm just large enough to graduate whose patients have told the models nothing.
    """

    population: Mapping[str, float]
    assumed: tuple[str, ...]
    control_efficacy: Summary | None
    regimens: Mapping[str, RegimenEstimates]
    decisions: Mapping[str, Decision]


def prior_predictions(protocol: Protocol, effort: Effort = Effort.FULL) -> PriorPredictions:
    """Run the toxicity and efficacy models on no patients, at the reference covariates."""
    return predictions_from(protocol, fit_outcome_models(prior_inputs(protocol, effort), (), {}))


def prior_inputs(protocol: Protocol, effort: Effort) -> ModelInputs:
    """Return each regimen's exposures in the population that the protocol's initial PK/PD values describe."""
    return ModelInputs.of(protocol, Population(protocol.pkpd.model, _population_values(protocol)), (), effort)


def predictions_from(protocol: Protocol, evidence: Evidence) -> PriorPredictions:
    """Apply the decision rules to the evidence of no patients."""
    decisions = {name: _decision(regimen, protocol) for name, regimen in evidence.regimens.items()}
    values, assumed = _population_values(protocol), tuple(_assumed_omegas(protocol))
    return PriorPredictions(values, assumed, evidence.control_efficacy, evidence.regimens, decisions)


def _population_values(protocol: Protocol) -> dict[str, float]:
    values = protocol.pkpd.initial | protocol.pkpd.fixed | _assumed_omegas(protocol)
    return {name: value for name, value in values.items() if name not in protocol.pkpd.model.error_terms}


def _assumed_omegas(protocol: Protocol) -> dict[str, float]:
    return assumed_omegas(protocol.pkpd.model, protocol.pkpd.initial | protocol.pkpd.fixed)


def _decision(regimen: RegimenEstimates, protocol: Protocol) -> Decision:
    arm = ArmEvidence(
        protocol.enrolment.minimum_per_arm,
        regimen.p_overdose,
        regimen.p_superior,
        p_assigned=regimen.p_superior_assigned,
    )
    return decide(arm, protocol, Kind.INTERIM)
