"""A DOLFINx Lagrange space, with its basis functions at quadrature points."""

from collections.abc import Iterator

import dolfinx
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.location import Location
from goafem_dolfinx.validation.triangulation import Patch, Subcells, Triangulation, data_degree


class Lagrange:
    """Continuous piecewise polynomials on a mesh. Collective.

    Attributes:
        V: The DOLFINx space.
        dofs: The degrees of freedom of each cell.
        owned: How many this rank owns; they come first.
        size: How many it has, with ghosts.
    """

    def __init__(self, mesh: Triangulation, degree: int) -> None:
        self.mesh, self.degree, self.comm = mesh, degree, mesh.comm
        self.V = dolfinx.fem.functionspace(mesh.msh, ("Lagrange", degree))
        self.element, self.index_map = self.V.element.basix_element, self.V.dofmap.index_map
        self.dofs = self.V.dofmap.list.reshape(-1, self.element.dim)
        self._nodes = np.column_stack([1 - self.element.points.sum(axis=1), self.element.points])
        self.owned = self.index_map.size_local
        self.size = self.owned + self.index_map.num_ghosts

    def basis(self, patch: Patch, component: int = 0) -> np.ndarray:
        """The basis functions (component 0) or a derivative: shape (pieces or 1, points, dofs)."""
        points = np.ascontiguousarray(patch.points[..., 1:]).reshape(-1, self.mesh.dim)
        table = self.element.tabulate(int(component > 0), points)
        table = table.reshape(len(table), *patch.points.shape[:2], -1)
        if component == 0:
            return table[0]
        gradients = self.mesh.gradients[patch.cells, 1:, component - 1]
        if table.shape[1] == 1:
            return np.tensordot(gradients, table[1:, 0], 1)
        return np.einsum("cr,rcqd->cqd", gradients, table[1:])

    def add_tested(self, out: np.ndarray, patch: Patch, f: np.ndarray, component: int = 0) -> None:
        """Add the integral of f times each basis function, or times one of its derivatives."""
        weighted = patch.weights * np.broadcast_to(f, patch.x.shape[1]).reshape(patch.weights.shape)
        np.add.at(
            out, self.dofs[patch.cells], (weighted[:, None] @ self.basis(patch, component))[:, 0]
        )

    def load(
        self, f: CoefficientFunction, component: int = 0, part: np.ndarray | None = None
    ) -> np.ndarray:
        """This rank's share of the integrals of f times each basis function, or its derivative."""
        load = np.zeros(self.size)
        for patch in self._patches(f, part, self.degree):
            self.add_tested(load, patch, f(patch.x, patch.roots), component)
        return load

    def mass(self, f: CoefficientFunction, part: np.ndarray | None = None) -> sparse.csr_array:
        """This rank's share of the integrals of f times two basis functions."""
        cells, blocks = [np.zeros(0, dtype=int)], [np.zeros((0, *2 * [self.element.dim]))]
        for patch in self._patches(f, part, 2 * self.degree):
            weights = patch.weights * f(patch.x, patch.roots).reshape(patch.weights.shape)
            basis, used = self.basis(patch), weights.any(axis=1)
            cells.append(patch.cells[used])
            blocks.append(((basis * weights[..., None]).mT @ basis)[used])
        return self.matrix(np.concatenate(cells), np.concatenate(blocks))

    def jump_mass(self, f: CoefficientFunction, part: np.ndarray) -> sparse.csr_array:
        """Like :meth:`mass` on both sides of a crack, for the jumps of the basis functions.

        The two sides of a facet are paired by their middles, and their dofs by their places.
        """
        cells, facets = self.mesh.facets(part)
        if not len(cells):
            return sparse.csr_array((self.size, self.size))
        local = np.array(self.element.entity_closure_dofs[self.mesh.dim - 1])[facets]
        dofs, x = self.dofs[cells[:, None], local], self._nodes[local] @ self.mesh.corners[cells]
        nearest = KDTree(middles := x.mean(axis=1)).query(middles, 2)[1]
        opposite = nearest.sum(axis=1) - np.arange(len(cells))
        distances = np.linalg.norm(x[:, :, None] - x[opposite][:, None], axis=3)
        twins = np.take_along_axis(dofs[opposite], distances.argmin(axis=2), axis=1)
        rows = np.full(self.mesh.corners.shape[:2], -1)
        rows[cells, facets], result = np.arange(len(cells)), sparse.csr_array((self.size,) * 2)
        for facet in range(self.mesh.dim + 1):
            on = facets == facet
            typical = f if f.per_cell is None else None
            for patch in Subcells(self.mesh, typical, cells[on], facets[on]).patches(
                data_degree(self.degree)
            ):
                at = rows[patch.cells, facet]
                weights = patch.weights * f(patch.x, patch.roots).reshape(patch.weights.shape)
                basis = self.basis(patch)[..., local[on][0]]
                basis = np.concatenate([basis, -basis], axis=-1)
                both = np.hstack([dofs[at], twins[at]])
                places = np.repeat(both, both.shape[1]), np.tile(both, both.shape[1]).ravel()
                blocks = (basis * weights[..., None]).mT @ basis
                result += sparse.csr_array((blocks.ravel(), places), shape=result.shape)
        return result

    def matrix(self, cells: np.ndarray, blocks: np.ndarray) -> sparse.csr_array:
        """The sum of a square block for each of some cells."""
        dofs, count = self.dofs[cells], self.element.dim
        places = np.repeat(dofs, count), np.tile(dofs, count).ravel()
        return sparse.csr_array((blocks.ravel(), places), shape=(self.size, self.size))

    def at(self, location: Location) -> np.ndarray:
        """The basis functions at a point, on the rank that holds it, and zeros on the others."""
        mesh, values = self.mesh, np.zeros(self.size)
        if len(cells := np.flatnonzero(mesh.roots == location.cell)):
            points = np.einsum(
                "cvd,cvd->cv", mesh.gradients[cells], location.x - mesh.corners[cells]
            )
            best = points.min(axis=1).argmax()
            table = self.element.tabulate(0, 1 + points[best, None, 1:])
            values[self.dofs[cells[best]]] = table.ravel()
        return values

    def _patches(
        self, f: CoefficientFunction, part: np.ndarray | None, degree: int
    ) -> Iterator[Patch]:
        cells, facets = (None, None) if part is None else self.mesh.facets(part)
        if f.per_cell is not None:
            return Subcells(self.mesh, None, cells, facets).patches(degree)
        return Subcells(self.mesh, f, cells, facets).patches(data_degree(self.degree))

    def on_facets(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The dofs on this rank's facets in a boundary part, their points and initial cells."""
        cells, facets = self.mesh.facets(mask)
        local = np.array(self.element.entity_closure_dofs[self.mesh.dim - 1])[facets]
        roots = np.repeat(self.mesh.roots[cells], local.shape[1])
        return (
            self.dofs[cells[:, None], local].ravel(),
            self._nodes[local] @ self.mesh.corners[cells],
            roots,
        )

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The sum over the ranks of their shares of a vector, ghosts included. Collective."""
        vector = dolfinx.la.vector(self.index_map)
        vector.array[:] = local
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def embedding(self, degree: int) -> tuple[DofMap, sparse.csr_array]:
        """The forest's points of a degree up to this one, and the map from values there to dofs."""
        dofmap, places = DofMap(self.mesh.leaf_meshes, degree), np.zeros(self.size, dtype=np.int64)
        places[self.dofs.ravel()] = np.arange(self.dofs.size)
        cells, local = np.divmod(places, self.element.dim)
        basis = polynomials.lagrange(self.mesh.dim, degree)
        weights = (polynomials.monomials(self._nodes, degree) @ basis.T)[local]
        columns = dofmap.of_cells[self.mesh.positions[cells]]
        entries = weights.ravel(), columns.ravel(), len(basis) * np.arange(self.size + 1)
        return dofmap, sparse.csr_array(entries, shape=(self.size, len(dofmap)))
