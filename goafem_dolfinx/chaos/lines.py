"""Quadrature along one bounded germ, between points that differ from line to line.

A step in a quantity defeats any fixed rule. Along a line the quantity is a polynomial, so the step
can be found and integrated exactly. What is left for the other parameters is continuous.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.distributions import Distribution, Uniform
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.quadrature import Rule

#: The line of a germ whose standard deviation is below ``_NARROW`` is also cut at these normal
#: scores. Four Gauss points integrate a normal density on each cell to 1e-7 of its mass.
_SCORES = np.concatenate([[-12, -10, -8, -7], np.arange(-6, 6.5, 0.5), [7, 8, 10, 12]])
_NARROW = 0.15


class Places(NamedTuple):
    """Points, each given by its line and its position on that. The two arrays broadcast."""

    lines: np.ndarray
    y: np.ndarray

    def take(self, which: np.ndarray) -> "Places":
        """Some of the places."""
        return Places(self.lines[which], self.y[which])


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines in the direction of the parameter ``axis``, through the points of a rule.

    A *grid* has a row of ascending positions for each line, over the whole range of the germ.
    """

    across: Rule
    axis: int

    @property
    def law(self) -> Distribution:
        """The distribution along the lines."""
        return self.across.distributions(self.axis)

    def grid(self, cells: int, also: np.ndarray) -> np.ndarray:
        """About so many cells, fine at the ends and where the probability is; and some points."""
        y = -np.cos(np.linspace(0, np.pi, cells + 1))
        law, quantiles = self.law, y if self.law == Uniform() else self.law.quantile((1 + y) / 2)
        if law.recurrence(1)[1][1] < _NARROW:
            y = np.append(y, law.quantile(Normal().cdf(_SCORES)))
        row = np.unique(np.concatenate([y, quantiles, law.corners, also]))
        return np.tile(row, (len(self.across.weights), 1))

    def restricted(self, q: Expansion) -> np.ndarray:
        """The coefficients of an expansion along each line, shape (degrees, lines)."""
        degrees, inside = self._degrees(q.indices)
        parts = (inside & (degrees == k) for k in range(degrees.max() + 1))
        return np.array(
            [self.across.values(Expansion(q.indices[p], q.coefficients[p])) for p in parts]
        )

    def values(self, restricted: np.ndarray, at: Places) -> np.ndarray:
        """A restricted expansion at some places, by Clenshaw's recurrence."""
        alpha, beta = self.law.recurrence(len(restricted) + 1)
        result = previous = np.zeros(at.y.shape)
        for k in reversed(range(len(restricted))):
            step = (at.y - alpha[k]) / beta[k + 1] * result - beta[k + 1] / beta[k + 2] * previous
            result, previous = restricted[k][at.lines] + step, result
        return result

    def sums(self, indices: Indices, at: Places, values: np.ndarray) -> np.ndarray:
        """The sum over some places of P_nu times values; zero if nu has other parameters."""
        (degrees, inside), result = self._degrees(indices), np.zeros(len(indices))
        at, values = at.take(values != 0), values[values != 0]
        for k, p in enumerate(self.law.polynomials(int(degrees.max(initial=0)), at.y)):
            if (rows := inside & (degrees == k)).any():
                moments = np.bincount(at.lines, p * values, len(self.across.weights))
                result[rows] = self.across.sums(indices[rows], moments)
        return result

    def points(self, at: Places) -> np.ndarray:
        """Places as values of all the parameters, in ascending order of those."""
        row = np.searchsorted(self.across.parameters, self.axis)
        return np.insert(self.across.y[:, at.lines], row, at.y, axis=0)

    def density(self, at: Places) -> np.ndarray:
        """The probability of a unit length of line at some places."""
        y = at.y.clip(-1 + 1e-12, 1 - 1e-12)
        return self.across.weights[at.lines] * self.law.density(y)

    def rule(self, grid: np.ndarray, order: int) -> tuple[Places, np.ndarray]:
        """So many points in each cell of a grid, and weights that sum to its exact probability.

        They are Gauss points in the angle arccos y, in which densities are smoother at the ends.
        """
        law, (nodes, weights) = self.law, Uniform().gauss(order)
        masses = np.diff(law.cdf(grid), axis=1)
        masses *= self.across.weights[:, None]
        lines, cells = np.nonzero(masses > 0)
        ends = np.array([grid[lines, cells], grid[lines, cells + 1]])[..., None]
        left, right = np.arccos(ends)
        t = left + (right - left) * (1 + nodes) / 2
        y, stretch = np.cos(t), np.sin(t)
        at = Places(lines.repeat(order), y.ravel())
        if order > 1:
            weights = weights * stretch * self.density(at).reshape(t.shape) + 1e-300
            weights /= weights.sum(axis=1, keepdims=True)
        return at, (masses[lines, cells, None] * weights).ravel()

    def _degrees(self, indices: Indices) -> tuple[np.ndarray, np.ndarray]:
        outside = indices.outside(np.append(self.across.parameters, self.axis))
        return indices.padded(self.axis + 1)[:, self.axis], ~outside.any(axis=1)


def crossings(f: Callable[[Places], np.ndarray], grid: np.ndarray, levels: np.ndarray) -> Places:
    """Where a function passes some ascending levels between neighbours in a grid, line by line."""
    from scipy.optimize.elementwise import find_root

    bins = np.searchsorted(levels, f(Places(np.arange(len(grid))[:, None], grid)))
    lines, cells = np.nonzero(np.diff(bins, axis=1))
    first, second = bins[lines, cells], bins[lines, cells + 1]
    counts = np.abs(second - first)
    lines, cells = lines.repeat(counts), cells.repeat(counts)
    passed = levels[np.minimum(first, second).repeat(counts) + _ranks(counts)]
    left, right = grid[lines, cells], grid[lines, cells + 1]
    if not len(lines):
        return Places(lines, left)
    with np.errstate(all="ignore"):
        roots = find_root(
            lambda y, line, level: f(Places(line.astype(int), y)) - level,
            (left, right),
            args=(lines, passed),
            tolerances={"xatol": 1e-33, "xrtol": 1e-13},
        )
    return Places(lines, np.where(np.isfinite(roots.x), roots.x, left))


def rows_of(at: Places, grid: np.ndarray) -> np.ndarray:
    """Places that are ordered by line, as a row for each line of a grid, filled up with its end."""
    counts = np.bincount(at.lines, minlength=len(grid))
    result = grid[:, -1:].repeat(counts.max(), axis=1)
    result[at.lines, _ranks(counts)] = at.y
    return result


def _ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, ... up to each count in turn."""
    return np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
