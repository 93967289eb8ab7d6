"""The goal's quantity as a function of the germs: what all models of it have in common."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.joint import Laws, independent
from goafem_dolfinx.goals.events import event_of
from goafem_dolfinx.goals.stored_formula import (
    StoredFormula,
    evaluate,
    gradient,
    is_smooth,
    operands,
)
from goafem_dolfinx.results.inputs import Inputs
from goafem_dolfinx.results.quantity_surrogate import BasicValues, QuantitySurrogate, quantity_at
from goafem_dolfinx.results.sobol import NOISE, SobolIndices, chunks
from goafem_dolfinx.sampling.moments import SampleMoments

#: An error above this fraction of the standard deviation shows in a histogram and in quantiles.
_LARGE = 0.1
#: A warning is also due if the transform is not finite at more than this fraction of the samples.
_MATERIAL = 1e-3


class QuantityModel(ABC):
    """q(y): a formula in some basic quantities. The same on every rank.

    A goal may have several distinct quantities. All methods refer to the first; ``len`` counts
    them, and ``[k]`` picks one, in the order in which the goal names them.

    Attributes:
        formulas: The formula of each of the goal's quantities.
        distributions: The law of each parameter; if those have no end, up to the last that matters.
        unknown: Why its error may not be known.
    """

    formulas: list[StoredFormula]
    distributions: Laws
    unknown: str
    _log2_size = 16  # Of the number of samples.

    def __len__(self) -> int:
        return len(self.formulas)

    def __getitem__(self, k: int) -> "QuantityModel":
        return self.of_formula(self.formulas[k])

    def of_formula(self, formula: StoredFormula) -> "QuantityModel":
        """The model of any formula in the same basic quantities. It keeps its samples."""
        if self.formulas == [formula]:
            return self
        if (key := str(formula)) not in self._others:
            self._others[key] = self._with(formula)
        return self._others[key]

    @abstractmethod
    def _with(self, formula: StoredFormula) -> "QuantityModel": ...

    @cached_property
    def _others(self) -> dict[str, "QuantityModel"]:
        return {}

    def __call__(self, y: npt.ArrayLike) -> Any:
        """q at values of the germs, or at each row of them. Those past the end of a row are 0."""
        return quantity_at(self.formulas[0], self.basic_at, np.asarray(y, dtype=float))

    @cached_property
    def samples(self) -> np.ndarray:
        """q at quasi-random points, which are the same at every call, where it is finite."""
        finite = np.isfinite(self._all_samples)
        return self._all_samples[finite] if finite.any() else self._all_samples

    @property
    @abstractmethod
    def is_constant(self) -> bool:
        """Whether nothing but rounding noise makes q vary."""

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

    def surrogate(self, inputs: Inputs, active: Indices) -> QuantitySurrogate:
        """q as a plain object, with the coefficients of at least some active indices."""
        indices, coefficients = self._chaos(active)
        if not (is_polynomial := coefficients is not None):
            values = self._moments.mean[0] + self._moments.deviations[0]
            coefficients = projection(values, self._moments, self.distributions, indices)
        names = tuple(map(inputs.name, range(len(self.distributions))))
        shown = tuple(indices), np.asarray(coefficients), is_polynomial, names, self.error
        return QuantitySurrogate(
            *shown, inputs, self.formulas[0], self.basic_at, self.distributions
        )

    @property
    def is_rough(self) -> bool:
        """Whether the error of q is large enough to show in its distribution."""
        return not (self._is_certain or self.error <= _LARGE * self.moments()[1])

    @property
    def is_any_rough(self) -> bool:
        """Whether any quantity is rough. For a probability, that is the one under the condition."""
        events = map(event_of, self.formulas)
        formulas = [*self.formulas, *(event.quantity for event in events if event)]
        return any(self.of_formula(formula).is_rough for formula in formulas)

    def accuracy(self, name: str = "q") -> tuple[str, bool]:
        """Some sentences on the error of q, and whether they are a warning."""
        if np.isnan(self.error):
            return f"The error of {name} is not known: {self.unknown}", True
        text, std = f"The estimated error of {name} is {self.error:.2g}", self.moments()[1]
        if self._is_certain:
            return f"{text}.", False
        if is_large := self.is_rough:
            text += (
                f", which is large beside its standard deviation {std:.3g}. Its samples, quantiles "
                "and Sobol indices may be rough. Tighten the tolerance, or ask for its variance."
            )
        else:
            text += f", which is small beside its standard deviation {std:.3g}."
        if undefined := np.mean(~np.isfinite(self._all_samples)) if self._gradient is None else 0.0:
            text += (
                f" Its transform is not finite at {100 * undefined:.2g}% of the samples, which "
                "its statistics leave out."
            )
        return text, bool(is_large or undefined > _MATERIAL)

    @abstractmethod
    def _chaos(self, active: Indices) -> tuple[Indices, np.ndarray | None]:
        """The indices to expand q in, and its coefficients if that expansion is exact."""

    @property
    @abstractmethod
    def basic_at(self) -> BasicValues:
        """The basic quantities as a function of the germs, in plain data."""

    @property
    @abstractmethod
    def _basic_samples(self) -> np.ndarray:
        """The basic quantities at the quasi-random points."""

    @property
    @abstractmethod
    def _is_certain(self) -> bool:
        """Whether q is known to be constant."""

    @cached_property
    def _all_samples(self) -> np.ndarray:
        return evaluate(self.formulas[0], self._basic_samples)

    @property
    def _has_constant_samples(self) -> bool:
        return bool(np.ptp(self.samples) <= NOISE * np.abs(self.samples).max() < np.inf)

    @cached_property
    def _gradient(self) -> np.ndarray | None:
        """The derivative of q by each basic quantity, or None unless q is affine in them."""
        return gradient(self.formulas[0], len(self.basic_at(np.zeros((1, 0)))))

    @cached_property
    def _moments(self) -> SampleMoments:
        def function(y: np.ndarray) -> np.ndarray:
            return self(y.T)[None]

        is_regular = is_smooth(self.formulas[0])
        return SampleMoments(
            function, self.distributions, self._log2_size, is_regular, self._points
        )

    @property
    def _points(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The scores and the weights of a posterior's samples."""
        return None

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


def projection(
    values: np.ndarray, points: SampleMoments, laws: Laws, indices: Indices
) -> np.ndarray:
    """E[f P_nu] = E[f] E[P_nu] + E[(f - E f) P_nu], for values of f at some weighted points.

    The last axis runs over the points, and in the result over the indices.
    """
    mean = (values @ points.weights)[..., None]
    result, parameters = mean * ~indices.degrees.any(axis=1), np.arange(len(laws))
    for c in chunks(len(points.weights)):
        polynomials = basis(
            indices, laws.__getitem__, parameters, independent(laws, points.y[:, c])
        )
        result += (values[..., c] - mean) @ (polynomials * points.weights[c]).T
    return result


def _numbers(values: npt.ArrayLike) -> np.ndarray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)
