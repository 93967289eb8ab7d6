"""A level's Galerkin matrix, assembled for its user. The solver itself never forms all of it."""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import basix.ufl
import dolfinx
import numpy as np
from petsc4py import PETSc

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity.history import active_index
from goafem_dolfinx.galerkin.assembler import BlockAssembler
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.polynomials import lattice
from goafem_dolfinx.results.solution import SolutionData
from goafem_dolfinx.solvers.multigrid import global_numbers


class _MatrixAndRows(NamedTuple):
    matrix: PETSc.Mat
    rows: dict[tuple[int, ...], PETSc.IS]


class BlockMatrix(_MatrixAndRows):
    """The pair ``(matrix, rows)``, with methods that tell which unknown each row is.

    Attributes:
        matrix: B(φ_j P_mu, φ_i P_nu) as a symmetric AIJ matrix, with the Lagrange functions φ of
            equispaced points. Dirichlet points have neither a row nor a column.
        rows: For each active index nu, the global numbers of its rows on this rank.
    """

    _space: Space
    _solution: SolutionData

    def coordinates(self, index: Sequence[int] = ()) -> np.ndarray:
        """The point of each of an index's rows on this rank, shape (rows, dim)."""
        dofmap, points = self._points(index)
        return dofmap.coordinates(points)

    def space(self, index: Sequence[int] = ()) -> dolfinx.fem.FunctionSpace:
        """The space of an index's basis functions. Up to degree 2 it is DOLFINx's default."""
        dofmap = self._points(index)[0]
        msh, variant = self._solution.mesh(dofmap), basix.LagrangeVariant.equispaced
        options = {"lagrange_variant": variant} if dofmap.degree > 2 else {}
        element = basix.ufl.element("Lagrange", msh.basix_cell(), dofmap.degree, **options)
        return dolfinx.fem.functionspace(msh, element)

    def dofs(self, index: Sequence[int] = ()) -> np.ndarray:
        """The local dof in :meth:`space` of each of an index's rows on this rank. Collective."""
        (dofmap, points), V = self._points(index), self.space(index)
        ours, theirs = lattice(dofmap.forest.dim, dofmap.degree), V.element.interpolation_points
        order = np.abs(theirs[:, None] - ours[:, 1:]).sum(axis=2).argmin(axis=1)
        dofs = np.empty(len(dofmap), dtype=np.int32)
        dofs[dofmap.of_cells[self._solution.cells(V.mesh)][:, order]] = V.dofmap.list
        return dofs[points]

    def _points(self, index: Sequence[int]) -> tuple[DofMap, np.ndarray]:
        """The dofmap of an index's mesh alone, and its points that have rows on this rank."""
        k, whole = list(self.rows).index(active_index(index, self.rows)), self._space.dofmap
        has_row = (self._space.free & whole.owned)[whole.of_mesh(k)]
        return self._solution.part(k)[0], np.flatnonzero(has_row)


def block_matrix(space: Space, solution: SolutionData) -> BlockMatrix:
    """The matrix of the space that a solution lies in. Collective."""
    discretisation, dofmap, comm = space.discretisation, space.dofmap, space.discretisation.comm
    if discretisation.field.is_lognormal:
        raise InputError(
            "matrix: a lognormal field couples every index with every other. Its operator is "
            "applied point by point, and has no assembled matrix."
        )
    modes = np.concatenate([couplings.parameter for couplings in space.couplings])
    discretisation.operator.update(np.setdiff1d(modes, [EXPECTED]))
    numbers, owned = global_numbers(dofmap, space.free)
    local = np.where(space.free, np.arange(len(dofmap)), -1).astype(np.int32)
    every = np.arange(len(space.indices))
    blocks = BlockAssembler(space, local, 1.0).of(space.couplings, every, every)
    i, j, values = map(np.concatenate, zip(*blocks, strict=True))
    half = PETSc.Mat().createAIJ(((owned, None),) * 2, comm=comm)
    half.setPreallocationCOO(numbers[i], numbers[j])
    half.setValuesCOO(values / 2)
    matrix = half.transpose(PETSc.Mat())
    matrix.axpy(1.0, half)  # So it is symmetric to the last bit.
    half.destroy()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    has_row = space.free & dofmap.owned
    counts = np.bincount(dofmap.meshes[has_row], minlength=len(every))
    by_index = zip(space.indices, np.split(numbers[has_row], counts.cumsum()[:-1]), strict=True)
    result = BlockMatrix(matrix, {nu: PETSc.IS().createGeneral(r, comm) for nu, r in by_index})
    result._space, result._solution = space, solution
    return result
