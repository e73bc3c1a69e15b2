"""Efficacy is the time to discharge. It is modelled by Weibull hazards with a time-varying covariate, and the models
are combined by Bayesian model averaging.
"""

from models.efficacy.model import (
    EfficacyData,
    EfficacyModel,
    EfficacyProblem,
    TimeGrid,
    WeibullPriors,
    cumulative_hazard,
    time_grid,
)
from models.efficacy.posterior import EfficacyPosterior, RegimenEfficacy
from models.efficacy.quadrature import efficacy_by_quadrature, log_likelihood

__all__ = [
    "EfficacyData",
    "EfficacyModel",
    "EfficacyPosterior",
    "EfficacyProblem",
    "RegimenEfficacy",
    "TimeGrid",
    "WeibullPriors",
    "cumulative_hazard",
    "efficacy_by_quadrature",
    "log_likelihood",
    "time_grid",
]
