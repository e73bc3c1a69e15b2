"""These compiled kernels integrate many one-dimensional densities, each known by its logarithm at a few uneven nodes.

A log density is close to a parabola, so it is the logarithm that is interpolated, by local cubics.
"""

import math

import numpy as np

from models.arrays import Array, Mask
from models.compiling import compiled

# Log densities are measured from the line's highest node.
_FLOOR = -60.0
_IN_THE_PEAK = -25.0
_CLIFF = 8.0
# With more mass than this beyond an end, even the rough size of the integral is unknown.
_LOST_TAIL = 0.01
# Rounding error swamps a log density of this size. No such line has any mass.
_LARGEST_LOG_DENSITY = 1e11
_MOST_PIECES = 12
# The share of nodes spread evenly and not by probability, so that a valley between two peaks is seen.
_EVEN_SHARE = 0.3


@compiled()
def _tail_mass(height: float, inner_height: float, width: float) -> float:
    """The mass beyond an end, if the log density went on falling as over the last cell."""
    if height <= _FLOOR:
        return 0.0
    return math.exp(height) * width / (inner_height - height) if inner_height > height else np.inf


@compiled()
def integrate_lines(nodes: Array, log_density: Array, levels: Array) -> tuple[Array, Array, Array, Array, Array, Mask]:
    """Integrate each row of log_density[L, K], given at nodes[L, K].

    Returns the log of each integral; the quantiles [L, S] at the rising probabilities `levels`; and, as shares of the
    integral, the estimated error, the mass of the heaviest cell and the masses beyond the two ends [L, 2]. Last comes
    whether the line is lost: its peak lies outside the nodes, or between two of them.
    """
    lines, count = nodes.shape
    log_mass, error, heaviest = np.empty(lines), np.zeros(lines), np.zeros(lines)
    quantiles, tails = np.empty((lines, len(levels))), np.empty((lines, 2))
    lost = np.zeros(lines, np.bool_)
    f, slope, second, third, fourth = np.empty((5, count))
    piece_x, piece_f, piece_density, below = np.empty((4, count * _MOST_PIECES))

    for line in range(lines):
        x = nodes[line]
        top = log_density[line, 0]
        for k in range(count):
            top = max(top, log_density[line, k])
        in_peak = 0
        for k in range(count):
            f[k] = max(log_density[line, k] - top, _FLOOR)
            in_peak += f[k] > _IN_THE_PEAK
        # Divided differences, each stored at the first node that it uses.
        for k in range(count - 1):
            slope[k] = (f[k + 1] - f[k]) / (x[k + 1] - x[k])
        for k in range(count - 2):
            second[k] = (slope[k + 1] - slope[k]) / (x[k + 2] - x[k])
        for k in range(count - 3):
            third[k] = (second[k + 1] - second[k]) / (x[k + 3] - x[k])
        for k in range(count - 4):
            fourth[k] = abs(third[k + 1] - third[k]) / (x[k + 4] - x[k])

        last = 0
        piece_x[0], piece_f[0], piece_density[0], below[0] = x[0], f[0], math.exp(f[0]), 0.0
        for k in range(count - 1):
            width = x[k + 1] - x[k]
            start = min(max(k - 1, 0), count - 4)
            # Beside a cliff a cubic would invent a peak, so the sharper curvature is held near the gentler.
            limit = 4 * min(abs(second[start]), abs(second[start + 1])) + 0.2 / width**2
            left, right = min(max(second[start], -limit), limit), min(max(second[start + 1], -limit), limit)
            change = (right - left) / (x[start + 3] - x[start])
            # In the cell, f = chord + (t - x[k])·(t - x[k + 1])·(bend + change·(t - x[k])).
            bend = left + change * (x[k] - x[start + 2 if k == start else start])
            if k == start + 2:
                bend = right + change * (x[k] - x[start + 1])
            pieces = 1
            if min(f[k], f[k + 1]) > _FLOOR or max(f[k], f[k + 1]) > _IN_THE_PEAK:
                sharpest = max(abs(bend), abs(bend + change * width))
                pieces = min(int(3.5 * math.sqrt(sharpest) * width) + 1, _MOST_PIECES)
            step, before = width / pieces, below[last]
            for piece in range(1, pieces + 1):
                t = piece * step
                height = min(f[k] + slope[k] * t + t * (t - width) * (bend + change * t), 5.0)
                density, rise = math.exp(height), height - piece_f[last]
                mean = (density - piece_density[last]) / rise if abs(rise) > 1e-6 else density
                sag = (bend + change * (3 * t - 1.5 * step - width)) * step**2 / 6
                last += 1
                piece_x[last], piece_f[last], piece_density[last] = x[k] + t, height, density
                below[last] = below[last - 1] + step * mean * (1 - min(max(sag, -0.5), 0.5))
            mass = below[last] - before
            heaviest[line] = max(heaviest[line], mass)
            quartic = (fourth[max(start - 1, 0)] + fourth[min(start, count - 5)]) / 2
            error[line] += mass * min(quartic * width**2 * (x[start + 3] - x[start]) ** 2 / 24, 1.0)

        total = below[last]
        log_mass[line] = top + math.log(total)
        error[line] /= total
        heaviest[line] /= total
        tails[line, 0] = _tail_mass(f[0], f[1], x[1] - x[0]) / total
        tails[line, 1] = _tail_mass(f[count - 1], f[count - 2], x[count - 1] - x[count - 2]) / total
        lost[line] = in_peak < 4 or max(tails[line, 0], tails[line, 1]) > _LOST_TAIL
        if top < -_LARGEST_LOG_DENSITY and (f[0] < 0) == (f[count - 1] < 0):
            lost[line] = False
            tails[line] = 0.0

        piece = 0
        for s in range(len(levels)):
            target = levels[s] * total
            while piece < last - 1 and below[piece + 1] < target:
                piece += 1
            share = min((target - below[piece]) / (below[piece + 1] - below[piece]), 1.0)
            rise = piece_f[piece + 1] - piece_f[piece]
            if abs(rise) > 1e-6:
                share = math.log(1 - share + share * piece_density[piece + 1] / piece_density[piece]) / rise
            quantiles[line, s] = piece_x[piece] + min(max(share, 0.0), 1.0) * (piece_x[piece + 1] - piece_x[piece])
    return log_mass, quantiles, error, heaviest, tails, lost


@compiled()
def move_nodes(
    nodes: Array, log_density: Array, quantiles: Array, tails: Array, lost: Mask, tail_limit: float, count: int
) -> Array:
    """Better nodes [L, count] for each line: wider where an end carries mass, and otherwise where the mass is."""
    lines, old_count = nodes.shape
    moved = np.empty((lines, count))
    marks, position = np.empty((2, quantiles.shape[1]))
    last = len(marks) - 1
    for line in range(lines):
        x, f = nodes[line], log_density[line]
        for s in range(last + 1):
            marks[s] = quantiles[line, s]
        if lost[line]:
            top = f.max()
            low, high = old_count, 0
            for k in range(old_count):
                if f[k] - top > _IN_THE_PEAK:
                    low, high = min(low, k), k
            marks[0], marks[last] = x[max(low - 1, 0)], x[min(high + 1, old_count - 1)]
            # The peak may be just inside an end that is about to move out, so it must stay well inside the other.
            margin = 0.3 * (x[old_count - 1] - x[0])
            if tails[line, 0] > tail_limit:
                marks[last] = max(marks[last], x[0] + margin)
            if tails[line, 1] > tail_limit:
                marks[0] = min(marks[0], x[old_count - 1] - margin)
        else:
            # A cliff may be anywhere in its cell, so the node at its foot is kept.
            for k in range(old_count - 1):
                if x[k] < marks[0] <= x[k + 1] and f[k + 1] - f[k] > _CLIFF:
                    marks[0] = x[k]
                if x[k] <= marks[last] < x[k + 1] and f[k] - f[k + 1] > _CLIFF:
                    marks[last] = x[k + 1]
        for end, edge, inner, mark in ((0, 0, 1, 0), (1, old_count - 1, old_count - 2, last)):
            if tails[line, end] > tail_limit:
                gap = x[edge] - x[inner]
                reach = 2 * (x[old_count - 1] - x[0])
                if f[inner] > f[edge]:
                    reach = min(reach, abs(gap) * math.log(10 * tails[line, end] / tail_limit) / (f[inner] - f[edge]))
                marks[mark] = x[edge] + math.copysign(reach, gap)

        span = max(marks[last] - marks[0], 1e-9 * abs(marks[0]), 1e-12)
        even = 1.0 if lost[line] else _EVEN_SHARE
        for s in range(last + 1):
            position[s] = (1 - even) * s / last + even * (marks[s] - marks[0]) / span
        s = 0
        for k in range(count):
            wanted = k / (count - 1)
            if lost[line]:
                moved[line, k] = marks[0] + wanted * span
                continue
            while s < last - 1 and position[s + 1] < wanted:
                s += 1
            share = (wanted - position[s]) / (position[s + 1] - position[s])
            # The last term keeps nodes apart where quantiles coincide.
            moved[line, k] = marks[s] + share * (marks[s + 1] - marks[s]) + 1e-5 * wanted * span
    return moved
