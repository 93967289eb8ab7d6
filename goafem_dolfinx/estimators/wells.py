"""Errors beside point sources, where u has infinite energy.

The energy error in the cell of a well never falls. A goal that is finite hardly feels it, since its
dual is smooth there: on a ring of radius r, the dual's squared error is at most of order r^dim.
Products of two errors are taken cell by cell, and see that. Where u's error stands alone, it gets
that weight.
"""

import numpy as np

from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.skeleton import edge_lengths


def attenuation(space: Space) -> np.ndarray:
    """(r / R)^dim, up to one, for each cell within r of a well in an initial cell of size R."""
    forest, nodes = space.dofmap.forest, space.leaf_meshes.nodes
    corners, result = forest.corners(nodes), np.ones(len(nodes))
    for at, _ in space.discretisation.problem.points:
        size = edge_lengths(forest.mesh.x[forest.mesh.cells[[at.cell]]]).max()
        radii2 = np.square(corners - at.x).sum(axis=2).max(axis=1)
        result = np.minimum(result, (radii2 / size**2) ** (forest.dim / 2))
    return result
