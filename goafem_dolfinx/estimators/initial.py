"""Deterministic problems on the initial mesh, solved for many right-hand sides at once."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx.estimators.bubbles import AveragedTerm, Stiffness, parts_of, resistances
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.element import Element
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.polynomials import lattice

_CHUNK = 2**17  # Cells on each rank in a batch of right-hand sides.
#: Up to so many quadratic unknowns, by dimension, a run of higher degree factorises them all.
_FACTORISABLE = {2: 50_000, 3: 10_000}


class InitialProblem(ExitStack):
    """The operator at the expected coefficients, on the whole initial mesh. Collective.

    Loads are assembled where their cells are. Each right-hand side is then sent to one rank, which
    solves it alone. Points are numbered like their carriers: vertices first, then edges. Close it
    after use.

    Attributes:
        points: This rank's. They are of degree 2, unless residuals are tested with degree 1.
        stiffness: The operator on all points.
        resistances: Those of each term, on this rank's cells.
        free: Which points are not on the Dirichlet boundary.
        vertices: The number of vertices that are not.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        super().__init__()
        self.comm, forest = discretisation.comm, discretisation.forest
        skeleton, roots = forest.skeleton, LeafMeshes.initial(forest)
        self.dofmap = DofMap(roots, min(2, discretisation.test_degree))
        masks = skeleton.masks[: self.dofmap.of_cells.shape[1]]
        parts = parts_of(discretisation.operator, roots, initial=True)
        self.resistances = resistances(parts, roots)
        for k, (derivative, face, frames, *means) in enumerate(parts):
            frames = np.broadcast_to(frames, (len(roots.nodes), *frames.shape[1:]))
            parts[k] = AveragedTerm(derivative, face, *map(self.everywhere, (frames, *means)))
        of_cells = np.ascontiguousarray(skeleton.entities[:, masks])
        self.stiffness = Stiffness(Element.of(self.dofmap), of_cells, forest.mesh.volumes, parts)
        self.free = discretisation.conditions[: skeleton.starts[self.dofmap.degree]] < 0
        self.vertices = int(self.free[: skeleton.starts[1]].sum())
        self._carriers = self.comm.allgather(self.dofmap.carriers)
        self._stack = self.dofmap
        self._exact = (
            discretisation.element.degree > 1 and self.free.sum() <= _FACTORISABLE[forest.dim]
        )

    def everywhere(self, local: np.ndarray) -> np.ndarray:
        """An array over this rank's initial cells, as one over them all. Collective."""
        return np.concatenate(self.comm.allgather(local))

    def batches(self, count: int) -> Iterator[tuple[slice, DofMap]]:
        """Divide right-hand sides into batches, each with copies of the mesh enough to hold it."""
        most = self.comm.size * max(1, _CHUNK // len(self.stiffness.volumes))
        if count:
            copies = -(-count // -(-count // most))
            if len(self._stack.leaf_meshes) != copies:
                self._stack = self.dofmap.repeated(copies)
            for start in range(0, count, copies):
                yield slice(start, min(count, start + copies)), self._stack

    def deal(self, tested: np.ndarray, batch: slice) -> tuple[slice, np.ndarray]:
        """Sum loads over the ranks and deal them out. Collective.

        Returns:
            Those of the batch that this rank got, and them, shape (loads, points, 2).
        """
        comm, count, width = self.comm, batch.stop - batch.start, tested.shape[1]
        bounds = np.arange(comm.size + 1) * count // comm.size
        mine = int(bounds[comm.rank + 1] - bounds[comm.rank])
        sizes = mine * width * np.array([len(carriers) for carriers in self._carriers])
        received = tested.reshape(-1)[: sizes.sum()]
        if comm.size > 1:
            received = np.empty(sizes.sum())
            comm.Alltoallv([tested, np.diff(bounds) * len(self.dofmap) * width], [received, sizes])
        result = np.zeros((mine, len(self.free), width))
        for carriers, part in zip(self._carriers, np.split(received, sizes.cumsum()), strict=False):
            _add_at(carriers, part.reshape(mine, len(carriers), width), result)
        first = batch.start + int(bounds[comm.rank])
        return slice(first, first + mine), result

    @cached_property
    def linear(self) -> sparse.csr_array:
        """The values at all points of the linear function that is one at each vertex."""
        of_cells, dim = self.stiffness.of_cells, self.stiffness.element.dim
        cells, local = np.divmod(np.unique(of_cells, return_index=True)[1], of_cells.shape[1])
        weights = lattice(dim, self.dofmap.degree)[local]
        rows, corners = np.nonzero(weights)
        return sparse.csr_array((weights[rows, corners], (rows, of_cells[cells[rows], corners])))

    @cached_property
    def _linear_solver(self) -> "_Cholesky":
        dim = self.stiffness.element.dim
        of_cells = self.stiffness.of_cells[:, : dim + 1]
        matrix = replace(self.stiffness, element=Element(dim, 1), of_cells=of_cells).matrix()
        return self.enter_context(_Cholesky(matrix, self.free[: matrix.shape[0]]))

    @cached_property
    def _solver(self) -> "_Cholesky":
        return self.enter_context(_Cholesky(self.stiffness.matrix(), self.free))

    @cached_property
    def _inverse_diagonal(self) -> np.ndarray:
        diagonal = self.stiffness.diagonal(len(self.free))
        return np.divide(self.free, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)

    @cached_property
    def _extension(self) -> sparse.csr_array:
        """A linear function at all points, less each bubble's answer to it."""
        coupling = self.stiffness.bubbles_with_linear(self.linear.shape)
        return sparse.csr_array(self.linear - sparse.diags_array(self._inverse_diagonal) @ coupling)

    @cached_property
    def _restriction(self) -> sparse.csr_array:
        return sparse.csr_array(self.linear.T)

    @cached_property
    def friedrichs(self) -> float:
        """The most ∫ v² for a unit energy: below the solution for a unit source, after Barta."""
        of_cells, corners = self.stiffness.of_cells, self.stiffness.element.dim + 1
        masses = np.repeat(self.stiffness.volumes / corners, corners)
        load = np.bincount(of_cells[:, :corners].ravel(), masses)
        return float(self._linear_solver.solve(load[None, :, None]).max())

    def _at_vertices(self, loads: np.ndarray) -> np.ndarray:
        return self._linear_solver.solve(_times(self._restriction, loads))

    def solve_linear(self, loads: np.ndarray) -> np.ndarray:
        """The piecewise linear solutions for loads of shape (loads, points, 2), in that shape."""
        return _times(self.linear, self._at_vertices(loads))

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Likewise the quadratic ones: exact, or the linear ones and then each bubble by itself."""
        if self._exact:
            return self._solver.solve(loads)
        result = _times(self._extension, self._at_vertices(loads))
        flat = len(loads), 2 * len(self.free)
        result.reshape(flat)[:] += self._inverse_diagonal.repeat(2) * loads.reshape(flat)
        return result


def _times(matrix: sparse.csr_array, pairs: np.ndarray) -> np.ndarray:
    return _multiply(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(pairs))


@kernel
def _multiply(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """SciPy's product would need the pairs transposed, which takes longer than it does."""
    result = np.empty((len(pairs), len(starts) - 1, 2))
    for p, pair in enumerate(pairs):
        for row in range(len(starts) - 1):
            primal, dual = 0.0, 0.0
            for at in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                primal += entries[at] * pair[unsigned(columns[at]), 0]
                dual += entries[at] * pair[unsigned(columns[at]), 1]
            result[p, row, 0], result[p, row, 1] = primal, dual
    return result


@kernel
def _add_at(points: np.ndarray, pairs: np.ndarray, result: np.ndarray) -> None:
    for p in range(len(pairs)):
        for i, point in enumerate(points):
            for k in range(2):
                result[p, unsigned(point), k] += pairs[p, i, k]


class _Cholesky(ExitStack):
    """The factor of a matrix on its free rows and columns, on this rank alone."""

    def __init__(self, matrix: sparse.csr_array, free: np.ndarray) -> None:
        super().__init__()
        self._unknowns = np.flatnonzero(free)
        if not len(self._unknowns):
            return
        matrix = matrix[self._unknowns][:, self._unknowns].sorted_indices()
        self._scale = 1 / matrix.diagonal().max()
        pattern = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
        csr = *pattern, self._scale * matrix.data
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(operator)
        pc.setType("cholesky")
        if PETSc.Sys.hasExternalPackage("mumps"):  # It solves many right-hand sides in blocks.
            pc.setFactorSolverType("mumps")
        pc.setUp()
        self._factor = pc.getFactorMatrix()
        for thing in (operator, pc, self._factor):
            self.callback(thing.destroy)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The solutions for loads of shape (loads, points, k), in the same shape."""
        result = np.zeros(loads.shape)
        rhs = np.ascontiguousarray(loads.take(self._unknowns, axis=1).transpose(0, 2, 1))
        if rhs.size:
            shape, x = (len(self._unknowns), rhs.size // len(self._unknowns)), np.empty_like(rhs)
            dense = [
                PETSc.Mat().createDense(shape, array=a.ravel(), comm=MPI.COMM_SELF)
                for a in (rhs, x)
            ]
            self._factor.matSolve(*dense)
            for matrix in dense:
                matrix.destroy()
            for k in range(loads.shape[2]):
                result[:, self._unknowns, k] = self._scale * x[:, k]
        return result
