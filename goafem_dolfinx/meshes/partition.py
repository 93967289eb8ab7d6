"""Which rank holds which initial cells, with all their descendants in every mesh."""

import numpy as np

from goafem_dolfinx.meshes.crack import weights_by_group
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.skeleton import Skeleton


def divide(weights: np.ndarray, parts: int) -> np.ndarray:
    """The bounds of so many consecutive ranges of weights, such that the heaviest is lightest."""
    sums = np.concatenate([[0], np.cumsum(weights, dtype=np.int64)])

    def fill(limit: int) -> np.ndarray:
        bounds = np.zeros(parts + 1, dtype=np.int64)
        for part in range(parts):
            bounds[part + 1] = np.searchsorted(sums, sums[bounds[part]] + limit, side="right") - 1
        return bounds

    low, high = 0, int(sums[-1])
    while low < high:
        limit = (low + high) // 2
        low, high = (low, limit) if fill(limit)[-1] == len(weights) else (limit + 1, high)
    return fill(high)


def shares(mesh: InitialMesh, weights: np.ndarray) -> np.ndarray:
    """The bounds of each rank's initial cells. Those that face each other stay together."""
    return divide(weights_by_group(mesh, weights), mesh.comm.size)


def busiest(weights: np.ndarray, bounds: np.ndarray) -> int:
    """The total weight of the heaviest of the ranges with these bounds."""
    return int(np.diff(np.concatenate([[0], np.cumsum(weights)])[bounds]).max())


class Partition:
    """Rank r holds the initial cells from ``bounds[r]`` up to ``bounds[r + 1]``.

    Attributes:
        cells: The initial cells of this rank.
        shared: Whether this rank and another both touch an entity of the skeleton.
        owned: Whether this is the lowest rank that touches an entity.
    """

    def __init__(self, skeleton: Skeleton, bounds: np.ndarray | None = None) -> None:
        self.skeleton = skeleton
        self.comm = comm = skeleton.mesh.comm
        if bounds is None:
            bounds = shares(skeleton.mesh, np.ones(len(skeleton.entities), dtype=np.int64))
        self.bounds = bounds
        self.cells = np.arange(bounds[comm.rank], bounds[comm.rank + 1], dtype=np.int32)

        entities = skeleton.entities[:, 1:].astype(np.int64)
        self.owned = np.zeros(skeleton.starts[-1], dtype=bool)
        self.owned[entities[self.cells]] = True
        holders = self.rank_of(np.arange(len(entities)))[:, None]
        touching = self.owned[entities] & (holders != comm.rank)
        pairs = np.unique((entities * comm.size + holders)[touching])
        entity, self._ranks = np.divmod(pairs, comm.size)
        self._starts = np.searchsorted(entity, np.arange(len(self.owned) + 1))
        self.shared = np.diff(self._starts) > 0
        self.owned[entity[self._ranks < comm.rank]] = False

    def rank_of(self, cells: np.ndarray) -> np.ndarray:
        """The rank that holds each initial cell."""
        return np.searchsorted(self.bounds, cells, side="right") - 1

    def neighbours(self, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs (position in ``entities``, another rank that touches that entity)."""
        positions = np.flatnonzero(self.shared[entities])
        first, last = self._starts[entities[positions]], self._starts[entities[positions] + 1]
        return np.repeat(positions, last - first), self._ranks[ranges(first, last - first)]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of ``arange(start, start + length)`` over all pairs."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())
