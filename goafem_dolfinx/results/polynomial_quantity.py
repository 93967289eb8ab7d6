"""A goal's quantity as a function of the germs, from the Galerkin polynomial."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.joint import germ_from_dict
from goafem_dolfinx.estimators.quantities import Findings, completed_quantities
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.goals.stored_formula import StoredFormula, evaluate, formulas_of, operands
from goafem_dolfinx.results import sobol
from goafem_dolfinx.results.quantity import QuantityModel
from goafem_dolfinx.results.quantity_surrogate import ChaosSums
from goafem_dolfinx.results.sobol import NOISE, SobolIndices


@dataclass(frozen=True, eq=False)
class PolynomialQuantity(QuantityModel):
    """q(y): a formula in the expansions of some basic quantities. It is plain data.

    Attributes:
        indices: The multi-indices of the expansions; the first is the mean.
        coefficients: A row for each basic quantity.
        noise: For each basic quantity, the standard deviation that rounding alone could cause.
        endless: Whether the problem has infinitely many parameters.
        errors: For each basic quantity, the estimated root mean square errors of its mean and of
            its variation. Results of format 1 have none.
    """

    indices: Indices
    coefficients: np.ndarray
    noise: np.ndarray
    formulas: list[StoredFormula]
    distributions: tuple[Distribution, ...]
    endless: bool
    errors: np.ndarray | None = None

    unknown = (
        "an earlier release stored it, and left out the parameters that the goal did not need. "
        "Solve again to include them."
    )

    @classmethod
    def of(
        cls, functional: Functional, space: Space, u: np.ndarray, findings: Findings
    ) -> "PolynomialQuantity":
        """The quantities of a goal at a solution; see ``completed_quantities``. Collective."""
        goal, discretisation, u = functional.goal, space.discretisation, np.ascontiguousarray(u)
        completed = completed_quantities(functional, space, u, findings)
        expansions, errors = zip(*completed, strict=True)
        indices = Indices.of([()])
        for expansion in expansions:
            indices = indices.joined(expansion.indices[expansion.coefficients != 0])
        arrays = indices.degrees, np.array([q.at(indices) for q in expansions]), np.array(errors)
        noise = _noise(functional, space, u)
        degrees, coefficients, sizes, noise = discretisation.comm.bcast((*arrays, noise))

        field, problem = discretisation.field, discretisation.problem
        listed = len(problem.parameters) + len(problem.source_modes)
        count = max(field.terms or 0, listed, degrees.shape[1])
        laws = tuple(field.distribution(m) for m in range(count))
        formulas, endless = formulas_of(goal.leaves), field.is_infinite
        return cls(Indices(degrees), coefficients, noise, formulas, laws, endless, sizes)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """What :meth:`from_arrays` needs. NumPy stores these without pickle."""
        header = {
            "formulas": self.formulas,
            "distributions": [distribution.to_dict() for distribution in self.distributions],
            "endless": self.endless,
        }
        return {
            "degrees": self.indices.degrees,
            "coefficients": self.coefficients,
            "noise": self.noise,
            "definition": np.array(json.dumps(header)),
        } | ({} if self.errors is None else {"errors": self.errors})

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "PolynomialQuantity":
        """The quantity that :meth:`to_arrays` wrote."""
        header = json.loads(str(arrays["definition"]))
        return cls(
            Indices(arrays["degrees"]),
            arrays["coefficients"],
            arrays["noise"],
            header["formulas"],
            tuple(map(germ_from_dict, header["distributions"])),
            header["endless"],
            arrays.get("errors"),
        )

    def _with(self, formula: StoredFormula) -> "PolynomialQuantity":
        return dataclasses.replace(self, formulas=[formula])

    def _chaos(self, active: Indices) -> tuple[Indices, np.ndarray | None]:
        return self.indices, self._expansion

    @property
    def basic_at(self) -> ChaosSums:
        return ChaosSums(self.indices, self.coefficients, self.distributions)

    @cached_property
    def _basic_samples(self) -> np.ndarray:
        y = sobol.quasi_random(self._law, self.indices.parameters, self._log2_size)
        return self.basic_at.at_active(y)

    @cached_property
    def _expansion(self) -> np.ndarray | None:
        """The coefficients of q itself, if it is affine in the basic quantities."""
        if self._gradient is None:
            return None
        mean = evaluate(self.formulas[0], self.coefficients[:, 0])
        return np.append(mean, self._gradient @ self.coefficients[:, 1:])

    @property
    def is_constant(self) -> bool:
        used = operands(self.formulas[0])
        sizes = np.hypot.reduce(self.coefficients[used, 1:], axis=1, initial=0.0)
        if (sizes <= self.noise[used]).all():
            return True
        if self._gradient is None:
            return self._has_constant_samples
        return bool(self.moments()[1] <= np.abs(self._gradient) @ self.noise)

    @cached_property
    def error(self) -> float:
        return np.nan if self.errors is None else self._effect(np.hypot(*self.errors.T))

    @property
    def _is_certain(self) -> bool:
        used = operands(self.formulas[0])
        return (
            self.errors is not None
            and self.is_constant
            and bool((self.errors[used, 1] <= self.noise[used]).all())
        )

    def _effect(self, errors: np.ndarray) -> float:
        """The mean change of q that some errors of the basic quantities cause."""
        gradient = self._gradient
        return self._moved(errors) if gradient is None else float(np.abs(gradient) @ errors)

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation: exact, or from the samples if q is transformed."""
        if self._expansion is None:
            return float(self.samples.mean()), float(self.samples.std())
        return float(self._expansion[0]), float(np.hypot.reduce(self._expansion[1:], initial=0.0))

    def sobol(self) -> SobolIndices:
        """The Sobol indices: exact, or by reproducible quadrature if q is transformed."""
        count, indices, exact = len(self.distributions), self.indices, self._expansion
        if self.is_constant:
            return sobol.undefined(count)
        if exact is not None:
            result = sobol.of_expansion(indices, exact, count)
        else:
            result = sobol.of_function(self._clipped, indices, self.coefficients, self._law, count)
        if self.errors is not None and (std := self.moments()[1]):
            error = self.error if exact is None else self._effect(self.errors[:, 1])
            result.error = sobol.index_error(error, std)
        return result

    def _clipped(self, basic: np.ndarray) -> np.ndarray:
        """q for quadrature, whose nodes in an unbounded germ lie far past all samples.

        There q keeps to the samples' range, and is their median where it is undefined.
        """
        values = evaluate(self.formulas[0], basic)
        if all(self._law(m).bounded for m in self.indices.parameters):
            return values
        low, median, high = self._range
        return np.where(np.isnan(values), median, values).clip(low, high)

    @cached_property
    def _range(self) -> np.ndarray:
        return np.quantile(self.samples, [0, 0.5, 1])

    def _law(self, m: int) -> Distribution:
        return self.distributions[m]


def _noise(functional: Functional, space: Space, u: np.ndarray) -> np.ndarray:
    """What noise in u does to each basic quantity. Its own size is no guide if its terms cancel."""
    keys = space.dofmap.keys
    scatter = (keys * np.uint64(0x9E3779B97F4A7C15)) / 2.0**64  # Alike on all ranks.
    size = total(space.discretisation.comm, np.abs(u).max(initial=0.0), MPI.MAX)
    change = NOISE * size * scatter * (space.dofmap.meshes == 0)
    still, shaken = (
        np.array([part.expansion.mean for part in functional(space, v, math.inf).parts])
        for v in (u, u + change)
    )
    return np.maximum(NOISE * np.abs(still), np.abs(shaken - still))
