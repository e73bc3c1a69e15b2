"""A prior going in, and a posterior summary coming out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Normal:
    mean: float
    sd: float


@dataclass(frozen=True)
class Summary:
    """A posterior mean with its equal-tailed 95% interval."""

    mean: float
    lower: float
    upper: float
