"""These functions make up what a scenario needs and a protocol does not state: true PK/PD values and covariates."""

import re
from typing import Any

from rules.assumed_values import assumed_values
from rules.protocol import Protocol
from rules.regimens import TYPICAL_WEIGHT_KG, WEIGHT
from rules.simulation.scenario import Distribution

Tree = dict[str, Any]

_MODEL_KEYS = {
    *("route", "elimination", "compartments", "lag", "bioavailability", "pk_error", "pd_error"),
    *("equations", "library", "normal", "logit", "doses_into", "outputs", "covariate_references", "exposure"),
    *("biomarker", "covariates", "correlated"),
}
_SAMPLING_SHARES = (0.005, 0.02, 0.05, 0.16, 0.3, 0.45, 0.6, 0.85)
_NAMES_A_SCORE = re.compile(r"sofa|apache|saps|news|severity|score", re.IGNORECASE)
_NAMES_NO_SCORE = re.compile(r"(age|sex|female|male|weight|height|bmi)(_|$)", re.IGNORECASE)


def placeholder_pkpd(protocol: Protocol) -> Tree:
    """Return a scenario's `pkpd` with the protocol's model and initial values, and guesses for the other values."""
    pkpd, model = protocol.pkpd, protocol.pkpd.model
    stated = pkpd.initial | model.held
    known = stated | assumed_values(protocol, stated, pkpd.assays)
    values = {name: known[name] for name in model.value_names if name in pkpd.fixed or name not in model.held}
    values |= {f"omega_{name}": 0.0 for name in model.parameters if name not in model.varying}
    tree = pkpd.model_dump(mode="json", include=_MODEL_KEYS, exclude_unset=True) | {"values": values}
    spread_h = [round(share * protocol.toxicity.follow_up_h, 2) for share in _SAMPLING_SHARES]
    for assay in pkpd.assays.values():
        if assay.error and not assay.sampling_h:
            tree |= {"pk_sampling_h": spread_h} if assay.is_drug else {"pd_sampling_h": [0, *spread_h[1:]]}
    return tree


def severity_score(protocol: Protocol) -> str | None:
    """Pick the covariate that measures severity: by its name, or else the first that is only adjusted for."""
    adjusted = protocol.efficacy.adjusted_covariates
    named = [name for name in (*adjusted, *protocol.randomisation.stratify_by) if _NAMES_A_SCORE.search(name)]
    of_the_drug = {*protocol.pkpd.covariate_names, *protocol.dosing_covariates}
    others = [name for name in adjusted if name not in of_the_drug and not _NAMES_NO_SCORE.match(name)]
    return next(iter(named + others), None)


def placeholder_covariates(protocol: Protocol) -> dict[str, Tree]:
    """Make up a distribution for each covariate that the PK/PD model, a dose, a stratum or an adjustment needs."""
    effects = {effect.covariate: effect for effect in protocol.pkpd.model.covariates}
    found: dict[str, Tree] = {}
    for name in protocol.covariate_names:
        by_bands = [regimen.bands for regimen in protocol.regimens.values() if regimen.dose_by == name]
        limits = [band.at_least for bands in by_bands for band in bands]
        if name in effects:
            found[name] = Distribution.around_the_reference(effects[name]).model_dump(mode="json", exclude_unset=True)
            if limits and name != WEIGHT and "sd_log" in found[name]:
                found[name]["sd_log"] = 0.5  # so that patients spread over the bands
        elif name == WEIGHT and name in (*protocol.dosing_covariates, *protocol.efficacy.adjust_for):
            found[name] = {"distribution": "lognormal", "median": TYPICAL_WEIGHT_KG, "sd_log": 0.2}
        elif limits:
            found[name] = {"distribution": "normal", "mean": max(limits), "sd": (max(limits) - min(limits)) / 2 or 1.0}
        elif name in protocol.randomisation.stratify_by:
            found[name] = {"distribution": "binary", "probability": 0.5}
        elif name == severity_score(protocol):
            found[name] = {"distribution": "normal", "mean": 8.0, "sd": 3.0, "minimum": 0.0, "maximum": 24.0}
        elif name in protocol.efficacy.adjust_for:
            found[name] = {"distribution": "normal", "mean": 0.0, "sd": 1.0}
        if limits and "codes" not in found[name]:
            found[name]["minimum"] = max(bands[0].at_least for bands in by_bands)
    return found
