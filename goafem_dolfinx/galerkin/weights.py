"""The weights f of loads and goals ∫ f v, by their moments on the nodes of a forest.

A weight lives in the cells or on boundary facets. Bisection keeps the local number of a facet, so
boundary integrals are sorted by that number, which is called the *face*.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.expressions.tracing import formulas_of
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.location import Location
from goafem_dolfinx.meshes.node_cache import NodeCache, NodeRows
from goafem_dolfinx.quadrature.adaptive import Resolution, typical_size
from goafem_dolfinx.quadrature.isolation import constant_values
from goafem_dolfinx.quadrature.moments import cell_moments, facet_moments, facet_ratios
from goafem_dolfinx.quadrature.nodes import NodeQuadrature
from goafem_dolfinx.quadrature.rules import PointFunction, evaluate

#: In place of a face: the whole cell.
VOLUME = -1
_RESOLVED = 4  # The highest degree that an oscillation is taken against; more would be rounding.
CANCELLATION = 1e-11  # An oscillation below this fraction of the mean square is rounding.


class WeightPart(NamedTuple):
    """A weight's moments in the volume of the nodes, or on one face."""

    face: int
    table: Table
    errors: np.ndarray  #: For each row, an estimate of the quadrature error in its mean.
    oscillation: np.ndarray  #: For each row, ‖f - Π f‖² / |T|, with Π the L² projection.


class Weight:
    """A function f, by its moments of a degree on each forest node T where it is not zero.

    Args:
        constants: Its value on each initial cell, if it is constant on each.
        facets: A mask over the boundary facets, if it is integrated over those.

    Attributes:
        support: A mask of the initial cells. On this rank's others, f is zero.
    """

    _batch = 8192  # Nodes at once. Their values at a rule's points take some megabytes.

    def __init__(
        self,
        forest: Forest,
        f: PointFunction,
        degree: int,
        resolution: Resolution,
        constants: np.ndarray | None = None,
        facets: np.ndarray | None = None,
    ) -> None:
        mesh, self.forest, self.f, self.degree = forest.mesh, forest, f, degree
        self._faces = None if facets is None else faces_of(forest, facets)
        faces = [VOLUME] if self._faces is None else np.flatnonzero(self._faces.any(axis=0))
        self._caches = {int(face): self._cache() for face in faces}
        self._constants = None
        if constants is not None and facets is None:
            self._constants = Table.of_constants(forest, constants, degree)
            self.support = constants != 0
            return
        with together(mesh.comm):
            scales = np.full(len(mesh.cells), typical_size(f, mesh, resolution, facets))
            self._values = _values_on_roots(forest, f if facets is None else None)
        self.support = self._values != 0 if self._faces is None else self._faces.any(axis=1)
        self._quadrature = NodeQuadrature(forest, scales, resolution)

    def parts(self) -> list[WeightPart]:
        """The moments on all nodes: one part for the volume, or one for each face. Collective."""
        if self._constants is not None:
            table = self._constants.following(self.forest)
            return [WeightPart(VOLUME, table, *np.zeros((2, len(table.values))))]
        parts = []
        with together(self.forest.comm):
            for face, cached in self._caches.items():
                cached.update(partial(self._moments, face), self._batch)
                values, errors, oscillation = cached.arrays
                table = Table(self.degree, values, rows=cached.rows)
                parts.append(WeightPart(face, table, errors, oscillation))
        return parts

    def means(self, nodes: np.ndarray) -> np.ndarray:
        """The integral of f on each of some nodes, over the node's volume. Collective."""
        means = [side.table.means(self.forest.dim, nodes) for side in self.parts()]
        return sum(means, np.zeros(len(nodes)))

    def errors(self, nodes: np.ndarray) -> np.ndarray | None:
        """An estimate of the quadrature error in :meth:`means`, or None for zero. Collective."""
        inexact = [side for side in self.parts() if side.errors.any()]
        errors = [np.append(side.errors, 0.0)[side.table.rows_of(nodes)] for side in inexact]
        return np.sum(errors, axis=0) if errors else None

    def on_roots(self) -> np.ndarray:
        """The absolute value of the mean of f on each of this rank's initial cells. Collective."""
        return np.abs(self.means(np.arange(len(self.forest.partition.cells))))

    def _cache(self) -> NodeCache:
        return NodeCache(self.forest, (polynomials.size(self.forest.dim, self.degree),), (), ())

    def _moments(self, face: int, nodes: np.ndarray) -> NodeRows:
        """The rows of some nodes. Those in an initial cell where f is constant need no rule."""
        known = self._values[self.forest.trees.root[nodes]]
        varies = np.isnan(known)
        flat = np.flatnonzero(~varies & (known != 0))
        values = np.outer(known[flat], polynomials.means(self.forest.dim, self.degree))
        parts = [(nodes[flat], values, *np.zeros((2, len(flat))))]
        if varies.any():
            parts.append(self._integrated(face, nodes[varies]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _integrated(self, face: int, nodes: np.ndarray) -> NodeRows:
        """Moments m, errors and oscillations mean(f²) - mᵀ M⁻¹ m, with M the mass matrix."""
        forest, degree, quadrature = self.forest, self.degree, self._quadrature
        dim, resolved = forest.dim, min(degree, _RESOLVED)
        lowering = polynomials.raising(dim, resolved, degree).T
        if self._faces is None:
            moments = cell_moments(
                quadrature, nodes, lambda _, *x: self.f(*x)[None], [0], degree, 0
            )
            values, squares, errors = (array[0] for array in moments)
            low = values @ lowering
            projections = low @ np.linalg.inv(polynomials.mass(dim, resolved))
        else:
            cells, opposite = cells_on(forest, nodes, self._faces, face)
            nodes = nodes[cells]
            values, squares, errors = facet_moments(
                quadrature, nodes, opposite, self.f, (degree, 0)
            )
            low, inverses = values @ lowering, polynomials.inverse_facet_masses(dim, resolved)
            ratios = facet_ratios(forest.gradients(nodes), opposite)
            projections = np.einsum("ca,cab->cb", low / ratios[:, None], inverses[opposite])
        oscillation = squares[:, 0] - np.einsum("ca,ca->c", low, projections)
        oscillation[oscillation < CANCELLATION * squares[:, 0]] = 0.0
        kept = values.any(axis=1) | (errors != 0) | (oscillation != 0)
        return nodes[kept], values[kept], errors[kept], oscillation[kept]


class PointWeight(Weight):
    """f = strength × δ_x, whose moments are strength × λ(x)^alpha / |T|.

    Of the cells of a mesh that touch x, exactly one holds it.
    """

    _batch = 2**31  # All nodes, since only one of each depth holds x.

    def __init__(self, forest: Forest, at: Location, strength: float, degree: int) -> None:
        self.forest, self.degree, self._at, self._strength = forest, degree, at, strength
        self._caches, self._constants = {VOLUME: self._cache()}, None
        self.support = np.ones(len(forest.mesh.cells), dtype=bool)

    def _moments(self, face: int, nodes: np.ndarray) -> NodeRows:
        path, coordinates = self._at.path(self.forest)
        new = nodes.take(nodes.searchsorted(path), mode="clip") == path
        means = self._strength / self.forest.volumes(path[new])
        values = means[:, None] * polynomials.monomials(coordinates[new], self.degree)
        oscillation = CALIBRATION.discretisation.point_oscillation * means**2
        return path[new], values, np.zeros(len(means)), oscillation


def _values_on_roots(forest: Forest, f: PointFunction | None) -> np.ndarray:
    """f on each of this rank's initial cells where its formula proves it constant, or else NaN."""
    mesh, own = forest.mesh, forest.partition.cells
    values = np.full(len(mesh.cells), np.nan)
    if f is not None:
        (formula,) = formulas_of(f, forest.dim)
        if formula.discontinuities and not formula.is_sampled:
            flat = own[np.isfinite(constant_values(formula, mesh.x[mesh.cells[own]], own))]
            centroids = mesh.x[mesh.cells[flat]].mean(axis=1, keepdims=True)
            values[flat] = evaluate(f, centroids, flat)[:, 0]
    return values


def faces_of(forest: Forest, facets: np.ndarray) -> np.ndarray:
    """A mask over the boundary facets, as a mask over (initial cell, face)."""
    faces = np.zeros(forest.mesh.cells.shape, dtype=bool)
    faces[tuple(forest.mesh.facets[facets].T)] = True
    return faces


def cells_on(
    forest: Forest, nodes: np.ndarray, faces: np.ndarray, face: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes have a facet in one face of a mask ``faces``, and the vertex opposite that."""
    cells = np.flatnonzero(faces[:, face][forest.trees.root[nodes]])
    opposite = forest.opposite(nodes[cells], face)
    return cells[opposite >= 0], opposite[opposite >= 0]


def area_moments(
    forest: Forest, nodes: np.ndarray, opposite: np.ndarray, degree: int
) -> np.ndarray:
    """(1 / |T|) ∫_F λ^alpha, on the facet F of each node T that is opposite a local vertex."""
    ratios = facet_ratios(forest.gradients(nodes), opposite)
    return ratios[:, None] * polynomials.facet_means(forest.dim, degree)[opposite]


def measures(leaf_meshes: LeafMeshes, face: int) -> np.ndarray:
    """The volume of each cell, or the area of its local facet ``face``."""
    if face == VOLUME:
        return leaf_meshes.volumes
    frames, dim = leaf_meshes.inverse_jacobians, leaf_meshes.forest.dim
    normals = frames[:, face - 1] if face else frames.sum(axis=1)
    return leaf_meshes.volumes * dim * np.sqrt(np.einsum("cd,cd->c", normals, normals))


@cache
def mass_on(dim: int, degree: int, face: int) -> np.ndarray:
    """The means of the products of two monomials, over a cell or over one of its local facets."""
    if face == VOLUME:
        return polynomials.mass(dim, degree)
    return polynomials.facet_means(dim, 2 * degree)[face][polynomials.products(dim, degree, degree)]


@cache
def mass_factors(dim: int, degree: int, face: int) -> tuple[np.ndarray, np.ndarray]:
    """L and L⁻¹ with ``mass_on`` = L Lᵀ. Both are zero for monomials that vanish on the facet."""
    mass = mass_on(dim, degree, face)
    kept, factors = np.ix_(*[np.flatnonzero(mass.diagonal())] * 2), np.zeros((2, *mass.shape))
    factors[0][kept] = np.linalg.cholesky(mass[kept])
    factors[1][kept] = np.linalg.inv(factors[0][kept])
    return factors[0], factors[1]
