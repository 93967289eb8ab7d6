"""Splitting pieces along the level sets of one node of a formula, which jumps or is steep."""

from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.expressions.arithmetic import Enclosure
from goafem_dolfinx.expressions.bounds import Bounds, tolerance
from goafem_dolfinx.expressions.formula import DISCONTINUITIES, Formula
from goafem_dolfinx.expressions.ridges import slabs
from goafem_dolfinx.meshes.skeleton import EDGES, edge_lengths
from goafem_dolfinx.quadrature.pieces import Pieces, along_edges, largest
from goafem_dolfinx.quadrature.rules import gauss, physical

# By the dimension of the pieces:
#: A level set is flat if it is known to lie in a *band* of this fraction of the piece's extent. A
#: cut then leaves an error of about the square of that, which is counted.
_FLAT = {1: 1e-4, 2: 4e-3, 3: 4e-2}
#: The band if a second level set runs within it, since the error is then of first order.
_FLAT_TWINS = {1: 1e-8, 2: 1e-4, 3: 1e-2}
#: In a slim cell that lies along the level set, a band up to this may leave no more error for its
#: area than a flat one. Elsewhere the standard does not change when space is stretched.
_WIDEST = 0.5


def held_values(
    formula: Formula, part: Formula, states: np.ndarray, x: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """A part of a formula at points (pieces, points, dim), each discontinuity *held* in a state.

    A piece beside a curved interface thus gets its own side's branch at all its points.
    """
    count = x.shape[1]
    held = {
        s: np.repeat(states[:, formula.discontinuities[s]], count, axis=0).T
        for s in part.discontinuities
    }
    return part.evaluate(physical(x), np.repeat(cells, count), held).reshape(x.shape[:2])


@dataclass(frozen=True)
class Splitter:
    """Splits once the pieces on which one node of a formula hides the most.

    ``bounds`` encloses the formula on all pieces of a round of ``isolation.isolated``. The
    attributes after the ``node`` are the arguments of that function.
    """

    bounds: Bounds
    node: Formula
    corners: np.ndarray
    cells: np.ndarray
    held: bool
    dim: int
    slimness: np.ndarray | None

    def parts(self, pieces: Pieces, rows: np.ndarray) -> list[Pieces]:
        """Cut the pieces in some rows where the level set is flat, and halve the others."""
        parts = []
        for line, width in slabs(self.node):  # A feature far smaller than a piece is boxed in.
            across = self.bounds.of(line, rows)
            wide = (across.remainder == 0) & (across.high - across.low > 8 * width)
            wide &= (across.low < 0.9 * width) & (across.high > -0.9 * width)
            if wide.any():
                levels = across.linear.T[wide]
                levels -= np.where(across.high > -across.low, width, -width)[wide, None]
                parts.append(pieces.take(rows[wide])._replace(levels=levels).sliced())
                rows = rows[~wide]
        argument, pieces = self.bounds.of(self.node.operands[0], rows), pieces.take(rows)
        if self.node.name not in DISCONTINUITIES:
            return [*parts, self._halved(pieces, argument.high - argument.low)]
        k, extent = self.dim, np.ptp(argument.linear, axis=0)
        bent = argument.remainder > tolerance(argument)
        with np.errstate(all="ignore"):
            band = np.where(bent, argument.remainder / extent, 0.0)
        twinned, flat = np.zeros(len(rows), dtype=bool), band <= _FLAT[k]
        if self.slimness is not None:
            widest = np.minimum(_FLAT[k] * self.slimness[self.cells[pieces.owners]] / 2, _WIDEST)
            near = np.flatnonzero(~flat & (band <= widest))
            x = pieces.vertices[near] @ self.corners[pieces.owners[near]]
            flat[near] = band[near] ** 2 * _thinness(x, argument.linear.T[near]) <= _FLAT[k] ** 2
        twinned[flat & bent] = self._twinned(rows[flat & bent], band[flat & bent])
        flat &= ~twinned | (band <= _FLAT_TWINS[k])
        if not flat.all():
            parts.append(self._halved(pieces.take(~flat), argument.remainder[~flat]))
        if flat.any():
            pieces, band, jump = pieces.take(flat), band[flat], self.bounds.whole.hidden[rows[flat]]
            # The plane keeps the volume on each side, to first order in the band's thickness.
            error = np.where(jump < np.inf, 2 * jump, 0.0) * band
            error *= np.where(twinned[flat] | (not self.held), 0.5, band)
            pieces = pieces._replace(error=pieces.error + error, bent=pieces.bent | bent[flat])
            parts.append(self._cut(pieces, argument.take(flat), np.flatnonzero(bent[flat])))
        return parts

    def _twinned(self, rows: np.ndarray, band: np.ndarray) -> np.ndarray:
        """Whether the level set of another discontinuity keeps within a few bands of this one's."""
        result = np.zeros(len(rows), dtype=bool)
        if not len(rows) or len(self.bounds.formula.discontinuities) == 1:
            return result
        for other, live in self.bounds.live.items():
            both = np.isin(rows, live)
            if other is not self.node and other.name in DISCONTINUITIES and both.any():
                pair = self.node, other
                a, b = (self.bounds.of(s.operands[0], rows[both]).linear for s in pair)
                with np.errstate(all="ignore"):
                    a, b = a / np.ptp(a, axis=0), b / np.ptp(b, axis=0)
                gap = np.minimum(np.abs(a - b).max(axis=0), np.abs(a + b).max(axis=0))
                result[both] |= gap < 2 * band[both]
        return result

    def _argument(self, pieces: Pieces, points: np.ndarray) -> np.ndarray:
        x, cells = points @ self.corners[pieces.owners], self.cells[pieces.owners]
        return held_values(self.bounds.formula, self.node.operands[0], pieces.states, x, cells)

    def _halved(self, pieces: Pieces, bound: np.ndarray) -> Pieces:
        """Halve the edge that accounts for a bound on the argument, or else the longest."""
        k = pieces.levels.shape[1] - 1
        points = np.vstack([np.eye(k + 1), np.eye(k + 1)[EDGES[k]].mean(axis=1)])
        values = self._argument(pieces, (points + 1e-9 * (1 / (k + 1) - points)) @ pieces.vertices)
        with np.errstate(all="ignore"):
            measures = along_edges(values, k)[self.node.name in DISCONTINUITIES]
            telling = (measures.max(axis=1) > bound / 8) & np.isfinite(measures).all(axis=1)
        lengths = edge_lengths(pieces.vertices @ self.corners[pieces.owners])
        return pieces.split(largest(np.where(telling[:, None], measures, lengths)))

    def _cut(self, pieces: Pieces, level: Enclosure, bent: np.ndarray) -> Pieces:
        """Cut along the level set, and put the discontinuity in the state of each side."""
        number, is_sign = self.bounds.formula.discontinuities[self.node], self.node.name == "sign"
        steps = np.zeros(len(pieces.owners))
        if not is_sign:
            steps = np.floor(pieces.states[:, number].mean(axis=1)) + 1
        levels = level.linear.T - steps[:, None]
        if len(bent):
            curved = pieces._replace(levels=levels).take(bent)
            levels[bent] += self._offsets(curved, steps[bent])[:, None]
        levels[np.abs(levels) <= tolerance(level)[:, None]] = 0.0
        pieces = pieces._replace(levels=levels).sliced()
        above, (low, high) = pieces.levels.max(axis=1) > 0, pieces.states[:, number].T
        if is_sign:
            pieces.states[:, number] = np.where(above, 1.0, -1.0)[:, None]
        else:
            steps = np.floor((low + high) / 2) + 1
            pieces.states[:, number] = np.where(above, [steps, high], [low, steps - 1]).T
        return pieces

    def _offsets(self, pieces: Pieces, steps: np.ndarray) -> np.ndarray:
        """The mean of the level function over the section on which its linear part is zero."""
        count, k = len(steps), pieces.levels.shape[1] - 1
        parts = pieces._replace(reference=np.arange(count)).sliced()
        parts = parts.take(((parts.levels == 0).sum(axis=1) == k) & (parts.levels.min(axis=1) < 0))
        rows, areas = parts.reference, parts.shares / -parts.levels.min(axis=1)
        sections = parts.vertices[parts.levels == 0].reshape(len(rows), k, self.corners.shape[1])
        points, weights = gauss(k - 1, 3) if k > 1 else (np.ones((1, 1)), np.ones(1))
        means = np.nan_to_num(self._argument(parts, points @ sections) @ weights - steps[rows])
        total = np.bincount(rows, areas, count)
        return np.bincount(rows, areas * means, count) / np.where(total > 0, total, 1.0)


def _thinness(x: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The extent of simplices across the level sets of a linear function, over their diameter."""
    edges = np.pad(x[:, 1:] - x[:, :1], ((0, 0), (0, 0), (0, 3 - x.shape[2])))
    a, b, *third = edges.transpose(1, 0, 2)
    c, rises = third[0] if third else np.cross(a, b), levels[:, 1:] - levels[:, :1]
    normals = np.cross([b, c, a], [c, a, b])
    gradients = np.linalg.norm(np.einsum("pk,kpd->pd", rises, normals[: rises.shape[1]]), axis=1)
    extents = np.ptp(levels, axis=1) * np.abs(np.einsum("pd,pd->p", a, normals[0]))
    with np.errstate(all="ignore"):
        return extents / (gradients * edge_lengths(x).max(axis=1))
