"""Reproducible quadrature in the parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion, basis
from goafem_dolfinx.chaos.indices import Distributions, Indices

_MOST_GAUSS_POINTS = 256  # In one parameter.
_MANY = 64  # Fewer indices are not worth splitting.
_DENSEST = 100  # A matrix product does about so many terms while one polynomial is multiplied out.


@dataclass(frozen=True, eq=False)
class Rule:
    """Points y, with a row for each of the parameters, and positive weights that sum to one."""

    distributions: Distributions
    parameters: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    @classmethod
    def gauss(
        cls, distributions: Distributions, parameters: np.ndarray, sizes: np.ndarray
    ) -> "Rule":
        """The tensor product of Gauss rules with so many points each."""
        rules = [distributions(m).gauss(int(n)) for m, n in zip(parameters, sizes, strict=True)]
        weights = np.prod(np.meshgrid(*(w for _, w in rules), 1.0, indexing="ij"), axis=0).ravel()
        grids = np.meshgrid(*(y for y, _ in rules), indexing="ij")
        return cls(
            distributions, parameters, np.reshape(grids, (len(rules), len(weights))), weights
        )

    @classmethod
    def sobol(
        cls,
        distributions: Distributions,
        parameters: np.ndarray,
        log2_size: int,
        mirrored: bool = False,
    ) -> "Rule":
        """Scrambled Sobol points. Each size has its own fixed seed, so its error is independent.

        If half of them are ``mirrored`` images of the rest, odd terms have no error.
        """
        size, unit = 2**log2_size, sobol_points(len(parameters), log2_size - mirrored, log2_size)
        pairs = zip(parameters, np.hstack([unit, 1 - unit]) if mirrored else unit, strict=False)
        y = [distributions(m).quantile(p) for m, p in pairs]
        return cls(distributions, parameters, np.reshape(y, (-1, size)), np.full(size, 1 / size))

    @classmethod
    def hypercube(cls, distributions: Distributions, parameters: np.ndarray, size: int) -> "Rule":
        """A small Latin hypercube in pairs of opposite points, or one point if nothing varies."""
        rng, half = np.random.default_rng(0), (np.arange(size // 2) + 0.5) / size
        y = np.empty((len(parameters), size if len(parameters) else 1))
        for row, m in zip(y, parameters, strict=True):
            p = np.abs(rng.integers(2, size=len(half)) - rng.permutation(half))
            row[:] = distributions(m).quantile(np.concatenate([p, 1 - p]))
        return cls(distributions, parameters, y, np.full(y.shape[1], 1 / y.shape[1]))

    def basis(self, indices: Indices, which: slice = np.s_[:]) -> np.ndarray:
        """P_nu at some of the points, shape (indices, points)."""
        return basis(indices, self.distributions, self.parameters, self.y[:, which])

    def _factors(
        self, left: Indices, right: Indices
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        step = max(256, 2**19 // max(1, len(left) + len(right)))
        for start in range(0, len(self.weights), step):
            some = np.s_[start : start + step]
            yield some, self.basis(left, some), self.basis(right, some)

    def values(self, expansion: Expansion) -> np.ndarray:
        """An expansion at the points."""
        used = np.flatnonzero(expansion.coefficients)
        halves, places = _split(expansion.indices[used])
        table = np.zeros(tuple(map(len, halves)))
        table[places] = expansion.coefficients[used]
        return np.concatenate([(table.T @ a * b).sum(axis=0) for _, a, b in self._factors(*halves)])

    def sums(self, indices: Indices, values: np.ndarray) -> np.ndarray:
        """The sum over the points of P_nu times values: the transpose of :meth:`values`."""
        halves, places = _split(indices)
        tables = (a @ (b * values[some]).T for some, a, b in self._factors(*halves))
        return reduce(add, tables)[places]


def _split(indices: Indices) -> tuple[list[Indices], tuple[np.ndarray, ...]]:
    """Two sets such that each index is the sum of one of each, and its positions in those.

    With every second parameter in each they are small, and a matrix product does most of the work.
    """
    second = np.isin(np.arange(indices.degrees.shape[1]), indices.parameters[1::2])
    if len(indices) >= _MANY:
        parts = [Indices(indices.degrees * mask) for mask in (~second, second)]
        found = [np.unique(p.keys, return_index=True, return_inverse=True)[1:] for p in parts]
        halves = [part[first] for part, (first, _) in zip(parts, found, strict=True)]
        if len(halves[0]) * len(halves[1]) <= _DENSEST * len(indices):
            return halves, tuple(places for _, places in found)
    return [indices, Indices.of([()])], (np.arange(len(indices)), np.zeros(len(indices), dtype=int))


def sobol_points(count: int, log2_size: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points in the unit cube, shape (count, points)."""
    from scipy.stats import qmc

    return qmc.Sobol(max(1, count), rng=seed).random_base2(log2_size).T[:count]


def picks(weights: np.ndarray, count: int) -> np.ndarray:
    """So many positions, evenly spread, each about as often as its weight asks."""
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(count) + 1 / np.e) / count * sums[-1])


def rule_for(distributions: Distributions, indices: Indices, effort: int) -> Rule | None:
    """A rule for smooth functions of expansions on some indices, or None if it would be too large.

    Up to three parameters get Gauss rules, and more get Sobol points.
    """
    parameters = indices.parameters
    if len(parameters) > 3:
        return Rule.sobol(distributions, parameters, 12 + effort, True) if effort <= 9 else None
    sizes = np.ceil((2 * indices.degrees.max(axis=0, initial=0)[parameters] + 6) * 1.4**effort)
    if effort > 1 and (sizes.prod() > 2**21 or sizes.max(initial=np.inf) > _MOST_GAUSS_POINTS):
        return None
    return Rule.gauss(distributions, parameters, sizes)
