"""A DOLFINx Lagrange space, with its basis functions at quadrature points."""

import dolfinx
import numpy as np

from goafem_dolfinx.meshes.points import Points
from goafem_dolfinx.validation.grid import Grid, Patch


class Lagrange:
    """Continuous piecewise polynomials on a grid. Collective.

    Attributes:
        V: The DOLFINx space.
        dofs: The degrees of freedom of each cell.
        owned: How many this rank owns; they come first.
        size: How many it has, with ghosts.
    """

    def __init__(self, grid: Grid, degree: int) -> None:
        self.grid, self.degree, self.comm = grid, degree, grid.comm
        self.V = dolfinx.fem.functionspace(grid.mesh, ("Lagrange", degree))
        self.element, self.index_map = self.V.element.basix_element, self.V.dofmap.index_map
        self.dofs = self.V.dofmap.list.reshape(-1, self.element.dim)
        self.owned = self.index_map.size_local
        self.size = self.owned + self.index_map.num_ghosts

    def basis(self, patch: Patch, component: int = 0) -> np.ndarray:
        """The basis functions (component 0) or a derivative: shape (pieces or 1, points, dofs)."""
        points = np.ascontiguousarray(patch.points[..., 1:]).reshape(-1, self.grid.dim)
        table = self.element.tabulate(int(component > 0), points)
        table = table.reshape(len(table), *patch.points.shape[:2], -1)
        if component == 0:
            return table[0]
        slopes = self.grid.hats[patch.cells, 1:, component - 1]
        if table.shape[1] == 1:
            return np.tensordot(slopes, table[1:, 0], 1)
        return np.einsum("cr,rcqd->cqd", slopes, table[1:])

    def add_tested(self, out: np.ndarray, patch: Patch, f: np.ndarray, component: int = 0) -> None:
        """Add the integral of f times each basis function, or times one of its derivatives."""
        weighted = patch.weights * np.broadcast_to(f, patch.x.shape[1]).reshape(patch.weights.shape)
        np.add.at(
            out, self.dofs[patch.cells], (weighted[:, None] @ self.basis(patch, component))[:, 0]
        )

    def on_facets(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The dofs on this rank's facets in a boundary part, their points and initial cells."""
        cells, facets = self.grid.facets(mask)
        local = np.array(self.element.entity_closure_dofs[self.grid.dim - 1])[facets]
        nodes = np.column_stack([1 - self.element.points.sum(axis=1), self.element.points])
        roots = np.repeat(self.grid.roots[cells], local.shape[1])
        return (
            self.dofs[cells[:, None], local].ravel(),
            nodes[local] @ self.grid.corners[cells],
            roots,
        )

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The sum over the ranks of their shares of a vector, ghosts included. Collective."""
        vector = dolfinx.la.vector(self.index_map)
        vector.array[:] = local
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def nodes(self) -> tuple[Points, np.ndarray]:
        """For degree 1 or 2: the grid's points in the forest, and the one at each dof."""
        points, rows = Points(self.grid.cuts, self.degree), np.zeros(self.size, dtype=np.int32)
        rows[self.dofs] = points.of_cells[self.grid.positions]
        return points, rows
