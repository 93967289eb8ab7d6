"""Simplices inside cells, and the ways to split them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.meshes.skeleton import EDGES


class Pieces(NamedTuple):
    """Parts of cells, or of their facets. Measures are shares of that whole."""

    owners: np.ndarray
    vertices: np.ndarray  #: Barycentric in the cell.
    shares: np.ndarray
    levels: np.ndarray  #: A linear function at the vertices, which is zero on the last cut.
    states: np.ndarray  #: The bounds on the switches of the integrand's formula.
    error: np.ndarray  #: What the piece's mean is known to be off by.
    bent: np.ndarray  #: Whether a flat side of it stands for a curved interface.
    reference: np.ndarray  #: The share of the piece, this or a larger one, that errors are set by.

    @classmethod
    def whole(cls, cells: np.ndarray, opposite: np.ndarray | None = None) -> "Pieces":
        """The cells, or the facet of each that is opposite a local vertex."""
        count, corners, dim = cells.shape
        vertices = np.broadcast_to(np.eye(corners), (count, corners, corners))
        if opposite is not None:
            vertices = vertices[np.arange(corners) != opposite[:, None]]
            vertices = vertices.reshape(count, dim, corners)
        levels, states = np.ones(vertices.shape[:2]), np.empty((count, 0, 2))
        rest = np.zeros(count), np.zeros(count, dtype=bool), np.ones(count)
        return cls(np.arange(count), vertices, np.ones(count), levels, states, *rest)

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        """All the pieces of some sets."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: np.ndarray | slice) -> "Pieces":
        """Some of them."""
        return Pieces(*(array[which] for array in self))

    def split(self, edges: np.ndarray, t: np.ndarray | float = 0.5) -> "Pieces":
        """Both parts of each piece, cut a share t of the way along an edge, at the level zero."""
        rows, (a, b) = np.arange(len(edges)), edges.T
        t = np.broadcast_to(t, len(rows))
        point = (1 - t[:, None]) * self.vertices[rows, a] + t[:, None] * self.vertices[rows, b]
        parts = []
        for replaced, share in ((b, t), (a, 1 - t)):
            vertices, levels = self.vertices.copy(), self.levels.copy()
            vertices[rows, replaced], levels[rows, replaced] = point, 0.0
            parts.append(
                self._replace(vertices=vertices, shares=self.shares * share, levels=levels)
            )
        return Pieces.joined(parts)

    def sliced(self) -> "Pieces":
        """Pieces of these on which the levels have one sign."""
        edges, done, rest = EDGES[self.levels.shape[1] - 1], [], self
        while True:
            signs = np.sign(rest.levels)[:, edges].prod(axis=2)
            crossed = signs.min(axis=1, initial=0) < 0
            done.append(rest.take(~crossed))
            if not crossed.any():
                return Pieces.joined(done)
            rest, first = rest.take(crossed), edges[signs[crossed].argmin(axis=1)]
            a, b = np.take_along_axis(rest.levels, first, axis=1).T
            rest = rest.split(first, a / (a - b))


def largest(measures: np.ndarray) -> np.ndarray:
    """The edge of each simplex with the largest measure. Numbers break ties, and not rounding."""
    count = measures.shape[1]
    return EDGES[{1: 1, 3: 2, 6: 3}[count]][(measures * (1 + 1e-7 * np.arange(count))).argmax(1)]


def along_edges(values: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """How far values vary, and bend, along each edge, from those at vertices and midpoints."""
    a, b = (values[:, end] for end in EDGES[dim].T)
    middle = values[:, dim + 1 : dim + 1 + a.shape[1]]
    return np.abs(a - middle) + np.abs(middle - b), np.abs(middle - (a + b) / 2)
