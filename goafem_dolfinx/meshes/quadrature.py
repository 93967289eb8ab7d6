"""Adaptive quadrature on simplices, for data that oscillate or jump inside a cell.

A piece on which the data are smooth gets a Gauss rule. A piece with a jump along one of its edges
is split at the jump, which is exact for a flat interface. Other pieces are halved. The rule for a
simplex depends on that simplex alone, so integrals depend on neither ranks nor history.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.skeleton import EDGES

#: Values at points of shape (3, n), given the label of the simplex that holds each point.
type Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]

_CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
_INSET = 1e-5  # Probes keep this far inside, so that a jump along a mesh line is not seen.
_EFFORT = {2: 1e-4, 3: 1e-3}  # Pieces are halved while their error exceeds this share of a cell.
_SURVEY = {2: 32, 3: 8}  # Data are searched on pieces no longer than the domain over this.
_ROUNDS = 48
_BATCH = 8192


def gauss(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points, and positive weights that sum to one, exact to at least this degree."""
    while (rule := basix.make_quadrature(_CELLS[dim], degree))[1].min() < 0:
        degree += 1
    points, weights = rule
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def polynomials(points: np.ndarray, degree: int) -> np.ndarray:
    """An orthogonal basis up to a degree, at barycentric points; shape (points, basis)."""
    cell, x = _CELLS[points.shape[1] - 1], np.ascontiguousarray(points[:, 1:])
    return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, x).T


@cache
def probes(dim: int) -> np.ndarray:
    """Barycentric points near the vertices, near the edge midpoints, and at the centroid."""
    corners, centre = np.eye(dim + 1), np.full((1, dim + 1), 1 / (dim + 1))
    return (1 - _INSET) * np.vstack([corners, corners[EDGES[dim]].mean(axis=1), centre]) + (
        _INSET * centre
    )


@cache
def _test(dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Probes and Gauss points; the Gauss weights; the map from values to their quartic misfit."""
    points, weights = gauss(dim, 9)
    points = np.vstack([probes(dim), points])
    fit = polynomials(points, 4)
    return points, weights, np.eye(len(points)) - fit @ np.linalg.pinv(fit)


def physical(points: np.ndarray) -> np.ndarray:
    """Points of shape (..., dim) in the layout (3, n) that data take."""
    x = np.zeros((3, points[..., 0].size))
    x[: points.shape[-1]] = points.reshape(-1, points.shape[-1]).T
    return x


def _edge_lengths(simplices: np.ndarray) -> np.ndarray:
    a, b = EDGES[simplices.shape[1] - 1].T
    return np.linalg.norm(simplices[:, a] - simplices[:, b], axis=2)


@dataclass(frozen=True)
class Survey:
    """How closely to look for features that a coarse rule could step over.

    Attributes:
        length: No piece is longer than this.
        focus: The centre and radius of a ball that is known to matter, however small it is.
    """

    length: float
    focus: tuple[np.ndarray, float] | None = None

    @classmethod
    def of(cls, mesh: InitialMesh, focus: tuple[np.ndarray, float] | None = None) -> "Survey":
        """The survey of a domain."""
        return cls(1.01 * float(np.linalg.norm(np.ptp(mesh.x, axis=0))) / _SURVEY[mesh.dim], focus)

    def too_coarse(self, centroids: np.ndarray, diameters: np.ndarray) -> np.ndarray:
        """Which pieces must be split, whatever the data look like on them."""
        result = diameters > self.length
        if self.focus is not None:
            centre, radius = self.focus
            near = np.linalg.norm(centroids - centre, axis=1) < radius + diameters
            result |= near & (diameters > radius / 2)
        return result


def typical_size(f: Integrand, mesh: InitialMesh, survey: Survey) -> float:
    """The size of f where it matters: the integral of f² over that of |f|, roughly."""
    count = max(1, 20_000 // len(mesh.cells))
    points = np.random.default_rng(0).dirichlet(np.full(mesh.dim + 1, 1.5), count)
    values = np.abs(_evaluate(f, points @ mesh.x[mesh.cells], np.arange(len(mesh.cells))))
    weights = values * mesh.volumes[:, None]
    size = float(np.average(values, weights=weights)) if weights.any() else 0.0
    if survey.focus is not None:
        size = max(
            size, abs(_evaluate(f, survey.focus[0][None, None], np.zeros(1, int)).item()) / 2
        )
    return size


class Batch(NamedTuple):
    """Finished pieces. Measures are shares of the simplex that a piece is part of."""

    owners: np.ndarray  #: That simplex.
    points: np.ndarray  #: Barycentric in the cell, shape (pieces, points, dim + 1).
    weights: np.ndarray
    values: np.ndarray
    doubt: np.ndarray  #: An estimate of each piece's quadrature error.
    vertices: np.ndarray  #: Barycentric in the cell, one row for each vertex of a piece.


class _Pieces(NamedTuple):
    owners: np.ndarray
    vertices: np.ndarray
    shares: np.ndarray
    on_jump: np.ndarray  #: Which vertices were put on the interface by a split.

    def take(self, which: np.ndarray | slice) -> "_Pieces":
        return _Pieces(*(array[which] for array in self))

    def split(self, edges: np.ndarray, t: np.ndarray, at_jump: np.ndarray) -> "_Pieces":
        """Both parts of each piece, cut a share t of the way along one of its edges."""
        rows, (a, b) = np.arange(len(t)), edges.T
        point = (1 - t[:, None]) * self.vertices[rows, a] + t[:, None] * self.vertices[rows, b]
        parts = []
        for replaced, share in ((b, t), (a, 1 - t)):
            vertices, on_jump = self.vertices.copy(), self.on_jump & at_jump[:, None]
            vertices[rows, replaced], on_jump[rows, replaced] = point, at_jump
            parts.append((self.owners, vertices, self.shares * share, on_jump))
        return _Pieces(*map(np.concatenate, zip(*parts, strict=True)))


def adapted_rule(
    f: Integrand,
    cells: np.ndarray,
    labels: np.ndarray,
    scales: np.ndarray,
    survey: Survey,
    opposite: np.ndarray | None = None,
) -> Iterator[Batch]:
    """A quadrature rule for f on each cell, or on one facet of each, in batches.

    Args:
        f: The integrand.
        cells: The vertices of the cells, shape (cells, dim + 1, dim).
        labels: What f is told about the cell of each point.
        scales: A size of f for each cell. Errors are judged against this, or f if that is larger.
        survey: How closely to look.
        opposite: The local vertex opposite the facet to integrate over.
    """
    count, corners, dim = cells.shape
    vertices = np.broadcast_to(np.eye(corners), (count, corners, corners))
    if opposite is not None:
        vertices = vertices[np.arange(corners) != opposite[:, None]].reshape(count, dim, corners)
    k = vertices.shape[1] - 1
    points, weights, misfit = _test(k)
    diameters = _edge_lengths(vertices @ cells).max(axis=1, initial=0)
    effort = _EFFORT[dim] * np.minimum(1, survey.length / diameters) ** k
    whole = _Pieces(np.arange(count), vertices, np.ones(count), np.zeros((count, k + 1), bool))
    work = [(whole, 0)] if count else []
    while work:
        pieces, age = work.pop()
        if len(pieces.owners) > _BATCH:
            half = len(pieces.owners) // 2
            work += [(pieces.take(np.s_[half:]), age), (pieces.take(np.s_[:half]), age)]
            continue
        x, label = pieces.vertices @ cells[pieces.owners], labels[pieces.owners]
        lengths = _edge_lengths(x)
        # The factor breaks ties between equal edges by their number and not by rounding.
        edges = EDGES[k][(lengths * (1 + 1e-7 * np.arange(lengths.shape[1]))).argmax(axis=1)]
        t, at_jump = np.full(len(x), 0.5), np.zeros(len(x), dtype=bool)
        split = survey.too_coarse(x.mean(axis=1), lengths.max(axis=1))

        seen = np.flatnonzero(~split)
        values = _evaluate(f, points @ x[seen], label[seen])
        errors = values @ misfit
        error = np.abs(errors).max(axis=1)
        size = np.maximum(scales[pieces.owners[seen]], np.abs(values).max(axis=1))
        doubt = np.zeros(len(seen))
        r = np.flatnonzero(error > np.maximum(1e-8 * size, 1e-3 * np.ptp(values, axis=1)))
        if r.size:
            rough = seen[r]
            allowed = effort[pieces.owners[rough]] * size[r] / pieces.shares[rough]
            edge, where = _edge_jump(f, x[rough], label[rough], values[r], pieces.on_jump[rough])
            sliver = _sliver(f, x[rough], label[rough], values[r], errors[r], np.isnan(where))
            # Without a jump, the Gauss rule is far better than the quartic fit.
            doubt[r] = np.where(np.isnan(sliver), 0.02 * error[r], sliver) * pieces.shares[rough]
            cut = ~np.isnan(where) & (error[r] > 1e-4 * allowed)
            edges[rough[cut]], t[rough[cut]], at_jump[rough] = edge[cut], where[cut], cut
            if age < _ROUNDS:
                split[rough] = cut | (np.where(np.isnan(sliver), error[r], sliver) > allowed)

        if (keep := ~split[seen]).any():
            done, first = pieces.take(seen[keep]), len(points) - len(weights)
            rule = points[first:] @ done.vertices, np.outer(done.shares, weights)
            yield Batch(done.owners, *rule, values[keep, first:], doubt[keep], done.vertices)
        if split.any():
            work.append((pieces.take(split).split(edges[split], t[split], at_jump[split]), age + 1))


def _evaluate(f: Integrand, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """f at points of shape (pieces, points, dim)."""
    if not len(points):
        return np.empty(points.shape[:2])
    return f(physical(points), np.repeat(labels, points.shape[1])).reshape(points.shape[:2])


def _locate(
    f: Integrand, a: np.ndarray, b: np.ndarray, labels: np.ndarray, steps: int
) -> np.ndarray:
    """The share of the way from a to b at which f jumps, by bisection; NaN where it does not."""
    result = np.full(len(a), np.nan)
    left, right = _evaluate(f, np.stack([a, b], axis=1), labels).T
    rows, t, width, least = np.arange(len(a)), np.zeros(len(a)), 1.0, np.abs(right - left) / 4
    for _ in range(steps):
        alive = np.abs(right - left) > least
        rows, t, left, right, least = (array[alive] for array in (rows, t, left, right, least))
        if not rows.size:
            return result
        width /= 2
        point = a[rows] + (t + width)[:, None] * (b[rows] - a[rows])
        middle = f(physical(point), labels[rows])
        beyond = np.abs(right - middle) > np.abs(middle - left)
        t += width * beyond
        left, right = np.where(beyond, middle, left), np.where(beyond, right, middle)
    result[rows] = t + width / 2
    return result


def _edge_jump(
    f: Integrand, x: np.ndarray, labels: np.ndarray, values: np.ndarray, on_jump: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The edge along which f changes most, and where on it f jumps (NaN if it does not)."""
    edges = EDGES[x.shape[1] - 1]
    change = np.abs(values[:, edges[:, 0]] - values[:, edges[:, 1]])
    change *= ~on_jump[:, edges].any(axis=2) * (1 + 1e-7 * np.arange(len(edges)))
    edge, t = edges[change.argmax(axis=1)], np.full(len(x), np.nan)
    rows = np.flatnonzero(change.max(axis=1) > 0)
    inside = x[rows] + 1e-4 * _INSET * (x[rows].mean(axis=1, keepdims=True) - x[rows])
    a, b = (inside[np.arange(len(rows)), edge[rows, end]] for end in (0, 1))
    found = _locate(f, a + _INSET * (b - a), b + _INSET * (a - b), labels[rows], 30)
    t[rows] = _INSET + (1 - 2 * _INSET) * found
    return edge, t


def _sliver(
    f: Integrand,
    x: np.ndarray,
    labels: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    which: np.ndarray,
) -> np.ndarray:
    """How much a jump that no edge shows changes a piece's mean; NaN where there is none.

    A curved interface leaves a sliver along the chord that it was cut by. Its thickness is the
    way from the point that fits worst to the jump, towards the centroid.
    """
    k, rows, result = x.shape[1] - 1, np.flatnonzero(which), np.full(len(x), np.nan)
    worst = np.abs(errors[rows] * (1 + 1e-7 * np.arange(errors.shape[1]))).argmax(axis=1)
    start = np.einsum("pv,pvd->pd", _test(k)[0][worst], x[rows])
    t = _locate(f, start, x[rows].mean(axis=1), labels[rows], 12)
    result[rows] = 0.5 * t * np.abs(values[rows, worst] - values[rows, len(probes(k)) - 1])
    return result
