"""Values for each forest node, computed on demand in batches and kept as the forest grows.

A node never changes, so what is computed on it serves every mesh and every later level.
:meth:`NodeCache.missing` decides which nodes are computed, and :func:`update_caches` in what order.
"""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import numpy.typing as npt

from goafem_dolfinx._support.allocation import grown
from goafem_dolfinx.meshes.forest import Forest

#: The nodes of a batch that have values, followed by arrays with a row for each of those nodes.
type NodeRows = tuple[np.ndarray, ...]

_NO_ROW, _UNKNOWN = -1, -2


class GrowingArrays:
    """Arrays of one length, with rows of the given shapes, to which rows can be appended."""

    def __init__(self, *shapes: tuple[int, ...], dtype: npt.DTypeLike = float) -> None:
        self._buffers, self.size = [np.empty((0, *shape), dtype) for shape in shapes], 0

    @property
    def arrays(self) -> list[np.ndarray]:
        """Views of the rows that have been appended so far."""
        return [buffer[: self.size] for buffer in self._buffers]

    def append(self, *rows: np.ndarray) -> int:
        """Add some rows to each array, and return the number of the first new row."""
        first, end = self.size, self.size + len(rows[0])
        for k, new in enumerate(rows):
            self._buffers[k] = grown(self._buffers[k], first, end)
            self._buffers[k][first:end] = new
        self.size = end
        return first


class NodeCache(GrowingArrays):
    """Arrays with at most one row for each node of a forest. Nothing here communicates."""

    def __init__(self, forest: Forest, *shapes: tuple[int, ...], dtype: npt.DTypeLike = float):
        super().__init__(*shapes, dtype=dtype)
        self._forest, self._index = forest, GrowingArrays((), dtype=np.int32)
        self._complete = 0  # All nodes below this one have been computed.

    @property
    def rows(self) -> np.ndarray:
        """Each computed node's row, or -1 for none. Empty as long as node k has row k."""
        return self._index.arrays[0]

    def update(
        self, compute: Callable[[np.ndarray], NodeRows], batch: int, nodes: np.ndarray | None = None
    ) -> None:
        """Call ``compute`` on those ``nodes`` (default all) that are new, ``batch`` at a time."""
        update_caches({0: self}, lambda _, new: [compute(new)], batch, nodes)

    def take(self, nodes: np.ndarray) -> np.ndarray:
        """The rows of the first array for some computed nodes, each of which has one."""
        return self.arrays[0][self.rows[nodes] if len(self.rows) else nodes]

    def missing(self, nodes: np.ndarray | None) -> np.ndarray:
        """Which of some nodes, or of all, have not been computed. Distinct and ascending."""
        if nodes is None:
            new = np.arange(self._complete, self._forest.num_nodes, dtype=np.int32)
        else:
            new = nodes[nodes >= self._complete]
        if len(self.rows):
            self._extend_index()
            new = new[self.rows[new] == _UNKNOWN]
        return new if nodes is None else np.unique(new)

    def store(self, nodes: np.ndarray, having: np.ndarray, *rows: np.ndarray) -> None:
        """Record a batch of missing ``nodes``, of which those in ``having`` have the ``rows``."""
        first, follows = self.append(*rows), nodes[-1] == self._complete + len(nodes) - 1
        if (
            self._index.size
            or not follows
            or not (having is nodes or np.array_equal(having, nodes))
        ):
            if not len(self.rows):
                self._index.append(np.arange(first))
            self._extend_index()
            self.rows[nodes] = _NO_ROW
            self.rows[having] = np.arange(first, self.size)
        self._complete += len(nodes) if follows else 0

    def _extend_index(self) -> None:
        self._index.append(np.full(self._forest.num_nodes - self._index.size, _UNKNOWN, np.int32))


def update_caches(
    caches: Mapping[int, NodeCache],
    compute: Callable[[list[int], np.ndarray], Iterable[NodeRows]],
    batch: int,
    nodes: np.ndarray | None = None,
) -> None:
    """Bring several caches up to date on some nodes, or on all, and share the work on each batch.

    ``compute(keys, nodes)`` gives the rows for the caches with these keys. Caches that lag behind
    catch up first, so that no value is computed twice. One cache takes ``batch`` nodes at a time.
    Several take fewer, as a compromise between the size of their values and the number of calls.
    """
    missing = {key: cache.missing(nodes) for key, cache in caches.items()}
    while missing := {key: new for key, new in missing.items() if len(new)}:
        pending = min(missing.values(), key=lambda new: new[0])
        later = [pending.searchsorted(new[0]) for new in missing.values() if new[0] > pending[0]]
        pending = pending[: min(later, default=None)]
        keys = [key for key, new in missing.items() if np.array_equal(new[: len(pending)], pending)]
        for start in range(0, len(pending), step := math.ceil(batch / math.sqrt(len(keys)))):
            part = pending[start : start + step]
            for key, rows in zip(keys, compute(keys, part), strict=True):
                caches[key].store(part, *rows)
        missing |= {key: missing[key][len(pending) :] for key in keys}
