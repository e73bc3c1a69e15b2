"""A population with a closed form, which several test modules use."""

import numpy as np

from models.pkpd.population import Population
from tests.rules.builders import protocol_with

PROTOCOL = protocol_with()
POPULATION = Population(PROTOCOL.pkpd.model, {"ka": 2, "cl": 5, "v": 100, "kin": 2, "kout": 0.2, "ic50": 1.3})
INDIVIDUAL = {"p": POPULATION.typical()}


def oral_auc(dose_mg, hours):
    """The closed form, for ka 2, CL 5 and V 100."""
    t = np.maximum(hours, 0)
    return dose_mg / 5 * (1 - (2 * np.exp(-0.05 * t) - 0.05 * np.exp(-2 * t)) / 1.95)
