"""A first look at data on forest nodes: a few values, and the bounds of their formulas."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.enclosures.formula import Formula
from goafem_dolfinx.enclosures.tracing import formulas_of
from goafem_dolfinx.meshes.forest import Forest, Trees
from goafem_dolfinx.meshes.polynomials import monomials
from goafem_dolfinx.quadrature.adaptive import Resolution, is_rough
from goafem_dolfinx.quadrature.isolation import hides
from goafem_dolfinx.quadrature.rules import (
    gauss,
    polynomials,
    probes,
    probing_rule,
)

#: The values, shape (data, n), of the numbered data at points (3, n) in the given initial cells.
type Data = Callable[[Sequence[int], np.ndarray, np.ndarray], np.ndarray]


@cache
def cubic_screen(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A few points; maps from values there to two misfits and the moments, and to a root of the
    mean square. The interpolant is quadratic plus one cubic, and its mean has degree three.
    """
    generic = np.sqrt([2.0, 7.0, 19.0, 41.0])[: dim + 1]
    points = np.vstack([probes(dim), generic / generic.sum()])
    nodes, weights = gauss(dim, 6)

    def basis(at: np.ndarray) -> np.ndarray:
        return np.column_stack([polynomials(at, 2), (at**3).sum(axis=1)])

    quadratic = polynomials(points[-2:], 2) @ np.linalg.inv(polynomials(points[:-2], 2))
    misfits = np.column_stack([-quadratic, np.eye(2)]) / [[2e-6], [2e-4]]
    interpolant = np.pad(basis(nodes) @ np.linalg.inv(basis(points[:-1])), ((0, 0), (0, 1)))
    moments = (weights[:, None] * monomials(nodes, degree)).T @ interpolant
    root = np.linalg.qr(np.sqrt(weights)[:, None] * interpolant, mode="r")
    return points, np.vstack([misfits, moments]), root


@cache
def gauss_moments(dim: int, degree: int) -> np.ndarray:
    """The map from values at the probing rule's points to moments."""
    points, weights, _ = probing_rule(dim)
    return np.pad(weights, (len(points) - len(weights), 0)) * monomials(points, degree).T


def screen(
    forest: Forest,
    nodes: np.ndarray,
    data: Data,
    which: Sequence[int],
    degree: int,
    scales: np.ndarray,
    survey: Resolution,
    hiding: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A first look at data: their values, their moments, and where those cannot be trusted.

    The first axis of each result runs over the data, and the last over the nodes.
    ``hiding`` says where the data's formulas may hide something, if that is known already.
    """
    dim, roots = forest.dim, forest.trees.root[nodes]
    points = probing_rule(dim)[0] if survey.precise else cubic_screen(dim, degree)[0]
    x, diameters = spread(forest.trees, nodes, points)
    values = data(which, x.reshape(3, -1), np.tile(roots, len(points)))
    values = values.reshape(len(which), len(points), len(nodes))
    coarse = survey.too_coarse(x[:dim, len(probes(dim)) - 1].T, diameters)
    if hiding is None:
        hiding = hiding_places(
            forest, nodes, formulas_of(partial(data, which), dim, len(which)), scales
        )
    if survey.precise:
        by_node = np.ascontiguousarray(values.transpose(0, 2, 1))
        rough = is_rough(by_node, by_node @ probing_rule(dim)[2], scales[roots])
        return values, gauss_moments(dim, degree) @ values, rough | coarse | hiding
    rows = cubic_screen(dim, degree)[1] @ values
    return values, rows[:, 2:], _unresolved(rows, values, scales[roots], coarse) | hiding


def hiding_places(
    forest: Forest, nodes: np.ndarray, formulas: list[Formula], scales: np.ndarray
) -> np.ndarray:
    """Where each formula may hide something. What an initial cell lacks, its descendants lack."""
    result, mesh = np.zeros((len(formulas), len(nodes)), dtype=bool), forest.mesh
    if all(formula.is_plain for formula in formulas):
        return result
    roots = forest.trees.root[nodes]
    cells, of_nodes = np.unique(roots, return_inverse=True)
    for row, formula in zip(result, formulas, strict=True):
        row[:] = hides(formula, mesh.x[mesh.cells[cells]], cells, scales[cells])[of_nodes]
        if (rest := np.flatnonzero(row & (forest.trees.depth[nodes] > 0))).size:
            row[rest] = hides(
                formula, forest.corners(nodes[rest]), roots[rest], scales[roots[rest]]
            )
    return result


@kernel
def spread(t: Trees, nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points in each node, shape (3, points, nodes), and the nodes' diameters."""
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
    result = np.empty((len(rows), len(scales)), dtype=np.bool_)
    for k in range(len(rows)):
        for n in range(len(scales)):
            scale = max(scales[n], abs(values[k, 0, n]))
            result[k, n] = coarse[n] | (max(abs(rows[k, 0, n]), abs(rows[k, 1, n])) > scale)
    return result
