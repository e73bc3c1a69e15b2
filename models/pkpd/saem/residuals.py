"""These SIMD functions give the distribution of a standardised residual z: normal, or Student's t on 4 degrees of
freedom.

Student's density is (3/8)·(1 + z²/4)^(-5/2). Its tails are so heavy that one wrong sample hardly moves a fit.

A function that returns `Terms` gives the score in (mean / scale, log scale), and then the three entries of the
information about that pair.
"""

import math

import numpy as np

from models.pkpd.simd.compiling import inline, routine
from models.pkpd.simd.functions import exp, log, log_normal_cdf
from models.pkpd.simd.vector import Vector, absolute, full, maximum, minimum, sqrt, where

Terms = tuple[Vector, Vector, Vector, Vector, Vector]

HALF_LOG_2_PI = 0.5 * math.log(2 * math.pi)
_LOG_STUDENT_PEAK = math.log(3 / 8)
# Student's t on 4 degrees of freedom holds these shares of the normal's information about the mean and the scale.
_MEAN_SHARE, _SCALE_SHARE = 5 / 7, 4 / 7


@inline
def log_density(z: Vector, student: bool) -> Vector:
    return _LOG_STUDENT_PEAK - 2.5 * log(1.0 + 0.25 * z * z) if student else -0.5 * z * z - HALF_LOG_2_PI


@inline
def _weight(z: Vector, student: bool) -> Vector:
    """The slope of the log density is -weight·z. The weight averages 1, and Student's falls to 0 for an outlier."""
    return 5.0 / (4.0 + z * z) if student else full(1.0)


@routine
def _log_cdf(z: Vector, student: bool) -> Vector:
    if not student:
        return log_normal_cdf(z)
    # The tail beyond |z| is w²·(3 - w) / 4, where w = 1 - |z| / √(4 + z²), written so that nothing cancels.
    size = minimum(absolute(z), 1e70)
    root = sqrt(4.0 + size * size)
    w = 4.0 / (root * (root + size))
    tail = 0.25 * w * w * (3.0 - w)
    return log(where(z < 0.0, tail, 1.0 - tail))


@routine
def log_mass(low: float, high: float, mean: Vector, scale: Vector, student: bool) -> Vector:
    """Return the log probability of a value between two limits, of which one may be infinite."""
    return _log_mass((low - mean) / scale, (high - mean) / scale, low > -np.inf, high < np.inf, student)


@inline
def _log_mass(lower: Vector, upper: Vector, has_lower: bool, has_upper: bool, student: bool) -> Vector:
    if not (has_lower and has_upper):
        return _log_cdf(upper if has_upper else -lower, student)
    # Reflect an interval in the upper tail into the lower one, where the distribution function keeps its precision.
    near, far = _log_cdf(minimum(upper, -lower), student), _log_cdf(minimum(lower, -upper), student)
    return near + log(1.0 - exp(far - near))


@inline
def measured_terms(z: Vector, student: bool) -> Terms:
    if not student:
        return z, z * z - 1.0, full(1.0), full(0.0), full(2.0)
    weight = _weight(z, student)
    return weight * z, weight * z * z - 1.0, _MEAN_SHARE * weight, full(0.0), 2 * _SCALE_SHARE * weight


@routine
def _ends(lower: Vector, upper: Vector, has_lower: bool, has_upper: bool, student: bool) -> tuple[Vector, Vector]:
    """Return the density at each end of an interval, over the interval's probability."""
    mass = _log_mass(lower, upper, has_lower, has_upper, student)
    return (
        exp(minimum(log_density(lower, student) - mass, 20.0)) if has_lower else full(0.0),
        exp(minimum(log_density(upper, student) - mass, 20.0)) if has_upper else full(0.0),
    )


@routine
def interval_terms(low: float, high: float, mean: Vector, per_scale: Vector, student: bool) -> Terms:
    """Return the terms of a value that is known only to lie between two limits."""
    lower = minimum(maximum((low - mean) * per_scale, -1e3), 1e3)
    upper = minimum(maximum((high - mean) * per_scale, -999.0), 1001.0)
    at_lower, at_upper = _ends(lower, upper, low > -np.inf, high < np.inf, student)
    by_mean, by_scale = at_lower - at_upper, lower * at_lower - upper * at_upper
    bend = _weight(lower, student) * lower * at_lower - _weight(upper, student) * upper * at_upper
    curvature = minimum(maximum(by_mean * by_mean - bend, 0.0), 1.0)
    nearer = where(upper < -lower, upper, lower)
    return by_mean, by_scale, curvature, curvature * nearer, curvature * nearer * nearer


@routine
def truncated_terms(terms: Terms, low: float, high: float, mean: Vector, per_scale: Vector, student: bool) -> Terms:
    """Adjust a sample's terms for the fact that only values between two limits could have been reported.

    The information of a truncated normal is the covariance of (z, z²). It is put in proportion to the sample's own,
    which makes it an approximation for a censored value and for Student's t.
    """
    by_mean, by_scale = interval_terms(low, high, mean, per_scale, student)[:2]
    lower = minimum(maximum((low - mean) * per_scale, -30.0), 5.0)
    upper = maximum(minimum(maximum((high - mean) * per_scale, -5.0), 30.0), lower + 0.01)
    at_lower, at_upper = _ends(lower, upper, low > -np.inf, high < np.inf, False)
    first = at_lower - at_upper
    second = 1.0 + lower * at_lower - upper * at_upper
    third = 2.0 * first + lower * lower * at_lower - upper * upper * at_upper
    fourth = 3.0 * second + lower * lower * lower * at_lower - upper * upper * upper * at_upper
    mean_share, scale_share = terms[2], 0.5 * terms[4]
    return (
        terms[0] - by_mean,
        terms[1] - by_scale,
        mean_share * maximum(second - first * first, 0.0),
        sqrt(mean_share * scale_share) * (third - first * second),
        scale_share * maximum(fourth - second * second, 0.0),
    )
