"""This module computes exp, log and the normal distribution function on a SIMD `Vector`.

SciPy's and the system's versions take one number at a time, and compiled code cannot pass them a `Vector`.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from models.arrays import Array
from models.pkpd.simd.compiling import allocating, inline, routine
from models.pkpd.simd.vector import (
    ROUNDER,
    Vector,
    absolute,
    binary_exponent,
    full,
    maximum,
    minimum,
    times_power_of_two,
    where,
)

_LOG_2 = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12))
_ATANH_SERIES = tuple(1 / (2 * power + 1) for power in range(10))
# With t = 2 / (2 + x), log(erfcx(x) / t) is smooth over 0 < t ≤ 1, and so close to a polynomial.
_ERFC_SERIES = tuple(
    Chebyshev.interpolate(lambda t: np.log(erfcx(2 / t - 2) / t), 17, domain=(0, 1))
    .convert(kind=Polynomial, domain=(0, 1))
    .coef.tolist()
)


@inline
def _polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    """Horner's rule, lowest power first, with the even and odd terms side by side to halve the wait."""
    square, even, odd = x * x, full(coefficients[-2]), full(coefficients[-1])
    for power in range(len(coefficients) - 4, -1, -2):
        even = even * square + coefficients[power]
        odd = odd * square + coefficients[power + 1]
    return even + x * odd


@inline
def exp(x: Vector) -> Vector:
    """Compute exp(x), with x clipped to ±700 so that the result neither overflows nor reaches zero."""
    x = minimum(maximum(x, -700.0), 700.0)
    rounded = x * (1 / _LOG_2) + ROUNDER
    return times_power_of_two(_polynomial(_EXP_SERIES, x - (rounded - ROUNDER) * _LOG_2), rounded)


@inline
def log(x: Vector) -> Vector:
    """Compute log(x), with x clipped to 1e±300."""
    x = minimum(maximum(x, 1e-300), 1e300)
    exponent = binary_exponent(x * math.sqrt(2))
    mantissa = times_power_of_two(x, ROUNDER - exponent)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * _LOG_2 + 2.0 * s * _polynomial(_ATANH_SERIES, s * s)


@routine
def log_normal_cdf(z: Vector) -> Vector:
    x = absolute(z) * math.sqrt(0.5)
    t = 2.0 / (2.0 + x)
    log_tail = log(0.5 * t) + _polynomial(_ERFC_SERIES, 2.0 * t - 1.0) - x * x
    return where(z < 0.0, log_tail, log(1.0 - exp(log_tail)))


@allocating
def aligned_empty(shape: tuple[int, ...]) -> Array:
    """As `np.empty`, but starting on a 64-byte cache line, so that no vector straddles two. Numba aligns to 32."""
    size = 1
    for length in shape:
        size *= length
    spare = np.empty(size + 8)
    first = (8 - np.int64(spare.ctypes.data) // 8 % 8) % 8
    return spare[first : first + size].reshape(shape)
