"""The preconditioner of the facets' multipliers in 3D: S⁻¹ + P (Pᵀ A P)⁻¹ Pᵀ.

S has the diagonal block of each facet, and the blocks between the *broad* facets of a stretched
cell, which lie close together and are coupled by the square of its aspect ratio. So S is solved
exactly along each column of flat cells, or across each bundle of needles.

P takes linear functions to their traces. Good conductors that touch only at a vertex or along an
edge share no multiplier, so each has a value of its own at such a vertex. The steps of conjugate
gradients then depend little on the cells' shape or on the contrast.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.equilibration.contacts import Contacts
from goafem_dolfinx.estimators.equilibration.reference import HybridElement, hybrid
from goafem_dolfinx.galerkin.metric import diameters
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import offsets_of
from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.definite import DefiniteSolver, repeated_cholesky, shared_cholesky
from goafem_dolfinx.solvers.multigrid import global_numbers

#: With more coarse unknowns in a mesh, algebraic multigrid takes the place of their factorisation.
_COARSE = 20_000
#: PETSc's own factorisation is the faster for columns of up to so many multipliers.
_SHORT = 5000


class Columns(NamedTuple):
    """The sets of facets that stretched cells couple strongly."""

    broad: np.ndarray  #: Which facets of each cell it couples.
    longest: int  #: The multipliers of each rank's largest set, summed over the ranks.


def columns_of(dofmap: DofMap, is_free: np.ndarray, frames: np.ndarray) -> Columns:
    """Join the free facets over which a cell's height is far below its diameter. Collective."""
    normals = np.concatenate([frames.sum(axis=1, keepdims=True), frames], axis=1)
    aspects = np.linalg.norm(normals, axis=2) * diameters(frames)[:, None]
    broad = is_free & (aspects > CALIBRATION.estimator.flux_aspect)
    width = dofmap.of_cells.shape[1] // broad.shape[1]
    names = dofmap.of_cells.reshape(*broad.shape, width).min(axis=2)
    sizes = np.bincount(_components(np.where(broad, names, -1), len(dofmap)))
    return Columns(broad, width * dofmap.forest.comm.allreduce(int(sizes.max(initial=0))))


class TwoLevel(ExitStack):
    """Gathers the preconditioner from the cells' matrices, and applies it. Collective; close it.

    Args:
        element: The fluxes' element.
        dofmap: Its multipliers.
        numbers: Their rows in the system, or -1.
        a: The mean diffusion on each cell.
        columns: The facets that S couples.
        contacts: Their two sides are coupled too.
    """

    def __init__(
        self,
        element: HybridElement,
        dofmap: DofMap,
        numbers: np.ndarray,
        a: np.ndarray,
        columns: Columns,
        contacts: Contacts,
    ) -> None:
        super().__init__()
        self._element, self._dofmap, self._comm = element, dofmap, dofmap.forest.comm
        (facets, width), comm = element.traces.shape, self._comm
        self._rows = np.flatnonzero((numbers >= 0) & dofmap.owned)
        is_free = numbers[dofmap.of_cells[:, ::width]] >= 0
        broad, self._longest = columns
        self._kept = broad[:, :, None] & broad[:, None]
        self._kept |= np.eye(facets, dtype=bool) & is_free[:, None]
        others = (self._kept.sum(axis=2) - is_free).repeat(width)
        others = np.bincount(dofmap.of_cells.ravel(), others, len(dofmap)).astype(PETSc.IntType)
        for pairs, _ in contacts.matrices():
            others[pairs[:, :width]] += 1
        others = dofmap.combine(others)[self._rows]
        self._coupled = np.flatnonzero(others).astype(PETSc.IntType)
        size, whole, counts = len(self._rows), comm.allreduce(len(self._rows)), 1 + others[::width]
        nnz = counts.clip(max=size // width), counts.clip(max=(whole - size) // width)
        self._strong = PETSc.Mat().createBAIJ(((size, whole),) * 2, width, nnz, comm=comm)
        self.callback(self._strong.destroy)

        linear = hybrid(element.dim, 1)
        corners = dofmap if element == linear else linear.dofmap(dofmap.leaf_meshes)
        self._corners, sizes = _coarse_numbers(corners, is_free, a)
        self._is_large = total(comm, sizes).max() > _COARSE
        self._coarse_matrix = PETSc.Mat().createAIJ(((int(sizes.sum()), None),) * 2, comm=comm)
        self.callback(self._coarse_matrix.destroy)
        # The multipliers of each barycentric coordinate on each facet by itself.
        on_facet = np.kron(np.eye(facets), np.ones((width, element.dim)))
        self._traces = on_facet * element.linear[:, linear.traces.ravel()]
        for pairs, form in contacts.matrices():
            self._add_contact(pairs, numbers[pairs], form)

    def _add_contact(self, pairs: np.ndarray, rows: np.ndarray, form: np.ndarray) -> None:
        """Add the form on the multipliers of some facets and of their twins, in some ``rows``."""
        self._strong.setValuesRCV(rows, rows, form.reshape(len(form), -1), addv=True)
        cells, places = (array[pairs] for array in self._dofmap.places())
        sides = np.eye(2).repeat(pairs.shape[1] // 2, axis=0)
        traces = (sides[..., None] * self._traces[places][:, :, None]).reshape(*pairs.shape, -1)
        corners = self._corners[cells[:, [0, -1]]].reshape(len(pairs), -1)
        entries = (traces.mT @ form @ traces).reshape(len(pairs), -1)
        self._coarse_matrix.setValuesRCV(corners, corners, entries, addv=True)

    def add(self, cells: slice, matrices: np.ndarray, blocks: np.ndarray, rows: np.ndarray) -> None:
        """Add some cells' matrices, which are also given in ``blocks`` for some block ``rows``."""
        corners, coarse = self._corners[cells], self._traces.T @ matrices @ self._traces
        entries = coarse.reshape(len(corners), -1)
        self._coarse_matrix.setValuesRCV(corners, corners, entries, addv=True)
        cell, row, column = np.nonzero(self._kept[cells])
        if len(cell):
            entries = blocks.reshape(-1, *2 * self._element.traces.shape)[cell, row, :, column]
            places = rows[cell, row, None], rows[cell, column, None]
            self._strong.setValuesBlockedRCV(*places, entries.reshape(len(cell), -1), addv=True)

    def assemble(self, scales: np.ndarray) -> None:
        """Complete the preconditioner, for the system with these scales on its rows and columns."""
        self._assemble_smoother(scales)
        self._coarse_matrix.assemble()
        self._restricted = self._coarse_matrix.createVecRight()
        cells, places = (array[self._rows] for array in self._dofmap.places())
        rows, columns = np.nonzero((self._traces > 0)[places])
        weights = self._traces[places[rows], columns] / scales[rows]
        offsets = offsets_of(np.bincount(rows, minlength=len(cells))).astype(PETSc.IntType)
        csr = offsets, self._corners[cells[rows], columns], weights
        sizes = (len(cells), None), (self._restricted.local_size, None)
        self._linear = PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._comm)
        for thing in (self._restricted, self._linear):
            self.callback(thing.destroy)
        direct = (repeated_cholesky if self._comm.size > 1 else shared_cholesky)(3)
        settings = options.block_options(None, 1, 1) if self._is_large else direct
        solver = DefiniteSolver(self._coarse_matrix, "flux_coarse_", settings)
        self._coarse = self.enter_context(solver)

    def _assemble_smoother(self, scales: np.ndarray) -> None:
        """Invert the facets' blocks, and factorise S on the columns, which ranks may share."""
        strong = self._strong
        strong.assemble()
        factors, self._blocks = strong.createVecRight(), PETSc.PC().create(self._comm)
        coupled = PETSc.IS().createGeneral(strong.owner_range[0] + self._coupled, comm=self._comm)
        for thing in (factors, self._blocks, coupled):
            self.callback(thing.destroy)
        factors.array_w[:] = scales
        strong.diagonalScale(factors, factors)
        self._blocks.setOperators(strong)
        self._blocks.setType("pbjacobi")
        is_short = self._comm.size == 1 and self._longest <= _SHORT
        settings = options.cholesky(3, large=False) if is_short else shared_cholesky(3)
        self._columns = None
        if coupled.size:
            coupled.setBlockSize(strong.block_size)
            matrix = strong.createSubMatrix(coupled, coupled)
            matrix = matrix if is_short else matrix.convert("aij")
            settings |= {"pc_type": "lu"} if is_short else {}  # In blocks, it has no Cholesky.
            self._columns = self.enter_context(DefiniteSolver(matrix, "flux_columns_", settings))

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc's call of the preconditioner."""
        self._blocks.apply(x, y)
        if self._columns:
            y.array[self._coupled] = self._columns.solve(x.array_r[None, self._coupled])[0]
        self._linear.multTranspose(x, self._restricted)
        coarse = self._coarse.solve(self._restricted.array_r[None])[0]
        self._restricted.array_w[:] = coarse
        self._linear.multAdd(self._restricted, y, y)


def _components(groups: np.ndarray, count: int) -> np.ndarray:
    """The component of each of so many nodes, if each row joins those in it. -1 is no node."""
    first = np.broadcast_to(groups.max(axis=1, keepdims=True), groups.shape)
    pairs = first[groups >= 0], groups[groups >= 0]
    graph = sparse.coo_array((np.ones(len(pairs[0]), dtype=bool), pairs), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def _coarse_numbers(
    corners: DofMap, is_free: np.ndarray, a: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coarse unknown at each corner of each cell's facets, and this rank's count by mesh.

    A cell joins its facets around a vertex, but for those with a far better conductor beyond them.
    Dirichlet facets get -1. Collective.
    """
    nodes, dim, comm = corners.of_cells, corners.forest.dim, corners.forest.comm
    best, free = np.zeros(len(corners)), np.zeros(len(corners), dtype=bool)
    np.maximum.at(best, nodes.ravel(), a.repeat(nodes.shape[1]))
    best = corners.combine(best, np.maximum)
    free[nodes] = is_free.repeat(dim, axis=1)
    joined = free[nodes] & (CALIBRATION.estimator.flux_contrast * a[:, None] >= best[nodes])
    by_vertex = np.where(joined, nodes, -1)[:, hybrid(dim, 1).traces.ravel().argsort()]
    components = _components(by_vertex.reshape(-1, dim), len(corners))

    def greatest(values: np.ndarray) -> np.ndarray:
        """The greatest value in each component, which may reach over several ranks."""
        while True:
            tops = np.full(len(values), -1, dtype=values.dtype)
            np.maximum.at(tops, components, values)
            values = corners.combine(tops[components], np.maximum)
            if not comm.allreduce(int((values != tops[components]).any())):
                return values

    labels = global_numbers(corners, free)[0]
    leaders = free & (greatest(labels) == labels)
    sizes = np.bincount(corners.meshes[leaders & corners.owned], minlength=len(corners.leaf_meshes))
    return greatest(global_numbers(corners, leaders)[0])[nodes], sizes
