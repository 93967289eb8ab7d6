"""Forest nodes cut into simplices on which a goal's integrand is smooth as a function of x."""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.expressions.formula import lifted
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction, cellwise
from goafem_dolfinx.galerkin.projection import Layer
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.meshes.leaf_meshes import offsets_of
from goafem_dolfinx.meshes.node_cache import GrowingArrays, NodeCache, NodeRows
from goafem_dolfinx.meshes.partition import ranges
from goafem_dolfinx.meshes.simplices import kuhn_simplices
from goafem_dolfinx.quadrature.adaptive import Resolution
from goafem_dolfinx.quadrature.nodes import NodeQuadrature
from goafem_dolfinx.quadrature.rules import at_centroids, barycentric_grid

_WHOLE = -1  # In place of a node's number of pieces: it needs no cut.
_MODES = 12  # So many leading modes stand for the smooth ones. Those with jumps all count.
_BATCH = 8192  # Nodes at once. Their values at a rule's points take some megabytes.


class LayerPieces(NamedTuple):
    """Simplices in the cells of a layer."""

    cells: np.ndarray  #: The layer's cell that holds each.
    vertices: np.ndarray  #: Barycentric in the cell.
    shares: np.ndarray  #: The fraction of the cell's measure that each has.


def roughness_of(integrand: Integrand, field: BoundField) -> CoefficientFunction | None:
    """A function of x that is rough wherever the integrand is; None if it is so nowhere.

    It is the goal's weight function times a generic sum, near one, of all that the integrand takes
    from x. The factors of that sum are irrational, so that no two jumps cancel.
    """
    mesh, expression = integrand.mesh, integrand.expression
    uses_a = expression.degree([integrand.coefficient])
    count = field.mode_count(_MODES) if uses_a else 0
    modes = [m for m in range(count) if m < _MODES or not field.mode(m).formula.is_plain]
    generic = np.cos(1.0 + np.arange(len(modes)))
    factors = expression.constant_parts()
    varies = uses_a and any(d.per_cell is None for d in (field.expected, *map(field.mode, modes)))
    if integrand.cells is not None and not factors and not varies:
        return None

    def parts(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        known = integrand.surroundings(x, cells, [-1])
        rows = [np.broadcast_to(factor.evaluate(known), len(cells)) for factor in factors]
        if uses_a:
            rows.append(field.expected(x, cells) + generic @ field.evaluate(modes, x, cells))
        values = np.array(rows, dtype=float).reshape(-1, len(cells))
        return np.nan_to_num(values, posinf=0, neginf=0)

    sizes = np.abs(at_centroids(parts, mesh)).mean(axis=1)
    weights = 1 / (np.where(sizes > 0, sizes, 1.0) * np.sqrt(np.arange(len(sizes)) + 7.0))

    def roughness(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        result = np.array(integrand.window(x, cells), dtype=float)
        if len(weights) and (inside := np.flatnonzero(result)).size:
            result[inside] *= 1 + weights @ parts(x[:, inside], cells[inside])
        return result

    terms = [integrand.formula(factor, lifted(0)) for factor in factors]
    if uses_a:
        random = (field.mode(m).formula * c for m, c in zip(modes, generic, strict=True))
        terms.append(field.expected.formula + sum(random))
    total = sum((term * weight for term, weight in zip(terms, weights, strict=True)), lifted(1))
    return CoefficientFunction("goal.integrand", roughness, integrand.window.formula * total)


class Cutter:
    """Cuts each node once along the jumps of ``roughness``: its volume, or its facet in one face.

    Attributes:
        integrand: What to integrate over the pieces. If they fill the goal's region exactly, it no
            longer has the region's indicator function.
    """

    def __init__(
        self, integrand: Integrand, roughness: CoefficientFunction | None, resolution: Resolution
    ) -> None:
        self.integrand, self.roughness = integrand, roughness
        self._resolution, window = resolution, integrand.window.formula
        self._held, self._fills = False, window.is_truth and integrand.cells is None
        if roughness is not None and self._fills:
            self._held = roughness.formula.discontinuities.keys() <= window.discontinuities.keys()
            self._fills = not roughness.formula.is_sampled
        if self._fills:
            everywhere = cellwise(np.ones(len(integrand.mesh.cells)), integrand.window.key)
            self.integrand = dataclasses.replace(integrand, window=everywhere)
        corners = integrand.mesh.dim + 1
        # Each piece's vertices, its fraction of the node, and its quadrature error.
        self._pieces = GrowingArrays((corners - (integrand.facets is not None), corners), (), ())
        self._spans: NodeCache | None = None  # Each node's first piece, and its number of pieces.

    def __call__(self, layer: Layer) -> tuple[np.ndarray, LayerPieces, float]:
        """The cells that stay whole, the other cells' pieces, and the error in their measure."""
        cells, forest = np.arange(len(layer.nodes)), layer.mesh.forest
        if self.integrand.cells is not None:
            cells = cells[self.integrand.cells[forest.trees.root[layer.nodes]] != 0]
        spans = np.full((len(cells), 2), _WHOLE)
        if self.roughness or layer.opposite is not None:
            self._spans = self._spans or NodeCache(forest, (2,), dtype=np.int32)
            self._spans.update(partial(self._cut, layer), _BATCH, layer.nodes[cells])
            spans = self._spans.take(layer.nodes[cells])
        cut = spans[:, 1] > 0
        owners, rows = np.repeat(cells[cut], spans[cut, 1]), ranges(*spans[cut].T)
        vertices, fractions, errors = (array[rows] for array in self._pieces.arrays)
        pieces = LayerPieces(owners, vertices, fractions)
        return cells[spans[:, 1] == _WHOLE], pieces, float(errors @ layer.measures[owners])

    def _cut(self, layer: Layer, nodes: np.ndarray) -> NodeRows:
        f, forest = self.roughness or self.integrand.window, layer.mesh.forest
        quadrature = NodeQuadrature(forest, np.ones(len(forest.mesh.cells)), self._resolution)
        spans, rough, kept = np.zeros((len(nodes), 2), np.int32), np.ones(len(nodes), bool), []
        opposite = None if layer.opposite is None else forest.opposite(nodes, layer.face)
        if opposite is None:
            values, rough = quadrature.probe(f, nodes)
            spans[values.any(axis=0) & ~rough, 1] = _WHOLE
        for batch in quadrature.adapted(f, nodes[rough], 1, opposite, self._held):
            inside = batch.values.any(axis=1)
            fractions = batch.weights.sum(axis=1) * (inside | (not self._fills))
            columns = batch.owners, batch.vertices, fractions, batch.error
            kept.append([column[inside | (batch.error > 0)] for column in columns])
        if kept:
            owners, *arrays = map(np.concatenate, zip(*kept, strict=True))
            order = np.argsort(owners, kind="stable")
            counts = np.bincount(owners, minlength=rough.sum())
            first = self._pieces.append(*(array[order] for array in arrays))
            spans[rough] = np.column_stack([first + offsets_of(counts)[:-1], counts])
        return nodes, spans


def bulge(values: np.ndarray, dim: int, order: int) -> np.ndarray:
    """How far polynomials can exceed their values, along axis 1, on a lattice of some order.

    A parabola's distance from its chord falls with the square of the chord's length.
    """
    points = barycentric_grid(dim, order)
    linear = points @ values[:, points.argmax(axis=0)]
    return 2 * np.abs(values - linear).max(axis=1, keepdims=True) / order**2


def subdivision(dim: int, order: int) -> np.ndarray:
    """The barycentric vertices of the order^dim equal parts of a simplex.

    They are the Kuhn simplices of a grid on the unit cube that lie in 1 ≥ x_1 ≥ ... ≥ x_dim ≥ 0.
    """
    x = kuhn_simplices((order,) * dim) / order
    vertices = -np.diff(x, axis=2, prepend=1.0, append=0.0)
    return vertices[(vertices >= 0).all(axis=(1, 2))]
