"""TACT-PK models the time to a first adverse event from a patient's exposure in each dosing interval.

The name stands for Time-to-event model for Acute and Cumulative Toxicities using PharmacoKinetics information. The PROP
paper builds it on DICE (Ursino et al., 2022) and TITE-PK (Günhan et al., 2020).
"""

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
