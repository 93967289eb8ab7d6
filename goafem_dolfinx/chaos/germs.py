"""The distributions that only named parameters and lognormal fields have."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import numpy.typing as npt
from scipy.special import ive, log_ndtr, ndtr, ndtri, ndtri_exp

from goafem_dolfinx.chaos.distributions import (
    Distribution,
    Uniform,
    UniformGerm,
    normal_recurrence,
    stieltjes,
)

#: The gap between 1 and the double below it. Quantiles of a normal germ end there, at ±8.2.
LEAST_PROBABILITY = 2.0**-53


@dataclass(frozen=True)
class Triangular(Distribution):
    """The density on [-1, 1] that rises linearly to ``mode``, and then falls linearly."""

    name: ClassVar[str] = "triangular"
    mode: float

    def __post_init__(self) -> None:
        if not -1 <= self.mode <= 1:
            raise ValueError(f"The mode {self.mode} is outside [-1, 1].")

    def quantile(self, p: npt.ArrayLike) -> np.ndarray:
        p = np.asarray(p, dtype=float)
        rising, falling = np.sqrt(2 * p * (1 + self.mode)), np.sqrt(2 * (1 - p) * (1 - self.mode))
        return np.where(2 * p < 1 + self.mode, rising - 1, 1 - falling)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        height = self.density(y)
        return np.where(self._rising(y), height * (1 + y) / 2, 1 - height * (1 - y) / 2)

    def density(self, y: np.ndarray) -> np.ndarray:
        side = np.where(self._rising(y), 1, -1)
        return (1 + side * y) / (1 + side * self.mode)

    @property
    def corners(self) -> tuple[float, ...]:
        return (self.mode,)

    def _rising(self, y: np.ndarray) -> np.ndarray:
        return ((y < self.mode) & (self.mode > -1)) | (self.mode == 1)

    def _recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """A Gauss-Legendre rule on each side of the mode is exact."""
        nodes, weights = Uniform().gauss(2 * n + 16)
        t, left, right = (1 + nodes) / 2, 1 + self.mode, 1 - self.mode
        y = np.concatenate([left * t - 1, 1 - right * t])
        alpha, beta = stieltjes(y, np.sqrt(np.outer([left, right], t * weights).ravel()), n)
        return alpha if self.mode else np.zeros(n + 1), beta


@dataclass(frozen=True)
class SkewedNormal(Distribution):
    """The density proportional to exp(-(y - centre)² / (2 sigma²)) on [-1, 1].

    The centre may lie far outside. So the normal distribution function Φ is taken by its
    logarithm, and mirrored to put the range in its lower tail, where that is accurate.
    """

    name: ClassVar[str] = "skewed-truncated-normal"
    centre: float
    sigma: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.centre) and 0 < self.sigma < math.inf):
            raise ValueError(f"No normal density has the centre {self.centre}, σ = {self.sigma}.")

    def quantile(self, p: npt.ArrayLike) -> np.ndarray:
        p = np.asarray(p, dtype=float)
        first, last = self._log_phi(np.array([-1.0, 1.0]))
        with np.errstate(divide="ignore"):
            z = ndtri_exp(np.minimum(np.logaddexp(first + np.log1p(-p), last + np.log(p)), 0))
        return np.clip(self.centre + math.copysign(self.sigma, self.centre) * z, -1, 1)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.exp(self._log_mass(y) - self._log_mass(np.ones(())))

    def density(self, y: np.ndarray) -> np.ndarray:
        exponent = -(((y - self.centre) / self.sigma) ** 2) / 2 - self._log_mass(np.ones(()))
        return np.exp(exponent) / (self.sigma * math.sqrt(2 * math.pi))

    def _log_phi(self, y: np.ndarray) -> np.ndarray:
        return log_ndtr((y - self.centre) / math.copysign(self.sigma, self.centre))

    def _log_mass(self, y: np.ndarray) -> np.ndarray:
        """The logarithm of what the whole normal density has between -1 and y."""
        first, last = self._log_phi(-np.ones(())), self._log_phi(y)
        with np.errstate(divide="ignore"):
            return np.maximum(first, last) + np.log(-np.expm1(-np.abs(last - first)))

    def _recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return normal_recurrence(self.centre, self.sigma, n)


@dataclass(frozen=True)
class LogUniform(UniformGerm):
    """A uniform germ, and the multiplier (exp(k y) - cosh k) / sinh k, with k = ``rate``.

    That maps [-1, 1] onto itself. Values from l to h have the rate ln(h / l) / 2.
    """

    name: ClassVar[str] = "log-uniform"
    affine: ClassVar[bool] = False
    rate: float

    def __post_init__(self) -> None:
        if not 0 < self.rate < 100:
            raise ValueError(f"The rate {self.rate} is not between 0 and 100.")

    def multiplier(self, y: npt.ArrayLike) -> np.ndarray:
        rise = np.expm1(self.rate * (1 + np.asarray(y, dtype=float)))
        return 2 * rise / np.expm1(2 * self.rate) - 1

    @cached_property
    def coefficients(self) -> np.ndarray:
        """By exp(k y) = Σ sqrt(2j + 1) i_j(k) P_j(y), in modified spherical Bessel functions."""
        j = np.arange(40 + 2 * int(self.rate))
        ratios = ive(j + 0.5, self.rate) / ive(0.5, self.rate)
        return _above_rounding(np.append(-ratios[1], (np.sqrt(2 * j + 1) * ratios / self.rate)[1:]))

    def matrix(self, n: int) -> np.ndarray:
        return _legendre_matrix(self, n)


@dataclass(frozen=True)
class Normal(Distribution):
    """The standard normal distribution. Its polynomials are Hermite's."""

    name: ClassVar[str] = "normal"
    bounded: ClassVar[bool] = False

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def quantile(self, p: npt.ArrayLike) -> np.ndarray:
        return ndtri(np.clip(np.asarray(p, dtype=float), LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return ndtr(y)

    def density(self, y: np.ndarray) -> np.ndarray:
        return np.exp(-(y**2) / 2) / math.sqrt(2 * math.pi)

    def _recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(n + 1), np.sqrt(np.arange(n + 1.0))


@dataclass(frozen=True)
class LogNormal(Normal):
    """A standard normal germ, and the multiplier exp(sigma y)."""

    name: ClassVar[str] = "lognormal"
    affine: ClassVar[bool] = False
    sigma: float

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def multiplier(self, y: npt.ArrayLike) -> np.ndarray:
        return np.exp(self.sigma * np.asarray(y, dtype=float))

    @cached_property
    def coefficients(self) -> np.ndarray:
        """By exp(σ y) = exp(σ² / 2) Σ σ^j / sqrt(j!) P_j(y). The terms peak at j = σ²."""
        j = np.arange(1, 60 + int(self.sigma * (self.sigma + 20)))
        factors = np.append(math.exp(self.sigma**2 / 2), self.sigma / np.sqrt(j))
        return _above_rounding(np.cumprod(factors))

    def matrix(self, n: int) -> np.ndarray:
        return _hermite_matrix(self.sigma, n)


def _above_rounding(coefficients: np.ndarray) -> np.ndarray:
    """A series without its last terms, which vanish in the rounding of its variance's root."""
    sizes = np.abs(coefficients)
    result = coefficients[: np.flatnonzero(sizes > 1e-17 * sizes[1:].max())[-1] + 1]
    result.flags.writeable = False
    return result


@lru_cache(maxsize=256)
def _legendre_matrix(law: LogUniform, n: int) -> np.ndarray:
    """E[ξ P_i P_j] = (Σ c_k P_k(J))_ij, where J is the matrix of y, taken wide enough."""
    alpha, beta = law.recurrence(n + len(law.coefficients))
    current = np.eye(len(alpha), n + 1)
    previous, total = np.zeros_like(current), np.zeros_like(current)
    for k, c in enumerate(law.coefficients):
        total += c * current
        following = -beta[k] * previous
        following[1:] += beta[1:, None] * current[:-1]
        following[:-1] += beta[1:, None] * current[1:]
        current, previous = following / beta[k + 1], current
    result = np.tril(total[: n + 1]) + np.tril(total[: n + 1], -1).T
    result.flags.writeable = False
    return result


@lru_cache(maxsize=256)
def _hermite_matrix(sigma: float, n: int) -> np.ndarray:
    """E[exp(σ y) P_i P_j] = exp(σ² / 2) UᵀU, where P_j(y + σ) = Σ U_ij P_i(y).

    U_ij = C(j, i) sqrt(i! / j!) σ^(j - i). No term is negative, so nothing cancels.
    """
    shift = np.eye(n + 1)
    for j in range(1, n + 1):
        shift[:j, j] = shift[:j, j - 1] * sigma * math.sqrt(j) / (j - np.arange(j))
    result = math.exp(sigma**2 / 2) * np.einsum("ki,kj->ij", shift, shift)
    result.flags.writeable = False
    return result
