"""Reproducible quadrature in the parameters, and expansions fitted to samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from goafem_dolfinx.chaos.expansion import Expansion, basis
from goafem_dolfinx.chaos.indices import Distributions, Indices

_MOST_GAUSS_POINTS = 256  # In one parameter.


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
    def sobol(cls, distributions: Distributions, parameters: np.ndarray, log2_size: int) -> "Rule":
        """Scrambled Sobol points. Each size has its own fixed seed, so its error is independent."""
        from scipy.stats import qmc

        size = 2**log2_size
        unit = qmc.Sobol(max(1, len(parameters)), rng=log2_size).random_base2(log2_size).T
        y = [distributions(m).quantile(p) for m, p in zip(parameters, unit, strict=False)]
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

    def _chunks(self, indices: Indices) -> list[slice]:
        step = max(256, 2**19 // max(1, len(indices)))
        return [np.s_[start : start + step] for start in range(0, len(self.weights), step)]

    def values(self, expansion: Expansion) -> np.ndarray:
        """An expansion at the points."""
        used = np.flatnonzero(expansion.coefficients)
        indices, coefficients = expansion.indices[used], expansion.coefficients[used]
        return np.concatenate(
            [coefficients @ self.basis(indices, c) for c in self._chunks(indices)]
        )

    def sums(self, indices: Indices, values: np.ndarray) -> np.ndarray:
        """The sum over the points of P_nu times values: the transpose of :meth:`values`."""
        return np.sum([self.basis(indices, c) @ values[c] for c in self._chunks(indices)], axis=0)


def rule_for(distributions: Distributions, indices: Indices, effort: int) -> Rule | None:
    """A rule for smooth functions of expansions on some indices, or None if it would be too large.

    Up to three parameters get Gauss rules, and more get Sobol points.
    """
    parameters = indices.parameters
    if len(parameters) > 3:
        return Rule.sobol(distributions, parameters, 12 + effort) if effort <= 9 else None
    sizes = np.ceil((2 * indices.degrees.max(axis=0, initial=0)[parameters] + 6) * 1.4**effort)
    if effort > 1 and (sizes.prod() > 2**21 or sizes.max(initial=np.inf) > _MOST_GAUSS_POINTS):
        return None
    return Rule.gauss(distributions, parameters, sizes)


class Fit:
    """Least squares for the expansion of a smooth function of a solution, from few samples.

    The implied quadrature is exact on all the fitted polynomials, which is what subtracting them
    as control variates would achieve.

    Args:
        distributions: Those of the parameters.
        active: The solution's indices.
        parameters: The active parameters, and any others that the function depends on.
        effort: Each step about doubles the number of polynomials and of samples.
    """

    def __init__(
        self, distributions: Distributions, active: Indices, parameters: np.ndarray, effort: int
    ) -> None:
        indices = active.joined(Indices.units(parameters))
        degrees = indices.degrees[:, parameters]
        sizes = degrees.max(axis=0, initial=0) + 2.0
        count = int(1.5 * len(indices) * 2**effort)
        if gauss := sizes.prod() <= max(256, 12 * len(indices)):
            sizes += effort * (1 + effort // 2)
        # A degree in a parameter is the dearer, the less the solution depends on it.
        prices = np.maximum(0.3, np.log(2 * len(indices) / degrees.sum(axis=0)))
        while len(indices) < count:
            new = indices.neighbours(parameters)
            new = new[(new.degrees[:, parameters] < (sizes if gauss else np.inf)).all(axis=1)]
            if not len(new):
                break
            cheapest = np.argsort((new.degrees[:, parameters] @ prices).round(9), kind="stable")
            indices = indices.joined(new[cheapest[: min(count - len(indices), len(new) // 2 + 1)]])
        self.indices = indices
        #: Whether more effort is both useful and affordable.
        self.improvable = bool(len(parameters)) and count < 2000 and effort < 8
        if gauss:
            self.rule = Rule.gauss(distributions, parameters, sizes)
        else:
            self.rule = Rule.sobol(distributions, parameters, int(np.ceil(np.log2(3 * count))))
        #: P_nu at the samples. The first rows belong to the solution's indices.
        self.basis = self.rule.basis(indices)

    @cached_property
    def _gram(self) -> tuple[np.ndarray, bool]:
        scaled = self.basis * np.sqrt(self.rule.weights)
        gram = scaled @ scaled.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-14
        return scipy.linalg.cho_factor(gram)

    def expansion(self, samples: np.ndarray) -> Expansion:
        """The fit. A constant is subtracted first, so that it is reproduced exactly."""
        rhs = self.basis @ (self.rule.weights * (samples - samples[0]))
        coefficients = scipy.linalg.cho_solve(self._gram, rhs)
        coefficients[0] += samples[0]
        return Expansion(self.indices, coefficients)

    def weights(self, c: Expansion) -> np.ndarray:
        """The weights that take samples to E[c × their fit]."""
        solved = scipy.linalg.cho_solve(self._gram, c.at(self.indices))
        return self.rule.weights * (solved @ self.basis)
