"""This module finds the parameter that sets how fast a patient clears the drug, whatever a model calls it."""

import numpy as np

from models.pkpd.data import Dosing
from models.pkpd.population import Population, from_phi, to_phi
from models.pkpd.structural.profiles import predict
from rules.follow_up import regimen_dosing
from rules.protocol import Protocol
from rules.simulation.scenario import TruePkpd

_USUAL_NAMES = ("cl", "CL", "vmax")
_EARLY_SHARE_OF_AUC = 0.02
# One SD of the parameter must lower the log of the AUC by this much.
_LEAST_EFFECT = 0.03


def clearance_parameter(protocol: Protocol, true: TruePkpd) -> tuple[str, int] | None:
    """Return the varying parameter that clears the drug, with 1 if a higher value clears it faster and -1 if slower.

    Faster clearance lowers a dose's whole AUC and spares its early part. A volume, an absorption rate or a
    bioavailability lowers the early part at least as much. The result is None if no varying parameter qualifies.
    """
    model = true.model
    if usual := [name for name in _USUAL_NAMES if name in model.varying]:
        return usual[0], 1
    moves = [(name, sign) for name in model.varying for sign in (1, -1)]
    phi = np.tile(to_phi(model, Population(model, true.population_values).typical()), (len(moves) + 1, 1))
    for row, (name, sign) in enumerate(moves, 1):
        phi[row, model.structure.parameters.index(name)] += sign * true.values[f"omega_{name}"]
    course = regimen_dosing(protocol, protocol.regimens[protocol.reference_regimen])
    first_dose = Dosing(course.time_h[:1], course.amount_mg[:1], course.duration_h[:1])
    time_h = np.geomspace(0.01, 4 * max(protocol.efficacy.follow_up_h, protocol.toxicity.follow_up_h), 60)
    auc = predict(model.structure, from_phi(model, phi), first_dose, time_h).auc
    early = int(np.searchsorted(auc[0], _EARLY_SHARE_OF_AUC * auc[0, -1]))
    log_auc = np.log(np.maximum(auc[:, [early, -1]], 1e-300))
    early_fall, whole_fall = (log_auc[0] - log_auc[1:]).T
    effects = whole_fall - np.maximum(early_fall, 0)
    return moves[int(effects.argmax())] if moves and effects.max() >= _LEAST_EFFECT else None
