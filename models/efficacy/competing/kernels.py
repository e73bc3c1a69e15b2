"""These compiled loops do the competing-risks model's arithmetic at many posterior points at once.

The points are the innermost loop, which the compiler turns into SIMD instructions.
"""

import numpy as np

from models.arrays import Array, Indices
from models.compiling import compiled

_SIMD = {"contract", "nnan", "ninf", "nsz", "reassoc"}
# exp(x) is taken as 1 + (exp(x) - 1), which rounds to zero below minus this.
LARGEST_EXPONENT = 35.0


@compiled(fastmath=_SIMD)
def _expm1(factor: float, x: Array, out: Array) -> None:
    """Fill `out` with exp(factor·x) - 1, to ten digits. The system's version takes one number at a time.

    Exponents are held within ±100, and halved until the series converges fast. Each doubling then undoes a halving.
    """
    largest = 0.0
    for i in range(len(x)):
        largest = max(largest, abs(x[i]))
    scale, doublings = 1.0, 0
    while min(largest * abs(factor), 100.0) * scale > 0.25:
        scale, doublings = scale / 2, doublings + 1
    for i in range(len(x)):
        r = min(max(factor * x[i], -100.0), 100.0) * scale
        s = r * r
        odd = r * (1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040))))
        out[i] = odd + s * (1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320))))
    for _ in range(doublings):
        for i in range(len(x)):
            out[i] *= out[i] + 2


@compiled(fastmath=_SIMD)
def risk_sums(effect: Array, z: Array, baseline_ratio: Array, share: Array) -> Array:
    """Return Σ_i share[i, k]·baseline_ratio[i, point]·exp(effect[point]·z[i, k]), as [pieces, points]."""
    points = len(effect)
    sums, excess = np.zeros((share.shape[1], points)), np.zeros(points)
    last_z = 0.0
    for k in range(share.shape[1]):
        total = sums[k]
        for i in range(len(share)):
            at_risk, own = share[i, k], baseline_ratio[i]
            if at_risk == 0:
                continue
            if z[i, k] != last_z:
                last_z = z[i, k]
                _expm1(last_z, effect, excess)
            for p in range(points):
                total[p] += at_risk * own[p] * (1 + excess[p])
    return sums


@compiled(fastmath=_SIMD)
def incidence(
    beta: Array, z: Array, members: Indices, baselines: Array, ratios: Array, death_ratio: Array, steps: int
) -> Array:
    """Return the chances [2, steps, arms, points] of discharge and of death by the end of each of `steps` equal parts.

    They are means over J people. Person j has the covariate z[arm, members[j], piece], and the hazard ratios
    ratios[cause, j, point] from their baseline terms. `baselines` is [cause, piece, point], and `death_ratio`
    [arm, point]. In a piece with hazards H and G, a share 1 - exp(-H - G) leaves, in proportion to H and G.
    """
    arms, pieces, points, people = len(z), z.shape[2], len(beta), len(members)
    chances = np.zeros((2, steps, arms, points))
    size = people * points
    discharge, both, change = np.empty(size), np.empty(size), np.empty(size)
    excess, last_z = np.zeros(points), 0.0
    for arm in range(arms):
        staying, discharged, death_ratios = np.ones(size), np.zeros(size), ratios[1] * death_ratio[arm]
        for k in range(pieces):
            for j in range(people):
                if z[arm, members[j], k] != last_z:
                    last_z = z[arm, members[j], k]
                    _expm1(last_z, beta, excess)
                for p in range(points):
                    at = np.uint64(j * points + p)  # unsigned, or a test for negative indices prevents SIMD
                    discharge[at] = baselines[0, k, p] * (1 + excess[p]) * ratios[0, j, p]
                    both[at] = discharge[at] + baselines[1, k, p] * death_ratios[j, p] + 1e-300
            _expm1(-1.0, both, change)
            for i in range(size):
                leaving = -staying[i] * change[i]
                staying[i] -= leaving
                discharged[i] += leaving * (discharge[i] / both[i])
            if (k + 1) % (pieces // steps) == 0:
                step, died = k * steps // pieces, np.maximum(1 - staying - discharged, 0.0)
                for j in range(people):
                    for p in range(points):
                        chances[0, step, arm, p] += discharged[j * points + p] / people
                        chances[1, step, arm, p] += died[j * points + p] / people
    return chances
