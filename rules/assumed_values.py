"""Before a trial has data, these values stand in for the PK/PD values that its protocol leaves out.

Prior predictions, expected standard errors and rewritten scenarios all use them, so they describe the same population.
"""

from collections.abc import Mapping

import numpy as np

from models.arrays import Array
from models.pkpd.data import Dosing
from models.pkpd.population import Population
from models.pkpd.saem.starting import normal_units
from models.pkpd.specification import PopulationModel
from models.pkpd.structural.profiles import predict_outputs
from rules.follow_up import regimen_dosing
from rules.pkpd import Assay
from rules.protocol import CONTROL, Protocol

Values = Mapping[str, float]

_OMEGA = 0.4  # that of most parameters in the paper's scenarios
_RELATIVE_ERROR = 0.2
# An additive error is this share of an output's highest typical level: alone, or beside a proportional one.
_ADDITIVE_ALONE, _ADDITIVE_COMBINED = 0.1, 0.01
_AFTER_A_DOSE_H = (0.0, 0.01, 0.25, 0.5, 1.0, 2.0, 4.0)


def assumed_omegas(model: PopulationModel, stated: Values) -> dict[str, float]:
    """Return each ω that `stated` lacks. A normal parameter's is in its own unit, so it grows with its value."""
    units = normal_units(model, stated)
    omegas = {f"omega_{name}": _rounded(_OMEGA * units.get(name, 1.0)) for name in model.varying}
    return {name: value for name, value in omegas.items() if name not in stated}


def assumed_values(protocol: Protocol, stated: Values, assays: Mapping[str, Assay]) -> dict[str, float]:
    """Return each population value that `stated` lacks. A correlation or a covariate's effect is zero."""
    model, peaks = protocol.pkpd.model, typical_peaks(protocol, stated)
    guesses = assumed_omegas(model, stated)
    for name, error in model.errors.items():
        beside = min(_ADDITIVE_COMBINED * peaks[name], assays[name].lloq or np.inf)
        additive = _ADDITIVE_ALONE * peaks[name] if error == "additive" else beside
        guesses[f"{name}_additive"] = _RELATIVE_ERROR if error == "lognormal" else _rounded(additive)
        guesses[f"{name}_proportional"] = _RELATIVE_ERROR
    return {name: guesses.get(name, 0.0) for name in model.value_names if name not in stated}


def typical_profiles(protocol: Protocol, stated: Values, until_h: float) -> tuple[Array, dict[str, dict[str, Array]]]:
    """Return times, and at them the typical patient's levels by measured output and starting arm."""
    model = protocol.pkpd.model
    typical = Population(model, stated).typical()[None]
    dosings = {name: regimen_dosing(protocol, protocol.regimens[name]) for name in protocol.starting_regimens}
    marks_h = np.concatenate([np.append(d.time_h, d.time_h + d.duration_h) for d in dosings.values()])
    time_h = np.union1d(np.linspace(0, until_h, 241), np.add.outer(marks_h, _AFTER_A_DOSE_H))
    time_h = time_h[time_h <= until_h]
    levels: dict[str, dict[str, Array]] = {name: {} for name in model.errors}
    for arm, dosing in (dosings | {CONTROL: Dosing()}).items():
        predicted = predict_outputs(model.structure, typical, dosing, time_h)
        for name in protocol.pkpd.with_own_course if arm == CONTROL else levels:
            levels[name][arm] = predicted[name][0]
    return time_h, levels


def typical_peaks(protocol: Protocol, stated: Values) -> dict[str, float]:
    """Return each measured output's highest typical level."""
    _, levels = typical_profiles(protocol, stated, protocol.toxicity.follow_up_h)
    return {name: float(np.abs(list(by_arm.values())).max()) or 1.0 for name, by_arm in levels.items()}


def _rounded(guess: float) -> float:
    return float(f"{guess:.2g}")
