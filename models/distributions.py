"""The models take their priors as `Normal`, and report a posterior as a `Summary`: a mean and a credible interval."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Normal:
    mean: float
    sd: float


@dataclass(frozen=True)
class Summary:
    """A posterior mean with its equal-tailed 95% credible interval."""

    mean: float
    lower: float
    upper: float
