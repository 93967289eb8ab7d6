"""The distributions that a parameter can have: their keys, and the checks of their numbers."""

import difflib
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing, plain, unit_of
from goafem_dolfinx.chaos import scipy_laws
from goafem_dolfinx.chaos.distributions import Beta, Distribution, TruncatedNormal, Uniform
from goafem_dolfinx.chaos.germs import LogNormal, LogUniform, Normal, SkewedNormal, Triangular
from goafem_dolfinx.chaos.marginals import Empirical, Tabulated

#: Squares of values must neither overflow nor vanish.
_LARGEST = 1e150
#: offset + scale ξ has four digits left at the lower end of a log-uniform range this wide.
_WIDEST_RATIO = 1e12
#: A lognormal's variance comes from y near 2σ, and no sample of a germ passes 8.2.
_WIDEST_LOG_STD = 4.0
#: In standard deviations. The quantiles of a truncated normal keep ten digits this far out.
_FARTHEST_MEAN = 1000.0


type Table = dict[str, Any]


class Marginal(NamedTuple):
    """A parameter's value, as ``offset + scale * ξ`` with the multiplier ξ of a germ."""

    germ: Distribution
    offset: float = 0.0
    scale: float = 1.0


def checked(entry: Mapping[str, Any], key: str) -> Table:
    """The given keys of a valid parameter, spelt as the manual does, with its numbers as floats."""
    given = {name: value for name, value in entry.items() if value is not None}
    written, unit = (_taken(given, name) for name in ("distribution", "unit"))
    if written is None:
        raise InputError(f"{key}.distribution: this is missing. {_CHOICES}")
    if not isinstance(written, str):
        written, given = scipy_laws.stated(written, given, key)
    kind, law = _law(written, f"{key}.distribution")
    result: Table = {"distribution": kind, "unit": unit_of(unit, f"{key}.unit")}
    spellings = {plain(name): name for name in (*law.keys, *law.optional)}
    for word, value in given.items():
        if (name := spellings.get(plain(word))) is None:
            near = difflib.get_close_matches(plain(word)[:100], spellings, n=1)
            hint = f" Did you mean {spellings[near[0]]!r}?" if near else ""
            raise InputError(
                f"{key}.{word}: the {kind} distribution has only the keys {law}.{hint}"
            )
        if name in result:
            raise InputError(f"{key}.{word}: this is given twice, in two spellings. Remove one.")
        result[name] = _READERS.get(name, _number)(value, f"{key}.{name}")
        if kind in LAWS and name in _POSITIVE and result[name] < 1 / _LARGEST:
            raise InputError(f"{key}.{name}: give a positive number, not {brief(value)}.")
    for name in law.keys:
        if name not in result:
            raise InputError(f"{key}.{name}: this is missing. The {kind} distribution has {law}.")
    marginal(result, key)
    return result


def marginal(entry: Table, key: str = "Parameter") -> Marginal:
    """The germ of a checked table, if its numbers fit together. Errors start with ``key``."""
    given = {name: value for name, value in entry.items() if name != "unit"}
    return _law(entry["distribution"], key)[1].marginal(_Entry(given, key))


def _taken(given: Table, name: str) -> Any:
    """Take the entry out of a table whose key is a name, in any spelling."""
    return given.pop(next((word for word in given if plain(word) == name), name), None)


def _law(written: str, key: str) -> tuple[str, "_Law"]:
    """A distribution's name and its row: one of ours, or else one made for that of scipy.stats."""
    if name := {plain(name): name for name in LAWS}.get(plain(written)):
        return name, LAWS[name]
    name, shapes = scipy_laws.shapes(written, LAWS, key, _CHOICES)
    return name, _Law(shapes, _of_scipy, ("loc", "scale", "range"))


def _number(value: Any, key: str) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and abs(value) <= _LARGEST):
        raise InputError(f"{key}: give a finite number, up to 1e150 in size, not {brief(value)}.")
    return float(value)


def _range(value: Any, key: str) -> tuple[float, float]:
    ends = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{key}: give the least and the greatest value, not {brief(value)}.")
    if any(isinstance(end, float) and math.isinf(end) for end in ends):
        raise InputError(
            f"{key}: give a finite number for each end. For a limit on one side only, put the "
            "other far out, such as eight standard deviations from the mean."
        )
    low, high = (_number(end, key) for end in ends)
    if low > high:
        raise InputError(f"{key}: give the least value first: [{high:g}, {low:g}].")
    if high - low <= max(1e-12 * abs(high), 1 / _LARGEST):
        raise InputError(
            f"{key}: it has no width. If the value is certain, write {low:g} in place of the table."
        )
    return low, high


def _list(value: Any, key: str) -> tuple[float, ...]:
    if isinstance(value, np.ma.MaskedArray) and value.ndim == 1:
        value = value.compressed()
    if np.ndim(value := np.asarray(value, dtype=object)) != 1:
        raise InputError(f"{key}: give a list of numbers, not {brief(value.tolist())}.")
    return tuple(_number(entry, f"{key}[{k}]") for k, entry in enumerate(value, start=1))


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


def _normal(entry: _Entry) -> Marginal:
    if "range" in entry.given:
        return _ranged(_truncated_normal)(entry)
    return Marginal(Normal(), entry.given["mean"], entry.given["std"])


def _lognormal(entry: _Entry) -> Marginal:
    given = entry.given
    match sorted(given.keys() - {"distribution", "range"}):
        case ["log_std" | "log10_std" as name, "median"]:
            base = 1.0 if name == "log_std" else math.log(10)
            median, sigma = given["median"], base * entry.within(name, 1e-6, _WIDEST_LOG_STD / base)
        case ["mean", "std"]:
            mean = entry.within("mean", 1 / _LARGEST, _LARGEST)
            widest = mean * math.sqrt(math.expm1(_WIDEST_LOG_STD**2))
            std = entry.within("std", 1e-6 * mean, widest, " for this mean")
            sigma = math.sqrt(math.log1p((std / mean) ** 2))
            median = mean * math.exp(-(sigma**2) / 2)
        case _:
            raise InputError(
                f"{entry.key}: give the median with either log_std, the standard deviation of the "
                "natural logarithm, or log10_std, that of the decimal one. Or give the mean and "
                "the std of the value itself."
            )
    if "range" not in given:
        return Marginal(LogNormal(sigma), 0.0, median)
    truncated = {"distribution": "lognorm", "s": sigma, "scale": median, "range": given["range"]}
    return _of_scipy(_Entry(truncated, entry.key))


def _empirical(entry: _Entry) -> Marginal:
    if len(set(values := entry.given["values"])) < 2:
        raise InputError(
            f"{entry.key}.values: give at least two different values. A certain one is written "
            "as the number alone, in place of the table."
        )
    return Marginal(Empirical(values))


def _tabulated(entry: _Entry) -> Marginal:
    z, x = (np.array(entry.given[name]) for name in ("nodes", "values"))
    ends = [entry.given.get(name) for name in ("least", "greatest")]
    low, high = (table := Tabulated(tuple(z), tuple(x), *ends)).support
    if not (len(z) == len(x) > 3 and (np.diff([z, x]) > 0).all() and low < x[0] < x[-1] < high):
        raise InputError(f"{entry.key}: give as many nodes as values, at least 4, both ascending.")
    return Marginal(table)


def _of_scipy(entry: _Entry) -> Marginal:
    return Marginal(scipy_laws.table(entry.given, entry.key))


def _ranged(germ: Callable[[_Entry], Distribution]) -> Callable[[_Entry], Marginal]:
    """For a germ on [-1, 1], which stands for the parameter's range."""

    def mapped(entry: _Entry) -> Marginal:
        low, high = entry.given["range"]
        return Marginal(germ(entry), (low + high) / 2, (high - low) / 2)

    return mapped


class _Law(NamedTuple):
    """The keys that a distribution needs, what makes its germ of them, and its further keys."""

    keys: tuple[str, ...]
    marginal: Callable[[_Entry], Marginal]
    optional: tuple[str, ...] = ()

    def __str__(self) -> str:
        words = listing(self.keys), listing(self.optional)
        return ", and if wanted ".join(words) if all(words) else "".join(words)


#: A new distribution is a row here. If its shape is new, its germ is a class in ``germs.py``.
LAWS = {
    "uniform": _Law(("range",), _ranged(lambda _: Uniform())),
    "log-uniform": _Law(("range",), _ranged(_log_uniform)),
    "triangular": _Law(
        ("range", "mode"), _ranged(lambda e: Triangular(e.place("mode", 0.0, ", within the range")))
    ),
    "beta": _Law(
        ("range", "alpha", "beta"),
        _ranged(lambda e: Beta(e.within("alpha", 1e-6, 1e6), e.within("beta", 1e-6, 1e6))),
    ),
    "truncated-normal": _Law(("range", "mean", "std"), _ranged(_truncated_normal)),
    "normal": _Law(("mean", "std"), _normal, ("range",)),
    "lognormal": _Law((), _lognormal, ("median", "log_std", "log10_std", "mean", "std", "range")),
    "empirical": _Law(("values",), _empirical),
    "tabulated": _Law(("nodes", "values"), _tabulated, ("least", "greatest")),
}
_CHOICES = (
    f"Choose from: {listing(name for name in LAWS if name != 'tabulated')}, or any continuous "
    "distribution of scipy.stats. A fixed value is a number in place of the table."
)
_READERS: dict[str, Callable[[Any, str], Any]] = {"range": _range, "values": _list, "nodes": _list}
_POSITIVE = ("alpha", "beta", "std", "median", "log_std", "log10_std")
