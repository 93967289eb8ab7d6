"""Deterministic problems on the initial mesh, solved for many right-hand sides at once."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.meshes.cuts import Cuts
from goafem_dolfinx.meshes.points import Points

_CHUNK = 2**17  # Cells on each rank in a batch of right-hand sides.


class InitialProblem(ExitStack):
    """The form E[a] grad w · grad v on the whole initial mesh. Collective; close it after use.

    Loads are assembled where their cells are. Each right-hand side is then sent to one rank, which
    solves it alone. Points are numbered like their carriers: vertices first, then edges.

    Attributes:
        of_cells: The points of each initial cell.
        hats: The gradients of each cell's hat functions.
        means: The mean of E[a] on each cell.
        free: Which points are not on the Dirichlet boundary.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        super().__init__()
        self.comm, forest, order = discretisation.comm, discretisation.forest, discretisation.order
        skeleton, roots = forest.skeleton, Cuts.initial(forest)
        self.points = Points(roots, order)
        self.of_cells = np.ascontiguousarray(
            skeleton.entities[:, skeleton.masks[: self.points.of_cells.shape[1]]]
        )
        self.volumes, self.hats = forest.mesh.volumes, self.everywhere(roots.gradients)
        self.means = (
            self.everywhere(discretisation.initial_coefficient.integrals(roots)) / self.volumes
        )
        self.free = discretisation.conditions[: skeleton.starts[order]] < 0
        self.unknowns = np.flatnonzero(self.free[: skeleton.starts[1]])
        self._carriers = self.comm.allgather(self.points.carriers)

    def everywhere(self, local: np.ndarray) -> np.ndarray:
        """An array over this rank's initial cells, as one over them all. Collective."""
        return np.concatenate(self.comm.allgather(local))

    def batches(self, count: int) -> Iterator[tuple[slice, Points]]:
        """Divide right-hand sides into batches, each with copies of the mesh enough to hold it."""
        most = self.comm.size * max(1, _CHUNK // len(self.volumes))
        if count:
            copies = -(-count // -(-count // most))
            stack = self.points.repeated(copies)
            for start in range(0, count, copies):
                yield slice(start, min(count, start + copies)), stack

    def deal(self, tested: np.ndarray, batch: slice) -> tuple[slice, np.ndarray]:
        """Sum loads over the ranks and deal them out. Collective.

        Returns:
            Those of the batch that this rank got, and them, shape (loads, points, k).
        """
        comm, count, width = self.comm, batch.stop - batch.start, tested.shape[1]
        bounds = np.arange(comm.size + 1) * count // comm.size
        mine = int(bounds[comm.rank + 1] - bounds[comm.rank])
        sizes = mine * width * np.array([len(carriers) for carriers in self._carriers])
        received = np.empty(sizes.sum())
        comm.Alltoallv([tested, np.diff(bounds) * len(self.points) * width], [received, sizes])
        result = np.zeros((mine, len(self.free), width))
        for carriers, part in zip(self._carriers, np.split(received, sizes.cumsum()), strict=False):
            result[:, carriers] += part.reshape(mine, len(carriers), width)
        first = batch.start + int(bounds[comm.rank])
        return slice(first, first + mine), result

    @cached_property
    def _factor(self) -> tuple[PETSc.Mat, float]:
        cells = self.of_cells[:, : self.hats.shape[1]]
        entries = np.einsum("c,cid,cjd->cij", self.means * self.volumes, self.hats, self.hats)
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
        matrix = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
        matrix = matrix[self.unknowns][:, self.unknowns].sorted_indices()
        scale = 1 / matrix.diagonal().max()
        csr = (
            matrix.indptr.astype(PETSc.IntType),
            matrix.indices.astype(PETSc.IntType),
            scale * matrix.data,
        )
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(operator)
        pc.setType("cholesky")
        if PETSc.Sys.hasExternalPackage("mumps"):  # It solves many right-hand sides in blocks.
            pc.setFactorSolverType("mumps")
        pc.setUp()
        factor = pc.getFactorMatrix()
        for thing in (operator, pc, factor):
            self.callback(thing.destroy)
        return factor, scale

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The P1 solutions for loads of shape (loads, points, k), in the same shape."""
        result = np.zeros(loads.shape)
        rhs = np.ascontiguousarray(loads[:, self.unknowns].transpose(0, 2, 1))
        if rhs.size:
            (factor, scale), x = self._factor, np.empty_like(rhs)
            shape = len(self.unknowns), rhs.size // len(self.unknowns)
            dense = [
                PETSc.Mat().createDense(shape, array=a.ravel(), comm=MPI.COMM_SELF)
                for a in (rhs, x)
            ]
            factor.matSolve(*dense)
            for matrix in dense:
                matrix.destroy()
            result[:, self.unknowns] = scale * x.transpose(0, 2, 1)
        return result
