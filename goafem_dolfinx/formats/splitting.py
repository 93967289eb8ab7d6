"""Splitting cells into simplices that match those of their neighbours."""

from dataclasses import replace

import numpy as np

from goafem_dolfinx.formats.contents import CellBlock, Unreadable
from goafem_dolfinx.meshes.simplices import place, row_numbers, signed_volumes

# The faces of each solid, all turning the same way. A triangle repeats its last corner.
_FACES = {
    "tetra": [(0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4, 4), (1, 2, 4, 4), (2, 3, 4, 4), (3, 0, 4, 4)],
    "wedge": [(0, 2, 1, 1), (3, 4, 5, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        *((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4)),
        *((1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
    ],
}
# A tetrahedron with less than this share of its cell is worth a node to avoid.
_SLIVER = 1e-3


def faces_of(shape: str, corners: int) -> np.ndarray:
    """The corners of each face of a solid. A face with fewer than another repeats its last."""
    if shape != "prism":
        return np.array(_FACES[shape])
    n = corners // 2
    ring, following = np.arange(n), np.roll(np.arange(n), -1)
    sides = np.column_stack([ring, following, following + n, ring + n])
    return np.vstack([ring[::-1], ring + n, np.pad(sides, ((0, 0), (0, n - 4)), "edge")])


def triangles(block: CellBlock, x: np.ndarray, rank: np.ndarray) -> CellBlock:
    """The triangles of a block of dimension 2: cells in the plane, or facets in space.

    ``rank`` orders the nodes. It decides how a face in space is split, as in :func:`tetrahedra`.
    """
    corners = block.corners
    if block.shape == "triangle":
        return block
    if block.shape == "strip":
        parts = np.lib.stride_tricks.sliding_window_view(corners, 3, axis=1)
    elif x.shape[1] == 3:
        parts = _fan(corners, rank) if corners.shape[1] <= 4 else _ears_in_space(x, corners, rank)
    else:
        parts = _quad_halves(x, corners) if corners.shape[1] == 4 else _ears(x, corners)
    # Strips turn, and quadrilaterals stand in for triangles, by repeating a node.
    kept = _distinct(parts)
    kept[:, 0] |= ~kept.any(axis=1) & (x.shape[1] == 2)
    return replace(block.take(np.nonzero(kept)[0]), shape="triangle", nodes=parts[kept])


def tetrahedra(block: CellBlock, x: np.ndarray, rank: np.ndarray) -> tuple[CellBlock, np.ndarray]:
    """The tetrahedra of a block of solids, and the corners of those that need a centre node.

    Each face is split through its corner of least rank, so both its cells split it alike. A cell
    is then the cone from its own such corner over the faces that do not touch it (Dompierre et
    al., How to subdivide pyramids, prisms and hexahedra into tetrahedra, 1999). Where a cell is
    too warped for that, or is a polygonal prism, the cone starts at its centre. Those nodes are
    numbered from ``len(x)``.
    """
    corners = block.corners
    if block.shape == "tetra":
        return block, corners[:0]
    faces = corners[:, faces_of(block.shape, corners.shape[1])]
    apex = corners[np.arange(len(corners)), rank[corners].argmin(axis=1)]
    if block.shape == "prism":
        caps = [_ears_in_space(x, faces[:, i], rank) for i in (0, 1)]
        sides = _fan(faces[:, 2:, :4].reshape(-1, 4), rank).reshape(len(corners), -1, 3)
        bases = np.hstack([*caps, sides])
        kept = np.zeros(bases.shape[:2], dtype=bool)
    else:
        bases = _fan(faces.reshape(-1, 4), rank).reshape(len(corners), -1, 3)
        touching = np.repeat((faces == apex[:, None, None]).any(axis=2), 2, axis=1)
        kept = _distinct(bases) & ~touching
    least, centres = _least_share(x, x[apex], bases, kept), x[corners].mean(axis=1)
    poor, central = least < _SLIVER, np.full(len(corners), -np.inf)
    central[poor] = _least_share(x, centres[poor], bases[poor], _distinct(bases[poor]))
    if (folded := np.maximum(least, central) < 1e-12).any():
        raise Unreadable(
            f"has a degenerate or twisted {block.shape} at {place(centres[folded][0])}, which "
            "cannot be split into tetrahedra. Mesh it again, or with tetrahedra."
        )
    warped = central > least
    kept[warped] = _distinct(bases[warped])
    apex[warped] = len(x) + np.arange(warped.sum())
    parents = np.nonzero(kept)[0]
    nodes = np.column_stack([apex[parents], bases[kept]])
    return replace(block.take(parents), shape="tetra", nodes=nodes), corners[warped]


def _distinct(parts: np.ndarray) -> np.ndarray:
    return (parts != np.roll(parts, 1, axis=-1)).all(axis=-1)


def _fan(polygons: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """The triangles that fan out from each polygon's corner of least rank."""
    count = polygons.shape[1]
    turned = (rank[polygons].argmin(axis=1)[:, None] + np.arange(count)) % count
    fan = [(0, i, i + 1) for i in range(1, count - 1)]
    return np.take_along_axis(polygons, turned, axis=1)[:, fan]


def _least_share(
    x: np.ndarray, apex: np.ndarray, bases: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """The least share of a cell's volume in a cone over a kept triangle. Negative if inverted."""
    a, b, c = (x[bases[..., i][kept]] - apex[np.nonzero(kept)[0]] for i in range(3))
    volumes = np.zeros(kept.shape)
    volumes[kept] = np.einsum("ij,ij->i", a, np.cross(b, c))
    total = volumes.sum(axis=1, keepdims=True)
    fractions = np.divide(volumes, total, out=np.zeros(kept.shape), where=total != 0)
    return np.where(kept.any(axis=1), fractions.min(axis=1, where=kept, initial=1), 0)


def _quad_halves(x: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles for each quadrilateral, by the diagonal that gives the better worse one."""
    start = quads.argmin(axis=1)[:, None]  # so that a repeated quadrilateral splits alike
    quads = np.take_along_axis(quads, (start + np.arange(4)) % 4, axis=1)
    options = quads[:, [[[0, 1, 2], [0, 2, 3]], [[0, 1, 3], [1, 2, 3]]]]
    corners = x[options]
    areas = signed_volumes(corners.reshape(-1, 3, 2)).reshape(-1, 2, 2)
    areas *= np.sign(areas.sum(axis=2, keepdims=True))
    sides = ((corners - np.roll(corners, 1, axis=3)) ** 2).sum(axis=(3, 4))
    quality = (areas / np.maximum(sides, np.finfo(float).tiny)).min(axis=2)
    if (crossed := quality.max(axis=1) < -1e-9).any():
        raise _crossing(x[quads[crossed][0]])
    second = quality[:, 1] > quality[:, 0] * (1 + 1e-6)
    return options[np.arange(len(quads)), second.astype(int)]


def _ears(x: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    """The triangles of polygons, convex or not: each in turn loses its best ear."""
    rows, parts = np.arange(len(polygons)), []
    while (count := polygons.shape[1]) > 3:
        ears = (np.arange(count)[:, None] + [-1, 0, 1]) % count
        z = x[polygons] @ [1, 1j]
        z -= z[:, :1]
        area = (z.conj() * np.roll(z, -1, axis=1)).imag.sum(axis=1)
        z = np.where(area[:, None] < 0, z.conj(), z)
        sides = np.roll(z[:, ears], -1, axis=2) - z[:, ears]
        size = (np.abs(sides) ** 2).sum(axis=2)
        quality = (sides[..., 0].conj() * sides[..., 1]).imag / size
        for step in range(2, count - 1):  # an ear holds no other corner, not even on its edge
            other = np.roll(z, -step, axis=1)[..., None] - z[:, ears]
            inside = ((sides.conj() * other).imag >= -1e-7 * size[..., None]).all(axis=2)
            quality[inside & (other != 0).all(axis=2)] = 0
        quality[(sides[..., :2] == 0).any(axis=2)] = np.inf  # a repeated corner goes first
        best = quality.argmax(axis=1)
        if (crossed := ~(quality[rows, best] > 0)).any():
            raise _crossing(x[polygons[crossed][0]])
        parts.append(np.take_along_axis(polygons, ears[best], axis=1))
        polygons = polygons[np.arange(count) != best[:, None]].reshape(-1, count - 1)
    return np.stack([*parts, polygons], axis=1)


def _ears_in_space(x: np.ndarray, polygons: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """The triangles of faces, whichever corner they start at and whichever way they turn.

    A fan would not do: a face may have three corners on a line, as in a quadtree.
    """
    count, width = polygons.shape
    starts = np.arange(width)[:, None]
    orders = np.vstack([starts + np.arange(width), starts - np.arange(width)]) % width
    best = row_numbers(rank[polygons][:, orders].reshape(-1, width)).reshape(count, -1).argmin(1)
    polygons = np.take_along_axis(polygons, orders[best], axis=1)
    corners = x[polygons] - x[polygons[:, :1]]
    normals = np.cross(corners, np.roll(corners, 1, axis=1)).sum(axis=1)
    flat = np.take_along_axis(corners, np.abs(normals).argsort(axis=1)[:, None, :2], axis=2)
    try:
        ears = _ears(flat.reshape(-1, 2), np.arange(polygons.size).reshape(count, width))
    except Unreadable:
        raise Unreadable("has a face whose sides cross or overlap. Mesh it again.") from None
    parts = polygons.ravel()[ears]
    return np.where(best[:, None, None] < width, parts, parts[..., ::-1])


def _crossing(corners: np.ndarray) -> Unreadable:
    return Unreadable(
        f"has a degenerate cell at {place(corners.mean(axis=0))}, whose sides cross or overlap. "
        "Mesh it again."
    )
