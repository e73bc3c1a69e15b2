"""These compiled kernels interpolate by local cubics on uneven nodes. Beyond the nodes, the end value holds."""

import numpy as np

from models.arrays import Array, Indices
from models.compiling import compiled

# A node this much closer to a cell than the cell is wide would magnify errors, so it is not used.
_CROWDED = 0.12


@compiled()
def _stencils(nodes: Array, x: Array, cubic: bool) -> tuple[Indices, Array]:
    """For each x, the first of four adjacent nodes and their Lagrange weights. Three are used unless `cubic`."""
    count = len(nodes)
    first = np.zeros(len(x), np.int64)
    weights = np.zeros((len(x), 4))
    if count == 1:
        weights[:, 0] = 1.0
        return first, weights

    used = np.ones((count - 1, 4), np.bool_)
    scale = np.zeros((count - 1, 4))
    for cell in range(count - 1):
        start = min(max(cell - 1, 0), count - 4)
        least_gap = _CROWDED * (nodes[cell + 1] - nodes[cell])
        for j in range(4):
            k = start + j
            if k < cell:
                used[cell, j] = nodes[k + 1] - nodes[k] > least_gap
            elif k > cell + 1:
                used[cell, j] = nodes[k] - nodes[k - 1] > least_gap
        if not cubic:
            for j in (0, 3, 1, 2):
                if used[cell, j] and not cell <= start + j <= cell + 1:
                    used[cell, j] = False
                    break
        for j in range(4):
            if used[cell, j]:
                product = 1.0
                for other in range(4):
                    if other != j and used[cell, other]:
                        product *= nodes[start + j] - nodes[start + other]
                scale[cell, j] = 1 / product

    for i in range(len(x)):
        at = min(max(x[i], nodes[0]), nodes[count - 1])
        cell = 0
        for k in range(1, count - 1):
            cell += nodes[k] <= at
        start = min(max(cell - 1, 0), count - 4)
        a = at - nodes[start] if used[cell, 0] else 1.0
        b = at - nodes[start + 1] if used[cell, 1] else 1.0
        c = at - nodes[start + 2] if used[cell, 2] else 1.0
        d = at - nodes[start + 3] if used[cell, 3] else 1.0
        first[i] = start
        weights[i, 0] = scale[cell, 0] * b * c * d
        weights[i, 1] = scale[cell, 1] * a * c * d
        weights[i, 2] = scale[cell, 2] * a * b * d
        weights[i, 3] = scale[cell, 3] * a * b * c
    return first, weights


@compiled(fastmath={"contract"})
def tricubic(table: Array, x_nodes: Array, y_nodes: Array, z_nodes: Array, points: Array, rough_axis: int) -> Array:
    """Interpolate table[X, Y, Z, Q] at points[3, N], giving [Q, N]. X may be 1; otherwise an axis has at least four
    nodes.

    Along `rough_axis` (-1 for none) it is only quadratic, which shows how much the cubic term matters there.
    """
    x_first, x_weights = _stencils(x_nodes, points[0], rough_axis != 0)
    y_first, y_weights = _stencils(y_nodes, points[1], rough_axis != 1)
    z_first, z_weights = _stencils(z_nodes, points[2], rough_axis != 2)
    x_count, y_count, z_count, outputs = table.shape
    flat = table.ravel()
    values = np.empty((outputs, points.shape[1]))
    along_z = np.empty(4 * outputs)
    # Unsigned indices spare the test for negative ones, which would stop the loops being vectorised.
    row = np.uint64(z_count * outputs)
    for n in range(points.shape[1]):
        along_z[:] = 0.0
        for i in range(min(4, x_count)):
            a = np.uint64((((x_first[n] + i) * y_count + y_first[n]) * z_count + z_first[n]) * outputs)
            b, c, d = a + row, a + row + row, a + row + row + row
            w = x_weights[n, i]
            wa, wb, wc, wd = w * y_weights[n, 0], w * y_weights[n, 1], w * y_weights[n, 2], w * y_weights[n, 3]
            for k in range(np.uint64(4 * outputs)):
                along_z[k] += wa * flat[a + k] + wb * flat[b + k] + wc * flat[c + k] + wd * flat[d + k]
        for q in range(outputs):
            total = 0.0
            for j in range(4):
                total += z_weights[n, j] * along_z[j * outputs + q]
            values[q, n] = total
    return values


@compiled()
def resample_rows(rows: Array, nodes: Array, at: Array) -> Array:
    """For each line, rows[L, K, S], known at nodes[L, K], interpolated to at[L, J], as [L, J, S]."""
    result = np.zeros((at.shape[0], at.shape[1], rows.shape[2]))
    for line in range(at.shape[0]):
        first, weights = _stencils(nodes[line], at[line], True)
        for j in range(at.shape[1]):
            for k in range(4):
                for s in range(rows.shape[2]):
                    result[line, j, s] += weights[j, k] * rows[line, first[j] + k, s]
    return result
