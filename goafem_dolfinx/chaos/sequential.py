"""A Gaussian field of variance one at any points, by sequential simulation.

The first few hundred points are drawn exactly, from the eigenvectors of their covariance, so that a
few leading numbers hold much of the field. Each later point is drawn given its nearest earlier ones
(Vecchia, 1988). Points that are added leave the earlier ones as they are, so one sample serves a
whole hierarchy of meshes. The points of measured values come first of all, and do not vary. The
mean is that of simple kriging.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree, distance

from goafem_dolfinx._support.jit import kernel, unsigned

_EXACT = 700
_NEIGHBOURS = {2: 30, 3: 64}  # By dimension.
#: Points are rounded to this share of the correlation length, and those that then agree are one.
_GRAIN = 1e-5
_NUGGET = 1e-9  # It keeps the covariances of close points in a smooth field definite.
_SCALES, _TESTED = 5, 2000  # So many means are checked, each over at most so many points.


class SequentialField:
    """The field for a correlation function of the distance, given its values at some points."""

    def __init__(
        self, correlation: Callable[[np.ndarray], np.ndarray], at: np.ndarray, values: np.ndarray
    ) -> None:
        self._correlation, self._x, self._known = correlation, _rounded(at), values
        self._factor = linalg.cho_factor(self._between(at, at) + _NUGGET * np.eye(len(at)))
        self._mean, self._root = values, np.empty((0, 0))
        self._neighbours = np.empty((0, _NEIGHBOURS[at.shape[1]]), dtype=np.int32)
        self._weights, self._spreads = np.empty(self._neighbours.shape), np.empty(0)

    @property
    def size(self) -> int:
        """The number of normal numbers that make a sample at all points so far."""
        return len(self._x) - len(self._known)

    def add(self, points: np.ndarray) -> np.ndarray:
        """Take in some rows of points, and return their rows in a sample."""
        start, every = len(self._x), np.vstack([self._x, _rounded(points)])
        _, first, numbers = np.unique(every, return_index=True, return_inverse=True, axis=0)
        new = np.random.default_rng(start).permutation(first[first >= start])
        rows = np.arange(len(every))
        rows[new], self._x = start + np.arange(len(new)), np.vstack([self._x, every[new]])
        kriging = linalg.cho_solve(self._factor, self._known)
        means = self._between(self._x[start:], self._x[: len(self._known)]) @ kriging
        self._mean = np.append(self._mean, means)
        if not len(self._root):
            start = self._draw_exactly(start)
        while start < len(self._x):
            self._draw_from_neighbours(start, stop := min(len(self._x), start + 1 + start // 2))
            start = stop
        return rows[first[numbers[len(every) - len(points) :]]]

    def sample(self, normal: np.ndarray) -> np.ndarray:
        """The field at the first points, for columns of as many independent normal numbers."""
        head, rest = np.split(normal, [len(self._root)])
        known = np.zeros((len(self._known), normal.shape[1]))
        rest = self._spreads[: len(rest), None] * rest
        result = np.vstack([known, self._root @ head, rest])
        _substitute(self._neighbours[: len(rest)], self._weights, result, False)
        return result + self._mean[: len(result), None]

    def error(self, rows: np.ndarray) -> float:
        """The largest relative error in the variance of the field's mean over some of its points.

        The means are over all of some ``rows``, and over ever smaller neighbourhoods among them.
        """
        known, later, rng, worst = (
            len(self._known),
            len(self._spreads),
            np.random.default_rng(0),
            0.0,
        )
        for count in len(rows) // 4 ** np.arange(_SCALES if later else 0) + 1:
            distances = np.linalg.norm(self._x[rows] - self._x[rng.choice(rows)], axis=1)
            tested = rng.permutation(rows[distances.argsort()[:count]])[:_TESTED]
            loads = np.bincount(tested, minlength=len(self._x))[:, None].astype(float)
            _substitute(self._neighbours, self._weights, loads, True)
            factors = np.append(
                self._root.T @ loads[known:-later], self._spreads * loads[-later:, 0]
            )
            exact = self._given_the_known(self._x[tested], self._x[tested]).sum()
            worst = max(worst, abs(factors @ factors - exact) / (exact + 1e-6 * len(tested) ** 2))
        return worst

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._correlation(distance.cdist(first, second))

    def _given_the_known(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        left, right = (self._between(self._x[: len(self._known)], x) for x in (first, second))
        return self._between(first, second) - left.T @ linalg.cho_solve(self._factor, right)

    def _draw_exactly(self, start: int) -> int:
        x = self._x[start : start + _EXACT]
        variances, vectors = np.linalg.eigh(self._given_the_known(x, x))
        self._root = np.ascontiguousarray((vectors * np.sqrt(variances.clip(0) + _NUGGET))[:, ::-1])
        return start + len(x)

    def _draw_from_neighbours(self, start: int, stop: int) -> None:
        """Krige each point from its nearest earlier ones. Any that it lacks weigh nothing."""
        tree, count, parts = KDTree(self._x[:stop]), self._weights.shape[1], []
        for rows in np.array_split(np.arange(start, stop), 1 + (stop - start) // 256):
            near = tree.query(self._x[rows], range(1, 2 * count + 1))[1]
            order = np.argsort(near >= rows[:, None], axis=1, kind="stable")[:, :count]
            near = np.take_along_axis(near, order, axis=1)
            is_real = near < rows[:, None]
            arms = self._x[near * is_real] - self._x[rows, None]
            squares = sum(
                np.square(axis[:, None] - axis[..., None]) for axis in np.moveaxis(arms, 2, 0)
            )
            matrices = self._correlation(np.sqrt(squares)) * (is_real[:, None] & is_real[..., None])
            matrices[:, range(count), range(count)] = 1 + _NUGGET
            loads = self._correlation(np.linalg.norm(arms, axis=2)) * is_real
            weights = np.linalg.solve(matrices, loads[..., None])[..., 0]
            spreads = np.sqrt((1 + _NUGGET - (weights * loads).sum(axis=1)).clip(0))
            parts.append(((near * is_real).astype(np.int32), weights, spreads))
        before = self._neighbours, self._weights, self._spreads
        self._neighbours, self._weights, self._spreads = map(
            np.concatenate, zip(before, *parts, strict=True)
        )


def _rounded(x: np.ndarray) -> np.ndarray:
    return np.round(x / _GRAIN) * _GRAIN + 0.0


@kernel
def _substitute(
    neighbours: np.ndarray, weights: np.ndarray, values: np.ndarray, transposed: bool
) -> None:
    """Add to each of the last rows of the values its neighbours', in turn; or the transpose."""
    count = len(neighbours)
    for step in range(count):
        i = count - 1 - step if transposed else step
        own = values[len(values) - count + i]
        for k in range(neighbours.shape[1]):
            other, weight = values[unsigned(neighbours[i, k])], weights[i, k]
            target, source = (other, own) if transposed else (own, other)
            for column in range(len(own)):
                target[column] += weight * source[column]
