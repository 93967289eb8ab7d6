"""Points that cover the initial cells, as densely on a coarse mesh as on a fine one."""

from collections.abc import Iterator, Sequence

import numpy as np

from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.isolation import hides, isolated, local_formulas
from goafem_dolfinx.quadrature.pieces import Pieces
from goafem_dolfinx.quadrature.rules import barycentric_grid, gauss, physical, probes

# Samples along a side of the domain, at least, by dimension.
_RESOLUTION = {2: 128, 3: 32}
_POINTS_AT_ONCE = 1 << 16  # A few megabytes of coordinates.
#: The fraction of the way to its cell's centroid that a point on a facet is moved.
MARGIN = 1e-9


def orders(mesh: InitialMesh) -> np.ndarray:
    """The order of the lattice that each cell needs: a power of two, at least 2."""
    fraction = mesh.volumes / mesh.volumes.sum() * (2 if mesh.dim == 2 else 6)
    needed = _RESOLUTION[mesh.dim] * fraction ** (1 / mesh.dim)
    return 2 ** np.ceil(np.log2(np.maximum(needed, 2)) - 1e-6).astype(int)


def batches(
    mesh: InitialMesh, order: np.ndarray, size: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Cells, barycentric points and weights for a mean, with about ``size`` points in all.

    A cell of order 0 gets its centroid. Others get a lattice, which reaches their vertices and
    has no weight, and a quadrature rule.
    """
    for k in np.unique(order).tolist():
        points, weights = gauss(mesh.dim, k + 1, "xiao_gimbutas" if k < 10 else "gauss_jacobi")
        if k:
            grid = barycentric_grid(mesh.dim, k)
            points, weights = np.vstack([grid, points]), np.append(np.zeros(len(grid)), weights)
        cells = np.flatnonzero(order == k)
        step = max(1, size // len(points))
        for start in range(0, len(cells), step):
            yield cells[start : start + step], points, weights


def inside(
    mesh: InitialMesh,
    cells: np.ndarray,
    points: np.ndarray,
    depth: float = 1,
    least: float = MARGIN,
) -> np.ndarray:
    """Coordinates, shape (3, cells * n), of barycentric points, shape ([cells,] n, dim + 1).

    They move towards the centroid by ``depth`` times a margin, so that a jump along a facet is
    seen from the right side. It is above rounding, and at ``least`` this fraction of the way.
    """
    corners = mesh.x[mesh.cells[cells]]
    centres = corners.mean(axis=1, keepdims=True)
    arms = corners - centres
    height = mesh.volumes[cells] / np.abs(arms).max(axis=(1, 2)) ** (mesh.dim - 1)
    margin = np.maximum(least, 1e-14 * np.abs(centres).max(axis=(1, 2)) / height)
    arms *= 1 - np.minimum(depth * margin, 0.5)[:, None, None]
    x = np.zeros((3, len(cells), points.shape[-2]))
    x[: mesh.dim] = (centres + points @ arms).transpose(2, 0, 1)
    return x.reshape(3, -1)


def features(
    mesh: InitialMesh,
    data: Sequence[CoefficientFunction],
    cells: np.ndarray,
    step: int,
    opposite: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The cells and the barycentric vertices of the pieces around jumps and spikes of some data.

    Args:
        mesh: The initial mesh.
        data: The data. The first sets the size that a spike is judged against.
        cells: Where to look.
        step: How many pieces to yield at once.
        opposite: To look on one facet of each cell: the local vertex opposite it.
    """
    steep = [d.formula * np.cos(m) for m, d in enumerate(data) if not d.formula.is_plain]
    if not steep:
        return
    formula, corners = sum(steep[1:], steep[0]), mesh.x[mesh.cells[cells]]
    whole = Pieces.whole(corners, opposite)
    rows = hides(formula, whole.vertices @ corners, cells, np.zeros(len(cells)))
    if not rows.any():
        return
    cells, corners = cells[rows], corners[rows]
    whole = whole.take(rows)._replace(owners=np.arange(len(cells)))
    points = probes(whole.vertices.shape[1] - 1) @ whole.vertices
    values = data[0](inside(mesh, cells, points), np.repeat(cells, points.shape[1]))
    sizes = np.abs(values).reshape(len(cells), -1).min(axis=1)
    for local, group in local_formulas(formula, whole.vertices @ corners, cells):
        given = local, whole.take(group), corners, cells, sizes
        for pieces, _ in isolated(*given, slimness=mesh.slimness):
            for start in range(0, len(pieces.owners), step):
                chunk = np.s_[start : start + step]
                yield cells[pieces.owners[chunk]], pieces.vertices[chunk]


def covering(
    mesh: InitialMesh,
    where: np.ndarray,
    facets: np.ndarray | None,
    data: Sequence[CoefficientFunction] = (),
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Points, shape (3, n), with their cells: all over a mask of cells, or some facets of those.

    They include some in each piece that the formulas of ``data`` set apart. If the data are
    constant on each cell, there is just one point for each.
    """
    cells, opposite = np.flatnonzero(where), None
    if facets is not None:
        cells, opposite = mesh.facets[facets & where[mesh.facets[:, 0]]].T
    whole = Pieces.whole(mesh.x[mesh.cells[cells]], opposite).vertices
    k, constant = whole.shape[1] - 1, bool(data) and all(d.per_cell is not None for d in data)

    def within(
        holders: np.ndarray, vertices: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        x = vertices @ mesh.x[mesh.cells[holders]]
        # Data may be singular on the rim. Differences keep a facet's constant coordinate exact.
        x = x[:, :1] + (0.9999 * points + 0.0001 / (k + 1)) @ (x - x[:, :1])
        return physical(x), np.repeat(holders, len(points))

    order = orders(mesh)[cells] * (not constant)
    for n in np.unique(order).tolist():
        points = barycentric_grid(k, n) if n else np.full((1, k + 1), 1 / (k + 1))
        rows, step = np.flatnonzero(order == n), max(1, _POINTS_AT_ONCE // len(points))
        for chunk in np.split(rows, range(step, len(rows), step)):
            yield within(cells[chunk], whole[chunk], points)
    for holders, vertices in features(mesh, data, cells, _POINTS_AT_ONCE // 8, opposite):
        yield within(holders, vertices, probes(k))


def tidy(x: np.ndarray, mesh: InitialMesh, cell: int, share: float = 1e-3) -> np.ndarray:
    """A point for a message: coordinates within a share of its cell from zero are zero."""
    return np.where(np.abs(x) < share * np.ptp(mesh.x[mesh.cells[cell]], axis=0), 0.0, x)


def clipped(points: np.ndarray) -> np.ndarray:
    """Barycentric coordinates, moved into their simplex."""
    points = np.maximum(points, 0)
    return points / points.sum(axis=-1, keepdims=True)
