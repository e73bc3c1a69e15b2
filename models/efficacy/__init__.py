"""Time to discharge: Weibull models with a time-varying covariate, averaged by their marginal likelihoods."""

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
