"""The goal's quantity as a function of the germs: what all models of it have in common."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.goals.formula import Formula, evaluate, operands, slopes
from goafem_dolfinx.results.sobol import SobolIndices

#: An error above this share of the standard deviation shows in a histogram and in quantiles.
_LARGE = 0.1
#: So does a share of samples above this at which the transform is not finite.
_MATERIAL = 1e-3


class QuantityModel(ABC):
    """q(y): a formula in some basic quantities. The same on every rank.

    A goal may have several distinct quantities. All methods refer to the first; ``len`` counts
    them, and ``[k]`` picks one, in the order in which the goal names them.

    Attributes:
        formulas: One for each of the goal's quantities.
        distributions: One for each parameter; if these have no end, up to the last that matters.
        unknown: Why its error may not be known.
    """

    formulas: list[Formula]
    distributions: tuple[Distribution, ...]
    unknown: str

    def __len__(self) -> int:
        return len(self.formulas)

    @abstractmethod
    def __getitem__(self, k: int) -> "QuantityModel": ...

    def __call__(self, y: npt.ArrayLike) -> Any:
        """q at values of the germs, or at each row of them. Those past the end of a row are 0."""
        given = np.asarray(y, dtype=float)
        values = evaluate(self.formulas[0], self._basic_at(np.atleast_2d(given)))
        return values if given.ndim == 2 else float(values[0])

    @cached_property
    def samples(self) -> np.ndarray:
        """q at quasi-random points, which are the same at every call, where it is finite."""
        finite = np.isfinite(self._all_samples)
        return self._all_samples[finite] if finite.any() else self._all_samples

    @property
    @abstractmethod
    def is_constant(self) -> bool:
        """Whether nothing but rounding noise makes it vary."""

    @property
    @abstractmethod
    def error(self) -> float:
        """The estimated error of q at a typical y; NaN if it is not known."""

    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""

    @abstractmethod
    def sobol(self) -> SobolIndices:
        """The Sobol indices. They are the same at every call."""

    def quantiles(self, p: npt.ArrayLike) -> Any:
        """The values that q stays below with the probabilities ``p``, from the samples."""
        probabilities = _numbers(p)
        if not ((probabilities >= 0) & (probabilities <= 1)).all():
            raise InputError(f"p: give probabilities from 0 to 1, such as 0.95, not {brief(p)}.")
        return np.quantile(self.samples, probabilities)

    def accuracy(self, name: str = "q") -> tuple[str, bool]:
        """Some sentences on its error, and whether they are a warning."""
        if np.isnan(self.error):
            return f"The error of {name} is not known: {self.unknown}", True
        text, std = f"The estimated error of {name} is {self.error:.2g}", self.moments()[1]
        if self._is_certain:
            return f"{text}.", False
        if is_large := not self.error <= _LARGE * std:
            text += (
                f", which is large beside its standard deviation {std:.3g}. Its samples, quantiles "
                "and Sobol indices are rough. Tighten the tolerance, or make its variance the goal."
            )
        else:
            text += f", and its standard deviation {std:.3g}."
        if lost := np.mean(~np.isfinite(self._all_samples)) if self._slopes is None else 0.0:
            text += (
                f" Its transform is not finite at {100 * lost:.2g}% of the samples, which its "
                "statistics leave out."
            )
        return text, bool(is_large or lost > _MATERIAL)

    @abstractmethod
    def _basic_at(self, rows: np.ndarray) -> np.ndarray:
        """The basic quantities at rows of germs."""

    @property
    @abstractmethod
    def _basic_samples(self) -> np.ndarray:
        """Those at the quasi-random points."""

    @property
    @abstractmethod
    def _is_certain(self) -> bool:
        """Whether it is known to be constant."""

    @cached_property
    def _all_samples(self) -> np.ndarray:
        return evaluate(self.formulas[0], self._basic_samples)

    @cached_property
    def _slopes(self) -> np.ndarray | None:
        return slopes(self.formulas[0], 1 + max(operands(self.formulas[0]), default=0))

    def _moved(self, errors: np.ndarray) -> float:
        """The mean change of q, if each basic quantity is off by so much to its worse side."""
        formula, values, result = self.formulas[0], self._basic_samples, 0.0
        for k in operands(formula):
            step = np.eye(len(values))[:, [k]] * errors[k]
            with np.errstate(invalid="ignore"):
                up, down = (
                    evaluate(formula, values + s) - self._all_samples for s in (step, -step)
                )
            result += float(np.nan_to_num(np.fmax(np.abs(up), np.abs(down)), posinf=0.0).mean())
        return result


def _numbers(values: npt.ArrayLike) -> np.ndarray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)
