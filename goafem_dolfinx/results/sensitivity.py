"""The variance of u and its Sobol indices, as functions of x."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from goafem_dolfinx._support.names import look_up
from goafem_dolfinx._support.parallel import total as total_of
from goafem_dolfinx.chaos.joint import correlation_root
from goafem_dolfinx.galerkin.element import VALUE
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.transfer import interpolate, sum_of_squares
from goafem_dolfinx.results.sobol import NOISE, supports
from goafem_dolfinx.results.solution import SolutionData


class SobolFields(NamedTuple):
    """An entry for each parameter, by position or name. Taking one computes it, collectively.

    They have the degree of u, on the mesh of the mean field. At its points they are exact for a
    polynomial, and sampled for a reduced model. Where the variance is rounding noise, as on a
    Dirichlet boundary, they are NaN.

    Attributes:
        first_order: The fraction of the variance of u that a parameter explains by itself.
        total: The fraction that it takes part in, with all its interactions.
    """

    first_order: Sequence[dolfinx.fem.Function]
    total: Sequence[dolfinx.fem.Function]


class Statistics:
    """The statistics of u at this rank's points of the common mesh. Collective.

    The points may have any degree, which by default is that of u.
    """

    @staticmethod
    def of(surrogate: SolutionData, dofmap: DofMap | None = None) -> "Statistics":
        """The statistics from the reduced model, or else from the polynomial."""
        return (_Sampled if surrogate.reduced else Statistics)(surrogate, dofmap)

    def __init__(self, surrogate: SolutionData, dofmap: DofMap | None = None) -> None:
        self.dofmap = surrogate.common if dofmap is None else dofmap
        self._solution, self._u = surrogate, np.ascontiguousarray(surrogate.values[:, 0])
        last = surrogate.indices.parameters.max(initial=len(surrogate.inputs.named) - 1)
        self.count = int(last) + 1
        self._supports = supports(surrogate.indices, self.count)
        size = surrogate.comm.allreduce(float(np.abs(self._u).max(initial=0.0)), op=MPI.MAX)
        self.noise = NOISE * size

    @property
    def mean(self) -> np.ndarray:
        """The expected value."""
        return interpolate(self._solution.dofmap, self._u[:, None], self.dofmap)[:, 0]

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance."""
        return self._squares(np.arange(1, len(self._solution.indices)))

    def explained(self, m: int, total: bool) -> np.ndarray:
        """The part of the variance that is due to a parameter alone, or with its interactions."""
        return self._squares(np.flatnonzero(self._supports[total][:, m]))

    def sobol(self, m: int, total: bool) -> np.ndarray:
        """The first-order or the total index of a parameter."""
        return _ratios(self.explained(m, total), self.variance, self.noise)

    def _squares(self, meshes: np.ndarray) -> np.ndarray:
        return sum_of_squares(self._solution.dofmap, self._u, meshes, self.dofmap)

    def weights(self) -> np.ndarray:
        """Each parameter's part in the integral of the variance, in any scale; NaN if inactive."""
        indices = self._solution.indices
        parts = sizes(self._solution) @ (indices.degrees > 0)
        return np.where(indices.degrees.any(axis=0), parts, np.nan)

    def leading(self) -> np.ndarray:
        """The active parameters, by falling part in the variance."""
        active = np.flatnonzero(~np.isnan(weights := self.weights()))
        return active[ranking(weights[active])]


class _Sampled(Statistics):
    """A reduced solution's statistics: its functions, times those of their coefficients."""

    def __init__(self, surrogate: SolutionData, dofmap: DofMap | None = None) -> None:
        assert surrogate.reduced is not None and surrogate.functions is not None
        self._reduced, self._functions = surrogate.reduced, surrogate.functions
        self.dofmap, self.count = dofmap or surrogate.common, len(self._reduced.model.laws)
        if self.dofmap is not surrogate.common:
            self._functions = interpolate(surrogate.common, self._functions, self.dofmap)
        self._comm = surrogate.comm
        self.noise = NOISE * self._comm.allreduce(np.abs(self.mean).max(initial=0.0), op=MPI.MAX)

    @property
    def mean(self) -> np.ndarray:
        return self._functions @ self._reduced.moments.mean

    @cached_property
    def variance(self) -> np.ndarray:
        return self._form(self._reduced.moments.covariance)

    def explained(self, m: int, total: bool) -> np.ndarray:
        if self.count == 1:
            return self.variance
        part, whole = map(self._form, self._reduced.explained(m, total))
        if not total and correlation_root(self._reduced.model.laws) is None:
            part = np.minimum(part, self._form(self._reduced.explained(m, True)[0]))
        ratios = np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
        return self.variance * ratios.clip(max=1.0)  # Samples can put an index above one.

    def weights(self) -> np.ndarray:
        if not self._reduced.is_of_the_prior:
            return np.full(self.count, np.nan)
        owned = self._functions[self.dofmap.owned]
        gram = total_of(self._comm, owned.T @ owned)
        parts = (self._reduced.explained(m, True)[0] for m in range(self.count))
        return self._comm.bcast(np.array([np.vdot(gram, part) for part in parts]))

    def _form(self, covariance: np.ndarray) -> np.ndarray:
        return np.einsum("pi,pi->p", self._functions @ covariance, self._functions).clip(min=0.0)


def variance(surrogate: SolutionData) -> dolfinx.fem.Function:
    """The variance of u, at twice its degree so that no interpolation is needed. Collective."""
    dofmap = DofMap(surrogate.common.leaf_meshes, 2 * surrogate.common.degree)
    return surrogate.function(dofmap, Statistics.of(surrogate, dofmap).variance, "variance")


def sobol_fields(surrogate: SolutionData) -> SobolFields:
    """The Sobol indices of u, up to the last parameter that it depends on. Collective."""
    # A quotient is no polynomial, so it is formed at DOLFINx's points. Where those are not ours,
    # its two terms are carried there at their full degree.
    common, degree = surrogate.common, surrogate.common.degree
    statistics = Statistics.of(
        surrogate, DofMap(common.leaf_meshes, 2 * degree) if degree > 2 else common
    )
    names = [surrogate.inputs.name(m) for m in range(statistics.count)]

    def field(total: bool, m: int) -> dolfinx.fem.Function:
        part, whole = (
            surrogate.function(statistics.dofmap, values, sobol_name(names[m], total), degree)
            for values in (statistics.explained(m, total), statistics.variance)
        )
        part.x.array[:] = _ratios(part.x.array, whole.x.array, statistics.noise)
        return part

    return SobolFields(*(_Lazy(names, partial(field, total)) for total in (False, True)))


def sobol_name(parameter: str, total: bool) -> str:
    """The name of a parameter's field."""
    return f"sobol_{'total' if total else 'first'}_{parameter}"


def sizes(surrogate: SolutionData) -> np.ndarray:
    """The squared L2 norm of each index's coefficient of u. Collective."""
    pair = np.ascontiguousarray(surrogate.values[:, :2])  # Kernels are compiled for two columns.
    leaf_meshes, squares = surrogate.dofmap.leaf_meshes, VALUE.of(surrogate.dofmap, pair).squares()
    local = np.bincount(leaf_meshes.meshes, squares[:, 0], len(leaf_meshes))
    return surrogate.comm.bcast(surrogate.comm.reduce(local.astype(float)))


def ranking(weights: np.ndarray) -> np.ndarray:
    """The order of falling weight. Weights that differ by rounding alone keep theirs."""
    return np.argsort(-np.log(np.maximum(weights, 1e-300)).round(4), kind="stable")


def _ratios(part: np.ndarray, variance: np.ndarray, noise: float) -> np.ndarray:
    defined = np.sqrt(variance.clip(min=0.0)) > noise
    return np.divide(part, variance, out=np.full(len(part), np.nan), where=defined).clip(0.0, 1.0)


class _Lazy(Sequence[dolfinx.fem.Function]):
    """Functions that are made on demand, since hundreds on the common mesh would not fit."""

    def __init__(self, names: list[str], make: Callable[[int], dolfinx.fem.Function]) -> None:
        self._names, self._range, self._make = names, range(len(names)), make

    def __len__(self) -> int:
        return len(self._range)

    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, str):
            which = self._names.index(look_up(which, self._names, "sobol_fields", "parameter"))
        chosen = self._range[which]
        return list(map(self._make, chosen)) if isinstance(chosen, range) else self._make(chosen)
