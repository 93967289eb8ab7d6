"""The parameters as functions of independent standard normal *scores*, and points in those.

Every law is the image of a normal one, so one family of proposals serves them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from goafem_dolfinx.chaos.germs import LEAST_PROBABILITY
from goafem_dolfinx.chaos.sobol import scrambled_sobol


def padded(monomials: Sequence[tuple[int, ...]]) -> np.ndarray:
    """Products of multipliers as rows of parameters, filled up with -1, which stands for one."""
    width = max(map(len, monomials), default=0) or 1
    rows = [[*monomial, *[-1] * (width - len(monomial))] for monomial in monomials]
    return np.array(rows, dtype=np.int64).reshape(len(rows), width)


def products(monomials: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """The values of :func:`padded` products, given the :func:`multipliers`."""
    result = xi[monomials[:, 0]]
    for column in monomials.T[1:]:
        result *= xi[column]
    return result


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of normal densities that points are drawn from, in place of the scores' own.

    Attributes:
        centres: A row for each component.
        widths: The standard deviations, likewise. One number for a component stands for all axes.
        shares: The components' probabilities.
    """

    centres: np.ndarray
    widths: np.ndarray
    shares: np.ndarray

    def __post_init__(self) -> None:
        if self.widths.ndim == 1:
            object.__setattr__(self, "widths", self.widths[:, None] * np.ones(self.centres.shape))

    @classmethod
    def centred(cls, parameters: int, width: float = 1.0) -> "Proposal":
        """A single normal density around zero: by default the scores' own."""
        return cls(np.zeros((1, parameters)), np.full(1, width), np.ones(1))

    def ratios(self, scores: np.ndarray) -> np.ndarray:
        """Each component's density over the scores' own, shape (components, points).

        Its logarithm at z is the sum over the axes of z² / 2 - (z - c)² / 2σ² - ln σ.
        """
        inverses = self.widths**-2.0
        logarithms = (inverses * self.centres) @ scores + (1 - inverses) / 2 @ scores**2
        logarithms -= (inverses * self.centres**2 / 2 + np.log(self.widths)).sum(axis=1)[:, None]
        return np.exp(logarithms.clip(-600, 600, out=logarithms), out=logarithms)

    def weights(self, scores: np.ndarray) -> np.ndarray:
        """The importance weight of each point: the scores' density over the mixture's."""
        return 1 / (self.shares @ self.ratios(scores))

    def scores(self, unit: np.ndarray) -> np.ndarray:
        """The images of points in the unit cube. A mixture's first row chooses the component."""
        chosen = np.zeros(1, dtype=int)
        if len(self.shares) > 1:
            chosen, unit = np.searchsorted(np.cumsum(self.shares)[:-1], unit[0], "right"), unit[1:]
        normal = ndtri(unit.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
        return self.centres[chosen].T + self.widths[chosen].T * normal

    @property
    def dimension(self) -> int:
        """The number of rows that :meth:`scores` takes."""
        return self.centres.shape[1] + (len(self.shares) > 1)

    def random(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """So many independent points, but that each component gets its share of them."""
        unit = rng.random((self.dimension, count))
        if len(self.shares) > 1:
            unit[0] = (np.arange(count) + unit[0]) / count
        return self.scores(unit)

    def quasi_random(self, log2_size: int, rng: np.random.Generator) -> np.ndarray:
        """The images of 2 to some power of scrambled Sobol points."""
        return self.scores(scrambled_sobol(self.dimension, log2_size, rng))


def shifted_lattice(dimension: int, log2_size: int, rng: np.random.Generator) -> np.ndarray:
    """A randomly shifted lattice in the unit cube, as columns, with an even sublattice first.

    It converges at a high order for an integrand that fades smoothly toward the cube's faces.
    """
    return (_lattice(dimension, log2_size) + rng.random((dimension, 1))) % 1.0


@cache
def _lattice(dimension: int, log2_size: int) -> np.ndarray:
    """The points k (1, a, a², ...) / n, for that a of 64 with the least worst-case error.

    For periodic functions with square-integrable mixed derivatives, its square is the mean over
    the points of Π (1 + 2π² B_2(x_m)), less one, where B_2 is Bernoulli's polynomial.
    """
    size, k = 2**log2_size, np.zeros(1, dtype=np.int64)
    for _ in range(log2_size):
        k = np.concatenate([2 * k, 2 * k + 1])

    def points(a: int) -> np.ndarray:
        steps = np.array([pow(a, m, size) for m in range(dimension)], dtype=np.int64)
        return ((steps[:, None] * k) & (size - 1)) / size

    def error(a: int) -> float:
        x = points(a)
        return float(np.round((1 + 2 * np.pi**2 * (x * x - x + 1 / 6)).prod(axis=0).sum(), 6))

    odd = 2 * np.random.default_rng(0).integers(size // 2, size=64 if dimension > 1 else 1) + 1
    return points(min(odd.tolist(), key=error))


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective number of samples with these weights."""
    if not 0 < (largest := weights.max(initial=0.0)) < np.inf:
        return 0.0
    return float((weights / largest).sum() ** 2 / np.square(weights / largest).sum())
