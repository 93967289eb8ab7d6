"""The vertices, edges, faces and cells of the initial mesh, in one numbering."""

from itertools import combinations

import numpy as np

from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import row_numbers

#: The local vertices of each edge of a cell, in DOLFINx's order, by dimension.
EDGES = {dim: np.array(list(combinations(range(dim + 1), 2))[::-1]) for dim in (1, 2, 3)}


class Skeleton:
    """Numbers the entities of the initial mesh: its vertices first, then its edges, and so on.

    Every vertex of a refined mesh lies inside exactly one entity, its *carrier*. The carrier tells
    whether the vertex is on a boundary part and which ranks share it, without communication.

    Attributes:
        entities: ``entities[cell, mask]`` is spanned by the local vertices in the bit mask.
        starts: The first entity of each dimension, and then their total number.
        masks: The masks of a cell's vertices and then of its edges.
    """

    def __init__(self, mesh: InitialMesh) -> None:
        self.mesh = mesh
        corners = mesh.dim + 1
        self.entities = np.zeros((len(mesh.cells), 1 << corners), dtype=np.int32)
        self.starts = [0]
        for size in range(1, corners + 1):
            subsets = np.array(list(combinations(range(corners), size)))
            numbers = row_numbers(mesh.cells[:, subsets].reshape(-1, size))
            masks = (1 << subsets).sum(axis=1)
            self.entities[:, masks] = self.starts[-1] + numbers.reshape(-1, len(subsets))
            self.starts.append(self.starts[-1] + int(numbers.max()) + 1)
        self.masks = np.concatenate([1 << np.arange(corners), (1 << EDGES[mesh.dim]).sum(axis=1)])

    def closure(self, facets: np.ndarray) -> np.ndarray:
        """A mask of the entities in the closure of the ``mesh.facets`` that a mask selects."""
        cells, opposite = self.mesh.facets[facets].T
        masks = np.arange(1, self.entities.shape[1])
        inside = (masks >> opposite[:, None]) & 1 == 0
        result = np.zeros(self.starts[-1], dtype=bool)
        result[self.entities[cells, 1:][inside]] = True
        return result


def edge_lengths(simplices: np.ndarray) -> np.ndarray:
    """The lengths of each simplex's edges, in DOLFINx's order."""
    a, b = EDGES[simplices.shape[1] - 1].T
    vectors = simplices[:, a] - simplices[:, b]
    return np.sqrt(np.einsum("sek,sek->se", vectors, vectors))
