"""The distributions of the parameters, and their orthonormal polynomials."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import numpy.typing as npt
from scipy.linalg import eigvalsh_tridiagonal
from scipy.special import betainc, betaincinv, betaln, erfc, erfinv, ndtr, ndtri, xlogy

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, look_up

_KEY = "coefficient.distribution"
_SHORTEST = 64  # Recurrences are tabulated to this length, and then to its doublings.
#: Every kind of distribution by its stored name. A subclass with a ``name`` enters itself.
KINDS: dict[str, type["Distribution"]] = {}


@dataclass(frozen=True)
class Distribution(ABC):
    """The distribution of a parameter's germ y, and the multiplier ξ(y) of its mode.

    :attr:`mean`, :attr:`variance` and :attr:`support` are those of ξ. The polynomials, the rules,
    the density and the quantiles are those of y.
    """

    name: ClassVar[str]
    #: Whether ξ = y.
    affine: ClassVar[bool] = True
    #: Whether y has a range, which is [-1, 1] unless it is empirical. Otherwise it is normal.
    bounded: ClassVar[bool] = True
    #: Whether the Galerkin method can expand ξ in the polynomials. Otherwise runs sample.
    has_chaos: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    def __post_init__(self) -> None:
        for parameter, value in dataclasses.asdict(self).items():
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and 1e-6 <= value <= 1e6):
                raise InputError(
                    f"{_KEY}.{parameter}: give a positive number, from 1e-6 to 1e6, "
                    f"not {brief(value)}."
                )
            object.__setattr__(self, parameter, float(value))

    def is_like(self, other: "Distribution") -> bool:
        """Whether another is the same distribution, wherever that was computed."""
        return self == other

    @abstractmethod
    def quantile(self, p: npt.ArrayLike) -> np.ndarray:
        """The values that a parameter stays below with the probabilities ``p``."""

    @abstractmethod
    def cdf(self, y: np.ndarray) -> np.ndarray:
        """The probabilities that a parameter stays below the values ``y``."""

    @abstractmethod
    def density(self, y: np.ndarray) -> np.ndarray:
        """The probability density at values ``y`` inside the range."""

    @abstractmethod
    def _recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """What :meth:`recurrence` returns, computed afresh."""

    def recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The read-only arrays ``alpha`` and ``beta``, of length n + 1, in the recurrence

        y P_k = beta[k+1] P_(k+1) + alpha[k] P_k + beta[k] P_(k-1)

        of the orthonormal polynomials. ``beta[0]`` is 0, and so is all of ``alpha`` for a
        symmetric distribution. No entry depends on n.
        """
        alpha, beta = _table(self, max(_SHORTEST, 1 << int(n).bit_length()))
        return alpha[: n + 1], beta[: n + 1]

    def at_scores(self, z: np.ndarray) -> np.ndarray:
        """The values of y that have some normal scores."""
        return self.quantile(ndtr(z)) if self.bounded else z

    def scores(self, y: np.ndarray) -> np.ndarray:
        """The normal scores of some values of y: the inverse of :meth:`at_scores`."""
        return ndtri(self.cdf(y).clip(1e-300, 1 - 2.0**-53)) if self.bounded else y

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest ξ."""
        return -1.0, 1.0

    def multiplier(self, y: npt.ArrayLike) -> np.ndarray:
        """ξ at values of the germ. It increases with y."""
        return np.asarray(y, dtype=float)

    @property
    def coefficients(self) -> np.ndarray:
        """The c_k of ξ = Σ c_k P_k(y), as far as they exceed rounding."""
        alpha, beta = self.recurrence(1)
        return np.array([alpha[0], beta[1]])

    def matrix(self, n: int) -> np.ndarray:
        """E[ξ P_i P_j] for the degrees 0 to n. No entry depends on n."""
        alpha, beta = self.recurrence(n)
        return np.diag(alpha) + np.diag(beta[1:], 1) + np.diag(beta[1:], -1)

    @property
    def corners(self) -> tuple[float, ...]:
        """The points inside the range at which the density has a kink."""
        return ()

    @property
    def mean(self) -> float:
        """The expected value; exactly 0 for a symmetric distribution."""
        return float(self.coefficients[0])

    @property
    def variance(self) -> float:
        """The variance."""
        return float((self.coefficients[1:] ** 2).sum())

    def polynomials(self, degree: int, y: npt.ArrayLike) -> np.ndarray:
        """The orthonormal polynomials P_0 to P_degree at ``y``, shape (degree + 1, len(y))."""
        y = np.asarray(y, dtype=float)
        alpha, beta = self.recurrence(degree)
        values = np.ones((degree + 1, *y.shape))
        for k in range(degree):
            values[k + 1] = ((y - alpha[k]) * values[k] - beta[k] * values[k - 1]) / beta[k + 1]
        return values

    def gauss(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The n ascending nodes, and weights that sum to 1, of the rule exact to degree 2n - 1."""
        nodes, weights = _gauss(self, n)
        return nodes.copy(), weights.copy()

    def to_dict(self) -> dict[str, Any]:
        """The distribution as the problem file writes it."""
        return {"name": self.name, **dataclasses.asdict(self)}

    @staticmethod
    def from_dict(entry: Mapping[str, Any]) -> "Distribution":
        """The distribution of a field's parameter that :meth:`to_dict` wrote."""
        return read(entry, FIELD_KINDS)


@dataclass(frozen=True)
class UniformGerm(Distribution):
    """A germ that is uniform on [-1, 1], with any multiplier. Its polynomials are Legendre's."""

    def quantile(self, p: npt.ArrayLike) -> np.ndarray:
        return 2 * np.asarray(p, dtype=float) - 1

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return (1 + y) / 2

    def density(self, y: np.ndarray) -> np.ndarray:
        return np.full(y.shape, 0.5)

    def _recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        k = np.arange(1.0, n + 1)
        return np.zeros(n + 1), np.append(0.0, k / np.sqrt(4 * k**2 - 1))


@dataclass(frozen=True)
class Uniform(UniformGerm):
    """The uniform distribution on [-1, 1]. Its polynomials are Legendre's."""

    name: ClassVar[str] = "uniform"


@dataclass(frozen=True)
class Beta(Distribution):
    """The density proportional to (1 + y)^(alpha - 1) (1 - y)^(beta - 1) on [-1, 1].

    It is skewed unless ``alpha == beta``. Its polynomials are Jacobi's.
    """

    name: ClassVar[str] = "beta"
    alpha: float
    beta: float

    def quantile(self, p: npt.ArrayLike) -> np.ndarray:
        return 2 * betaincinv(self.alpha, self.beta, np.asarray(p, dtype=float)) - 1

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return betainc(self.alpha, self.beta, (1 + y) / 2)

    def density(self, y: np.ndarray) -> np.ndarray:
        powers = xlogy(self.alpha - 1, (1 + y) / 2) + xlogy(self.beta - 1, (1 - y) / 2)
        return np.exp(powers - betaln(self.alpha, self.beta)) / 2

    def _recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        a, b = self.alpha, self.beta
        j = np.arange(float(n))  # the degree, less one
        s = 2 * j + (a + b)
        alpha = np.append((a - b) / (a + b), (a - b) * (a + b - 2) / (s * (s + 2)))
        # At degree one this factor is 1, also where it reads 0 / 0.
        factor = np.append(1.0, (j[1:] - 1 + (a + b)) / (2 * j[1:] - 1 + (a + b)))
        beta2 = 4 * (j + 1) * (j + a) * (j + b) * factor / (s**2 * (s + 1))
        return alpha + 0.0, np.append(0.0, np.sqrt(beta2))


@dataclass(frozen=True)
class TruncatedNormal(Distribution):
    """The density proportional to exp(-y² / (2 sigma²)) on [-1, 1].

    ``sigma`` is the standard deviation before truncation; :attr:`variance` is that after it.
    """

    name: ClassVar[str] = "truncated-normal"
    sigma: float

    def quantile(self, p: npt.ArrayLike) -> np.ndarray:
        width = self.sigma * math.sqrt(2)
        centred = 2 * np.asarray(p, dtype=float) - 1
        return np.clip(width * erfinv(centred * math.erf(1 / width)), -1, 1)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        width = self.sigma * math.sqrt(2)
        return (erfc(-y / width) - erfc(1 / width)) / (2 * math.erf(1 / width))

    def density(self, y: np.ndarray) -> np.ndarray:
        width = self.sigma * math.sqrt(2)
        return np.exp(-((y / width) ** 2)) / (width * math.sqrt(math.pi) * math.erf(1 / width))

    def _recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return normal_recurrence(0.0, self.sigma, n)


#: The distributions that the parameters of a field's modes may have.
FIELD_KINDS = (Uniform, Beta, TruncatedNormal)


def read(entry: Mapping[str, Any], kinds: Iterable[type[Distribution]]) -> Distribution:
    """The distribution, of one of some kinds, that :meth:`Distribution.to_dict` wrote."""
    named = {kind.name: kind for kind in kinds}
    kind = named[look_up(entry.get("name"), named, _KEY, "distribution")]
    parameters = [field.name for field in dataclasses.fields(kind)]
    if set(entry) != {"name", *parameters}:
        raise InputError(f"{_KEY}: give exactly the keys {listing(['name', *parameters])}.")
    return kind(*(entry[parameter] for parameter in parameters))


def stieltjes(y: np.ndarray, roots: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The recurrence of a rule with the nodes y and the weights ``roots``², to degree n.

    It is stable while the rule has several times as many nodes as the polynomials have zeros.
    """
    current, previous = roots / np.linalg.norm(roots), np.zeros_like(y)
    alpha, beta = np.zeros((2, n + 2), dtype=y.dtype)
    for k in range(n + 1):
        following = y * current - beta[k] * previous
        alpha[k] = following @ current
        following -= alpha[k] * current
        beta[k + 1] = np.linalg.norm(following)
        current, previous = following / beta[k + 1], current
    return alpha[:-1].astype(float), beta[:-1].astype(float)


def normal_recurrence(centre: float, sigma: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The recurrence of a normal density that is cut to [-1, 1].

    The rule is Gauss-Legendre's, over where the polynomials have mass. At their last zero the
    logarithm of the density has fallen by 2n around a peak, and by up to 4n down a flank.
    """
    peak = min(1.0, max(-1.0, centre))
    fall = (2 * math.sqrt(n) + 8) ** 2
    reach = math.hypot(peak - centre, sigma * math.sqrt(2 * fall))
    low, high = max(-1.0, centre - reach), min(1.0, centre + reach)
    nodes, weights = Uniform().gauss(4 * n + 192)
    # Far out, the density underflows a double.
    y = (low + high) / 2 + (high - low) / 2 * nodes.astype(np.longdouble)
    roots = np.sqrt(weights) * np.exp((peak - y) * (y + peak - 2 * centre) / (4 * sigma**2))
    alpha, beta = stieltjes(y, roots, n)
    return alpha if centre else np.zeros(n + 1), beta


@lru_cache(maxsize=1024)
def _table(distribution: Distribution, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The recurrence to a length that is a power of two. It extends the shorter tables."""
    alpha, beta = distribution._recurrence(length - 1)
    if length > _SHORTEST:
        alpha[: length // 2], beta[: length // 2] = _table(distribution, length // 2)
    alpha.flags.writeable = beta.flags.writeable = False
    return alpha, beta


@lru_cache(maxsize=1024)
def _gauss(distribution: Distribution, n: int) -> tuple[np.ndarray, np.ndarray]:
    alpha, beta = distribution.recurrence(n - 1)
    nodes = eigvalsh_tridiagonal(alpha, beta[1:])
    if not alpha.any():
        nodes = (nodes - nodes[::-1]) / 2
    # Unlike eigenvectors, Christoffel's formula gives tiny weights to full relative accuracy.
    with np.errstate(over="ignore", invalid="ignore"):
        weights = np.nan_to_num(1 / (distribution.polynomials(n - 1, nodes) ** 2).sum(axis=0))
    return nodes, weights / weights.sum()
