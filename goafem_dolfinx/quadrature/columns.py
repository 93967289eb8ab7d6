"""Tetrahedra as columns over triangles, so that a cylinder is cut as cheaply as a circle."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.expressions.bounds import Bounds
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.expressions.ridges import slabs
from goafem_dolfinx.quadrature.pieces import Pieces

#: For each column: the two vertices whose weights give its volume, and the two that it keeps.
_PAIRS = np.array([order for order in permutations(range(4)) if order[2] < order[3]])
#: A prism's tetrahedra, by its lower (0, 1, 2) and upper (3, 4, 5) vertices.
_PRISM = np.array([[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]])


def axes(bounds: Bounds, discontinuity: Formula, rows: np.ndarray) -> np.ndarray:
    """The direction, barycentric in some tetrahedra, of a cylinder on which a ``sign`` jumps.

    It is zero where the level set is no cylinder, or where a second one has the same axis.
    """
    lines = [line for line, _ in slabs(discontinuity)]
    others = (other for other in bounds.formula.discontinuities if other is not discontinuity)
    lone = all({line for line, _ in slabs(other)} != set(lines) for other in others)
    if (
        len(lines) != 2
        or discontinuity.name != "sign"
        or len(discontinuity.discontinuities) > 1
        or not lone
    ):
        return np.zeros((len(rows), 4))
    a, b = (bounds.of(line, rows) for line in lines)
    direction = np.cross((a.linear[1:] - a.linear[0]).T, (b.linear[1:] - b.linear[0]).T)
    straight = a.remainder + b.remainder == 0
    return np.column_stack([-direction.sum(axis=1), direction]) * straight[:, None]


class Columns(NamedTuple):
    """Tetrahedra with an edge along a direction. It starts at the first vertex of the base."""

    pieces: Pieces  #: With the base's vertices, and then the other end of that edge.

    @classmethod
    def of(cls, pieces: Pieces, directions: np.ndarray) -> "Columns":
        """Up to four columns for each piece, around its longest chord in a direction."""
        ends = np.stack([np.maximum(-directions, 0), np.maximum(directions, 0)], axis=1)
        ends /= ends.sum(axis=2, keepdims=True)
        shares = ends[:, 0, _PAIRS[:, 0]] * ends[:, 1, _PAIRS[:, 1]]
        rows, pairs = np.nonzero(shares > 1e-14)
        foot, head = (ends @ pieces.vertices)[rows].transpose(1, 0, 2)
        sides = pieces.vertices[rows[:, None], _PAIRS[pairs, 2:]]
        vertices = np.concatenate([foot[:, None], sides, head[:, None]], axis=1)
        parents = pieces.take(rows)
        return cls(parents._replace(vertices=vertices, shares=parents.shares * shares[rows, pairs]))

    def bases(self, corners: np.ndarray) -> tuple[Pieces, np.ndarray]:
        """Each base as a whole facet, and its column's vertices, given those of the cells."""
        x = self.pieces.vertices @ corners[self.pieces.owners]
        return Pieces.whole(x, np.full(len(x), 3)), x

    def over(self, triangles: Pieces) -> tuple[Pieces, np.ndarray]:
        """The tetrahedra over some pieces of the bases, and the triangle that each is over."""
        lower = triangles.vertices
        heights = lower[:, :, 0]
        rows, kinds = np.nonzero(heights > 1e-14)
        prisms = np.concatenate([lower, lower[:, :, [3, 1, 2, 0]]], axis=1)
        columns = self.pieces.take(triangles.owners[rows])
        vertices = prisms[rows[:, None], _PRISM[kinds]] @ columns.vertices
        shares = columns.shares * triangles.shares[rows] * heights[rows, kinds]
        return columns._replace(vertices=vertices, shares=shares), rows
