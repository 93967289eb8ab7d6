"""The multilevel space (the paper, section 3.3): a mesh and a Lagrange space for each index."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.meshes.closure import close
from goafem_dolfinx.meshes.dofmap import DofMap, VertexSets
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.refine import refine
from goafem_dolfinx.meshes.slabs import Slab, on_slab
from goafem_dolfinx.meshes.transfer import interpolate


class Enrichment(NamedTuple):
    """All new vertices of a space's meshes, its new indices, and the unknowns it will have."""

    vertices: VertexSets
    indices: Indices
    dofs: int


@dataclass(frozen=True, eq=False)
class Space:
    """V = ⊕_k X_k ⊗ span{P_nu}, with X_k the Lagrange space on mesh k and nu = ``indices[k]``.

    A function in the space is an array with its value at each dof, Dirichlet dofs included, the
    same on all copies of a dof. The space of a level has the discretisation's element, and starts
    with the zero index.
    """

    discretisation: Discretisation
    indices: Indices
    dofmap: DofMap

    @classmethod
    def on(
        cls, discretisation: Discretisation, indices: Indices, leaf_meshes: LeafMeshes
    ) -> "Space":
        """The space with the discretisation's element on some meshes."""
        return cls(discretisation, indices, discretisation.element.dofmap(leaf_meshes))

    @classmethod
    def initial(cls, discretisation: Discretisation) -> "Space":
        """The mean and the indices that the Dirichlet data have, on the initial mesh."""
        indices, forest = discretisation.first_indices, discretisation.forest
        return cls.on(discretisation, indices, LeafMeshes.initial(forest, len(indices)))

    @property
    def leaf_meshes(self) -> LeafMeshes:
        """The stack of the indices' meshes."""
        return self.dofmap.leaf_meshes

    @cached_property
    def free(self) -> np.ndarray:
        """A mask of the dofs that are not on the Dirichlet boundary: the unknowns."""
        return (self.discretisation.conditions < 0)[self.dofmap.carriers]

    @cached_property
    def dofs(self) -> np.ndarray:
        """The number of unknowns of each index, over all ranks. Collective at first use."""
        counted = self.dofmap.meshes[self.free & self.dofmap.owned]
        return total(self.discretisation.comm, np.bincount(counted, minlength=len(self.indices)))

    @cached_property
    def couplings(self) -> list[CouplingMatrices]:
        """How each term of the operator couples the indices."""
        return [term.couplings(self.indices, self.indices) for term in self.discretisation.operator]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum of values at the dofs of each mesh, over all ranks and copies. Collective."""
        local = np.bincount(self.dofmap.meshes, values, len(self.leaf_meshes)).astype(float)
        return total(self.discretisation.comm, local)

    def derivatives(self, values: np.ndarray, slab: Slab | None = None) -> list[Broken]:
        """Each term's derivative of functions of shape (dofs, k), on all cells or a slab."""
        dofmap = on_slab(self.dofmap, slab) if slab else self.dofmap
        wanted = [term.derivative for term in self.discretisation.operator]
        distinct = {derivative: derivative.of(dofmap, values) for derivative in set(wanted)}
        return [distinct[derivative] for derivative in wanted]

    def enrichment(self, vertices: VertexSets, indices: Indices) -> Enrichment:
        """Plan the multilevel refinement that adds some vertices and indices. Collective."""
        if len(parameters := self.discretisation.operator.logarithmic):
            indices = self.indices.joined(indices).closure()[len(self.indices) :]
            vertices = self._inherited(vertices, parameters)
        planned, vertices = close(self.leaf_meshes, vertices)
        return Enrichment(vertices, indices, int(self._with(planned, indices).dofs.sum()))

    def _inherited(self, sets: VertexSets, parameters: np.ndarray) -> VertexSets:
        """Give each index the vertices of all that have higher degrees in some parameters.

        The indices that resolve any one detail of u then stay downward closed in those. Otherwise
        an ill-conditioned coupling could make a large error look like a small residual.
        """
        count, steps = len(self.indices), Indices.units(parameters).keys
        below = self.indices.find(self.indices.keys[:, None] - steps)
        children, columns = np.nonzero(below >= 0)
        ones = np.ones(len(children), dtype=bool)
        down = sparse.csr_array((ones, (below[children, columns], children)), (count, count))
        pattern = np.ones(len(sets.vertices), dtype=bool), sets.vertices, sets.offsets
        marks = new = sparse.csr_array(pattern, (count, self.dofmap.forest.num_vertices))
        while (new := down @ new).nnz:
            marks = marks + new
        return VertexSets(marks.indptr.astype(np.int64), marks.indices.astype(np.int32))

    def refined(self, enrichment: Enrichment) -> "Space":
        """The space after a planned refinement. New indices get the initial mesh. Collective."""
        return self._with(refine(self.leaf_meshes, enrichment.vertices), enrichment.indices)

    def _with(self, leaf_meshes: LeafMeshes, new: Indices) -> "Space":
        leaf_meshes = leaf_meshes.stacked(LeafMeshes.initial(self.discretisation.forest, len(new)))
        return Space.on(self.discretisation, self.indices.joined(new), leaf_meshes)

    def embed(self, values: np.ndarray, other: "Space") -> np.ndarray:
        """Functions of shape (dofs, k), at the dofs of a space that contains this one.

        It may lack some indices at the end, and those that it has in addition get zero.
        """
        sources = np.full(len(other.leaf_meshes), -1)
        sources[: len(other.indices)] = self.indices.find(other.indices.keys)
        return interpolate(self.dofmap, values, other.dofmap, sources)
