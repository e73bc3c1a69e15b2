"""TACT-PK: the time to a first adverse event, from a patient's exposure in each dosing interval."""

from models.toxicity.model import TactPkPriors, ToxicityData, ToxicityProblem, hazard_per_day
from models.toxicity.posterior import RegimenToxicity, ToxicityPosterior
from models.toxicity.quadrature import toxicity_by_quadrature

__all__ = [
    "RegimenToxicity",
    "TactPkPriors",
    "ToxicityData",
    "ToxicityPosterior",
    "ToxicityProblem",
    "hazard_per_day",
    "toxicity_by_quadrature",
]
