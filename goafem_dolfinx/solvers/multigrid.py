"""Coarse spaces for geometric multigrid, read off the forest.

The first is that of linear elements on the same meshes. Then, removing every vertex that no other
vertex of its mesh depends on coarsens all meshes at once, by about 2^dim, and a removed vertex is
the mean of the two ends of its edge. The hierarchy depends on the meshes alone, so the iterates are
the same on any number of ranks.
"""

from itertools import count, pairwise
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import before, total
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import offsets_of
from goafem_dolfinx.meshes.polynomials import lattice

#: Coarsening stops once no mesh has more unknowns than this, by dimension; the rest is factorised.
COARSEST = {2: 3000, 3: 1000}
#: Smoothing fails on stretched cells. So that limit grows with an aspect ratio from 10 up to this.
_MOST_ASPECT = {2: 3000, 3: 2000}


def factorisable(discretisation: Discretisation) -> float:
    """Up to how many unknowns a mesh is better factorised than coarsened. Collective."""
    dim = discretisation.forest.dim
    return COARSEST[dim] * max(1, min(discretisation.aspect_ratio, _MOST_ASPECT[dim]) / 10)


def global_numbers(dofmap: DofMap, chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """Number some dofs rank by rank (others get -1), and count the owned ones. Collective."""
    owned = np.flatnonzero(chosen & dofmap.owned)
    numbers = np.full(len(dofmap), -1, dtype=PETSc.IntType)
    numbers[owned] = before(dofmap.forest.comm, len(owned)) + np.arange(len(owned))
    return dofmap.combine(numbers, np.maximum), len(owned)


class _MultigridLevel(NamedTuple):
    """One space of the hierarchy: the dofs that a mask chooses."""

    dofmap: DofMap
    chosen: np.ndarray

    @property
    def local_sizes(self) -> np.ndarray:
        meshes = self.dofmap.meshes[self.chosen & self.dofmap.owned]
        return np.bincount(meshes, minlength=len(self.dofmap.leaf_meshes))

    @property
    def largest(self) -> int:
        """The most unknowns that one mesh has. Collective."""
        return int(total(self.dofmap.forest.comm, self.local_sizes).max())


class Hierarchy:
    """The coarse spaces of a multilevel space. Collective.

    Unless it is ``geometric``, it ends with linear elements on the space's own meshes.
    """

    def __init__(self, space: Space, geometric: bool = True) -> None:
        self.space, self._geometric = space, geometric
        self._vertices = space.dofmap if space.dofmap.degree == 1 else DofMap(space.leaf_meshes)
        vertices, forest = self._vertices, space.dofmap.forest
        ends = forest.trees.ends[: forest.num_vertices]
        self._ends, heights = _ancestry(ends, vertices.offsets, vertices.vertices)
        self._heights = vertices.combine(heights, np.maximum)

    def prolongations(self, unknowns: np.ndarray) -> list[PETSc.Mat]:
        """The maps from each coarse space to the next, finest first. Collective.

        On the coarsest space each mesh is whole on one rank, so its solve needs no messages.
        """
        dofmap, vertices = self.space.dofmap, self._vertices
        linear = np.zeros(len(vertices), dtype=bool)
        linear[vertices.of_cells] = unknowns[dofmap.of_cells[:, : vertices.of_cells.shape[1]]]
        levels = [_MultigridLevel(dofmap, unknowns)]
        first = int(dofmap.degree == 1)
        coarser = (_MultigridLevel(vertices, linear & (self._heights >= k)) for k in count(first))
        if not self._geometric:
            if dofmap.degree > 1 and (level := next(coarser)).largest:
                levels.append(level)
        else:
            initial = _MultigridLevel(vertices, linear & (self._ends[:, 0] < 0)).largest
            limit = max(factorisable(self.space.discretisation), 2 * initial)
            while levels[-1].largest > limit and (level := next(coarser)).largest:
                levels.append(level)
            if len(levels) == 1 and dofmap.forest.comm.size > 1:
                levels.append(levels[0])
        numbers = [global_numbers(*level) for level in levels[1:]]
        if numbers and self._geometric:
            numbers[-1] = _by_mesh(levels[-1])
        return [
            self._prolongation(fine, coarse.dofmap, *numbered)
            for (fine, coarse), numbered in zip(pairwise(levels), numbers, strict=True)
        ]

    def _prolongation(
        self, fine: _MultigridLevel, coarse: DofMap, numbers: np.ndarray, size: int
    ) -> PETSc.Mat:
        rows = np.flatnonzero(fine.chosen & fine.dofmap.owned)
        if fine.dofmap is not coarse:
            cells, local = (array[rows] for array in fine.dofmap.places())
            columns = numbers[coarse.of_cells[cells]]
            weights = lattice(coarse.forest.dim, fine.dofmap.degree)[local]
        elif coarse.degree > 1:
            columns, weights = numbers[rows, None], np.ones((len(rows), 1))
        else:
            columns, own = numbers.take(self._ends.take(rows, axis=0)), numbers.take(rows)
            weights, kept = np.full(columns.shape, 0.5), np.flatnonzero(own >= 0)
            columns[kept, 0], weights[kept] = own[kept], (1.0, 0.0)
        used = (columns >= 0) & (weights > 0)
        starts, at = offsets_of(used.ravel())[:: used.shape[1]], np.flatnonzero(used)
        csr = starts.astype(PETSc.IntType), columns.take(at), weights.take(at)
        comm = self.space.discretisation.comm
        return PETSc.Mat().createAIJ(((len(rows), None), (size, None)), csr=csr, comm=comm)


def _by_mesh(level: _MultigridLevel) -> tuple[np.ndarray, int]:
    """Number a space's dofs mesh by mesh, with whole meshes dealt to the ranks. Collective."""
    dofmap, comm, local = level.dofmap, level.dofmap.forest.comm, level.local_sizes
    sizes = total(comm, local)
    holders, loads = np.zeros(len(sizes), dtype=int), np.zeros(comm.size, dtype=int)
    for mesh in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        holders[mesh] = loads.argmin()
        loads[holders[mesh]] += sizes[mesh]
    order = np.argsort(holders, kind="stable")
    starts = np.empty_like(sizes)
    starts[order] = offsets_of(sizes[order])[:-1]
    owned = np.flatnonzero(level.chosen & dofmap.owned)
    numbers = np.full(len(dofmap), -1, dtype=PETSc.IntType)
    shifts = starts + before(comm, local) - offsets_of(local)[:-1]
    numbers[owned] = shifts[dofmap.meshes[owned]] + np.arange(len(owned))
    return dofmap.combine(numbers, np.maximum), int(loads[comm.rank])


@kernel
def _ancestry(
    ends: np.ndarray, offsets: np.ndarray, vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The dofs at the ends of each vertex's edge, and the longest chain of vertices above it."""
    parents = np.full((len(vertices), 2), -1, dtype=np.int32)
    heights, waiting = np.zeros(len(vertices), np.int32), np.zeros(len(vertices), np.int32)
    point_at = np.empty(len(ends), dtype=np.int32)
    for mesh in range(len(offsets) - 1):
        for point in range(offsets[mesh], offsets[mesh + 1]):
            point_at[vertices[point]] = point
        for point in range(offsets[mesh], offsets[mesh + 1]):
            for i in range(2 if ends[vertices[point], 0] >= 0 else 0):
                parents[point, i] = point_at[ends[vertices[point], i]]
                waiting[parents[point, i]] += 1
    queue, size = np.empty(len(vertices), dtype=np.int32), 0
    for point in range(len(vertices)):
        queue[size] = point
        size += waiting[point] == 0
    for position in range(len(vertices)):
        point = queue[position]
        if parents[point, 0] < 0:
            heights[point] = 1 << 30  # Initial vertices are never removed.
            continue
        for parent in parents[point]:
            heights[parent] = max(heights[parent], heights[point] + 1)
            waiting[parent] -= 1
            if waiting[parent] == 0:
                queue[size] = parent
                size += 1
    return parents, heights
