"""The map F from a mesh of straight cells to the curved body that it stands for.

F(x) = x + d(x), where the *displacement* d is continuous, and quadratic on each initial cell. That
is the geometry of a second-order mesh. All meshes are bisections of the straight cells, so they
stay nested, and each of them has this same geometry.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.simplices import all_gradients, barycentric, place

STRAIGHTENED = (
    "its cells of an order above two were straightened, and only their corners are kept. Save it "
    "with second-order cells to keep them curved."
)
_NEWTON_STEPS = 12
#: A point counts as inside if it is this share of a cell's bulge away. A quadratic arc misses its
#: circle by θ² / 64 of that, which is 4% for a quarter of the circle.
_GAP = 0.1


def edge_ends(dim: int) -> np.ndarray:
    """The two vertices of each edge of a simplex, in the order of the quadratic nodes."""
    return np.nonzero(polynomials.exponents(dim, 2)[dim + 1 :])[1].reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Warp:
    """F on the cells of an initial mesh. Points have the shape (3, n), each with its cell.

    Attributes:
        corners: The vertices of the straight cells.
        displacements: d at each cell's quadratic Lagrange nodes, shape (cells, nodes, dim).
    """

    corners: np.ndarray
    displacements: np.ndarray
    _last: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def of(cls, corners: np.ndarray, middles: np.ndarray) -> "Warp | None":
        """The map that takes the middles of the cells' edges to some points, unless they are there.

        Raises:
            InputError: If it turns a part of a cell inside out.
        """
        ends = corners[:, edge_ends(corners.shape[2])]
        bulges = middles - ends.mean(axis=2)
        noise = 1e-9 * np.ptp(ends, axis=2).max(axis=2) + 1e-15 * np.abs(ends).max(axis=(2, 3))
        bulges *= (np.abs(bulges).max(axis=2) > noise)[..., None]
        if not np.isfinite(bulges).all():
            raise InputError("mesh: a node has a coordinate that is not finite. Mesh it again.")
        if not bulges.any():
            return None
        warp = cls(corners, np.concatenate([0 * corners, bulges], axis=1))
        warp._require_one_to_one()
        return warp

    @property
    def dim(self) -> int:
        """The dimension of the body."""
        return self.corners.shape[2]

    @cached_property
    def is_curved(self) -> np.ndarray:
        """Which cells F changes."""
        return self.displacements.any(axis=(1, 2))

    def displacement(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """d at points, shape (3, n). Like the next, it is read-only."""
        return self._at(x, cells)[:3]

    def inverse_jacobians(self, x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """J⁻¹ at points, shape (dim, dim, n), and det J. The entry (i, j) of J is ∂F_i / ∂x_j."""
        rows = self._at(x, cells)
        return rows[3:12].reshape(3, 3, -1)[: self.dim, : self.dim], rows[12]

    def on(self, corners: np.ndarray, parents: np.ndarray) -> "Warp":
        """The same map, on cells that each lie in one of these."""
        nodes = polynomials.lattice(self.dim, 2) @ corners
        d = self.displacement(_columns(nodes), parents.repeat(nodes.shape[1]))
        return Warp(corners, d[: self.dim].T.reshape(nodes.shape))

    def preimage(self, point: np.ndarray) -> np.ndarray:
        """The point of the straight cells that F takes to a point, or nearly does at the boundary.

        Where there is none, it is not finite.
        """
        reach = np.abs(self.displacements).max(axis=(1, 2))
        slack = 2 * reach[:, None] + 1e-6 * np.ptp(self.corners, axis=1)
        low, high = self.corners.min(axis=1) - slack, self.corners.max(axis=1) + slack
        cells = np.flatnonzero(((low <= point) & (point <= high)).all(axis=1))
        corners = self.corners[cells]
        x = corners.mean(axis=1)

        def misses() -> np.ndarray:
            return point - x - self.displacement(_columns(x), cells)[: self.dim].T

        def drawn_in(least: float) -> np.ndarray:
            weights = barycentric(corners, x).clip(min=least)
            return np.einsum("cv,cvd->cd", weights / weights.sum(axis=1, keepdims=True), corners)

        for step in range(_NEWTON_STEPS):
            x = drawn_in(-0.05) if step else x  # Further out, F may fold.
            inverses = np.nan_to_num(self.inverse_jacobians(_columns(x), cells)[0])
            x = x + np.einsum("ijc,cj->ci", inverses, misses())
        x = drawn_in(0.0)
        gaps = np.linalg.norm(misses(), axis=1)
        gaps[gaps > _GAP * reach[cells] + 1e-9 * np.ptp(corners, axis=1).max(axis=1)] = np.inf
        return x[gaps.argmin()] if np.isfinite(gaps).any() else np.full(self.dim, np.nan)

    def _at(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The parts of one formula ask for the same points in turn, so the last are kept."""
        last = self._last
        if not (last and np.array_equal(last[1], cells) and np.array_equal(last[0], x)):
            x, cells = np.array(x, float, order="C"), np.array(cells, np.int64)
            last[:] = x, cells, _evaluate(self._taylor, x, cells)
            last[2].flags.writeable = False
        return last[2]

    @cached_property
    def _taylor(self) -> np.ndarray:
        """For each cell and each d_i: its first vertex's x_i, and d_i's derivatives there.

        Those are 1 + 3 + 9 numbers. With d = Σ Q_ab λ_a λ_b, the Hessian is 2 Σ Q_ab ∇λ_a ∇λ_bᵀ.
        """
        dim, count = self.dim, len(self.corners)
        monomials = polynomials.lagrange(dim, 2).T @ self.displacements
        halves = (1 + np.eye(dim + 1)[..., None]) / 2
        Q = monomials[:, polynomials.products(dim, 1, 1)] * halves
        gradients = all_gradients(np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1]).mT)
        result = np.zeros((count, 3, 14))
        result[:, :dim, 0], result[:, :dim, 1] = self.corners[:, 0], Q[:, 0, 0]
        result[:, :dim, 2 : 2 + dim] = 2 * Q[:, 0].mT @ gradients
        hessians = np.zeros((count, 3, 3, 3))
        hessians[:, :dim, :dim, :dim] = 2 * np.einsum("cabi,caj,cbk->cijk", Q, gradients, gradients)
        result[:, :, 5:] = hessians.reshape(count, 3, 9)
        return result

    def _require_one_to_one(self) -> None:
        """det J is a polynomial of degree three at most, so a fine lattice shows its sign."""
        cells = np.flatnonzero(self.is_curved)
        x = polynomials.lattice(self.dim, 6) @ self.corners[cells]
        volumes = self.inverse_jacobians(_columns(x), cells.repeat(x.shape[1]))[1]
        if (bad := cells[volumes.reshape(len(cells), -1).min(axis=1) <= 1e-6]).size:
            raise InputError(
                f"mesh: {len(bad)} of its curved cells are turned inside out in part; the first is "
                f"at {place(self.corners[bad[0]].mean(axis=0))}. Mesh it more finely there. In "
                "gmsh, Mesh.HighOrderOptimize = 2 mends such cells."
            )


def _columns(x: np.ndarray) -> np.ndarray:
    """Points along the last axis of an array, as columns of length three."""
    return np.pad(x.reshape(-1, x.shape[-1]).T, ((0, 3 - x.shape[-1]), (0, 0)))


@kernel
def _evaluate(taylor: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The rows d, J⁻¹ and det J. In 2D, F leaves the third coordinate as it is."""
    result, J = np.empty((13, len(cells))), np.empty((3, 3))
    for p in range(len(cells)):
        c = cells[p]
        r = x[0, p] - taylor[c, 0, 0], x[1, p] - taylor[c, 1, 0], x[2, p] - taylor[c, 2, 0]
        for i in range(3):
            d = taylor[c, i, 1]
            for j in range(3):
                k = 5 + 3 * j
                bend = taylor[c, i, k] * r[0] + taylor[c, i, k + 1] * r[1]
                bend += taylor[c, i, k + 2] * r[2]
                d += (taylor[c, i, 2 + j] + bend / 2) * r[j]
                J[i, j] = (i == j) + taylor[c, i, 2 + j] + bend
            result[i, p] = d
        for i in range(3):
            for j in range(3):
                a, b, m, n = (j + 1) % 3, (j + 2) % 3, (i + 1) % 3, (i + 2) % 3
                result[3 + 3 * i + j, p] = J[a, m] * J[b, n] - J[a, n] * J[b, m]
        volume = J[0, 0] * result[3, p] + J[0, 1] * result[6, p] + J[0, 2] * result[9, p]
        scale, result[12, p] = 1 / volume if volume else 0.0, volume
        for k in range(3, 12):
            result[k, p] *= scale
    return result
