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
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.germs import germ_from_dict
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.quantities import completed_quantities
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.formula import Formula, evaluate, formulas_of, operands, slopes
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.results import sobol
from goafem_dolfinx.results.quantity import QuantityModel
from goafem_dolfinx.results.sobol import NOISE, SobolIndices


@dataclass(frozen=True, eq=False)
class PolynomialQuantity(QuantityModel):
    """q(y): a formula in the expansions of some basic quantities. It is plain data.

    Attributes:
        indices: Those of the expansions; the first is the mean.
        coefficients: A row for each basic quantity.
        noise: For each of them, the standard deviation that rounding alone could cause.
        formulas: One for each of the goal's quantities.
        distributions: One for each parameter; if these have no end, up to the last that matters.
        endless: Whether the problem has infinitely many parameters.
        errors: For each basic quantity, the estimated root mean square errors of its mean and of
            its variation. Results of format 1 have none.
    """

    indices: Indices
    coefficients: np.ndarray
    noise: np.ndarray
    formulas: list[Formula]
    distributions: tuple[Distribution, ...]
    endless: bool
    errors: np.ndarray | None = None

    unknown = (
        "an earlier release stored it, and left out the parameters that the goal did not need. "
        "Solve again to include them."
    )

    @classmethod
    def of(
        cls,
        functional: Functional,
        space: Space,
        u: np.ndarray,
        accuracy: float | None,
        checked: bool,
    ) -> "PolynomialQuantity":
        """The quantities of a goal at a solution; see ``completed_quantities``. Collective."""
        goal, discretisation, u = functional.goal, space.discretisation, np.ascontiguousarray(u)
        completed = completed_quantities(functional, space, u, accuracy, checked)
        expansions, errors = zip(*completed, strict=True)
        indices = Indices.of([()])
        for expansion in expansions:
            indices = indices.joined(expansion.indices[expansion.coefficients != 0])
        arrays = indices.degrees, np.array([q.at(indices) for q in expansions]), np.array(errors)
        noise = _noise(functional, space, u)
        degrees, coefficients, sizes, noise = discretisation.comm.bcast((*arrays, noise))

        field = discretisation.field
        problem = discretisation.problem
        listed = len(problem.parameters) + len(problem.source_modes)
        count = max(field.terms or 0, listed, degrees.shape[1])
        laws = tuple(field.distribution(m) for m in range(count))
        return cls(
            Indices(degrees),
            coefficients,
            noise,
            formulas_of(goal.leaves),
            laws,
            field.terms is None,
            sizes,
        )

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
        """The surrogate that :meth:`to_arrays` wrote."""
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

    def __getitem__(self, k: int) -> "PolynomialQuantity":
        return dataclasses.replace(self, formulas=[self.formulas[k]])

    def _basic_at(self, rows: np.ndarray) -> np.ndarray:
        active = self.indices.parameters
        columns = np.zeros((len(active), len(rows)))
        columns[active < rows.shape[1]] = rows.T[active[active < rows.shape[1]]]
        return self._basic(columns)

    @cached_property
    def _basic_samples(self) -> np.ndarray:
        return self._basic(sobol.quasi_random(self._law, self.indices.parameters, 16))

    @property
    def is_constant(self) -> bool:
        """Whether nothing but rounding noise makes it vary."""
        used = operands(self.formulas[0])
        sizes = np.hypot.reduce(self.coefficients[used, 1:], axis=1, initial=0.0)
        if (sizes <= self.noise[used]).all():
            return True
        if (factors := self._slopes) is not None:
            size = np.hypot.reduce(factors @ self.coefficients[:, 1:], initial=0.0)
            return bool(size <= np.abs(factors) @ self.noise)
        return bool(np.ptp(self.samples) <= NOISE * np.abs(self.samples).max() < np.inf)

    @cached_property
    def error(self) -> float:
        """The estimated error of q at a typical y; NaN if it is not known."""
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
        factors = self._slopes
        return self._moved(errors) if factors is None else float(np.abs(factors) @ errors)

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation: exact, or from the samples if q is transformed."""
        factors = self._slopes
        if factors is None:
            return float(self.samples.mean()), float(self.samples.std())
        std = np.hypot.reduce(factors @ self.coefficients[:, 1:], initial=0.0)
        return float(evaluate(self.formulas[0], self.coefficients[:, 0])), float(std)

    def sobol(self) -> SobolIndices:
        """The Sobol indices: exact, or by reproducible quadrature if q is transformed."""
        count = len(self.distributions)
        if self.is_constant:
            return sobol.undefined(count)
        if (factors := self._slopes) is not None:
            result = sobol.of_expansion(self.indices, factors @ self.coefficients, count)
        else:
            result = sobol.of_function(
                self._tamed, self.indices, self.coefficients, self._law, count
            )
        if self.errors is not None and (std := self.moments()[1]):
            # An index is a squared cosine, which changes by at most the angle that q turns by.
            error = self._effect(self.errors[:, 1]) if factors is not None else self.error
            result.error = min(1.0, error / std)
        return result

    @cached_property
    def _slopes(self) -> np.ndarray | None:
        return slopes(self.formulas[0], len(self.noise))

    def _tamed(self, basic: np.ndarray) -> np.ndarray:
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

    def _basic(self, y: np.ndarray) -> np.ndarray:
        """The basic quantities at points with a row for each parameter of the indices."""
        result = np.empty((len(self.coefficients), y.shape[1]))
        for c in sobol.chunks(y.shape[1]):
            polynomials = basis(self.indices, self._law, self.indices.parameters, y[:, c])
            result[:, c] = self.coefficients @ polynomials
        return result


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
