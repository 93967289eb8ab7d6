"""Uncertain inputs in their own units, and the germs that stand for them in the solver."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, look_up
from goafem_dolfinx.chaos.distributions import Beta, Distribution, TruncatedNormal, Uniform
from goafem_dolfinx.chaos.germs import LogNormal, LogUniform, Normal, SkewedNormal, Triangular

#: Squares of values must neither overflow nor vanish.
_LARGEST = 1e150
#: offset + scale ξ has four digits left at the lower end of a log-uniform range this wide.
_WIDEST_RATIO = 1e12
#: A lognormal's variance comes from y near 2σ, and no sample of a germ passes 8.2.
_WIDEST_LOG_STD = 4.0
#: In standard deviations. The quantiles of a truncated normal keep ten digits this far out.
_FARTHEST_MEAN = 1000.0


@dataclass(frozen=True)
class Parameter:
    """An uncertain input in its own units, such as ``Parameter("uniform", range=(0.5, 0.9))``.

    Args:
        distribution: "uniform" or "log-uniform" (with ``range``), "triangular" (``range``,
            ``mode``), "beta" (``range``, ``alpha``, ``beta``), "truncated-normal" (``range``,
            ``mean``, ``std``), "normal" (``mean``, ``std``), or "lognormal" (``median``, and
            ``log_std`` or ``log10_std``).
        range: The least and the greatest value.
        mode: The most likely value.
        alpha: The density is proportional to (value - least)^(alpha - 1) ...
        beta: ... times (greatest - value)^(beta - 1).
        mean: The mean of the normal distribution, before any truncation.
        std: Its standard deviation, before any truncation.
        median: The median of a lognormal distribution.
        log_std: The standard deviation of its natural logarithm.
        log10_std: The standard deviation of its decimal logarithm.
        unit: A label for reports. Nothing is converted.
    """

    distribution: str
    _: KW_ONLY
    range: Sequence[float] | None = None
    mode: float | None = None
    alpha: float | None = None
    beta: float | None = None
    mean: float | None = None
    std: float | None = None
    median: float | None = None
    log_std: float | None = None
    log10_std: float | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        for name, value in _checked(vars(self), "Parameter").items():
            object.__setattr__(self, name, value)

    @cached_property
    def germ(self) -> Distribution:
        """The distribution of the solver's parameter y, which also gives the multiplier ξ(y)."""
        return LAWS[self.distribution].germ(_Entry(self.to_dict(), "Parameter"))

    @property
    def offset(self) -> float:
        """The value is ``offset + scale * ξ``."""
        return sum(self.range) / 2 if self.range else self.mean or 0.0

    @property
    def scale(self) -> float:
        """Half of the range; without one, the standard deviation or the median."""
        return (self.range[1] - self.range[0]) / 2 if self.range else self.std or self.median or 0.0

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value, which may be infinite."""
        low, high = self.range or self.germ.support
        return low, high

    def value(self, y: npt.ArrayLike) -> np.ndarray:
        """The values, in the parameter's units, at values of the germ."""
        if not self.range:
            return self.offset + self.scale * self.germ.multiplier(y)
        (low, high), t = self.range, (1 + np.asarray(y, dtype=float)) / 2
        return (1 - t) * low + t * high if self.germ.affine else low ** (1 - t) * high**t

    def standardised(self, value: npt.ArrayLike) -> np.ndarray:
        """The germ's values at values of the parameter: the inverse of :meth:`value`.

        Past the :attr:`limits` they are outside [-1, 1], or not finite.
        """
        value, (low, high) = np.asarray(value, dtype=float), self.limits
        with np.errstate(divide="ignore", invalid="ignore"):
            if isinstance(self.germ, LogNormal):
                return np.log(value / self.scale) / self.germ.sigma
            if isinstance(self.germ, LogUniform):
                return 2 * np.log(value / low) / np.log(high / low) - 1
        if self.range:
            return 2 * (value - low) / (high - low) - 1
        return (value - self.offset) / self.scale

    def to_dict(self) -> dict[str, Any]:
        """The parameter as the problem file writes it."""
        given = dataclasses.asdict(self) | {"range": self.range and list(self.range)}
        return {name: value for name, value in given.items() if value is not None}

    @staticmethod
    def from_dict(entry: object, key: str) -> "Parameter":
        """The parameter of a table. Errors start with ``key``, such as "parameters.wool"."""
        if isinstance(entry, Parameter):
            return entry
        if not isinstance(entry, Mapping):
            raise InputError(
                f'{key}: give a table such as {{ distribution = "uniform", range = [1, 2] }}, '
                f"not {brief(entry)}. A value that is certain needs no parameter."
            )
        return Parameter(**_checked(entry, key))


def _checked(entry: Mapping[str, Any], key: str) -> dict[str, Any]:
    """The given keys of a valid parameter, with its numbers as floats."""
    given = {name: value for name, value in entry.items() if value is not None}
    known = [field.name for field in dataclasses.fields(Parameter)]
    given = {look_up(name, known, key, "key"): value for name, value in given.items()}
    if "distribution" not in given:
        raise InputError(f"{key}.distribution: this is missing. Choose from: {listing(LAWS)}.")
    kind = look_up(given.pop("distribution"), LAWS, f"{key}.distribution", "distribution")
    unit = given.pop("unit", None)
    if unit is not None and not (isinstance(unit, str) and " ".join(unit.split()).isprintable()):
        raise InputError(f'{key}.unit: give a text such as "W/(m K)", not {brief(unit)}.')

    keys = LAWS[kind].keys
    takes = listing(keys).replace("log_std, ", "and log_std or ")
    for name in given:
        if name not in keys:
            raise InputError(f"{key}.{name}: a {kind} distribution has only the keys {takes}.")
    for name in keys:
        if name not in given and not name.startswith("log"):
            raise InputError(f"{key}.{name}: this is missing. A {kind} distribution has {takes}.")

    result: dict[str, Any] = {"distribution": kind, "unit": " ".join((unit or "").split()) or None}
    for name, value in given.items():
        result[name] = (_range if name == "range" else _number)(value, f"{key}.{name}")
        if name not in ("range", "mode", "mean") and result[name] < 1 / _LARGEST:
            raise InputError(f"{key}.{name}: give a positive number, not {brief(value)}.")
    LAWS[kind].germ(_Entry(result, key))
    return result


def _number(value: Any, key: str) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and abs(value) <= _LARGEST):
        raise InputError(f"{key}: give a finite number, up to 1e150 in size, not {brief(value)}.")
    return float(value)


def _range(value: Any, key: str) -> tuple[float, float]:
    ends = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{key}: give the least and the greatest value, not {brief(value)}.")
    low, high = (_number(end, key) for end in ends)
    if low > high:
        raise InputError(f"{key}: give the least value first: [{high:g}, {low:g}].")
    if high - low <= max(1e-12 * abs(high), 1 / _LARGEST):
        raise InputError(
            f"{key}: it has no width. If the value is certain, write {low:g} in place of the name."
        )
    return low, high


class _Entry(NamedTuple):
    """A parameter's complete table of numbers, and the key that its errors start with."""

    given: Mapping[str, Any]
    key: str

    def within(self, name: str, least: float, most: float, why: str = "") -> float:
        """The number of some name, which must lie within some limits."""
        if not least <= (value := self.given[name]) <= most:
            raise InputError(
                f"{self.key}.{name}: give a number from {least:.4g} to {most:.4g}{why}, "
                f"not {value:g}."
            )
        return value

    def place(self, name: str, margin: float, why: str) -> float:
        """A number within some margin of the range, mapped as the range is onto [-1, 1].

        The middle of a range stays exactly 0, which keeps the operator sparse.
        """
        low, high = self.given["range"]
        y = 2 * (self.within(name, low - margin, high + margin, why) - low) / (high - low) - 1
        return 0.0 if abs(y) * (high - low) < 1e-15 * max(abs(low), abs(high)) else y


def _log_uniform(entry: _Entry) -> Distribution:
    low, high = entry.given["range"]
    if low <= 0:
        raise InputError(
            f"{entry.key}.range: a log-uniform range is positive, and this starts at {low:g}. "
            "Give the values themselves, not their logarithms."
        )
    if high / low > _WIDEST_RATIO * (1 + 1e-9):
        raise InputError(f"{entry.key}.range: it may span at most 12 powers of ten.")
    return LogUniform(math.log(high / low) / 2)


def _truncated_normal(entry: _Entry) -> Distribution:
    half = (entry.given["range"][1] - entry.given["range"][0]) / 2
    std = entry.within("std", 1e-6 * half, 1e6 * half, " for this range")
    centre = entry.place("mean", min(_FARTHEST_MEAN * std, 1e6 * half), " for this range and std")
    sigma = min(1e6, max(1e-6, std / half))
    return SkewedNormal(centre, sigma) if centre else TruncatedNormal(sigma)


def _lognormal(entry: _Entry) -> Distribution:
    if ("log_std" in entry.given) == ("log10_std" in entry.given):
        raise InputError(
            f"{entry.key}: give either log_std, the standard deviation of the natural logarithm, "
            "or log10_std, that of the decimal one."
        )
    name, base = ("log_std", 1.0) if "log_std" in entry.given else ("log10_std", math.log(10))
    return LogNormal(base * entry.within(name, 1e-6, _WIDEST_LOG_STD / base))


class _Law(NamedTuple):
    """A distribution's keys, and what makes its germ of their values, if those fit together."""

    keys: tuple[str, ...]
    germ: Callable[[_Entry], Distribution]


#: A new distribution is a row here. If its shape is new, its germ is a class in ``germs.py``.
LAWS = {
    "uniform": _Law(("range",), lambda _: Uniform()),
    "log-uniform": _Law(("range",), _log_uniform),
    "triangular": _Law(
        ("range", "mode"), lambda e: Triangular(e.place("mode", 0.0, ", within the range"))
    ),
    "beta": _Law(
        ("range", "alpha", "beta"),
        lambda e: Beta(e.within("alpha", 1e-6, 1e6), e.within("beta", 1e-6, 1e6)),
    ),
    "truncated-normal": _Law(("range", "mean", "std"), _truncated_normal),
    "normal": _Law(("mean", "std"), lambda _: Normal()),
    "lognormal": _Law(("median", "log_std", "log10_std"), _lognormal),
}
