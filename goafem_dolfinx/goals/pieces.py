"""Forest nodes cut into pieces on which an integrand's dependence on x is smooth."""

import dataclasses
from itertools import permutations
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.enclosures.formula import lifted
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction, cellwise
from goafem_dolfinx.galerkin.projection import Layer
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.meshes.forest import grown
from goafem_dolfinx.meshes.leaf_meshes import offsets_of
from goafem_dolfinx.meshes.partition import ranges
from goafem_dolfinx.quadrature.adaptive import Resolution, adapted_rule
from goafem_dolfinx.quadrature.rules import lattice, physical
from goafem_dolfinx.quadrature.screening import screen

_UNKNOWN, _WHOLE = -2, -1
_MODES = 12  # The leading modes stand for the roughness of the coefficient.
_CHUNK = 8192


class LayerPieces(NamedTuple):
    """Simplices in the cells of a layer."""

    cells: np.ndarray
    vertices: np.ndarray  #: Barycentric in the cell.
    shares: np.ndarray  #: Of the cell's measure.


def roughness_of(integrand: Integrand, field: BoundField) -> CoefficientFunction | None:
    """A function of x that is rough wherever the integrand is; None if it is so nowhere.

    It is the window times a generic sum, near one, of all that the integrand takes from x.
    """
    mesh, expression = integrand.mesh, integrand.expression
    uses_a = expression.degree([integrand.coefficient])
    count = (_MODES if field.terms is None else field.terms) if uses_a else 0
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
        return np.nan_to_num(
            np.array(rows, dtype=float).reshape(-1, len(cells)), posinf=0, neginf=0
        )

    centroids = physical(mesh.x[mesh.cells].mean(axis=1))
    sizes = np.abs(parts(centroids, np.arange(len(mesh.cells)))).mean(axis=1)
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
    """Cuts each node once, in its volume or on its facet in one local facet of its root.

    Attributes:
        density: The density to integrate over the pieces. If they fill a region, it has no window.
    """

    def __init__(
        self, integrand: Integrand, roughness: CoefficientFunction | None, survey: Resolution
    ) -> None:
        self.integrand, self.roughness = integrand, roughness
        self._survey, window = survey, integrand.window.formula
        self._held, self._fills = False, window.is_truth and integrand.cells is None
        if roughness is not None and self._fills:
            self._held = roughness.formula.switches.keys() <= window.switches.keys()
            self._fills = not roughness.formula.is_sampled
        if self._fills:
            everywhere = cellwise(np.ones(len(integrand.mesh.cells)), integrand.window.key)
            self.integrand = dataclasses.replace(integrand, window=everywhere)
        self._scales = np.ones(len(integrand.mesh.cells))
        corners = integrand.mesh.dim + 1
        self._rows = np.empty((0, 2), dtype=np.int32)  # Each node's first piece, and their number.
        self._vertices = np.empty((0, corners - (integrand.facets is not None), corners))
        self._numbers = np.empty((0, 2))  # Each piece's share, and its quadrature error.
        self._used = 0

    def __call__(self, layer: Layer) -> tuple[np.ndarray, LayerPieces, float]:
        """The cells that stay whole, the others' pieces, and the error of their measure."""
        cells, forest = np.arange(len(layer.nodes)), layer.mesh.forest
        if self.integrand.cells is not None:
            cells = cells[self.integrand.cells[forest.trees.root[layer.nodes]] != 0]
        rows = np.full((len(cells), 2), _WHOLE)
        if self.roughness or layer.opposite is not None:
            new = np.full((forest.num_nodes - len(self._rows), 2), _UNKNOWN, dtype=np.int32)
            self._rows = np.concatenate([self._rows, new])
            unknown = cells[self._rows[layer.nodes[cells], 1] == _UNKNOWN]
            for start in range(0, len(unknown), _CHUNK):
                self._cut(layer, unknown[start : start + _CHUNK])
            rows = self._rows[layer.nodes[cells]]
        cut = rows[:, 1] > 0
        owners, found = np.repeat(cells[cut], rows[cut, 1]), ranges(*rows[cut].T)
        shares, errors = self._numbers[found].T
        pieces = LayerPieces(owners, self._vertices[found], shares)
        return cells[rows[:, 1] == _WHOLE], pieces, float(errors @ layer.measures[owners])

    def _cut(self, layer: Layer, cells: np.ndarray) -> None:
        f, forest, nodes = (
            self.roughness or self.integrand.window,
            layer.mesh.forest,
            layer.nodes[cells],
        )
        opposite = None if layer.opposite is None else layer.opposite[cells]
        if opposite is None:
            values, _, rough = screen(
                forest, nodes, lambda _, x, c: f(x, c), [0], 0, self._scales, self._survey
            )
            self._rows[nodes, 1] = np.where(values[0].any(axis=0), _WHOLE, 0)
            nodes = nodes[rough[0]]
        roots, kept = forest.trees.root[nodes], []
        where = forest.corners(nodes), roots, self._scales[roots], self._survey, opposite
        for batch in adapted_rule(f, *where, degree=1, held=self._held):
            inside = batch.values.any(axis=1)
            some = inside | (batch.error > 0)
            numbers = np.column_stack([batch.weights.sum(axis=1), batch.error])
            numbers[:, 0] *= inside | (not self._fills)
            kept.append((batch.owners[some], batch.vertices[some], numbers[some]))
        self._rows[nodes, 1] = 0
        if kept:
            owners, vertices, numbers = map(np.concatenate, zip(*kept, strict=True))
            order = np.argsort(owners, kind="stable")
            counts = np.bincount(owners, minlength=len(nodes))
            used, self._used = self._used, self._used + len(order)
            self._vertices = grown(self._vertices, used, self._used)
            self._numbers = grown(self._numbers, used, self._used)
            self._vertices[used : self._used] = vertices[order]
            self._numbers[used : self._used] = numbers[order]
            self._rows[nodes] = np.column_stack([used + offsets_of(counts)[:-1], counts])


def bulge(values: np.ndarray, dim: int, order: int) -> np.ndarray:
    """How far polynomials can exceed their values, along axis 1, on a lattice of some order.

    A parabola's distance from its chord falls with the square of the chord's length.
    """
    points = lattice(dim, order)
    linear = points @ values[:, points.argmax(axis=0)]
    return 2 * np.abs(values - linear).max(axis=1, keepdims=True) / order**2


def subdivision(dim: int, order: int) -> np.ndarray:
    """The barycentric vertices of the order^dim equal parts of a simplex (Freudenthal, 1942)."""
    steps = np.eye(dim)[list(permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    corners = np.indices((order,) * dim).reshape(dim, -1).T
    x = (corners[:, None, None] + paths).reshape(-1, dim + 1, dim) / order
    vertices = -np.diff(x, axis=2, prepend=1.0, append=0.0)
    return vertices[(vertices >= 0).all(axis=(1, 2))]
