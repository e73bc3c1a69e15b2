"""Efficacy is the chance of discharge by the end of follow-up. Models of it are combined by Bayesian model averaging.

`weibull` holds the paper's model, and `competing` the one in which discharge and death are competing risks.
"""

from models.efficacy.averaging import EfficacyPosterior, EfficacyProblem, RegimenEfficacy, efficacy_by_quadrature
from models.efficacy.competing.cause import DEATH, DISCHARGE, Cause, CauseModel
from models.efficacy.competing.model import CompetingRisksModel
from models.efficacy.grid import TimeGrid, equal_pieces, time_grid
from models.efficacy.weibull.hazard import EfficacyData, WeibullPriors, cumulative_hazard
from models.efficacy.weibull.model import WeibullModel
from models.efficacy.weibull.quadrature import log_likelihood

__all__ = [
    "DEATH",
    "DISCHARGE",
    "Cause",
    "CauseModel",
    "CompetingRisksModel",
    "EfficacyData",
    "EfficacyPosterior",
    "EfficacyProblem",
    "RegimenEfficacy",
    "TimeGrid",
    "WeibullModel",
    "WeibullPriors",
    "cumulative_hazard",
    "efficacy_by_quadrature",
    "equal_pieces",
    "log_likelihood",
    "time_grid",
]
