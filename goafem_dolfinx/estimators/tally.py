"""The details' energies on the initial cells, summed in each way that an estimate needs."""

import numpy as np

from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx.estimators import shares
from goafem_dolfinx.estimators.bubbles import summed
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.zones import Zones


class Tally:
    """This rank's sums. The ``norms`` are those of the variation of each load's solution w with y.

    That is about std(a) / ā times w, and a detail's error e meets it.

    Attributes:
        shares: Those of each detail.
        by_zone: The squared norms of each detail's two errors in each zone.
        products: For each load and detail, the sum over the cells of the norms of e times those.
        primal: By cell, the squared norms of all e.
        values2: By cell, their mean squares.
    """

    def __init__(
        self,
        details: int,
        initial: InitialProblem,
        zones: Zones,
        norms: np.ndarray,
        curvature: np.ndarray | None,
    ) -> None:
        """Collective. The goal's ``curvature`` is that on this rank's initial cells."""
        self._initial, self._zones, self._norms = initial, zones, norms
        self._curvature = None if curvature is None else initial.everywhere(curvature)
        cells = initial.dofmap.forest.partition.cells
        self._own = slice(cells[0], cells[-1] + 1) if len(cells) else slice(0, 0)
        self.shares = np.zeros((details, shares.COLUMNS))
        self.by_zone = np.zeros((details, zones.members[0].shape[1], 2))
        self.products = np.zeros((len(norms), details))
        self.primal, self.values2 = np.zeros((2, zones.members[0].shape[0]))

    def add_solved(self, details: np.ndarray, errors: np.ndarray) -> None:
        """Count errors that are known at all points, shape (details, points, 2)."""
        stiffness, factors = self._initial.stiffness, self._zones.amplification
        by_term = stiffness.energies_by_term(errors)
        energies = summed(by_term)
        self.shares[details] += shares.resolved(energies, stiffness, factors, self._curvature, True)
        self.values2 += energies[..., 3].sum(axis=0)
        self._add(details, by_term, slice(0, len(factors)))

    def add_unresolved(
        self, details: np.ndarray, by_term: list[np.ndarray], rows: np.ndarray | None = None
    ) -> None:
        """Count the first terms' energies on this rank's cells, each of shape (details, cells, 2).

        Their shares are the ``rows``, if given.
        """
        self.shares[details] += (
            self.unresolved(sum(by_term[1:], by_term[0])) if rows is None else rows
        )
        self._add(details, by_term, self._own)

    def unresolved(self, energies: np.ndarray) -> np.ndarray:
        """The shares of errors that oscillate in this rank's cells, given (..., cells, 2)."""
        own, means = self._own, self._initial.stiffness.means
        curvature = None if self._curvature is None else self._curvature[own]
        return shares.unresolved(
            energies, means[own], self._zones.amplification[own], curvature, True
        )

    def with_values(self, rows: np.ndarray) -> np.ndarray:
        """Such shares, summed over the ranks, for errors whose values need not be small."""
        if self._curvature is None or not self._curvature[:, :2].any():
            return rows
        result, factors = rows.copy(), self._zones.amplification
        c0 = (factors * self._curvature[:, 0]).max()
        c1 = (factors * self._curvature[:, 1] / np.sqrt(self._initial.stiffness.means)).max()
        ratio = self._initial.friedrichs
        result[:, shares.REMAINDER] += (c0 * ratio + 2 * c1 * ratio**0.5) * rows[:, shares.PRIMAL]
        return result

    def _add(self, details: np.ndarray, by_term: list[np.ndarray], cells: slice) -> None:
        primal = np.zeros(by_term[0].shape[:2])
        for energies, members in zip(by_term, self._zones.members, strict=False):
            pattern = members.indptr[cells.start :], members.indices, members.data
            _add_by_zone(details, np.ascontiguousarray(energies), *pattern, self.by_zone, primal)
        self.primal[cells] += primal.sum(axis=0)
        if len(self._norms):
            self.products[:, details] += self._norms[:, cells] @ np.sqrt(primal).T


@kernel
def _add_by_zone(
    details: np.ndarray,
    energies: np.ndarray,
    starts: np.ndarray,
    zones: np.ndarray,
    parts: np.ndarray,
    by_zone: np.ndarray,
    primal: np.ndarray,
) -> None:
    for row, detail in enumerate(details):
        own, out = energies[row], by_zone[detail]
        for cell in range(len(own)):
            primal[row, cell] += own[cell, 0]
            for at in range(unsigned(starts[cell]), unsigned(starts[cell + 1])):
                out[unsigned(zones[at]), 0] += parts[at] * own[cell, 0]
                out[unsigned(zones[at]), 1] += parts[at] * own[cell, 1]
