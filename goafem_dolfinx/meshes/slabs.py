"""A stack of meshes in slabs, so that what is formed on its cells need not be held for all."""

import copy
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from goafem_dolfinx.meshes.cuts import Cuts, offsets_of
from goafem_dolfinx.meshes.partition import ranges
from goafem_dolfinx.meshes.points import Points

_CELLS = 2**17  # About so many make a slab, unless one initial cell holds more.

type Slab = tuple[np.ndarray | slice, Cuts]


def slabs(*stacks: Cuts) -> Iterator[tuple[Slab, ...]]:
    """For ranges of this rank's initial cells, each stack's cells in them and their positions.

    The first stack sets the size. Ranks differ in their number of slabs.
    """
    first, own = stacks[0], stacks[0].forest.partition.cells
    if len(first.nodes) <= 2 * _CELLS:
        yield tuple((np.s_[:], cuts) for cuts in stacks)
        return
    ends = np.cumsum(np.bincount(first.roots - own[0])) // _CELLS
    bounds = own[0] + np.concatenate([[0], np.flatnonzero(np.diff(ends)) + 1, [len(own)]])
    starts = [_starts(cuts, bounds) for cuts in stacks]
    for low, high in pairwise(range(len(bounds))):
        yield tuple(_slab(cuts, at[low], at[high]) for cuts, at in zip(stacks, starts, strict=True))


def around(cuts: Cuts, chosen: np.ndarray) -> Slab:
    """All meshes' cells in the initial cells that hold a chosen one, unless those are most."""
    roots, kept = cuts.roots, np.zeros(len(cuts.forest.mesh.cells), dtype=bool)
    kept[roots[chosen]] = True
    if 2 * len(cells := np.flatnonzero(kept[roots])) > len(roots):
        return np.s_[:], cuts
    return cells, Cuts(cuts.forest, cells.searchsorted(cuts.offsets), cuts.nodes.take(cells))


def on_slab(points: Points, slab: Slab) -> Points:
    """The same numbering of the points, for the cells of a slab."""
    cells, cuts = slab
    if isinstance(cells, slice):
        return points
    result = copy.copy(points)
    result.cuts, result.of_cells = cuts, points.of_cells.take(cells, axis=0)
    return result


def _starts(cuts: Cuts, roots: np.ndarray) -> np.ndarray:
    """Where each of some initial cells begins in each mesh, shape (roots, meshes)."""
    own = cuts.roots
    return np.transpose([a + np.searchsorted(own[a:b], roots) for a, b in pairwise(cuts.offsets)])


def _slab(cuts: Cuts, starts: np.ndarray, stops: np.ndarray) -> Slab:
    cells = ranges(starts, stops - starts)
    return cells, Cuts(cuts.forest, offsets_of(stops - starts), cuts.nodes.take(cells))
