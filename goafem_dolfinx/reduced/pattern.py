"""Where the entries of the cells' matrices go in the matrix of a mesh."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse


class Pattern:
    """The pairs of nodes that share a row in one of some arrays, such as the nodes of each cell.

    Attributes:
        rows: The first node of each pair, in the order of a compressed matrix.
        columns: The second.
    """

    def __init__(self, groups: Sequence[np.ndarray], size: int) -> None:
        widths = np.concatenate([[0], *(np.full(*nodes.shape) for nodes in groups)])
        nodes = np.concatenate(groups, axis=None)
        arrays = np.ones(len(nodes), dtype=bool), nodes, widths.cumsum().astype(nodes.dtype)
        incidence = sparse.csr_array(arrays, (len(widths) - 1, size))
        self._pairs = (incidence.T.tocsr() @ incidence).sorted_indices()
        self.rows = np.arange(size).repeat(np.diff(self._pairs.indptr))
        self.columns = self._pairs.indices.astype(np.intp)

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """The matrix with an entry for each pair."""
        pairs = self._pairs
        return sparse.csr_array((entries, pairs.indices, pairs.indptr), pairs.shape)

    def places(self, nodes: np.ndarray) -> np.ndarray:
        """The pair that each entry of the matrices on some rows belongs to, in one flat array."""
        rows, columns = nodes.repeat(nodes.shape[1], axis=1), np.tile(nodes, nodes.shape[1])
        return self.matrix(np.arange(len(self.rows)))[rows.ravel(), columns.ravel()]
