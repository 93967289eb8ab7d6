"""Tensor products of cubic B-splines on a uniform grid around the domain.

A field's modes are evaluated at every quadrature point of every new cell, so they have a loop of
their own, which uses the equal knots and the runs of points in one box. It is 2 times as fast as
SciPy's ``NdBSpline`` for 50 modes at once, and over 10 times for one (benchmarks/splines.py).
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.jit import helper, kernel
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import signed_volumes
from goafem_dolfinx.quadrature.rules import gauss

# Row p holds the coefficients of s^p in the four splines that meet an interval 0 <= s <= 1.
_PIECES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
# The degree of quadrature for simplices up to each extent, in boxes. Larger ones are bisected.
_DEGREES = ((0.7, 2), (1.2, 5), (2.0, 8))
_BATCH = 2**14  # About so many points' splines are held at once.
_BLOCK = 256  # The splines at so many points stay in the cache.
_LONG_RUN = 8  # So many points in one box fill a vector register.


@dataclass(frozen=True, eq=False)
class SplineSpace:
    """A box cut into ``counts`` equal boxes along each axis. It carries counts + 3 splines."""

    low: np.ndarray
    extent: np.ndarray
    counts: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        """The sides of one box."""
        return self.extent / self.counts

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of splines along each axis. They are numbered in C order."""
        return tuple((self.counts + 3).tolist())

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The numbers of the splines that meet a box, less that of the first of them."""
        dim = len(self.counts)
        return np.ravel(np.ravel_multi_index(tuple(np.indices((4,) * dim)), self.shape))

    def evaluate(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Each column of ``coefficients`` as a spline at ``x``, (3, n); shape (columns, n)."""
        values = np.empty((coefficients.shape[1], x.shape[1]))
        coefficients, x = np.ascontiguousarray(coefficients), np.ascontiguousarray(x, dtype=float)
        _evaluate(coefficients, self.low, 1 / self.spacing, self.counts, x, values)
        return values


class Cover:
    """A quadrature rule on the domain that resolves a grid, however coarse or fine the mesh is.

    Attributes:
        active: The splines that do not vanish at all its points, ascending.
        size: The number of its points.
    """

    def __init__(self, mesh: InitialMesh, grid: SplineSpace) -> None:
        points, weights = _rule(((mesh.x - grid.low) / grid.spacing)[mesh.cells])
        boxes = np.clip(points.astype(int), 0, grid.counts - 1)
        first = np.ravel_multi_index(tuple(boxes.T), grid.shape)
        order = np.argsort(first, kind="stable")
        self.grid, self.size = grid, len(weights)
        self._local, self._weights = (points - boxes)[order], weights[order] / weights.sum()
        self._first, self._starts = np.unique(first[order], return_index=True)
        self.active = np.unique(self._first[:, None] + grid.neighbours)

    def mass_matrix(self) -> sparse.csr_array:
        """The means over the domain of the products of the active splines."""
        neighbours, size = self.grid.neighbours, len(self.active)
        offsets, diagonals = np.unique(neighbours - neighbours[:, None], return_inverse=True)
        band = np.zeros((size, len(offsets)))
        counts = np.diff(self._starts, append=len(self._weights))
        for count in np.unique(counts):  # Boxes with as many points are taken together.
            alike = np.flatnonzero(counts == count)
            for boxes in np.array_split(alike, 1 + len(alike) * max(count, 64) // _BATCH):
                points = self._starts[boxes, None] + np.arange(count)
                basis = np.sqrt(self._weights[points])[:, None]
                for s in np.moveaxis(self._local[points], 2, 0):
                    along = _PIECES.T @ np.stack([np.ones_like(s), s, s * s, s * s * s], axis=1)
                    basis = (basis[:, :, None] * along[:, None]).reshape(
                        len(s), 4 * basis.shape[1], count
                    )
                rows = np.searchsorted(self.active, self._first[boxes, None] + neighbours)
                places = rows[:, :, None] * len(offsets) + diagonals
                np.add.at(band.reshape(-1), places.ravel(), (basis @ basis.mT).ravel())
        rows, diagonals = np.nonzero(band)
        columns = np.searchsorted(self.active, self.active[rows] + offsets[diagonals])
        return sparse.csr_array((band[rows, diagonals], (rows, columns)), (size, size))

    def near(self) -> np.ndarray:
        """The active splines and their neighbours: also those that meet a sliver of the domain."""
        shape = np.array(self.grid.shape)
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(shape))))
        places = np.array(np.unravel_index(self.active, self.grid.shape)).T[:, None] + steps
        return np.unique(np.ravel_multi_index(tuple(places.T), self.grid.shape, mode="clip"))


def _rule(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on simplices, whose corners are given in units of the grid's boxes."""
    dim = corners.shape[2]
    tails, heads = np.triu_indices(dim + 1, 1)
    points, weights = [], []
    while len(corners):
        extents = np.ptp(corners, axis=1).max(axis=1)
        for largest, degree in _DEGREES:
            small = extents <= largest + 1e-6
            nodes, rule_weights = gauss(dim, degree, "xiao_gimbutas")
            points.append((nodes @ corners[small]).reshape(-1, dim))
            weights.append(np.outer(np.abs(signed_volumes(corners[small])), rule_weights).ravel())
            corners, extents = corners[~small], extents[~small]
        longest = ((corners[:, tails] - corners[:, heads]) ** 2).sum(axis=2).argmax(axis=1)
        tail, head = ((np.arange(len(corners)), ends[longest]) for ends in (tails, heads))
        one, other = corners.copy(), corners.copy()
        one[tail] = other[head] = (corners[tail] + corners[head]) / 2
        corners = np.concatenate([one, other])
    return np.concatenate(points), np.concatenate(weights)


@helper
def _locate(t: float, count: int) -> tuple[int, tuple[float, float, float, float]]:
    """The interval that holds t, and the values there of the four splines that meet it."""
    i = min(max(int(t), 0), count - 1)
    s = t - i
    r = 1 - s
    sixth = 1 / 6
    inner = 2 / 3 - s * s * (1 - s / 2), 2 / 3 - r * r * (1 - r / 2)
    return i, (r * r * r * sixth, inner[0], inner[1], s * s * s * sixth)


@kernel
def _evaluate(
    table: np.ndarray,
    low: np.ndarray,
    density: np.ndarray,
    counts: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
) -> None:
    """Vectorise over a run of points in one box, or over the columns if the run is short.

    Both ways round alike, so a value does not depend on which points come with it.
    """
    dim, columns = len(counts), table.shape[1]
    line = counts[dim - 1] + 3
    plane, planes = line * (counts[dim - 2] + 3), 4 if dim == 3 else 1
    first = np.empty(_BLOCK, dtype=np.int64)
    along = np.ones((12, _BLOCK))  # Four splines for each axis. In 2D, the first four stay 1.
    sums = np.empty(columns)
    for start in range(0, x.shape[1], _BLOCK):
        n = min(_BLOCK, x.shape[1] - start)
        first[:] = 0
        for axis in range(dim):
            coordinate, origin, scale = x[axis, start:], low[axis], density[axis]
            count, slot = counts[axis], 4 * (axis + 3 - dim)
            for p in range(n):
                i, pieces = _locate((coordinate[p] - origin) * scale, count)
                first[p] = first[p] * (count + 3) + i
                for k in range(4):
                    along[slot + k, p] = pieces[k]
        end = 0
        while end < n:
            begin, box = end, first[end]
            while end < n and first[end] == box:
                end += 1
            if end - begin >= _LONG_RUN:
                for m in range(columns):
                    row = values[m, start:]
                    row[begin:end] = 0.0
                    for i in range(planes):
                        patch = _patch(table, box + i * plane, line, m)
                        for q in range(np.uint64(begin), np.uint64(end)):
                            u, v = _four(along, 4, q), _four(along, 8, q)
                            row[q] += along[i, q] * _bilinear(patch, u, v)
                continue
            for q in range(np.uint64(begin), np.uint64(end)):
                sums[:] = 0.0
                u, v = _four(along, 4, q), _four(along, 8, q)
                for i in range(planes):
                    outer = along[i, q]
                    for m in range(columns):
                        sums[m] += outer * _bilinear(_patch(table, box + i * plane, line, m), u, v)
                for m in range(columns):
                    values[m, np.uint64(start) + q] = sums[m]


@helper
def _four(table: np.ndarray, row: int, column: int) -> tuple:
    """Four entries down a column. Unsigned indices spare the test for negative ones."""
    return (
        table[np.uint64(row), column],
        table[np.uint64(row + 1), column],
        table[np.uint64(row + 2), column],
        table[np.uint64(row + 3), column],
    )


@helper
def _patch(table: np.ndarray, row: int, line: int, column: int) -> tuple:
    return (
        _four(table, row, column),
        _four(table, row + line, column),
        _four(table, row + 2 * line, column),
        _four(table, row + 3 * line, column),
    )


@helper
def _dot(a: tuple, b: tuple) -> float:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@helper
def _bilinear(patch: tuple, u: tuple, v: tuple) -> float:
    return _dot(u, (_dot(patch[0], v), _dot(patch[1], v), _dot(patch[2], v), _dot(patch[3], v)))
