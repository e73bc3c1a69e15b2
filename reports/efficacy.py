"""These functions describe the efficacy models for the closed report, so that no template needs their names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from models.distributions import Normal, Summary
from rules.analysis.adjustment import Adjustment
from rules.analysis.result import Analysis
from rules.protocol import CALENDAR_TIME, Prior, Protocol
from rules.records import Patient

# By key among a model's parameters: what it is, what its normal prior is on, and that prior.
_Coefficients = dict[str, tuple[str, str, Prior | Normal]]


@dataclass(frozen=True)
class CoefficientRow:
    """One line of the table of priors and posteriors. `model` is empty but on a model's first line."""

    model: str
    label: str
    prior_on: str
    prior: Prior | Normal
    posterior: Summary | None


def efficacy_values(protocol: Protocol, analysis: Analysis, patients: Sequence[Patient]) -> dict[str, Any]:
    """`assigned` is the assigned analysis, whether the rules read it or it is only a check."""
    pkpd, priors = protocol.pkpd, protocol.efficacy.priors
    origin = "course without the drug" if pkpd.biomarker_output in pkpd.with_own_course else "baseline"
    change = f"{pkpd.biomarker.good_direction} in the biomarker from its {origin}"
    follows = {"pd": f"The {change}", "exposure": "The patient's cumulative exposure to the drug"}
    covariates = {
        "pd": f"the log of the fold {change}",
        "exposure": "log(1 + AUC so far/AUC*), where AUC* is the reference regimen's",
    }
    models = protocol.prior_model_weights
    return {
        "assigned": analysis.assigned or (analysis.trust.assigned if analysis.trust else None),
        "model_follows": follows,
        "model_covariates": {name: covariates[name] for name in models},
        "priors_expect_benefit": any(getattr(priors, f"beta_{name}").mean > 0 for name in models),
        "adjusted_for": [_term(name) for name in protocol.efficacy.adjust_for],
        "adjusts_for_time": CALENDAR_TIME in protocol.efficacy.adjust_for,
        "coefficient_rows": list(_coefficient_rows(protocol, analysis, Adjustment.of(protocol, patients))),
    }


def _coefficient_rows(protocol: Protocol, analysis: Analysis, adjustment: Adjustment) -> Iterator[CoefficientRow]:
    priors = protocol.efficacy.priors

    def adjustments(key: str, symbol: str) -> _Coefficients:
        found = adjustment.priors(key).items()
        return {name: (f"{symbol}, {_term(name.removeprefix(f'{key}_'))}", symbol, prior) for name, prior in found}

    models: dict[str, _Coefficients] = {}
    for name in protocol.prior_model_weights:
        effect: _Coefficients = {"beta": ("β, effect on discharge", "β", getattr(priors, f"beta_{name}"))}
        baseline: _Coefficients = {
            "scale_h": ("λ, scale in hours", "log λ", priors.log_scale_h),
            "shape": ("ν, shape, above zero", "ν", priors.shape),
        }
        models[name] = effect | adjustments("gamma", "γ") if analysis.assigned else baseline | effect
    if analysis.assigned:
        models["death"] = {"theta": ("θ, effect on death", "θ", priors.beta_death), **adjustments("kappa", "κ")}
    for name, coefficients in models.items():
        found = analysis.model_parameters.get(name, {})
        for line, (key, (label, prior_on, prior)) in enumerate(coefficients.items()):
            yield CoefficientRow("" if line else name, label, prior_on, prior, found.get(key))


def _term(name: str) -> str:
    return name.replace("_", " ") if name == CALENDAR_TIME or name.startswith("after_patient_") else name
