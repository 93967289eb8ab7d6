"""Dörfler marking over all ranks, with a result that depends on neither ranks nor rounding."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.indicators import Marked
from goafem_dolfinx.meshes.dofmap import VertexSets
from goafem_dolfinx.meshes.leaf_meshes import labels_of

#: Values this close to the threshold, relatively, are ties: their order could be rounding noise.
_TIE = 1e-7


@dataclass(frozen=True, eq=False)
class Candidates:
    """The things that can be marked, each on one rank.

    Attributes:
        comm: The ranks.
        keys: Non-negative int64 identities that do not depend on the ranks. They break ties.
        costs: What marking each costs, as a whole number.
    """

    comm: MPI.Comm
    keys: np.ndarray
    costs: np.ndarray

    def cost(self, marked: np.ndarray) -> int:
        """The cost of a set. Collective."""
        return self.comm.allreduce(int(self.costs[marked].sum()))

    def largest(self, values: np.ndarray, weights: np.ndarray, target: float) -> np.ndarray:
        """The fewest of the largest values per cost whose weights reach a target. Collective."""
        merit = np.abs(values) / self.costs
        # The bit patterns of non-negative floats are ordered like the floats.
        threshold = np.int64(self._threshold(merit.view(np.int64), weights, target)).view(float)
        marked = merit > threshold * (1 + _TIE)
        ties = np.flatnonzero(~marked & (merit >= threshold * (1 - _TIE)) & (merit > 0))
        rest = target - self.comm.allreduce(weights[marked].sum())
        keys = self.keys[ties]
        marked[ties] = keys >= self._threshold(keys, weights[ties], rest)
        return marked

    def _threshold(self, values: np.ndarray, weights: np.ndarray, target: float) -> int:
        """The largest t, or 0, such that the weights of all values >= t reach the target."""
        prefix, above = 0, 0.0
        for shift in range(56, -1, -8):  # A radix search, one byte of t at a time.
            digits = (values >> shift) & 255
            sums = total(self.comm, np.bincount(digits, weights, 257).astype(float))
            tails = above + np.cumsum(sums[::-1])[::-1]
            enough = np.flatnonzero((tails >= target) & (sums > 0))
            digit = int(enough[-1]) if enough.size else 0
            prefix, above = prefix | digit << shift, tails[digit + 1]
            values, weights = values[digits == digit], weights[digits == digit]
        return prefix


def doerfler(candidates: Candidates, eta2: np.ndarray, theta: float) -> np.ndarray:
    """Dörfler's cheapest set M with theta * sum(eta2) <= sum over M of eta2. Collective."""
    # The slack keeps a set that reaches theta exactly, by symmetry, from hanging on rounding.
    return candidates.largest(
        eta2, eta2, theta * (1 - 1e-10) * candidates.comm.allreduce(eta2.sum())
    )


def union(marks: Sequence[Marked]) -> tuple[VertexSets, Indices]:
    """All that some goals have marked on one space. A vertex may be listed more than once."""
    sets = [marked.vertices for marked in marks]
    meshes = np.concatenate([labels_of(offsets) for offsets, _ in sets])
    vertices = np.concatenate([of_goal.vertices for of_goal in sets])
    indices = reduce(Indices.joined, (marked.indices for marked in marks))
    return VertexSets.of(meshes, vertices, len(sets[0].offsets) - 1), indices
