"""A stack of meshes in slabs, so that what is formed on its cells need not be held for all."""

import copy
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, offsets_of
from goafem_dolfinx.meshes.partition import ranges

_CELLS = 2**17  # About so many make a slab, unless one initial cell holds more.

type Slab = tuple[np.ndarray | slice, LeafMeshes]


def slabs(*stacks: LeafMeshes) -> Iterator[tuple[Slab, ...]]:
    """For ranges of this rank's initial cells, each stack's cells in them and their positions.

    The first stack sets the size. Ranks differ in their number of slabs.
    """
    first, own = stacks[0], stacks[0].forest.partition.cells
    if len(first.nodes) <= 2 * _CELLS:
        yield tuple((np.s_[:], leaf_meshes) for leaf_meshes in stacks)
        return
    ends = np.cumsum(np.bincount(first.roots - own[0])) // _CELLS
    bounds = own[0] + np.concatenate([[0], np.flatnonzero(np.diff(ends)) + 1, [len(own)]])
    starts = [_starts(leaf_meshes, bounds) for leaf_meshes in stacks]
    for low, high in pairwise(range(len(bounds))):
        yield tuple(
            _slab(leaf_meshes, at[low], at[high])
            for leaf_meshes, at in zip(stacks, starts, strict=True)
        )


def around(leaf_meshes: LeafMeshes, chosen: np.ndarray) -> Slab:
    """All meshes' cells in the initial cells that hold a chosen one, unless those are most."""
    roots, kept = leaf_meshes.roots, np.zeros(len(leaf_meshes.forest.mesh.cells), dtype=bool)
    kept[roots[chosen]] = True
    if 2 * len(cells := np.flatnonzero(kept[roots])) > len(roots):
        return np.s_[:], leaf_meshes
    return cells, LeafMeshes(
        leaf_meshes.forest, cells.searchsorted(leaf_meshes.offsets), leaf_meshes.nodes.take(cells)
    )


def on_slab(dofmap: DofMap, slab: Slab) -> DofMap:
    """The same numbering of the points, for the cells of a slab."""
    cells, leaf_meshes = slab
    if isinstance(cells, slice):
        return dofmap
    result = copy.copy(dofmap)
    result.leaf_meshes, result.of_cells = leaf_meshes, dofmap.of_cells.take(cells, axis=0)
    return result


def _starts(leaf_meshes: LeafMeshes, roots: np.ndarray) -> np.ndarray:
    """Where each of some initial cells begins in each mesh, shape (roots, meshes)."""
    own = leaf_meshes.roots
    return np.transpose(
        [a + np.searchsorted(own[a:b], roots) for a, b in pairwise(leaf_meshes.offsets)]
    )


def _slab(leaf_meshes: LeafMeshes, starts: np.ndarray, stops: np.ndarray) -> Slab:
    cells = ranges(starts, stops - starts)
    return cells, LeafMeshes(
        leaf_meshes.forest, offsets_of(stops - starts), leaf_meshes.nodes.take(cells)
    )
