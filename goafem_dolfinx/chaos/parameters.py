"""Uncertain inputs in their own units, and the germs that stand for them in the solver."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.germs import LogNormal, LogUniform
from goafem_dolfinx.chaos.laws import Marginal, checked, marginal
from goafem_dolfinx.chaos.marginals import Tabulated


@dataclass(frozen=True, init=False)
class Parameter:
    """An uncertain input in its own units, such as ``Parameter("uniform", range=(0.5, 0.9))``.

    Args:
        distribution: "uniform" or "log-uniform" (with ``range``), "triangular" (``range``,
            ``mode``), "beta" (``range``, ``alpha``, ``beta``), "normal" (``mean``, ``std``),
            "truncated-normal" (the same, and ``range``), "lognormal" (``median`` and ``log_std``
            or ``log10_std``; or ``mean`` and ``std``), or "empirical" (``values``). It may also be
            the name of a continuous distribution of scipy.stats, with that one's keywords; a
            frozen distribution; or an array of values.
        range: The least and the greatest value. It truncates a distribution that needs none.
        mode: The most likely value.
        alpha: The density is proportional to (value - least)^(alpha - 1) ...
        beta: ... times (greatest - value)^(beta - 1).
        mean: The mean, before any truncation.
        std: The standard deviation, before any truncation.
        median: The median of a lognormal distribution.
        log_std: The standard deviation of its natural logarithm.
        log10_std: The standard deviation of its decimal logarithm.
        values: Values that are equally likely.
        unit: A label for reports. Nothing is converted.
        keywords: Any other keys, such as SciPy's ``loc`` and ``scale``, as pairs.
    """

    distribution: str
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
    values: Sequence[float] | None = None
    keywords: tuple[tuple[str, Any], ...] = ()

    def __init__(self, distribution: Any, *, keywords: Any = (), **given: Any) -> None:
        entry = checked({"distribution": distribution, **dict(keywords), **given}, "Parameter")
        for field in dataclasses.fields(self)[:-1]:
            object.__setattr__(self, field.name, entry.pop(field.name, None))
        object.__setattr__(self, "keywords", tuple(entry.items()))

    @property
    def germ(self) -> Distribution:
        """The distribution of the solver's parameter y, which also gives the multiplier ξ(y)."""
        return self._marginal.germ

    @property
    def offset(self) -> float:
        """The value is ``offset + scale * ξ``."""
        return self._marginal.offset

    @property
    def scale(self) -> float:
        """Half of the range, the standard deviation or the median; or one, if ξ is the value."""
        return self._marginal.scale

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value, which may be infinite."""
        low, high = self.range if self.range and self.germ.bounded else self.germ.support
        return low, high

    def value(self, y: npt.ArrayLike) -> np.ndarray:
        """The values, in the parameter's units, at values of the germ."""
        if not (self.range and self.germ.bounded):
            return self.offset + self.scale * self.germ.multiplier(y)
        (low, high), t = self.range, (1 + np.asarray(y, dtype=float)) / 2
        return (1 - t) * low + t * high if self.germ.affine else low ** (1 - t) * high**t

    def standardised(self, value: npt.ArrayLike) -> np.ndarray:
        """The germ's values at values of the parameter: the inverse of :meth:`value`.

        Past the :attr:`limits` they are outside the germ's range, or not finite.
        """
        value, (low, high) = np.asarray(value, dtype=float), self.limits
        with np.errstate(divide="ignore", invalid="ignore"):
            if isinstance(self.germ, Tabulated):
                return self.germ.germ(value)
            if isinstance(self.germ, LogNormal):
                return np.log(value / self.scale) / self.germ.sigma
            if isinstance(self.germ, LogUniform):
                return 2 * np.log(value / low) / np.log(high / low) - 1
        if self.range:
            return 2 * (value - low) / (high - low) - 1
        return (value - self.offset) / self.scale

    def to_dict(self) -> dict[str, Any]:
        """The parameter as the problem file writes it."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in self._entry.items()}

    @staticmethod
    def from_dict(entry: Any, key: str) -> "Parameter":
        """The parameter of a table, a frozen distribution or an array of values.

        Errors start with ``key``, such as "parameters.wool".
        """
        if isinstance(entry, Parameter):
            return entry
        if isinstance(entry, Mapping):
            return Parameter(**checked(entry, key))
        # A list could be a range as well as some values.
        if isinstance(entry, list | tuple) or not (hasattr(entry, "support") or np.ndim(entry)):
            raise InputError(
                f'{key}: give a table such as {{ distribution = "uniform", range = [1, 2] }} or '
                f'{{ distribution = "empirical", values = [1, 2, 4] }}, or one number, not '
                f"{brief(entry)}."
            )
        return Parameter(**checked({"distribution": entry}, key))

    @property
    def _entry(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[:-1]}
        return {k: v for k, v in (given | dict(self.keywords)).items() if v is not None}

    @cached_property
    def _marginal(self) -> Marginal:
        return marginal(self._entry)
