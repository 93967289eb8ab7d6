"""What the error of a maximum holds beyond that of the value at its point.

Let u_h peak at p, and let e = u - u_h. Then max u - max u_h is at least e(p), and is at most the
greatest e(x) - (u_h(p) - u_h(x)). The estimators for a point value bound e(p). Everywhere else, u
is taken to stay under the *envelope* u_h + E + ρ. Here E is the estimate of e in the next degree,
and ρ is, in each cell, the largest |E| and the rise by unresolved data. Where the envelope passes
the bar at p, the true peak may lie elsewhere, and the bar grows to it. For a minimum, take -u.
"""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx.galerkin.weights import VOLUME
from goafem_dolfinx.meshes import peaks, polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.reduced.extremes import Peak, SampledExtreme
from goafem_dolfinx.reduced.plain import PlainSolution
from goafem_dolfinx.sampling.oscillation import Oscillation


class Excess(NamedTuple):
    """What the bar of a peak's point value lacks.

    Attributes:
        size: What must be added to it.
        local: Its part in each cell, if the cells' own sizes are to blame.
        rival: The top of the envelope, if that is what passes the bar.
    """

    size: float
    local: np.ndarray
    rival: Peak | None


class Envelope:
    """The envelope of one sample's solution. Nothing here communicates.

    Args:
        sample: The sample.
        extreme: The quantity, on the sample's mesh.
        dofmap: The Lagrange nodes of the next degree.
        functions: u_h and E at those nodes, as columns.
        oscillation: The rise by unresolved data.

    Attributes:
        peak: That of u_h.
    """

    def __init__(
        self,
        sample: PlainSolution,
        extreme: SampledExtreme,
        dofmap: DofMap,
        functions: np.ndarray,
        oscillation: Oscillation,
    ) -> None:
        self._witnesses = sample.solver.equation.witnesses(extreme.extreme)
        self._sample, self._extreme, self.peak = sample, extreme, extreme.peak(sample.u)
        self._shape, self._sign = (dofmap.forest.dim, dofmap.degree), extreme.extreme.sign
        u, error = self._sign * functions.T[:, dofmap.of_cells[extreme.cells]]
        lagrange = polynomials.lagrange(*self._shape)
        self._least = peaks.bounds((u - self.peak.value) @ lagrange, extreme.faces, *self._shape)[0]
        is_on = peaks.lies_on(polynomials.exponents(*self._shape), extreme.faces)
        self._spread = np.abs(error * is_on).max(axis=1)
        if extreme.is_cut.any():
            nodes, restriction = extreme.nodes_in(dofmap)
            u, error = self._sign * (restriction @ functions).T[:, nodes]
        self._u, self._error = (u - self.peak.value) @ lagrange, error @ lagrange
        a = sample.solver.terms[0].means(sample.xi, sample.moments[0])[VOLUME]
        self._rise = (oscillation.at(sample.xi) / a / _least_ratios(sample))[extreme.cells]

    def excess(self, guess: float, bar: float, understated: float = 1.0) -> Excess:
        """For a bar at the peak, with its signed guess. E may be ``understated`` by a factor."""
        extreme, count = self._extreme, len(self._sample.solver.space.leaf_meshes.nodes)
        reach = self._sign * guess + bar - abs(guess)
        above, rival = self._above(reach, max(1.0, understated))
        known, below = self._known(reach, count), self._below()
        size = max(above.max(), known.max(), below.max())
        local = known + np.bincount(extreme.cells, above + below, count)
        local *= size / (local.sum() or 1.0)
        return Excess(float(size), local, rival if 0 < above.max() == size else None)

    def _above(self, reach: float, understated: float) -> tuple[np.ndarray, Peak | None]:
        """By how much the envelope passes u_h(p) + ``reach`` in each cell, and its top."""
        extreme, coefficients = self._extreme, self._u + self._error
        offsets = (2 * understated - 1) * self._spread + self._rise - reach
        upper = peaks.bounds(coefficients, extreme.faces, *self._shape)[1] + offsets
        result, noise = np.zeros(len(offsets)), 1e-11 * np.ptp(self._sample.u)
        if not len(rows := np.flatnonzero(upper > noise)):
            return result, None
        values, points = peaks.peaks(coefficients[rows], extreme.faces[rows], *self._shape)
        result[rows] = (values + offsets[rows]).clip(0)
        top = int(result[rows].argmax())
        return result, extreme.found(values[top], rows[top], points[top])

    def _known(self, reach: float, count: int) -> np.ndarray:
        """By how much the Dirichlet data pass u_h(p) + ``reach``, in the cells where they peak."""
        result, leaf_meshes = np.zeros(count), self._sample.solver.space.leaf_meshes
        for x, roots, parts in self._witnesses:
            values = self._sign * sum(self._sample.xi[list(m)].prod() * part for m, part in parts)
            if (size := np.max(values) - self.peak.value - reach) > 1e-11 * np.ptp(values):
                cells = np.flatnonzero(leaf_meshes.roots == roots[top := np.argmax(values)])
                corners = leaf_meshes.forest.corners(leaf_meshes.nodes[cells])
                matrices = np.pad(corners, ((0, 0), (0, 0), (0, 1)), constant_values=1.0).mT
                weights = np.linalg.solve(matrices, np.append(x[: corners.shape[2], top], 1.0))
                result[cells[weights.min(axis=1).argmax()]] = size
        return result

    def _below(self) -> np.ndarray:
        """How far a peak outside the region may lie above the region's own, in the cells to blame.

        The region has a point in each cell, and all of each simplex that is not cut.
        """
        extreme = self._extreme
        if extreme.is_inside(self.peak):
            return np.zeros(len(extreme.cells))
        upper = peaks.bounds(self._u, extreme.faces, *self._shape)[1]
        reached = (self._least - 2 * self._spread).max()
        if not extreme.is_cut.all():
            reached = max(
                reached, extreme.peak(self._sample.u, ~extreme.is_cut).value - self.peak.value
            )
        return extreme.is_cut * (np.minimum(upper, 0) - reached).clip(0)


def _least_ratios(sample: PlainSolution) -> np.ndarray | float:
    """The least principal value of K in each cell."""
    solver = sample.solver
    if (certain := solver.equation.problem.anisotropy) is not None:
        return np.linalg.eigvalsh(certain)[solver.space.leaf_meshes.roots, 0]
    return 1.0 if sample.tensor is None else np.linalg.eigvalsh(sample.tensor)[:, 0]
