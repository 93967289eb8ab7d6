"""The goal's quantity as a function of the germs, held as plain data."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.germs import germ_from_dict
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.trimming import MATERIAL
from goafem_dolfinx.estimators.quantities import completed_quantities
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.results import sobol
from goafem_dolfinx.results.formula import Formula, evaluate, formula_of, operands, slopes
from goafem_dolfinx.results.sobol import NOISE, SobolIndices

#: An error above this share of the standard deviation shows in a histogram and in quantiles.
_LARGE = 0.1


@dataclass(frozen=True, eq=False)
class QuantitySurrogate:
    """q(y): a formula in the expansions of some basic quantities. The same on every rank.

    A goal may have several distinct quantities. All methods refer to the first; ``len`` counts
    them, and ``[k]`` picks one, in the order in which the goal names them.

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

    @classmethod
    def of(
        cls,
        functional: Functional,
        space: Space,
        u: np.ndarray,
        accuracy: float | None,
        checked: bool,
    ) -> "QuantitySurrogate":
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

        formulas: list[Formula] = []
        for variable in (variable for leaf in goal.leaves for variable in leaf.variables):
            if (formula := formula_of(variable)) not in formulas:
                formulas.append(formula)
        field = discretisation.field
        problem = discretisation.problem
        listed = len(problem.parameters) + len(problem.source_modes)
        count = max(field.terms or 0, listed, degrees.shape[1])
        laws = tuple(field.distribution(m) for m in range(count))
        return cls(
            Indices(degrees), coefficients, noise, formulas, laws, field.terms is None, sizes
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
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "QuantitySurrogate":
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

    def __len__(self) -> int:
        return len(self.formulas)

    def __getitem__(self, k: int) -> "QuantitySurrogate":
        return dataclasses.replace(self, formulas=[self.formulas[k]])

    def __call__(self, y: npt.ArrayLike) -> Any:
        """q at values of the germs, or at each row of them. Those past the end of a row are 0."""
        given, active = np.asarray(y, dtype=float), self.indices.parameters
        rows = np.atleast_2d(given)
        columns = np.zeros((len(active), len(rows)))
        columns[active < rows.shape[1]] = rows.T[active[active < rows.shape[1]]]
        values = evaluate(self.formulas[0], self._basic(columns))
        return values if given.ndim == 2 else float(values[0])

    @cached_property
    def samples(self) -> np.ndarray:
        """q at 65,536 quasi-random points, which are the same at every call, where it is finite.

        Far out, a polynomial may leave the domain of a transform although the true q does not.
        """
        finite = np.isfinite(self._all_samples)
        return self._all_samples[finite] if finite.any() else self._all_samples

    @cached_property
    def _all_samples(self) -> np.ndarray:
        return evaluate(self.formulas[0], self._basic_samples)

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

    def accuracy(self, name: str = "q") -> tuple[str, bool]:
        """Some sentences on its error, and whether they are a warning."""
        if self.errors is None:
            return (
                f"The error of {name} is not known: an earlier release stored it, and left out the "
                "parameters that the goal did not need. Solve again to include them.",
                True,
            )
        text, std = f"The estimated error of {name} is {self.error:.2g}", self.moments()[1]
        used = operands(self.formulas[0])
        if self.is_constant and (self.errors[used, 1] <= self.noise[used]).all():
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
        return text, bool(is_large or lost > MATERIAL)

    def _effect(self, errors: np.ndarray) -> float:
        """The mean change of q, if each basic quantity is off by so much to its worse side."""
        formula = self.formulas[0]
        if (factors := self._slopes) is not None:
            return float(np.abs(factors) @ errors)
        values, result = self._basic_samples, 0.0
        for step in np.diag(errors)[operands(formula), :, None]:
            with np.errstate(invalid="ignore"):
                up, down = (
                    evaluate(formula, values + s) - self._all_samples for s in (step, -step)
                )
            result += float(np.nan_to_num(np.fmax(np.abs(up), np.abs(down)), posinf=0.0).mean())
        return result

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation: exact, or from the samples if q is transformed."""
        factors = self._slopes
        if factors is None:
            return float(self.samples.mean()), float(self.samples.std())
        std = np.hypot.reduce(factors @ self.coefficients[:, 1:], initial=0.0)
        return float(evaluate(self.formulas[0], self.coefficients[:, 0])), float(std)

    def quantiles(self, p: npt.ArrayLike) -> Any:
        """The values that q stays below with the probabilities ``p``, from the samples."""
        probabilities = _numbers(p)
        if not ((probabilities >= 0) & (probabilities <= 1)).all():
            raise InputError(f"p: give probabilities from 0 to 1, such as 0.95, not {brief(p)}.")
        return np.quantile(self.samples, probabilities)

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


def _numbers(values: npt.ArrayLike) -> np.ndarray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _noise(functional: Functional, space: Space, u: np.ndarray) -> np.ndarray:
    """What noise in u does to each basic quantity. Its own size is no guide if its terms cancel."""
    keys = space.points.keys
    scatter = (keys * np.uint64(0x9E3779B97F4A7C15)) / 2.0**64  # Alike on all ranks.
    size = total(space.discretisation.comm, np.abs(u).max(initial=0.0), MPI.MAX)
    change = NOISE * size * scatter * (space.points.meshes == 0)
    still, shaken = (
        np.array([part.expansion.mean for part in functional(space, v, math.inf).parts])
        for v in (u, u + change)
    )
    return np.maximum(NOISE * np.abs(still), np.abs(shaken - still))
