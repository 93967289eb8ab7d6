"""A goal's quantity as a plain object. Unpickling it must load no MPI, DOLFINx or PETSc."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.joint import Laws, independent
from goafem_dolfinx.goals.stored_formula import StoredFormula, evaluate
from goafem_dolfinx.results.inputs import Inputs, columns
from goafem_dolfinx.results.sobol import chunks

#: Takes rows of germs to a row for each basic quantity. Germs past the end of a row are 0.
type BasicValues = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class ChaosSums:
    """Basic quantities as Σ_nu c_nu P_nu(y), with a row of coefficients for each."""

    indices: Indices
    coefficients: np.ndarray
    laws: Sequence[Distribution]

    def __call__(self, germs: np.ndarray) -> np.ndarray:
        return self.at_active(columns(germs, len(self.laws))[self.indices.parameters])

    def at_active(self, y: np.ndarray) -> np.ndarray:
        """The sums at points that have a row for each parameter of the indices."""
        result, active = np.empty((len(self.coefficients), y.shape[1])), self.indices.parameters
        for c in chunks(y.shape[1]):
            polynomials = basis(self.indices, self.laws.__getitem__, active, y[:, c])
            result[:, c] = self.coefficients @ polynomials
        return result


@dataclass(frozen=True, eq=False)
class ModelValues:
    """The basic quantities at some places of a ``ReducedModel``, by a small solve for each y."""

    model: Any
    places: Sequence[int]

    def __call__(self, germs: np.ndarray) -> np.ndarray:
        return self.model.values(columns(germs, len(self.model.laws)), self.places)


def quantity_at(formula: StoredFormula, basic: BasicValues, germs: np.ndarray) -> Any:
    """A formula in some basic quantities: a number for one sample, and an array for rows."""
    values = evaluate(formula, basic(np.atleast_2d(germs)))
    return values if germs.ndim == 2 else float(values[0])


@dataclass(frozen=True, eq=False)
class QuantitySurrogate:
    """The quantity q(y) of a goal. Call it like ``Result.quantity``, whose values it gives.

    Attributes:
        indices: Multi-indices nu without trailing zeros. The first is ``()``, that of the mean.
        coefficients: E[q P_nu] for each of them, with the orthonormal polynomials P_nu.
        is_polynomial: Whether q is exactly Σ ``coefficients`` P_nu. A nonlinear transform and a
            reduced model are not, and their coefficients are averages over weighted samples.
        names: The names of the parameters, in the order of a sample and of an index.
        error: The estimated error of q at a typical y.
    """

    indices: tuple[tuple[int, ...], ...] = field(repr=False)
    coefficients: np.ndarray = field(repr=False)
    is_polynomial: bool
    names: tuple[str, ...]
    error: float
    _inputs: Inputs = field(repr=False)
    _formula: StoredFormula = field(repr=False)
    _basic: BasicValues = field(repr=False)
    _laws: Laws = field(default=(), repr=False)

    def __call__(self, y: npt.ArrayLike | Mapping[str, npt.ArrayLike]) -> Any:
        return quantity_at(self._formula, self._basic, self._germs(y))

    def polynomials(self, y: npt.ArrayLike | Mapping[str, npt.ArrayLike]) -> np.ndarray:
        """P_nu for each of ``indices``, at one sample or as a row for each of several.

        Of correlated parameters, they take the part that the earlier ones do not explain.
        """
        germs, count = self._germs(y), len(self.names)
        at = independent(self._laws, columns(np.atleast_2d(germs), count))
        values = basis(Indices.of(self.indices), self._inputs.distributions, np.arange(count), at)
        return values.T if germs.ndim == 2 else values[:, 0]

    def _germs(self, y: Any) -> np.ndarray:
        germs = self._inputs.germs(self._inputs.values(y))
        if warning := self._inputs.extrapolation(germs):
            logging.getLogger("goafem_dolfinx").warning(f"surrogate: {warning}")
        return germs
