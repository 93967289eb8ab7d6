"""The distributions that runs only sample: a list of values, and any continuous one.

A continuous one is kept as a table of its values against their normal scores. That is
plain data, so a stored result needs no SciPy object. It is also fast, whereas SciPy finds the
quantiles of many distributions by a search that takes milliseconds for each.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.special import expit, ndtr, ndtri

from goafem_dolfinx.chaos.distributions import Distribution, stieltjes
from goafem_dolfinx.chaos.germs import Normal

#: The first nodes. The last is as far out as the search for a statistic's tails goes.
_SCORES = np.concatenate([[-14.0, -12.0, -10.0], np.arange(-8.0, 8.1, 0.5), [10.0, 12.0, 14.0]])
#: A gap is halved until its middle is right to this, relative to the distance from the nearer end
#: of the range. A kink needs the rounds, and noise in a distribution function ends at the nodes.
TABLE_ERROR, _ROUNDS, _NODES = 1e-10, 40, 4000
_EPS = float(np.finfo(float).eps)

type Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Empirical(Distribution):
    """A germ that takes each of some ascending values equally often, and is its own multiplier.

    With n distinct values it has n polynomials. Those of higher degrees count as zero.
    """

    name: ClassVar[str] = "empirical"
    has_chaos: ClassVar[bool] = False
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", tuple(np.sort(np.array(self.values, float)).tolist()))

    @property
    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def quantile(self, p: npt.ArrayLike) -> np.ndarray:
        return self._array.take((len(self.values) * np.asarray(p)).astype(int), mode="clip")

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """At a value, this is the middle of its step."""
        steps = np.searchsorted(self._array, y) + np.searchsorted(self._array, y, "right")
        return steps / (2 * len(self.values))

    def density(self, y: np.ndarray) -> np.ndarray:
        return np.where(np.isin(y, self._array), np.inf, 0.0)

    def polynomials(self, degree: int, y: npt.ArrayLike) -> np.ndarray:
        values = super().polynomials(min(degree, self._degree), y)
        return np.concatenate([values, np.zeros((degree + 1 - len(values), *values.shape[1:]))])

    def _recurrence(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        size, count = np.abs(self._array).max() or 1.0, min(n, self._degree)
        with np.errstate(all="ignore"):
            alpha, beta = stieltjes(self._array / size, np.ones(len(self.values)), count)
        return np.pad(size * alpha, (0, n - count)), np.pad(size * beta, (0, n - count))

    @cached_property
    def _array(self) -> np.ndarray:
        return np.array(self.values)

    @cached_property
    def _degree(self) -> int:
        return len(set(self.values)) - 1


class Continuous(NamedTuple):
    """A distribution by SciPy's four functions, and the ends of its range."""

    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    least: float
    greatest: float

    @classmethod
    def of(cls, frozen: Any) -> "Continuous":
        """From a frozen distribution of scipy.stats, or one of its random variables."""
        names = "cdf sf ppf isf" if hasattr(frozen, "ppf") else "cdf ccdf icdf iccdf"
        cdf, sf, ppf, isf = (getattr(frozen, name) for name in names.split())
        return cls(cdf, sf, ppf, isf, *map(float, frozen.support()))

    def mass(self, low: Any, high: Any) -> np.ndarray:
        """The probability between two values, from the tail in which it does not cancel."""
        below = self.cdf(high)
        return np.where(below < 0.5, below - self.cdf(low), self.sf(low) - self.sf(high))

    def within(self, low: float, high: float) -> "Continuous":
        """The distribution of the values that lie in a range."""
        low, high = max(low, self.least), min(high, self.greatest)
        mass, (before, after) = self.mass(low, high), (self.cdf, self.sf)

        def quantile(end: Any, step: np.ndarray) -> np.ndarray:
            below, above = before(end) + mass * step, after(end) - mass * step
            return np.where(below < 0.5, self.ppf(below), self.isf(above))

        return Continuous(
            lambda x: self.mass(low, x) / mass,
            lambda x: self.mass(x, high) / mass,
            lambda p: quantile(low, p),
            lambda p: quantile(high, -p),
            low,
            high,
        )

    def scores(self, x: np.ndarray) -> np.ndarray:
        """The normal score of each value."""
        below = self.cdf(x)
        return np.where(below < 0.5, ndtri(below), -ndtri(self.sf(x)))


@dataclass(frozen=True)
class Tabulated(Normal):
    """A standard normal germ, whose multiplier is the value that has it as its normal score.

    A cubic spline runs through the table, in a variable t that takes the range to the whole line.
    Beyond the table t goes on linearly in y², which is exact for a tail that falls like a power.

    Attributes:
        nodes: Ascending scores.
        values: The value at each.
        least: The lower end of the range, if there is one.
        greatest: The upper end, likewise.
    """

    name: ClassVar[str] = "tabulated"
    affine: ClassVar[bool] = False
    has_chaos: ClassVar[bool] = False
    nodes: tuple[float, ...]
    values: tuple[float, ...]
    least: float | None
    greatest: float | None

    def __post_init__(self) -> None:
        for name in ("nodes", "values"):
            object.__setattr__(self, name, tuple(np.asarray(getattr(self, name), float).tolist()))

    @property
    def support(self) -> tuple[float, float]:
        low, high = self.least, self.greatest
        return -math.inf if low is None else low, math.inf if high is None else high

    def multiplier(self, y: npt.ArrayLike) -> np.ndarray:
        y, z, t = np.asarray(y, dtype=float), self.nodes, self._t
        first, last = ((t[i] - t[j]) / (z[i] ** 2 - z[j] ** 2) for i, j in ((0, 1), (-1, -2)))
        inside = y.clip(z[0], z[-1])
        beyond = np.where(y < 0, first, last) * (y**2 - inside**2)
        return self._value((self._spline(inside) + beyond).clip(-345, 345))

    def is_like(self, other: Distribution) -> bool:
        """Another machine or release of SciPy may choose other nodes, so the values decide."""
        if not isinstance(other, Tabulated):
            return False
        ours, theirs = (law.multiplier(np.linspace(-3, 3, 49)) for law in (self, other))
        return np.allclose(ours, theirs, rtol=0, atol=100 * TABLE_ERROR * np.abs(ours).max())

    def germ(self, value: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`multiplier`, by bisection. It is NaN outside the range."""
        y, (low, high) = np.zeros(value.shape), self.support
        for step in 32 / 2.0 ** np.arange(56):
            y += np.where(self.multiplier(y) < value, step, -step)
        return np.where((low <= value) & (value <= high), y, np.nan)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """A linear function with the same median and quartiles. It serves for scales alone."""
        low, middle, high = self.multiplier(ndtri([0.25, 0.5, 0.75]))
        return np.array([middle, (high - low) / (2 * ndtri(0.75))])

    def matrix(self, n: int) -> np.ndarray:
        return self.mean * np.eye(n + 1) + self.coefficients[1] * Normal().matrix(n)

    def stretched(self, x: np.ndarray) -> np.ndarray:
        """t at some values: the logarithm of their distances from the ends, or else an arsinh."""
        if self.least is None and self.greatest is None:
            return np.arcsinh((x - self._centre[0]) / self._centre[1])
        lower = 0.0 if self.least is None else np.log(x - self.least)
        return np.subtract(lower, 0.0 if self.greatest is None else np.log(self.greatest - x))

    def _value(self, t: np.ndarray) -> np.ndarray:
        low, high = self.least, self.greatest
        if low is None:
            centre, width = self._centre
            return centre + width * np.sinh(t) if high is None else high - np.exp(-t)
        if high is None:
            return low + np.exp(t)
        return np.where(t < 0, low + (high - low) * expit(t), high - (high - low) * expit(-t))

    @cached_property
    def _centre(self) -> tuple[float, float]:
        low, middle, high = np.interp([-1.0, 0.0, 1.0], self.nodes, self.values)
        return middle, high - low

    @cached_property
    def _t(self) -> np.ndarray:
        return self.stretched(np.array(self.values))

    @cached_property
    def _spline(self) -> Function:
        from scipy.interpolate import CubicSpline  # It is slow to load.

        return CubicSpline(self.nodes, self._t)


def tabulated(law: Continuous) -> Tabulated | None:
    """A distribution's table, or None if its functions give too few distinct values for one."""
    ends = [end if math.isfinite(end) else None for end in law[-2:]]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        z, x = _ascending(law, *_first_nodes(law))
        if not (len(z) > 8 and z[0] < -3 and z[-1] > 3):
            return None
        for _ in range(_ROUNDS):
            table = Tabulated(tuple(z), tuple(x), *ends)
            new = table.multiplier((z[:-1] + z[1:]) / 2)
            new = np.where((x[:-1] < new) & (new < x[1:]), new, (x[:-1] + x[1:]) / 2)
            scores = law.scores(new)
            fitted = table.multiplier(scores)
            is_off = np.abs(table.stretched(fitted) - table.stretched(new)) > TABLE_ERROR
            # Neither the rounding of a value nor that of its probability can be mended.
            is_off &= np.abs(fitted - new) > 16 * _EPS * np.abs(new)
            is_off &= np.abs(np.diff(ndtr([scores, (z[:-1] + z[1:]) / 2]), axis=0)[0]) > 8 * _EPS
            is_off &= (z[:-1] < scores) & (scores < z[1:])
            if not is_off.any() or len(z) > _NODES:
                break
            z, x = _ascending(law, np.append(z, scores[is_off]), np.append(x, new[is_off]))
    return table


def _first_nodes(law: Continuous) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that SciPy can find a value for. Its search may fail far out."""
    values = np.full(len(_SCORES), np.nan)
    for k, z in enumerate(_SCORES):
        try:
            values[k] = (law.isf if z > 0 else law.ppf)(ndtr(-abs(z)))
        except (ArithmeticError, RuntimeError, ValueError):
            continue
    values = values[is_finite := np.isfinite(values)]
    scores = law.scores(values)
    is_right = np.abs(scores - _SCORES[is_finite]) < 0.01
    return scores[is_right], values[is_right]


def _ascending(law: Continuous, z: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in order, without those whose values are at an end, or do not rise."""
    order = np.argsort(z)
    z, x = z[order], x[order]
    is_kept = (law.least < x) & (x < law.greatest) & (np.abs(x) < 1e150)
    is_kept &= (np.diff([z, x], prepend=-np.inf) > 0).all(axis=0)
    return z[is_kept], x[is_kept]
