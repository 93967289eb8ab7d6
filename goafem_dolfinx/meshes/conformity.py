"""Meshes that are not what they look like: folds, overlaps, and interfaces that do not match.

Without folds, the number of cells that cover a point changes only across boundary facets. So each
of the other faults shows at one of those: a second cell lies just inside it if bodies overlap, and
a cell lies just outside it if it is no true boundary. All distances are relative to the facet's own
cell, so grading and stretching do not matter.
"""

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.meshes.collisions import cells_met
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import (
    centroids,
    facet_corners,
    facet_normals,
    place,
    row_numbers,
    signed_volumes,
)

#: Cells touch if their gap is below this fraction of their size, as after rounding in a file.
_CONTACT = 1e-4
#: Nodes on the two banks of a crack may be this fraction of a cell apart, as after rounding.
_SLACK = 1e-2
#: The rim of a facet where contact does not count, since a slit or a wedge closes there.
_RIM = 0.1
#: The steepest that a finer polygon leaves a chord of the same curve: tan 30° for a hexagon's.
_SLOPE = 0.6
_FRAGMENT = (
    "Mesh the bodies together, so that they share their nodes: in gmsh with BooleanFragments, "
    "in Salome with a partition."
)


def require_conforming(mesh: InitialMesh) -> np.ndarray:
    """Refuse a mesh whose cells do not fit together, and return the middles of its cracks' facets.

    Raises:
        InputError: With the position and the fix.
    """
    _require_unfolded(mesh)
    if _fills_its_box(mesh):
        return np.empty((0, mesh.dim))
    facets = _Facets(mesh)
    every = np.arange(len(facets.cells))
    inside = facets.corners + _SLACK * (facets.cell_middles - facets.corners)
    outside = facets.outside(every, _RIM)
    reaches = np.linalg.norm(facets.anchors - facets.corners, axis=2).max(axis=1)
    rays = facets.rays(every, facets.anchors, reaches[:, None, None])
    met = facets.meet(np.concatenate([inside, outside, rays]), np.tile(every, 3))
    covered, touching, facing = met.reshape(3, -1)
    if covered.any():
        raise InputError(
            f"mesh: cells overlap at {facets.first(covered)}. One body lies in or across another, "
            f"or the two sides of a curved interface do not match. {_FRAGMENT}"
        )
    twins = facets.twins(touching | facing)
    unmatched = facets.flush(touching & (twins < 0)) | facets.chords(facing & (twins < 0))
    if unmatched.any():
        raise InputError(
            f"mesh: it is not conforming at {facets.first(unmatched)}. There is a hanging node, or "
            "the facets on the two sides of an interface do not match, so nothing could flow "
            f"across it. {_FRAGMENT} If a crack is meant, give both its banks the same facets."
        )
    banks = np.unique(np.minimum(every, twins)[touching & (twins >= 0)])
    return facets.middles[banks, 0] + facets.origin


def _require_unfolded(mesh: InitialMesh) -> None:
    """Refuse a mesh in which the two cells of a facet lie on the same side of it."""
    signs = np.sign(signed_volumes(mesh.x[mesh.cells]))
    sides = signs[:, None] * (-1) ** np.arange(mesh.dim + 1)
    sums = np.bincount(mesh.facet_numbers.ravel(), sides.ravel())
    folded = np.abs(sums[mesh.facet_numbers]) > 1
    if folded.any():
        cell = mesh.cells[folded.sum(axis=1).argmax()]
        raise InputError(
            f"mesh: cells overlap at {place(mesh.x[cell].mean(axis=0))}, where one is folded over "
            "its neighbour. Move the node that has crossed a facet, or mesh the domain again."
        )


def _fills_its_box(mesh: InitialMesh) -> bool:
    """Whether a mesh without folds covers its bounding box just once, which leaves no fault.

    If all boundary facets lie in the box's sides, the same number of cells covers every point.
    """
    low, high = mesh.x.min(axis=0), mesh.x.max(axis=0)
    corners = mesh.x[mesh.facet_vertices[~mesh.inner]]
    in_sides = ((corners == low).all(axis=1) | (corners == high).all(axis=1)).any(axis=1)
    return bool(in_sides.all()) and round(mesh.volumes.sum() / np.prod(high - low)) == 1


class _Facets:
    """The boundary facets, with arrays of shape (facets, corners or 1, dim or 1).

    Attributes:
        normals: The outward unit normals.
        anchors: A point near the middle, but off the lines of symmetry where edges may run.
        sizes: The least width of each facet, or the height of its cell if that is less.
    """

    def __init__(self, mesh: InitialMesh) -> None:
        self.origin = mesh.x.min(axis=0)
        x, outer = mesh.x - self.origin, ~mesh.inner
        self._all_cells, self.cells = x[mesh.cells], mesh.facets[outer, 0]
        self._vertices = mesh.facet_vertices[outer]
        self.corners = x[self._vertices]
        self.middles = centroids(self.corners)[:, None]
        self.cell_middles = self._all_cells[self.cells].mean(axis=1, keepdims=True)
        weights = np.sqrt(np.arange(5.0, 5 + mesh.dim))
        self.anchors = (weights / weights.sum() @ self.corners)[:, None]
        normals = facet_normals(self.corners)[:, None]
        measures = np.linalg.norm(normals, axis=2, keepdims=True)
        depths = ((self.middles - self.cell_middles) * normals).sum(axis=2, keepdims=True)
        self.normals = normals * np.sign(depths) / measures
        widths = measures
        if mesh.dim == 3:
            sides = np.linalg.norm(self.corners - np.roll(self.corners, 1, axis=1), axis=2)
            widths = 2 * measures / sides.max(axis=1)[:, None, None]
        self.sizes = np.minimum(widths, (mesh.dim + 1) * np.abs(depths) / measures)

    def meet(self, probes: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Whether each probe meets a cell other than that of its facet."""
        return cells_met(self._all_cells, probes, self.cells[facets]) >= 0

    def rays(self, facets: np.ndarray, starts: np.ndarray, insets: np.ndarray) -> np.ndarray:
        """Outward segments that cross any void which opens gently from corners ``insets`` away."""
        ends, dim = starts + _SLOPE * insets * self.normals[facets], starts.shape[2]
        return np.stack([starts, *[ends] * (dim - 1)], axis=2).reshape(-1, dim, dim)

    def outside(self, facets: np.ndarray, fraction: float) -> np.ndarray:
        """Some facets, shrunk by a fraction and moved outward by the gap of a contact."""
        corners = self.corners[facets]
        gaps = _CONTACT * self.sizes[facets] * self.normals[facets]
        return corners + fraction * (self.anchors[facets] - corners) + gaps

    def flush(self, candidates: np.ndarray) -> np.ndarray:
        """Which touched facets lie flat on other cells, and do not just carry a tip or an edge.

        Either they are touched all along a stretch near a corner, or the contact is mutual.
        """
        facets, dim = np.flatnonzero(candidates), self.corners.shape[2]
        points = np.hstack([self.outside(facets, rim) for rim in (_RIM, 2.5 * _RIM)])
        probes = np.repeat(points.reshape(-1, 1, dim), dim, axis=1)
        along = self.meet(probes, np.repeat(facets, 2 * dim)).reshape(-1, 2, dim).all(axis=1)
        cells, owners = np.unique(self.cells[facets], return_inverse=True)
        mutual = cells_met(self._all_cells[cells], self.outside(facets, _RIM), owners) >= 0
        result = candidates.copy()
        result[facets] = along.any(axis=1) | mutual
        return result

    def chords(self, candidates: np.ndarray) -> np.ndarray:
        """Which facets span a thin void that closes at all their corners.

        A hanging node leaves such a void on a curved interface, and so does a warped face that
        its two cells split by different diagonals. In 3D, one such facet alone is just a notch in
        a jagged surface, unless the void closes along its edges too.
        """
        facets = np.flatnonzero(candidates)
        facets = facets[self._closes(facets, self.corners[facets])]
        if self.corners.shape[2] == 3:
            corners, edges = self.corners[facets], self._vertices[facets][:, facet_corners(2)]
            numbers = row_numbers(edges.reshape(-1, 2))
            joined = (np.bincount(numbers)[numbers] > 1).reshape(-1, 3).any(axis=1)
            facets = facets[joined | self._closes(facets, (corners + np.roll(corners, 1, 1)) / 2)]
        return np.isin(np.arange(len(candidates)), facets)

    def _closes(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Whether the void beyond each facet closes gently at all of some points on its rim."""
        inward, dim = self.anchors[facets] - points, points.shape[2]
        insets = _CONTACT * self.sizes[facets]
        starts = points + insets * inward / np.linalg.norm(inward, axis=2, keepdims=True)
        met = self.meet(self.rays(facets, starts, insets), np.repeat(facets, dim))
        return met.reshape(-1, dim).all(axis=1)

    def twins(self, candidates: np.ndarray) -> np.ndarray:
        """For each candidate the other facet with its corners in the same places, or else -1."""
        facets, result = np.flatnonzero(candidates), np.full(len(candidates), -1)
        if len(facets):
            from scipy.spatial import KDTree  # It is slow to load, and few meshes need it.

            middles, slack = self.middles[:, 0], _SLACK * self.sizes[facets, 0]
            near = KDTree(middles).query(middles[facets], 2, distance_upper_bound=slack.max())[1]
            others = np.where(near[:, 0] == facets, near[:, 1], near[:, 0])
            is_near = others < len(middles)
            facets, others, slack = facets[is_near], others[is_near], slack[is_near]
            offsets = self.corners[facets, :, None] - self.corners[others, None]
            same = (np.linalg.norm(offsets, axis=3).min(axis=2) <= slack).all(axis=1)
            result[facets[same]] = others[same]
        return result

    def first(self, mask: np.ndarray) -> str:
        """Where the smallest of some facets is, which marks a fault most closely."""
        facet = np.flatnonzero(mask)[np.ptp(self.corners[mask], axis=1).sum(axis=1).argmin()]
        return place(centroids((self.corners[facet] + self.origin)[None])[0])
