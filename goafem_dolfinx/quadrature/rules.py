"""Fixed quadrature rules and probing points on simplices, in barycentric coordinates."""

from collections.abc import Callable
from functools import cache

import basix
import numpy as np

from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.skeleton import EDGES

#: Values at points of shape (3, n), given the initial cell that holds each point.
type PointFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

_CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
INSET = 1e-5  # Probes keep this far inside, so that a jump along a mesh line is not seen.


@cache
def gauss(dim: int, degree: int, family: str = "default") -> tuple[np.ndarray, np.ndarray]:
    """Basix's rule of at least a degree with positive weights, scaled so that they sum to one."""
    kind = basix.QuadratureType[family]
    while (rule := basix.make_quadrature(_CELLS[dim], degree, kind))[1].min() < 0:
        degree += 1
    points, weights = rule
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


@cache
def barycentric_grid(dim: int, order: int) -> np.ndarray:
    """The barycentric coordinates that are multiples of 1 / order, shape (points, dim + 1)."""
    steps = np.indices((order + 1,) * dim).reshape(dim, -1).T
    steps = steps[steps.sum(axis=1) <= order]
    return np.column_stack([order - steps.sum(axis=1), steps]) / order


def polynomials(points: np.ndarray, degree: int) -> np.ndarray:
    """An orthogonal basis up to a degree, at barycentric points; shape (points, basis)."""
    cell, x = _CELLS[points.shape[1] - 1], np.ascontiguousarray(points[:, 1:])
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, x).T


@cache
def probes(dim: int) -> np.ndarray:
    """Barycentric points near the vertices, near the edge midpoints, and at the centroid."""
    corners, centre = np.eye(dim + 1), np.full((1, dim + 1), 1 / (dim + 1))
    points = np.vstack([corners, corners[EDGES[dim]].mean(axis=1), centre])
    return (1 - INSET) * points + INSET * centre


@cache
def probing_rule(dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probes followed by Gauss points of degree 9, and the weights of the latter.

    The third result takes values at all points to their residual after a quartic fit.
    """
    points, weights = gauss(dim, 9)
    points = np.vstack([probes(dim), points])
    fit = polynomials(points, 4)
    return points, weights, np.eye(len(points)) - fit @ np.linalg.pinv(fit)


@cache
def fine_rule(dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Gauss rule of high degree, and a matrix M that tests whether the rule suits f.

    |M f| is the rule's L² distance of f from the polynomials of nearly half that degree.
    """
    points, weights = gauss(dim, {2: 20, 3: 15}[dim])
    fit = np.sqrt(weights)[:, None] * polynomials(points, {2: 9, 3: 7}[dim])
    rest = np.linalg.qr(fit, mode="complete")[0][:, fit.shape[1] :]
    return points, weights, rest.T * np.sqrt(weights)


def physical(points: np.ndarray) -> np.ndarray:
    """Points of shape (..., dim) in DOLFINx's layout (3, n), which functions of x take."""
    x = np.zeros((3, points[..., 0].size))
    x[: points.shape[-1]] = points.reshape(-1, points.shape[-1]).T
    return x


def at_centroids(f: PointFunction, mesh: InitialMesh) -> np.ndarray:
    """The values of f at the centroids of the initial cells."""
    return f(physical(mesh.x[mesh.cells].mean(axis=1)), np.arange(len(mesh.cells)))


def evaluate(f: PointFunction, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """f at points of shape (pieces, points, dim), given the initial cell of each piece."""
    if not len(points):
        return np.empty(points.shape[:2])
    return f(physical(points), np.repeat(labels, points.shape[1])).reshape(points.shape[:2])
