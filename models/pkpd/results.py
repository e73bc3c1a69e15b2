"""These classes hold what a fit reports, as plain numbers that can be stored as JSON."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Estimate:
    """A population value with its 95% interval. The last three are None where it is fixed or not identified."""

    estimate: float
    se: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class FitSummary:
    """`warnings` includes the reasons when `converged` is false. `shrinkage` is 1 - SD(η)/ω, by parameter."""

    parameters: dict[str, Estimate]
    converged: bool
    warnings: list[str]
    subjects: int
    observations: int
    minus_2_log_likelihood: float | None
    aic: float | None
    bic: float | None
    shrinkage: dict[str, float]


@dataclass(frozen=True)
class Residuals:
    """One entry per measurement in the fit. Time is hours since the patient's first dose.

    A weighted residual is a normal score: it is standard normal under the model, whatever its residual error.
    """

    subject: list[str]
    time_h: list[float]
    observed: list[float]
    censored: list[bool]
    population_prediction: list[float]
    individual_prediction: list[float]
    weighted_residual: list[float | None]
    above_limit: list[int] = field(default_factory=list)  # the places of the values that are censored from above


@dataclass(frozen=True)
class Curve:
    """One patient's fitted profile, and the typical patient's under the same doses."""

    subject: str
    time_h: list[float]
    individual: list[float]
    population: list[float]


@dataclass(frozen=True)
class PredictiveBand:
    """One percentile of a visual predictive check, by time bin, with its 90% interval under the fitted model."""

    percentile: float
    time_h: list[float]
    observed: list[float]
    lower: list[float]
    median: list[float]
    upper: list[float]


@dataclass(frozen=True)
class AnalyteDiagnostics:
    residuals: Residuals
    curves: list[Curve]
    predictive_check: list[PredictiveBand]


@dataclass(frozen=True)
class FitDiagnostics:
    """`trace` has each population value by iteration. `analytes` has `pk`, `pd` or both, where there are samples."""

    trace: dict[str, list[float]]
    smoothing_starts_at: int
    analytes: dict[str, AnalyteDiagnostics]
