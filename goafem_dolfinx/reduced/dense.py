"""Solves with many small dense matrices that are symmetric and positive definite."""

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.vectors import LANES, load, splat, store

#: A pivot below this share of its diagonal entry is rounding, and its unknown is left at zero.
_DEPENDENT = 1e-14


def solve_dense(matrices: np.ndarray, loads: np.ndarray, back: bool) -> np.ndarray:
    """L⁻¹ b for the Cholesky factor L of each matrix; and then L⁻ᵀ of that, if ``back``.

    Args:
        matrices: A row for each sample: the lower triangle, row by row.
        loads: Shape (samples, loads, unknowns). So has the result.
        back: Whether to substitute back.
    """
    return _solve_dense(np.ascontiguousarray(matrices), np.array(loads, order="C"), back)


@kernel
def _solve_dense(matrices: np.ndarray, loads: np.ndarray, back: bool) -> np.ndarray:
    """Each SIMD lane has one sample. The loads are further rows of the factor."""
    samples, count, n = loads.shape
    first = n * (n + 1) // 2
    starts = np.empty(n + count + 3, dtype=np.int64)
    for i in range(len(starts)):
        starts[i] = i * (i + 1) // 2 if i < n else first + (i - n) * n
    rows, inverses = np.zeros((first + (count + 3) * n + 1, LANES)), np.empty((n + 1, LANES))
    for start in range(0, samples, LANES):
        for lane in range(LANES):
            s = min(start + lane, samples - 1)
            for e in range(first):
                rows[e, lane] = matrices[s, e]
            for b in range(count):
                for k in range(n):
                    rows[first + b * n + k, lane] = loads[s, b, k]
        for j in range(n):
            own, squares = starts[j], splat(0.0)
            for k in range(j):
                squares = squares + load(rows, own + k) * load(rows, own + k)
            store(inverses, j, squares)
            for lane in range(LANES):
                pivot = rows[own + j, lane] - inverses[j, lane]
                is_sound = pivot > _DEPENDENT * abs(rows[own + j, lane])
                inverses[j, lane] = 1 / np.sqrt(pivot) if is_sound else 0.0
            for i in range(j + 1, n + count, 4):  # Four rows at a time share their loads of row j.
                r0, r1, r2, r3 = starts[i], starts[i + 1], starts[i + 2], starts[i + 3]
                s0 = s1 = s2 = s3 = splat(0.0)
                for k in range(j):
                    entry = load(rows, own + k)
                    s0, s1 = s0 + entry * load(rows, r0 + k), s1 + entry * load(rows, r1 + k)
                    s2, s3 = s2 + entry * load(rows, r2 + k), s3 + entry * load(rows, r3 + k)
                inverse = load(inverses, j)
                store(rows, r0 + j, inverse * (load(rows, r0 + j) + -1.0 * s0))
                store(rows, r1 + j, inverse * (load(rows, r1 + j) + -1.0 * s1))
                store(rows, r2 + j, inverse * (load(rows, r2 + j) + -1.0 * s2))
                store(rows, r3 + j, inverse * (load(rows, r3 + j) + -1.0 * s3))
        for b in range(count):
            at = first + b * n
            for j in range(n - 1, -1 if back else n, -1):
                store(rows, at + j, load(inverses, j) * load(rows, at + j))
                step = -1.0 * load(rows, at + j)
                for k in range(j):
                    store(rows, at + k, load(rows, at + k) + step * load(rows, starts[j] + k))
            for lane in range(min(LANES, samples - start)):
                for k in range(n):
                    loads[start + lane, b, k] = rows[at + k, lane]
    return loads
