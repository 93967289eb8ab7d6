"""Where the entries of the cells' matrices go in the matrix of a mesh."""

import numpy as np
from scipy import sparse


class Pattern:
    """The pairs of nodes that share a cell, given the nodes of each cell and their number.

    Attributes:
        rows: The first node of each pair, in the order of a compressed matrix.
        columns: The second.
    """

    def __init__(self, of_cells: np.ndarray, size: int) -> None:
        self._of_cells, starts = of_cells, np.arange(0, of_cells.size + 1, of_cells.shape[1])
        arrays = np.ones(of_cells.size, dtype=bool), of_cells.ravel(), starts
        incidence = sparse.csr_array(arrays, (len(of_cells), size))
        self._pairs = (incidence.T.tocsr() @ incidence).sorted_indices()
        self.rows = np.arange(size).repeat(np.diff(self._pairs.indptr))
        self.columns = self._pairs.indices.astype(np.intp)

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """The matrix with an entry for each pair."""
        pairs = self._pairs
        return sparse.csr_array((entries, pairs.indices, pairs.indptr), pairs.shape)

    def places(self, cells: np.ndarray) -> np.ndarray:
        """The pair that each entry of some cells' matrices belongs to, in one flat array."""
        nodes = self._of_cells[cells]
        rows, columns = nodes.repeat(nodes.shape[1], axis=1), np.tile(nodes, nodes.shape[1])
        return self.matrix(np.arange(len(self.rows)))[rows.ravel(), columns.ravel()]
