"""Quadrature on forest nodes: a cheap rule that knows where it fails, and the adaptive rule."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.expressions.tracing import formulas_of
from goafem_dolfinx.meshes.forest import Forest, Trees
from goafem_dolfinx.meshes.polynomials import monomials
from goafem_dolfinx.quadrature.adaptive import Batch, Resolution, adapted_rule, is_rough
from goafem_dolfinx.quadrature.isolation import hides
from goafem_dolfinx.quadrature.rules import PointFunction, gauss, polynomials, probes, probing_rule

#: The cheap rule is trusted while a quadratic misses f by less than these fractions of its size, at
#: the centroid and at a generic point. The first misfit is about the error in a mean.
_MISFITS = [[2e-6], [2e-4]]


@cache
def cubic_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cheap rule: interpolation at the probes, by the quadratics and the cubic Σ λ_i³.

    Returns:
        The probes and one generic point; the map from values there to two scaled misfits and the
            interpolant's moments, whose mean is exact for cubics; and the map R with |R v|² its
            mean square.
    """
    generic = np.sqrt([2.0, 7.0, 19.0, 41.0])[: dim + 1]
    points = np.vstack([probes(dim), generic / generic.sum()])
    nodes, weights = gauss(dim, 6)

    def basis(at: np.ndarray) -> np.ndarray:
        return np.column_stack([polynomials(at, 2), (at**3).sum(axis=1)])

    quadratic = polynomials(points[-2:], 2) @ np.linalg.inv(polynomials(points[:-2], 2))
    misfits = np.column_stack([-quadratic, np.eye(2)]) / _MISFITS
    interpolant = np.pad(basis(nodes) @ np.linalg.inv(basis(points[:-1])), ((0, 0), (0, 1)))
    moments = (weights[:, None] * monomials(nodes, degree)).T @ interpolant
    root = np.linalg.qr(np.sqrt(weights)[:, None] * interpolant, mode="r")
    return points, np.vstack([misfits, moments]), root


@cache
def gauss_moments(dim: int, degree: int) -> np.ndarray:
    """The matrix that takes values at the probing rule's points to moments of a degree."""
    points, weights, _ = probing_rule(dim)
    return np.pad(weights, (len(points) - len(weights), 0)) * monomials(points, degree).T


@dataclass(frozen=True, eq=False)
class NodeQuadrature:
    """Rules on the nodes of a forest. Errors are judged against ``scales``, by initial cell."""

    forest: Forest
    scales: np.ndarray
    resolution: Resolution

    def first_look(
        self, f: PointFunction, nodes: np.ndarray, hiding: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Apply one fixed rule to several functions, whose values ``f`` gives in rows.

        Returns:
            Their values; their moments of a degree; and where those cannot be trusted, which
                includes the mask ``hiding``. The first axis is the function, and the last the node.
        """
        dim, roots = self.forest.dim, self.forest.trees.root[nodes]
        points = (probing_rule(dim) if self.resolution.precise else cubic_rule(dim, degree))[0]
        x, diameters = spread(self.forest.trees, nodes, points)
        values = f(x.reshape(3, -1), np.tile(roots, len(points)))
        values = values.reshape(len(hiding), len(points), len(nodes))
        coarse = self.resolution.too_coarse(x[:dim, len(probes(dim)) - 1].T, diameters)
        if self.resolution.precise:
            by_node = np.ascontiguousarray(values.transpose(0, 2, 1))
            rough = is_rough(by_node, by_node @ probing_rule(dim)[2], self.scales[roots])
            return values, gauss_moments(dim, degree) @ values, rough | coarse | hiding
        rows = cubic_rule(dim, degree)[1] @ values
        return values, rows[:, 2:], _unresolved(rows, values, self.scales[roots], coarse) | hiding

    def probe(self, f: PointFunction, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One function's values, shape (points, nodes), and which nodes need the adaptive rule."""
        hiding = self.may_hide(formulas_of(f, self.forest.dim), nodes)
        values, _, rough = self.first_look(f, nodes, hiding, 0)
        return values[0], rough[0]

    def may_hide(self, formulas: list[Formula], nodes: np.ndarray) -> np.ndarray:
        """Where each formula may have a jump, a kink or a spike, shape (formulas, nodes)."""
        result, forest = np.zeros((len(formulas), len(nodes)), dtype=bool), self.forest
        if all(formula.is_plain for formula in formulas):
            return result
        mesh, roots, scales = forest.mesh, forest.trees.root[nodes], self.scales
        cells, of_nodes = np.unique(roots, return_inverse=True)
        for row, formula in zip(result, formulas, strict=True):
            # What an initial cell cannot hide, its descendants cannot either.
            row[:] = hides(formula, mesh.x[mesh.cells[cells]], cells, scales[cells])[of_nodes]
            if (at := np.flatnonzero(row & (forest.trees.depth[nodes] > 0))).size:
                row[at] = hides(formula, forest.corners(nodes[at]), roots[at], scales[roots[at]])
        return result

    def adapted(
        self,
        f: PointFunction,
        nodes: np.ndarray,
        degree: int = 9,
        opposite: np.ndarray | None = None,
        held: bool = True,
    ) -> Iterator[Batch]:
        """The batches of :func:`adapted_rule` for f on some nodes, or on one facet of each."""
        corners, roots = self.forest.corners(nodes), self.forest.trees.root[nodes]
        scales = self.scales[roots]
        return adapted_rule(f, corners, roots, scales, self.resolution, opposite, degree, held)


@kernel
def spread(t: Trees, nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates (3, points, nodes) of barycentric points in nodes, and their diameters."""
    dim = len(t.axes)
    corners = np.empty((dim, dim + 1, len(nodes)))
    for n, node in enumerate(nodes):
        for i in range(dim + 1):
            for k in range(dim):
                corners[k, i, n] = t.x[t.cells[node, i], k]
    x, diameters = np.zeros((3, len(points), len(nodes))), np.zeros(len(nodes))
    for k in range(dim):
        for q in range(len(points)):
            for i in range(dim + 1):
                weight = points[q, i]
                for n in range(len(nodes)):
                    x[k, q, n] += weight * corners[k, i, n]
    for i in range(dim + 1):
        for j in range(i):
            for n in range(len(nodes)):
                length = 0.0
                for k in range(dim):
                    length += (corners[k, i, n] - corners[k, j, n]) ** 2
                diameters[n] = max(diameters[n], np.sqrt(length))
    return x, diameters


@kernel
def _unresolved(
    rows: np.ndarray, values: np.ndarray, scales: np.ndarray, coarse: np.ndarray
) -> np.ndarray:
    """Where a node is too coarse, or one of the cheap rule's misfits exceeds the scale."""
    result = np.empty((len(rows), len(scales)), dtype=np.bool_)
    for k in range(len(rows)):
        for n in range(len(scales)):
            scale = max(scales[n], abs(values[k, 0, n]))
            result[k, n] = coarse[n] | (max(abs(rows[k, 0, n]), abs(rows[k, 1, n])) > scale)
    return result
