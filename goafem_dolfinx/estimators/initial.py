"""Deterministic problems on the initial mesh, solved for many right-hand sides at once."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx.estimators.bubbles import AveragedTerm, Stiffness, averaged_terms, resistances
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.element import Element
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.jumps import Jumps
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.polynomials import lattice
from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.definite import DefiniteSolver

_CHUNK = 2**17  # Cells on each rank in a batch of right-hand sides, whose fluxes fit the cache.
#: Up to so many quadratic unknowns, by dimension, a run of higher degree factorises them all.
#: More would take longer than the rest of a level.
_FACTORISABLE = {2: 50_000, 3: 10_000}
#: Takes loads of shape (loads, nodes, k) to solutions that vanish on the Dirichlet boundary.
type _Solve = Callable[[np.ndarray], np.ndarray]


class InitialProblem(ExitStack):
    """The operator at the expected coefficients, on the whole initial mesh. Collective.

    Loads are assembled where their cells are. Each right-hand side is then sent to one rank, which
    solves it alone. Nodes are numbered like their carriers: vertices first, then edges. Close it
    after use.

    Attributes:
        dofmap: This rank's nodes. They are of degree 2, unless residuals are tested with degree 1.
        stiffness: The operator on all nodes.
        resistances: The ``resistances`` of each term, on this rank's cells.
        free: Which nodes are not on the Dirichlet boundary.
        vertices: The number of vertices that are not.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        super().__init__()
        self.comm, forest = discretisation.comm, discretisation.forest
        skeleton, roots = forest.skeleton, LeafMeshes.initial(forest)
        self.dofmap = DofMap(roots, min(2, discretisation.test_degree))
        masks = skeleton.masks[: self.dofmap.of_cells.shape[1]]
        terms = averaged_terms(discretisation.operator, roots, initial=True)
        self.resistances = resistances(terms, roots)
        carriers, jumps = self.dofmap.carriers, []
        for cells, own, twins in Stiffness.of_terms(terms, self.dofmap).jumps:
            arrays = forest.partition.cells[cells], carriers[own], carriers[twins]
            jumps.append(Jumps(*map(self.everywhere, arrays)))
        for k, (derivative, face, frames, *means) in enumerate(terms):
            frames = np.broadcast_to(frames, (len(roots.nodes), *frames.shape[1:]))
            terms[k] = AveragedTerm(derivative, face, *map(self.everywhere, (frames, *means)))
        of_cells = np.ascontiguousarray(skeleton.entities[:, masks])
        element = Element.of(self.dofmap)
        self.stiffness = Stiffness(element, of_cells, forest.mesh.volumes, terms, jumps)
        self.free = discretisation.conditions[: skeleton.starts[self.dofmap.degree]] < 0
        self.vertices = int(self.free[: skeleton.starts[1]].sum())
        self._carriers = self.comm.allgather(self.dofmap.carriers)
        self._stack = self.dofmap
        is_small = self.free.sum() <= _FACTORISABLE[forest.dim]
        self._exact = discretisation.element.degree > 1 and is_small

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
            The part of the batch that this rank got, and its loads, shape (loads, nodes, 2).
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
        """The values at all nodes of the linear function that is one at each vertex."""
        of_cells, dim = self.stiffness.of_cells, self.stiffness.element.dim
        cells, local = np.divmod(np.unique(of_cells, return_index=True)[1], of_cells.shape[1])
        weights = lattice(dim, self.dofmap.degree)[local]
        rows, corners = np.nonzero(weights)
        return sparse.csr_array((weights[rows, corners], (rows, of_cells[cells[rows], corners])))

    @cached_property
    def _linear_solver(self) -> _Solve:
        dim = self.stiffness.element.dim
        of_cells = self.stiffness.of_cells[:, : dim + 1]
        return self._factorised(replace(self.stiffness, element=Element(dim, 1), of_cells=of_cells))

    @cached_property
    def _solver(self) -> _Solve:
        return self._factorised(self.stiffness)

    def _factorised(self, stiffness: Stiffness) -> _Solve:
        matrix = stiffness.matrix()
        unknowns = np.flatnonzero(self.free[: matrix.shape[0]])
        matrix = matrix[unknowns][:, unknowns].sorted_indices()
        settings = options.cholesky(stiffness.element.dim, large=True)  # MUMPS solves in blocks.
        solver = self.enter_context(DefiniteSolver.serial(matrix, "initial_", settings))

        def solve(loads: np.ndarray) -> np.ndarray:
            (count, _, width), result = loads.shape, np.zeros(loads.shape)
            rows = loads.take(unknowns, axis=1).mT.reshape(count * width, len(unknowns))
            solutions = solver.solve(rows).reshape(count, width, len(unknowns))
            for k in range(width):
                result[:, unknowns, k] = solutions[:, k]
            return result

        return solve

    @cached_property
    def _inverse_diagonal(self) -> np.ndarray:
        diagonal = self.stiffness.diagonal(len(self.free))
        return np.divide(self.free, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)

    @cached_property
    def _extension(self) -> sparse.csr_array:
        """A linear function at all nodes, less each bubble's answer to it."""
        coupling = self.stiffness.bubbles_with_linear(self.linear)
        return sparse.csr_array(self.linear - sparse.diags_array(self._inverse_diagonal) @ coupling)

    @cached_property
    def _restriction(self) -> sparse.csr_array:
        return sparse.csr_array(self.linear.T)

    @cached_property
    def friedrichs(self) -> float:
        """About a bound on ∫ v² / A(v, v): the largest value of the solution w for a unit source.

        For the first eigenfunction φ > 0, ∫ φ = A(w, φ) = λ ∫ w φ <= λ max(w) ∫ φ. That holds for
        the exact w, and the one here is linear on the initial mesh.
        """
        of_cells, corners = self.stiffness.of_cells, self.stiffness.element.dim + 1
        masses = np.repeat(self.stiffness.volumes / corners, corners)
        load = np.bincount(of_cells[:, :corners].ravel(), masses)
        return float(self._linear_solver(load[None, :, None]).max())

    def _at_vertices(self, loads: np.ndarray) -> np.ndarray:
        return self._linear_solver(_times(self._restriction, loads))

    def solve_linear(self, loads: np.ndarray) -> np.ndarray:
        """The piecewise linear solutions for loads of shape (loads, nodes, 2), in that shape."""
        return _times(self.linear, self._at_vertices(loads))

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The quadratic solutions: exact, or the linear ones and then each bubble by itself."""
        if self._exact:
            return self._solver(loads)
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
def _add_at(nodes: np.ndarray, pairs: np.ndarray, result: np.ndarray) -> None:
    for p in range(len(pairs)):
        for i, node in enumerate(nodes):
            for k in range(2):
                result[p, unsigned(node), k] += pairs[p, i, k]
