"""A stack of meshes in parts, so that what is formed on its cells need not be held for all.

A *slab* is the part of all meshes of a stack that lies in some initial cells. Overlays never leave
an initial cell, so a slab can be worked on by itself.
"""

import copy
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, offsets_of
from goafem_dolfinx.meshes.partition import ranges

_CELLS = 2**17  # About so many cells make a slab, whose fluxes then take some megabytes.

#: The positions of a slab's cells in the whole stack, and those cells as a stack.
type Slab = tuple[np.ndarray | slice, LeafMeshes]


def slabs(*stacks: LeafMeshes) -> Iterator[tuple[Slab, ...]]:
    """The slab of each stack, for one range of this rank's initial cells after the other.

    The first stack sets the size. Ranks differ in their number of slabs, so do not communicate.
    """
    first, roots = stacks[0], stacks[0].forest.partition.cells
    if len(first.nodes) <= 2 * _CELLS:
        yield tuple((np.s_[:], leaf_meshes) for leaf_meshes in stacks)
        return
    ends = np.cumsum(np.bincount(first.roots - roots[0])) // _CELLS
    bounds = roots[0] + np.concatenate([[0], np.flatnonzero(np.diff(ends)) + 1, [len(roots)]])
    starts = {stack: _starts(stack, bounds) for stack in set(stacks)}
    for k in range(len(bounds) - 1):
        made = {stack: _slab(stack, at[k], at[k + 1]) for stack, at in starts.items()}
        yield tuple(made[stack] for stack in stacks)


def around(leaf_meshes: LeafMeshes, chosen: np.ndarray) -> Slab:
    """The slab of the initial cells that hold a chosen cell, or all cells if it has most."""
    roots, kept = leaf_meshes.roots, np.zeros(len(leaf_meshes.forest.mesh.cells), dtype=bool)
    kept[roots[chosen]] = True
    if 2 * np.count_nonzero(kept[roots]) > len(roots):
        return np.s_[:], leaf_meshes
    return within(leaf_meshes, kept)


def within(leaf_meshes: LeafMeshes, kept: np.ndarray) -> Slab:
    """The slab of a mask over all initial cells."""
    if kept.all():
        return np.s_[:], leaf_meshes
    cells = np.flatnonzero(kept.take(leaf_meshes.roots))
    offsets = cells.searchsorted(leaf_meshes.offsets)
    return cells, LeafMeshes(leaf_meshes.forest, offsets, leaf_meshes.nodes.take(cells))


def on_slab(dofmap: DofMap, slab: Slab) -> DofMap:
    """A dofmap for just the cells of a slab. The dofs keep their numbers."""
    cells, leaf_meshes = slab
    if isinstance(cells, slice):
        return dofmap
    result = copy.copy(dofmap)
    result.leaf_meshes, result.of_cells = leaf_meshes, dofmap.of_cells.take(cells, axis=0)
    result.part_of = dofmap, cells
    return result


def _starts(leaf_meshes: LeafMeshes, roots: np.ndarray) -> np.ndarray:
    """Where each of some initial cells begins in each mesh, shape (roots, meshes)."""
    of_cells, bounds = leaf_meshes.roots, pairwise(leaf_meshes.offsets)
    return np.transpose([a + np.searchsorted(of_cells[a:b], roots) for a, b in bounds])


def _slab(leaf_meshes: LeafMeshes, starts: np.ndarray, stops: np.ndarray) -> Slab:
    cells, offsets = ranges(starts, stops - starts), offsets_of(stops - starts)
    return cells, LeafMeshes(leaf_meshes.forest, offsets, leaf_meshes.nodes.take(cells))
