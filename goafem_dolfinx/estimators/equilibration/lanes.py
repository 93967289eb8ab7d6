"""Small dense algebra on many cells at once, with the cells along the last axis.

NumPy spends a tenth of a microsecond on each small matrix of a stack. With the cells last, every
inner loop is long, and fills the machine's vector registers.

A matrix has shape (rows, columns, cells). A pair of functions on some copies of the cells has shape
(copies, cells, ..., 2) on a stack. As *columns* it has shape (..., 2 × copies, cells), so that one
product with a matrix serves all copies.
"""

import numpy as np

from goafem_dolfinx._support.jit import kernel


def as_columns(pairs: np.ndarray) -> np.ndarray:
    """A copy as columns of pairs of shape (copies, cells, ..., 2)."""
    moved = np.moveaxis(pairs, (0, 1), (-3, -1)).copy()
    return moved.reshape(*pairs.shape[2:-1], 2 * len(pairs), pairs.shape[1])


def flat(fields: np.ndarray) -> np.ndarray:
    """Fields with all axes before the columns made into one."""
    return fields.reshape(-1, *fields.shape[-2:])


def times(matrices: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Each cell's matrix, or one for all cells, times fields (..., rows, columns, cells)."""
    *leading, rows, columns, cells = fields.shape
    shape = *leading, len(matrices), columns, cells
    if matrices.ndim == 2:
        return (matrices @ fields.reshape(-1, rows, columns * cells)).reshape(shape)
    stacked = np.ascontiguousarray(fields).reshape(-1, rows, columns, cells)
    return _times(np.ascontiguousarray(matrices), stacked).reshape(shape)


def solved(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """The solutions for positive definite matrices. The loads may be the same on all cells."""
    result = np.empty((*loads.shape[:2], matrices.shape[2]))
    result[:] = loads
    _eliminate(matrices.copy(), result)
    return result


def inverted(matrices: np.ndarray) -> np.ndarray:
    """The inverses of positive definite matrices."""
    return solved(matrices, np.eye(len(matrices))[..., None])


def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The dot products within each copy's pair of columns, shape (2, 2, copies, cells)."""
    return _products(np.ascontiguousarray(flat(first)), np.ascontiguousarray(flat(second)))


@kernel
def _times(matrices: np.ndarray, fields: np.ndarray) -> np.ndarray:
    count, rows, columns, cells = fields.shape
    result = np.zeros((count, len(matrices), columns, cells))
    for n in range(count):
        for k in range(columns):
            for i in range(len(matrices)):
                for j in range(0, rows - 2, 3):  # Three terms at a time spare two stores.
                    for c in range(cells):
                        result[n, i, k, c] += (
                            matrices[i, j, c] * fields[n, j, k, c]
                            + matrices[i, j + 1, c] * fields[n, j + 1, k, c]
                            + matrices[i, j + 2, c] * fields[n, j + 2, k, c]
                        )
                for j in range(rows - rows % 3, rows):
                    for c in range(cells):
                        result[n, i, k, c] += matrices[i, j, c] * fields[n, j, k, c]
    return result


@kernel
def _eliminate(matrices: np.ndarray, loads: np.ndarray) -> None:
    """Gauss's elimination in place, on the upper triangle. It is stable without pivoting."""
    rows, columns, cells = loads.shape
    factors = np.empty(cells)
    for j in range(rows):
        for i in range(j + 1, rows):
            for c in range(cells):
                factors[c] = matrices[j, i, c] / matrices[j, j, c]
            for k in range(i, rows):
                for c in range(cells):
                    matrices[i, k, c] -= factors[c] * matrices[j, k, c]
            for k in range(columns):
                for c in range(cells):
                    loads[i, k, c] -= factors[c] * loads[j, k, c]
    for i in range(rows - 1, -1, -1):
        for k in range(columns):
            for j in range(i + 1, rows):
                for c in range(cells):
                    loads[i, k, c] -= matrices[i, j, c] * loads[j, k, c]
            for c in range(cells):
                loads[i, k, c] /= matrices[i, i, c]


@kernel
def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    rows, columns, cells = first.shape
    result = np.zeros((2, 2, columns // 2, cells))
    for copy in range(columns // 2):
        for a in range(2):
            for b in range(2):
                for row in range(rows):
                    for c in range(cells):
                        value = first[row, 2 * copy + a, c] * second[row, 2 * copy + b, c]
                        result[a, b, copy, c] += value
    return result
