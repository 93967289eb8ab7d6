"""The initial mesh as plain arrays, the same on every rank."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np


@dataclass(frozen=True, eq=False)
class InitialMesh:
    """A simplex mesh in an order that depends on its geometry alone. Every rank holds all of it.

    Attributes:
        comm: The ranks that share the work.
        x: Vertex coordinates, shape (vertices, dim).
        cells: int32 vertices of each cell, ascending, shape (cells, dim + 1). Cells follow a
            space-filling curve, so that a range of them is a compact piece of the domain.
        cell_tags: int32 material tag of each cell.
        facets: int32 (cell, local vertex opposite the facet) of each boundary facet.
    """

    comm: MPI.Comm
    x: np.ndarray
    cells: np.ndarray
    cell_tags: np.ndarray
    facets: np.ndarray

    @property
    def dim(self) -> int:
        """The dimension of the domain, 2 or 3."""
        return self.x.shape[1]
