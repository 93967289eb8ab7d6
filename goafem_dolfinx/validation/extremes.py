"""The maximum or the minimum of functions in a Lagrange space, by lattices that close in on it."""

from mpi4py import MPI

import numpy as np

from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.meshes.polynomials import lattice
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.triangulation import Patch

#: The order of a lattice, the cells that are searched further, and the rounds that halve it there.
#: Derived: the last has a spacing of 1e-4 cells, which leaves 1e-8 of a smooth peak's curvature.
_ORDER, _CELLS, _ROUNDS = 6, 16, 12
_INSET = 1e-9  # A point on the rim of a region is tested so much further inside its cell.


class ExtremeQuantity:
    """It is called as the quantities of ``quantities.py`` are."""

    random = False

    def __init__(self, extreme: BoundExtreme, space: Lagrange) -> None:
        self._extreme, self._space, mesh = extreme, space, space.mesh
        self._cells, self._lattice = np.arange(len(mesh.roots)), lattice(mesh.dim, _ORDER)
        self._is_on = np.ones((len(self._cells), len(self._lattice)), dtype=bool)
        if extreme.facets is not None:
            self._cells, faces = mesh.facets(extreme.facets)
            self._is_on = (self._lattice.T == 0)[faces]
        self._is_allowed = self._is_on & self._is_inside(self._cells, self._lattice[None])

    def __call__(self, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        sign, comm = self._extreme.sign, self._space.comm
        return sign * np.array([comm.allreduce(self._greatest(sign * v), MPI.MAX) for v in u.T])

    def _greatest(self, u: np.ndarray) -> float:
        if not self._is_allowed.any():
            return -np.inf
        values = np.where(self._is_allowed, self._at(u, self._cells, self._lattice[None]), -np.inf)
        rows = np.argsort(values.max(axis=1))[-_CELLS:]
        cells, best, peaks = (
            self._cells[rows],
            values[rows].max(axis=1),
            values[rows].argmax(axis=1),
        )
        centres, is_on = self._lattice[peaks], self._is_on[rows]
        middles = (is_on @ self._lattice / is_on.sum(axis=1, keepdims=True))[:, None]
        for size in 2 / 2.0 ** np.arange(1, _ROUNDS):
            points = (centres[:, None] + size * (self._lattice - middles)).clip(0)
            points /= points.sum(axis=2, keepdims=True)
            is_allowed = is_on & self._is_inside(cells, points)
            values = np.where(is_allowed, self._at(u, cells, points), -np.inf)
            found = points[np.arange(len(cells)), values.argmax(axis=1)]
            centres = np.where((values.max(axis=1) > best)[:, None], found, centres)
            best = np.maximum(best, values.max(axis=1))
        return float(best.max())

    def _at(self, u: np.ndarray, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        none = np.empty(0)
        basis = self._space.basis(Patch(cells, points, none, none, none))
        return (basis @ u[self._space.dofs[cells], None])[..., 0]

    def _is_inside(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        mesh, window = self._space.mesh, self._extreme.window
        if window.per_cell is not None:
            return window.per_cell[mesh.roots[cells], None] != 0
        x = ((1 - _INSET) * points + _INSET / (mesh.dim + 1)) @ mesh.corners[cells]
        x = np.pad(x.reshape(-1, mesh.dim).T, ((0, 3 - mesh.dim), (0, 0)))
        return window(x, mesh.roots[cells].repeat(points.shape[1])).reshape(len(cells), -1) != 0
