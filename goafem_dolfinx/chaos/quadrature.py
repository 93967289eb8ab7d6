"""Quadrature in the parameters: a rule's nodes and weights, and the error of what it gives.

Rules come in *levels*, each with about twice the nodes of the last. Random ones have a fixed seed
for each size, so runs repeat, and the errors of two levels are independent.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.expansion import Expansion, basis
from goafem_dolfinx.chaos.indices import Distributions, Indices
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.chaos.sobol import scrambled_sobol

_MOST_GAUSS_POINTS = 256  # In one parameter. The recurrences get dear beyond that.
_MANY = 64  # Fewer indices are not worth splitting.
_DENSEST = 100  # A matrix product does about so many terms while one polynomial is multiplied out.


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes y, with a row for each of the parameters, and positive weights that sum to one."""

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
        """Scrambled Sobol points. If half are ``mirrored`` images, odd terms have no error."""
        unit = sobol_points(len(parameters), log2_size - mirrored, log2_size)
        y = quantiles(distributions, parameters, np.hstack([unit, 1 - unit]) if mirrored else unit)
        return cls(distributions, parameters, y, np.full(2**log2_size, 2.0**-log2_size))

    @classmethod
    def importance(
        cls, distributions: Distributions, parameters: np.ndarray, of: Proposal, log2_size: int
    ) -> "Rule":
        """Scrambled Sobol points drawn from a proposal, with its importance weights."""
        scores = of.scores(sobol_points(of.dimension, log2_size, log2_size))
        y, weights = germs_at([distributions(m) for m in parameters], scores), of.weights(scores)
        return cls(distributions, parameters, y, weights / weights.sum())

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
            chunk = np.s_[start : start + step]
            yield chunk, self.basis(left, chunk), self.basis(right, chunk)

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
        tables = (a @ (b * values[chunk]).T for chunk, a, b in self._factors(*halves))
        return reduce(add, tables)[places]


def _split(indices: Indices) -> tuple[list[Indices], tuple[np.ndarray, ...]]:
    """Two sets such that each index is the sum of one of each, and its positions in those.

    With every second parameter in each they are small, and a matrix product does most of the work.
    """
    if len(indices) >= _MANY:
        parts = [Indices(indices.outside(indices.parameters[start::2])) for start in (1, 0)]
        unique = [np.unique(p.keys, return_index=True, return_inverse=True)[1:] for p in parts]
        halves = [part[first] for part, (first, _) in zip(parts, unique, strict=True)]
        if len(halves[0]) * len(halves[1]) <= _DENSEST * len(indices):
            return halves, tuple(places for _, places in unique)
    return [indices, Indices.of([()])], (np.arange(len(indices)), np.zeros(len(indices), dtype=int))


def sobol_points(count: int, log2_size: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points in the unit cube with a fixed seed, shape (count, points)."""
    return scrambled_sobol(count, log2_size, np.random.default_rng(seed))


def quantiles(distributions: Distributions, parameters: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The germs at some probabilities. Both have a row for each of the parameters."""
    rows = [distributions(m).quantile(row) for m, row in zip(parameters, p, strict=True)]
    return np.reshape(rows, p.shape)


def picks(weights: np.ndarray, count: int) -> np.ndarray:
    """So many positions, evenly spread, each about as often as its weight asks."""
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(count) + 1 / np.e) / count * sums[-1])


def rule_for(distributions: Distributions, indices: Indices, level: int) -> Rule | None:
    """A rule for smooth functions of expansions on some indices, or None if it would be too large.

    Up to three parameters get Gauss rules, and more get Sobol points.
    """
    parameters, most = indices.parameters, CALIBRATION.goals.most_nodes
    if len(parameters) > 3:
        is_affordable = 2 ** (12 + level) < most
        return Rule.sobol(distributions, parameters, 12 + level, True) if is_affordable else None
    sizes = np.ceil((2 * indices.degrees.max(axis=0, initial=0)[parameters] + 6) * 1.4**level)
    if level > 1 and (sizes.prod() > most or sizes.max(initial=np.inf) > _MOST_GAUSS_POINTS):
        return None
    return Rule.gauss(distributions, parameters, sizes)


def rule_error(values: Sequence[float], changes: int = 2) -> float:
    """The error of the last of the values v_0, ..., v_n that successive levels of a rule gave.

    It is C max_k |v_(n-k) - v_(n-k-1)| / r^k over the last so many changes, with the calibration's
    safety C and rate r. The earlier changes guard against two levels that agree by chance.
    """
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.diff(values))[::-1][:changes]
    discounted = sizes / CALIBRATION.goals.rule_rate ** np.arange(len(sizes))
    return CALIBRATION.goals.rule_safety * float(discounted.max(initial=0.0))
