"""The parameters as users know them: by name and in their own units, and then y1, y2, ..."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded, look_up
from goafem_dolfinx.chaos.distributions import Distribution, Uniform
from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.chaos.parameters import Parameter

_NUMBERED = re.compile(r"y[ _]?(\d{1,4})", re.IGNORECASE)
_IN_UNITS = ("mode", "mean", "std", "median", "loc", "scale")
#: A value in its own units may pass the end of its range by this fraction, as rounding can make it.
_SLACK = 1e-12
#: Past so many standard deviations lies a probability of 6e-7, which no error estimate notices.
_TAIL = 5.0


@dataclass(frozen=True)
class GermLaws:
    """The distribution of each parameter. The last one also serves all later parameters."""

    listed: tuple[Distribution, ...]

    @classmethod
    def of(cls, distributions: Sequence[Distribution]) -> "GermLaws":
        """The laws in a list, without the repeats of its last entry."""
        count = len(distributions)
        while count > 1 and distributions[count - 2] == distributions[-1]:
            count -= 1
        return cls(tuple(distributions[:count]))

    def __call__(self, m: int) -> Distribution:
        return self.listed[min(m, len(self.listed) - 1)]

    def differences(self, other: "GermLaws") -> list[int]:
        """The parameters that others give another distribution, up to the last one listed."""
        count = max(len(self.listed), len(other.listed))
        return [m for m in range(count) if not self(m).is_like(other(m))]


@dataclass(frozen=True)
class Inputs:
    """Converts between users' values and the solver's germs. Parameter m counts from 0.

    Attributes:
        named: The named parameters, which come first. The value of any other is its germ.
        distributions: The distribution of each germ.
        count: The number of parameters, or None if there is no end to them.
        correlation: That of the named parameters' normal scores, unless they are independent.
    """

    named: Mapping[str, Parameter] = field(default_factory=dict)
    distributions: GermLaws = GermLaws((Uniform(),))
    count: int | None = None
    correlation: Sequence[Sequence[float]] | None = None

    def name(self, m: int) -> str:
        """A parameter's name, such as wool or y2."""
        return list(self.named)[m] if m < len(self.named) else f"y{m + 1 - len(self.named)}"

    def unit(self, m: int) -> str | None:
        """A parameter's unit, if one was stated."""
        return parameter.unit if (parameter := self._parameter(m)) else None

    def label(self, m: int) -> str:
        """A parameter's name, and any unit in brackets."""
        return self.name(m) + (f" [{self.unit(m)}]" if self.unit(m) else "")

    def position(self, name: str) -> int | None:
        """The parameter that a name stands for, in any letter case; -1 for y0."""
        alike = [m for m, known in enumerate(self.named) if known == name]
        alike = alike or [m for m, known in enumerate(self.named) if folded(known) == folded(name)]
        if len(alike) == 1:
            return alike[0]
        if match := _NUMBERED.fullmatch(name):
            return len(self.named) + int(match[1]) - 1 if int(match[1]) else -1
        return None

    def default(self, m: int) -> float:
        """The value of a parameter that is left out: its median if it is named, and else 0."""
        parameter = self._parameter(m)
        return float(parameter.value(parameter.germ.quantile(0.5))) if parameter else 0.0

    def value(self, m: int, germs: np.ndarray) -> np.ndarray:
        """A parameter's values, at some values of its germ."""
        return parameter.value(germs) if (parameter := self._parameter(m)) else germs

    def drawn(self, unit: np.ndarray) -> np.ndarray:
        """Samples of the parameters' values, from rows of independent uniform numbers."""
        if self.correlation is not None:
            unit, count = unit.copy(), len(self.named)
            scores = Normal().quantile(unit[:, :count]) @ np.linalg.cholesky(self.correlation).T
            unit[:, :count] = Normal().cdf(scores)
        columns = (self.value(m, self.distributions(m).quantile(p)) for m, p in enumerate(unit.T))
        return np.reshape([*columns], unit.shape[::-1]).T

    def germ(self, m: int, values: Any) -> np.ndarray:
        """The inverse of :meth:`value`: NaN for a value that the parameter cannot take."""
        parameter = self._parameter(m)
        y = parameter.standardised(values) if parameter else np.asarray(values, dtype=float)
        if not (law := parameter.germ if parameter else self.distributions(m)).bounded:
            return np.where(np.isfinite(y), y, np.nan)
        inside, slack = np.clip(y, *law.support), _SLACK * np.ptp(law.support) / 2
        return np.where(np.abs(y - inside) <= slack * bool(parameter), inside, np.nan)

    def wanted(self, m: int) -> str:
        """The values that a parameter can take, in words."""
        parameter = self._parameter(m)
        end = 1 if self.distributions(m).bounded else math.inf
        low, high = parameter.limits if parameter else (-end, end)
        unit = f" {self.unit(m)}" if self.unit(m) else ""
        if high < math.inf:
            start = f"from {low:.12g} to" if low > -math.inf else "up to"
            return f"a number {start} {high:.12g}{unit}"
        if low == 0:
            return "a positive number"
        return f"a number from {low:.12g}{unit}" if low > -math.inf else "a finite number"

    def values(self, y: Any, key: str = "y") -> np.ndarray:
        """A user's sample, or rows of samples, checked and with every named parameter.

        Args:
            y: A value for each parameter in order, or such rows; or a mapping from names to values
                or to columns of them.
            key: What starts the message of an error.
        """
        values = self._by_name(y, key) if hasattr(y, "keys") else _numbers(y)
        if values is None or values.ndim > 2:
            raise InputError(
                f"{key}: give a number for each parameter, such rows, or a dict by name, not "
                f"{brief(y)}."
            )
        if self.count is not None and values.shape[-1] > self.count:
            raise InputError(
                f"{key}: the problem has {self.count} parameter(s), not {values.shape[-1]}. "
                "Give each sample by itself, as a row with a value for each parameter."
            )
        for m, column in enumerate(np.atleast_2d(values).T):
            if (bad := column[np.isnan(self.germ(m, column))]).size:
                raise InputError(f"{key}: for {self.name(m)}, give {self.wanted(m)}, not {bad[0]}.")
        return self.padded(values, len(self.named))

    def padded(self, values: np.ndarray, width: int) -> np.ndarray:
        """Samples with at least so many parameters."""
        rest = [self.default(m) for m in range(values.shape[-1], width)]
        return np.concatenate([values, np.tile(rest, (*values.shape[:-1], 1))], axis=-1)

    def germs(self, values: np.ndarray) -> np.ndarray:
        """The germs of samples that :meth:`values` has checked."""
        result = np.array(values)
        for m in range(min(len(self.named), values.shape[-1])):
            result[..., m] = self.germ(m, values[..., m])
        return result

    def extrapolation(self, germs: np.ndarray) -> str | None:
        """A warning if some samples lie further out than the result was fitted or tested."""
        far = np.flatnonzero((np.abs(np.atleast_2d(germs)) > _TAIL).any(axis=0)).tolist()
        if not (outlying := [m for m in far if np.isinf(self.distributions(m).support).any()]):
            return None
        return (
            f"a value of {self.name(outlying[0])} is over {_TAIL:g} standard deviations from its "
            "median. The result is extrapolated there, and its estimated error does not hold."
        )

    def _parameter(self, m: int) -> Parameter | None:
        return self.named[self.name(m)] if m < len(self.named) else None

    def _by_name(self, given: Any, key: str) -> np.ndarray | None:
        by_position = {}
        for name in given.keys():  # noqa: SIM118, as a pandas Series iterates over its values.
            m = self.position(name) if isinstance(name, str) else None
            if m is None or m < 0 or m >= (math.inf if self.count is None else self.count):
                count = len(self.named) + 3 if self.count is None else self.count
                known = [self.name(k) for k in range(count)]
                m = known.index(look_up(name, known, key, "parameter"))
            if m in by_position:
                raise InputError(f"{key}: {self.name(m)} is given twice.")
            by_position[m] = given[name]
        count = max(by_position, default=-1) + 1
        every = [by_position.get(m, self.default(m)) for m in range(count)]
        try:
            return _numbers(np.stack(np.broadcast_arrays(*every), axis=-1) if every else [])
        except ValueError:
            return None


def columns(germs: np.ndarray, count: int) -> np.ndarray:
    """Rows of germs as columns of so many parameters. Germs past the end of a row are 0."""
    return np.pad(germs[:, :count], ((0, 0), (0, max(0, count - germs.shape[1])))).T


def stated(parameter: Parameter) -> str:
    """A parameter's distribution in words, such as "triangular from 10 to 40 m/s, mode 25"."""
    entry = parameter.to_dict()
    kind, ends = entry.pop("distribution"), entry.pop("range", None)
    unit = f" {entry.pop('unit')}" if parameter.unit else ""
    parts = [f"{kind} from {ends[0]:.6g} to {ends[1]:.6g}{unit}" if ends else kind]
    if values := entry.pop("values", None):
        count = f"{len(values):,} values from {min(values):.6g} to {max(values):.6g}{unit}"
        return f"{kind}, {count}" if kind == "empirical" else "a distribution given as an object"
    for key, value in entry.items():
        parts.append(f"{key} {value:.6g}{unit if key in _IN_UNITS else ''}")
    return ", ".join(parts)


def _numbers(values: Any) -> np.ndarray | None:
    try:
        return np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        return None
