"""Simplices inside cells, which an adaptive rule splits until the integrand is smooth on each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.meshes.skeleton import EDGES

#: Among measures that are equal to this fraction, the last wins. Rounding must not decide.
_TIE = 1e-7


class Pieces(NamedTuple):
    """Simplices that subdivide some cells, or one facet of each: their *owners*."""

    owners: np.ndarray
    vertices: np.ndarray  #: Barycentric in the cell.
    shares: np.ndarray  #: The fraction of its owner's measure that each piece has.
    levels: np.ndarray  #: A linear function at the vertices, which is zero on the last cut.
    states: np.ndarray  #: Bounds on the value of each ``sign`` and ``floor`` in the formula.
    error: np.ndarray  #: What the piece's mean is known to be off by.
    bent: np.ndarray  #: Whether a flat side of the piece stands for a curved interface.
    reference: np.ndarray  #: The fraction of the owner against whose integral errors are judged.

    @classmethod
    def whole(cls, cells: np.ndarray, opposite: np.ndarray | None = None) -> "Pieces":
        """One piece for each cell: the cell itself, or its facet opposite a local vertex."""
        count, corners, dim = cells.shape
        vertices = np.broadcast_to(np.eye(corners), (count, corners, corners))
        if opposite is not None:
            vertices = vertices[np.arange(corners) != opposite[:, None]]
            vertices = vertices.reshape(count, dim, corners)
        levels, states = np.ones(vertices.shape[:2]), np.empty((count, 0, 2))
        defaults = np.zeros(count), np.zeros(count, dtype=bool), np.ones(count)
        return cls(np.arange(count), vertices, np.ones(count), levels, states, *defaults)

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        """All the pieces of some sets."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: np.ndarray | slice) -> "Pieces":
        """The pieces that a mask, numbers or a slice select."""
        return Pieces(*(array[which] for array in self))

    def split(self, edges: np.ndarray, t: np.ndarray | float = 0.5) -> "Pieces":
        """Both parts of each piece, cut a fraction t along an edge. The new vertex has level 0."""
        rows, (a, b) = np.arange(len(edges)), edges.T
        t = np.broadcast_to(t, len(rows))
        point = (1 - t[:, None]) * self.vertices[rows, a] + t[:, None] * self.vertices[rows, b]
        parts = []
        for replaced, fraction in ((b, t), (a, 1 - t)):
            vertices, levels, shares = self.vertices.copy(), self.levels.copy(), self.shares
            vertices[rows, replaced], levels[rows, replaced] = point, 0.0
            parts.append(self._replace(vertices=vertices, shares=shares * fraction, levels=levels))
        return Pieces.joined(parts)

    def sliced(self) -> "Pieces":
        """Split the pieces along the zeros of ``levels``, until these have one sign on each."""
        edges, done, pending = EDGES[self.levels.shape[1] - 1], [], self
        while True:
            signs = np.sign(pending.levels)[:, edges].prod(axis=2)
            crossed = signs.min(axis=1, initial=0) < 0
            done.append(pending.take(~crossed))
            if not crossed.any():
                return Pieces.joined(done)
            pending, first = pending.take(crossed), edges[signs[crossed].argmin(axis=1)]
            a, b = np.take_along_axis(pending.levels, first, axis=1).T
            pending = pending.split(first, a / (a - b))


def untied(measures: np.ndarray) -> np.ndarray:
    """Rows of measures, perturbed so that their position breaks ties, and not rounding."""
    return measures * (1 + _TIE * np.arange(measures.shape[1]))


def largest(measures: np.ndarray) -> np.ndarray:
    """The local vertices of the edge with the largest measure, in each simplex."""
    return EDGES[{1: 1, 3: 2, 6: 3}[measures.shape[1]]][untied(measures).argmax(axis=1)]


def along_edges(values: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """How far values vary, and bend, along each edge, from those at vertices and midpoints."""
    a, b = (values[:, end] for end in EDGES[dim].T)
    middle = values[:, dim + 1 : dim + 1 + a.shape[1]]
    return np.abs(a - middle) + np.abs(middle - b), np.abs(middle - (a + b) / 2)
