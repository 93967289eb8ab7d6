"""Right-hand sides of the primal and the dual problem, which can be tested on any meshes.

They are F and the goal's derivative g'(u) of the paper, sections 2 and 4.1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.element import Broken, Selection
from goafem_dolfinx.galerkin.flux import Flux, applied
from goafem_dolfinx.galerkin.forms import Form, LoadMoments, moments_of, quadrature_errors
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.slabs import Slab, around, on_slab, within


class LoadTerm(Protocol):
    """A summand of a load. Its moments and errors are collective."""

    def reaches(self, indices: Indices) -> np.ndarray:
        """A mask of the indices nu for which the term may be nonzero on some v P_nu."""

    def moments(self, test: Space) -> Iterator[LoadMoments]:
        """The term's moments on the cells of a space, enough to test with its basis."""

    def quadrature_errors(self, space: Space, v: np.ndarray) -> np.ndarray | float:
        """The quadrature error, on each cell, in the term's value on a function."""


@dataclass(frozen=True, eq=False)
class Separable:
    """v ↦ E[variable × form(v)]."""

    form: Form
    variable: Expansion

    def reaches(self, indices: Indices) -> np.ndarray:
        return self.variable.at(indices) != 0

    def moments(self, test: Space) -> Iterator[LoadMoments]:
        return moments_of(self.form, test.leaf_meshes, self.variable.at(test.indices))

    def quadrature_errors(self, space: Space, v: np.ndarray) -> np.ndarray:
        factors = self.variable.at(space.indices)[space.dofmap.meshes]
        return quadrature_errors(self.form, space.dofmap, factors * v)


@dataclass(frozen=True, eq=False)
class Bilinear:
    """v ↦ E[form(u, v)], which separates index by index."""

    form: Form
    space: Space
    u: np.ndarray

    def reaches(self, indices: Indices) -> np.ndarray:
        return self.space.indices.find(indices.keys) >= 0

    def moments(self, test: Space) -> Iterator[LoadMoments]:
        sources = self.space.indices.find(test.indices.keys)
        meshes = np.flatnonzero(sources >= 0)
        ones = np.ones(len(meshes))
        couplings = CouplingMatrices(meshes, sources[meshes], np.zeros_like(meshes), ones)
        for weight, derivative, trial in self.form if len(meshes) else []:
            assert trial is not None
            slab, own = (within(s.leaf_meshes, weight.support) for s in (test, self.space))
            broken = trial.of(on_slab(self.space.dofmap, own), self.u[:, None])
            dofmap, cells = on_slab(test.dofmap, slab), None
            if isinstance(at := slab[0], np.ndarray):
                cells = Selection(at, np.arange(len(at), dtype=np.int32), np.ones(len(at)))
            for side in weight.parts():
                flux = Flux.on(dofmap, derivative, 1)
                flux.add_weighted(side.table, broken, couplings)
                yield LoadMoments(derivative, side.face, flux.degree, flux.moments, cells)

    def quadrature_errors(self, space: Space, v: np.ndarray) -> np.ndarray:
        return quadrature_errors(self.form, space.dofmap, v, self.u)


class Lift(NamedTuple):
    """A random variable times a function that is zero at all dofs but the Dirichlet ones.

    Attributes:
        variable: The random variable. Only the indices of the space count.
        shape: Gives the function on each mesh of a stack: its values at the dofs, and the
            coefficients, shape (cells, monomials, dim), of a field that is added to its gradient.
            Its second argument raises the degree of that field, which then is more exact.
    """

    variable: Expansion
    shape: Callable[[DofMap, int], tuple[np.ndarray, np.ndarray]]


class Lifted(NamedTuple):
    """A lift on a space: its values at the dofs, and a field that is added to its gradient."""

    values: np.ndarray
    correction: np.ndarray | float = 0.0

    def support(self, space: Space) -> Slab:
        """A slab outside which the lift is zero. A lognormal field's rules need all cells."""
        if space.discretisation.field.is_lognormal:
            return np.s_[:], space.leaf_meshes
        return around(space.leaf_meshes, (self.values != 0)[space.dofmap.of_cells].any(axis=1))

    def derivatives(self, space: Space, slab: Slab) -> list[Broken]:
        """Each term's derivative D of the lift, on a slab."""
        correction = np.asarray(self.correction)[slab[0]] if np.ndim(self.correction) else 0.0
        return corrected(space.derivatives(self.values[:, None], slab), 0, correction)

    def applied(self, space: Space, test: DofMap) -> np.ndarray:
        """This rank's part of B(lift, φ), for all φ of a dofmap on the same meshes. Collective."""
        slab = self.support(space)
        return applied(space, self.derivatives(space, slab), on_slab(test, slab))[:, 0]


def corrected(derivatives: list[Broken], k: int, correction: np.ndarray | float) -> list[Broken]:
    """Add a lift's correction to the gradient of function k, which the first term takes."""
    derivatives[0].coefficients[:, :, k] += correction
    return derivatives


@dataclass(frozen=True, eq=False)
class Load:
    """The sum of some parts, less B(·, w), where w is the sum of some lifts.

    The lifts act as Dirichlet data: the solution that the load drives is kept with w added.
    """

    parts: tuple[LoadTerm, ...] = ()
    lifts: tuple[Lift, ...] = ()

    @classmethod
    def source(cls, discretisation: Discretisation) -> "Load":
        """The right-hand side F of the primal problem."""
        return cls(tuple(Separable(*part) for part in discretisation.sources))

    def __add__(self, other: "Load") -> "Load":
        return Load(self.parts + other.parts, self.lifts + other.lifts)

    def reaches(self, indices: Indices) -> np.ndarray:
        """A mask of the indices nu for which the parts may be nonzero on some v P_nu."""
        reached = [part.reaches(indices) for part in self.parts]
        return np.any([np.zeros(len(indices), dtype=bool), *reached], axis=0)

    def tested(self, test: Space) -> np.ndarray:
        """This rank's part of the parts' value on each basis function. Collective."""
        out = np.zeros(len(test.dofmap))
        for moments in self.moments(test):
            moments.add(test.dofmap, out)
        return out

    def moments(self, test: Space) -> Iterator[LoadMoments]:
        """The moments of all the parts on the cells of a space. Collective."""
        for part in self.parts:
            yield from part.moments(test)

    def lift(self, space: Space, extra: int = 0) -> "Lifted":
        """The function w on a space, with a correction of ``extra`` degrees above its gradient."""
        values, correction = np.zeros(len(space.dofmap)), 0.0
        for variable, shape in self.lifts:
            factors, (nodal, gradients) = variable.at(space.indices), shape(space.dofmap, extra)
            values += factors[space.dofmap.meshes] * nodal
            correction = correction + factors[space.leaf_meshes.meshes, None, None] * gradients
        return Lifted(values, correction)

    def quadrature_errors(self, space: Space, v: np.ndarray) -> np.ndarray:
        """The quadrature error, on each cell, of the parts' value on a function. Collective."""
        result = np.zeros(len(space.leaf_meshes.nodes))
        for part in self.parts:
            result += part.quadrature_errors(space, v)
        return result
