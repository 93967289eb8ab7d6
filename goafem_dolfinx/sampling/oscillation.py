"""How high u may rise on data that are narrower than the cells, which no bubble can show.

Let r be a load less its projection on polynomials in a cell of diameter h. It raises u there by
∫ G r ≤ ‖G‖ ‖r‖. Over a ball of radius h, Green's function has the norm h / (a √8π) in 2D and
√(h / 4π) / a in 3D, and twice that at an insulated wall. A flux, in a cell or through a facet,
raises u by about h / a times the root mean square of its r. That is exact for a small disc in 3D.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.fields import sampling
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.galerkin.lower import product, separated
from goafem_dolfinx.galerkin.weights import VOLUME, Weight
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.quadrature.adaptive import Resolution
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.terms import pieces_of


class _Load(NamedTuple):
    """A summand of the loads, with the multipliers of its factor."""

    parameters: tuple[int, ...]
    function: CoefficientFunction
    facets: np.ndarray | None
    is_flux: bool


class Oscillation:
    """The rise in each cell of a mesh, for a conductivity of one. Nothing here communicates."""

    def __init__(self, equation: Equation, leaf_meshes: LeafMeshes) -> None:
        self._leaf_meshes, self._degree = leaf_meshes, equation.discretisation.element.degree - 1
        self._problem, self._found = equation.problem, dict[BoundExtreme, list["Witnesses"]]()
        corners = leaf_meshes.forest.corners(leaf_meshes.nodes)
        h = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        green = h / np.sqrt(8 * np.pi) if leaf_meshes.forest.dim == 2 else np.sqrt(h / 4 / np.pi)
        factors = 2 * green * np.sqrt(leaf_meshes.volumes), h
        self._rises = [
            (load.parameters, factors[load.is_flux] * self._rest(load))
            for load in _loads(equation.problem)
            if load.function.per_cell is None
        ]

    def at(self, xi: np.ndarray) -> np.ndarray:
        """For one column of multipliers."""
        parts = (abs(xi[list(m)].prod()) * rise for m, rise in self._rises)
        return sum(parts, np.zeros(len(self._leaf_meshes.nodes)))

    def witnesses(self, extreme: BoundExtreme) -> list["Witnesses"]:
        """Where the Dirichlet data are extreme, within the place of a quantity."""
        if extreme not in self._found:
            self._found[extreme] = list(_witnesses(self._problem, extreme))
        return self._found[extreme]

    def _rest(self, load: _Load) -> np.ndarray:
        """The root mean square of r on each cell, or the sum of those on its facets."""
        leaf_meshes, degree, f = self._leaf_meshes, self._degree, load.function
        forest, result = leaf_meshes.forest, np.zeros(len(leaf_meshes.nodes))
        resolution, dim = Resolution.of(forest.mesh, precise=True), forest.dim

        def means(rule: CoefficientFunction, order: int) -> dict[int, np.ndarray]:
            weight, tables = Weight(forest, rule, order, resolution, None, load.facets), {}
            for piece in pieces_of((), weight, leaf_meshes):
                tables[piece.face] = np.zeros((len(result), piece.moments.shape[1]))
                tables[piece.face][piece.cells] = piece.moments
            return tables

        squares = means(product(f, f), 0)
        for face, moments in means(f, degree).items():
            if face == VOLUME:
                sizes, inverse = leaf_meshes.volumes, np.linalg.inv(polynomials.mass(dim, degree))
            else:
                sizes = _facet_sizes(leaf_meshes, face)
                inverse = polynomials.inverse_facet_masses(dim, degree)[face]
            projected = np.einsum("ci,ci->c", moments @ inverse, moments) / sizes
            result += np.sqrt(((squares[face][:, 0] - projected) / sizes).clip(0))
        return result


class Witnesses(NamedTuple):
    """Points at which the Dirichlet data are extreme, so that u is known there.

    Attributes:
        x: The points, shape (3, n).
        roots: The initial cell of each.
        parts: The summands of the data at them, with the multipliers of their factors.
    """

    x: np.ndarray
    roots: np.ndarray
    parts: list[tuple[tuple[int, ...], np.ndarray]]


def _witnesses(problem: BoundProblem, extreme: BoundExtreme) -> Iterator[Witnesses]:
    """For each Dirichlet part, where the summands of its data peak within a quantity's place."""
    mesh, window, facets = problem.mesh, extreme.window, extreme.facets
    for mask, data in problem.dirichlet:
        mask = mask if facets is None else mask & facets
        if not mask.any() or all(piece.per_cell is not None for piece in data.pieces):
            continue
        batches = sampling.covering(mesh, np.ones(len(mesh.cells), bool), mask, data.pieces)
        x, roots = (np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True))
        if not (inside := window(x, roots) != 0).any():
            continue
        x, roots = x[:, inside], roots[inside]
        parts = [(m, part(x, roots)) for m, part in separated(data)]
        kept = np.unique([(values.argmin(), values.argmax()) for _, values in parts])
        yield Witnesses(x[:, kept], roots[kept], [(m, values[kept]) for m, values in parts])


def _loads(problem: BoundProblem) -> Iterator[_Load]:
    given = [(problem.source, None, False), *((flux, None, True) for flux in problem.flux)]
    for data, facets, is_flux in [*given, *((data, at, True) for at, data in problem.neumann)]:
        yield from (_Load(m, f, facets, is_flux) for m, f in separated(data))
    for k, mode in enumerate(problem.source_modes, start=problem.field.named):
        yield _Load((k,), mode, None, False)
    for facets, h, ambient in problem.robin:
        for m, first in separated(h):
            yield from (
                _Load(m + n, product(first, f), facets, True) for n, f in separated(ambient)
            )


def _facet_sizes(leaf_meshes: LeafMeshes, face: int) -> np.ndarray:
    corners = np.delete(leaf_meshes.forest.corners(leaf_meshes.nodes), face, axis=1)
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / edges.shape[1]
