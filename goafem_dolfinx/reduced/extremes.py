"""The maximum or the minimum of u on one mesh, wherever in the cells it lies."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx.galerkin.weights import Weight
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.meshes import peaks, polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.location import Location
from goafem_dolfinx.quadrature.rules import physical
from goafem_dolfinx.reduced.forms import Candidates
from goafem_dolfinx.reduced.rims import clipped
from goafem_dolfinx.reduced.terms import pieces_of

_WHOLE = 1 - 1e-9  # A cell with this share in the region lies in it, to the quadrature's accuracy.


class Peak(NamedTuple):
    """The greatest value of sign times a function, with its cell and its barycentric point."""

    value: float
    cell: int
    point: np.ndarray


class SampledExtreme:
    """An extreme over facets, or over the cells in its region and the parts of those on its rim.

    Args:
        extreme: The quantity.
        window: Its region or its boundary part, as a weight.
        dofmap: The Lagrange nodes of the mesh.

    Attributes:
        cells: The cell of each of those simplices.
        faces: The local facet of each, or -1.
        is_cut: Whether a part of each may lie outside the region.
    """

    #: The reduced model looks for the extreme where so many samples have it.
    samples = 512

    def __init__(self, extreme: BoundExtreme, window: Weight, dofmap: DofMap) -> None:
        self.extreme, self.dofmap, leaf_meshes = extreme, dofmap, dofmap.leaf_meshes
        self._shape = leaf_meshes.forest.dim, dofmap.degree
        pieces = list(pieces_of((), window, leaf_meshes))
        cells = np.concatenate([piece.cells for piece in pieces])
        faces = np.concatenate([np.full(len(p.cells), p.face) for p in pieces])
        shares = np.concatenate([p.moments[:, 0] for p in pieces]) / leaf_meshes.volumes[cells]
        meets = shares > 1e-9 * min(1.0, shares.max()) * (extreme.facets is None)
        is_cut = meets & (shares < _WHOLE) & (extreme.facets is None)
        whole, cut = meets & ~is_cut, cells[is_cut]
        x = leaf_meshes.forest.corners(leaf_meshes.nodes[cut])
        parts = clipped(extreme.window.formula, x, leaf_meshes.roots[cut])
        self.cells = np.append(cells[whole], cut[parts.owners])
        self.faces = np.append(faces[whole], np.full(len(parts.owners), -1))
        self.is_cut = np.append(np.zeros(whole.sum(), dtype=bool), parts.is_cut)
        self._first_part, self._corners = int(whole.sum()), parts.corners
        self._by_degree: dict[int, tuple[np.ndarray, sparse.csr_array]] = {}
        self._nodes, self._restriction = self.nodes_in(dofmap)
        self._is_on = peaks.lies_on(polynomials.exponents(*self._shape), self.faces)

    def nodes_in(self, dofmap: DofMap) -> tuple[np.ndarray, sparse.csr_array]:
        """The Lagrange nodes of each simplex, and what takes a function to its values at them.

        The nodes of the parts of cells are numbered after those of the mesh.
        """
        if dofmap.degree not in self._by_degree:
            self._by_degree[dofmap.degree] = self._numbered(dofmap)
        return self._by_degree[dofmap.degree]

    def _numbered(self, dofmap: DofMap) -> tuple[np.ndarray, sparse.csr_array]:
        shape, count = (dofmap.forest.dim, dofmap.degree), len(dofmap)
        nodes, points = dofmap.of_cells[self.cells], polynomials.lattice(*shape) @ self._corners
        cells = self.cells[self._first_part :].repeat(nodes.shape[1])
        points = points.reshape(-1, shape[0] + 1)
        _, kept, numbers = np.unique(np.c_[cells, points.round(9)], True, True, axis=0)
        nodes[self._first_part :] = count + numbers.reshape(-1, nodes.shape[1])
        weights = polynomials.monomials(points[kept], shape[1]) @ polynomials.lagrange(*shape).T
        places = np.arange(len(kept)).repeat(nodes.shape[1]), dofmap.of_cells[cells[kept]].ravel()
        added = sparse.csr_array((weights.ravel(), places), (len(kept), count))
        return nodes, sparse.vstack([sparse.eye_array(count), added], format="csr")

    def found(self, value: float, row: int, point: np.ndarray) -> Peak:
        """A peak at a barycentric point of one of the simplices."""
        if row >= self._first_part:
            point = point @ self._corners[row - self._first_part]
        return Peak(float(value), int(self.cells[row]), point)

    def value(self, u: np.ndarray, xi: np.ndarray) -> float:
        """The extreme of one function."""
        return self.extreme.sign * self.peak(u).value

    def derivative(self, u: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """The derivative of :meth:`value` by the value of u at each node."""
        return point_load(self.dofmap, self.peak(u))

    def peak(self, u: np.ndarray, among: np.ndarray | None = None) -> Peak:
        """Where one function has its extreme, among all ``cells`` or those in a mask."""
        rows = np.arange(len(self.cells)) if among is None else np.flatnonzero(among)
        nodal = self.extreme.sign * (self._restriction @ u)[self._nodes[rows]]
        best = np.where(self._is_on[rows], nodal, -np.inf).max(axis=1)
        coefficients = (nodal - (level := best.max())) @ polynomials.lagrange(*self._shape)
        upper = peaks.bounds(coefficients, self.faces[rows], *self._shape)[1]
        # Rounding must not choose among equal peaks, or the ranks and machines would differ.
        noise = 1e-11 * np.ptp(u) + 1e-15 * abs(level)
        is_open = upper > noise
        is_open[(best >= level - noise).argmax()] = True
        rows = rows[is_open]
        values, points = peaks.peaks(coefficients[is_open], self.faces[rows], *self._shape)
        first = int((values >= values.max() - noise).argmax())
        return self.found(level + values[first], rows[first], points[first])

    def location(self, peak: Peak) -> Location:
        """A peak's place in the initial mesh."""
        leaf_meshes, mesh = self.dofmap.leaf_meshes, self.dofmap.forest.mesh
        x = peak.point @ leaf_meshes.forest.corners(leaf_meshes.nodes[[peak.cell]])[0]
        corners = mesh.x[mesh.cells[root := int(leaf_meshes.roots[peak.cell])]]
        along = np.linalg.solve((corners[1:] - corners[0]).T, x[: mesh.dim] - corners[0])
        weights = np.append(1 - along.sum(), along)
        weights[weights < 1e-12] = 0.0
        return Location(x[: mesh.dim], root, weights / weights.sum())

    def is_inside(self, peak: Peak) -> bool:
        """Whether a peak lies in the region."""
        if not self.is_cut[self.cells == peak.cell].any():
            return True
        x, root, _ = self.location(peak)
        return bool(self.extreme.window(physical(x[None]), np.array([root]))[0])

    def compressed(
        self, basis: np.ndarray, x: np.ndarray, xi: np.ndarray
    ) -> tuple[Candidates, np.ndarray]:
        """The points at which some samples peak, and the ``states`` of a basis there.

        The samples' solutions have the coefficients x. Each is searched around its best node.
        """
        basis, (rows, local) = self._restriction @ basis, np.nonzero(self._is_on)
        nodes, places = np.unique(self._nodes[rows, local], return_inverse=True)
        x, at_nodes = self.extreme.sign * np.nan_to_num(x, posinf=0.0, neginf=0.0), basis[nodes]
        best = np.concatenate([(at_nodes @ c).argmax(axis=0) for c in np.array_split(x, 16, 1)])
        samples, rows = sparse.csr_array((np.ones(len(rows)), (places, rows)))[best].nonzero()
        nodal = np.einsum("cnb,bc->cn", basis[self._nodes[rows]], x[:, samples])
        lagrange = polynomials.lagrange(*self._shape)
        values, points = peaks.peaks(nodal @ lagrange, self.faces[rows], *self._shape)
        order = np.lexsort((values, samples))
        won = order[np.diff(samples[order], append=-1) != 0]
        won = won[np.unique(np.c_[rows[won], points[won].round(6)], True, axis=0)[1]]
        shapes = polynomials.monomials(points[won], self._shape[1]) @ lagrange.T
        states = np.einsum("cn,cnb->cb", shapes, basis[self._nodes[rows[won]]])
        return Candidates(self.extreme.sign), states[None]


def point_load(dofmap: DofMap, peak: Peak) -> np.ndarray:
    """The value of each basis function at a peak's point."""
    lagrange = polynomials.lagrange(dofmap.forest.dim, dofmap.degree)
    values = lagrange @ polynomials.monomials(peak.point, dofmap.degree)
    return np.bincount(dofmap.of_cells[peak.cell], values, len(dofmap))
