"""The weights of loads and goals, by their moments on the nodes of a forest."""

from functools import cache
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.allocation import grown
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.location import Location
from goafem_dolfinx.quadrature.adaptive import Resolution, typical_size
from goafem_dolfinx.quadrature.moments import cell_moments, facet_moments, facet_ratios
from goafem_dolfinx.quadrature.rules import PointFunction

#: In place of a local facet of the root: the whole cell.
VOLUME = -1
_CHUNK = 8192
_RESOLVED = 4  # The highest degree that an oscillation is taken against; more would be rounding.
#: What polynomials miss of a delta has infinite energy, but acts on errors of the next few degrees
#: alone. It counts as a source with this mean square, over that of its mean on the cell.
_POINT_OSCILLATION = 0.05


class Side(NamedTuple):
    """A datum in the volume of the nodes, or on their facet in one local facet of the root."""

    face: int
    table: Table
    errors: np.ndarray  #: For each row, an estimate of the quadrature error in its mean.
    oscillation: np.ndarray  #: The mean square of what polynomials of the table's degree miss.


class Weight:
    """A datum by its moments on each forest node.

    Args:
        forest: The forest to follow.
        f: The datum.
        degree: That of the moments.
        survey: How closely to look at it.
        constants: Its value on each initial cell, if it is constant on each.
        facets: A mask over the boundary facets, for a datum that is integrated over those.
    """

    def __init__(
        self,
        forest: Forest,
        f: PointFunction,
        degree: int,
        survey: Resolution,
        constants: np.ndarray | None = None,
        facets: np.ndarray | None = None,
    ) -> None:
        mesh = forest.mesh
        self.forest, self.f, self.degree, self._survey = forest, f, degree, survey
        self._faces = None if facets is None else faces_of(forest, facets)
        faces = [VOLUME] if self._faces is None else np.flatnonzero(self._faces.any(axis=0))
        width = polynomials.size(mesh.dim, degree)
        self._stores = {int(face): _Store(width) for face in faces}
        self._constants = None
        if constants is not None and facets is None:
            self._constants = Table.of_constants(forest, constants, degree)
        else:
            with together(mesh.comm):
                self._scales = np.full(len(mesh.cells), typical_size(f, mesh, survey, facets))

    def sides(self) -> list[Side]:
        """Its moments on all nodes: in the volume, or by local facet of the root. Collective."""
        if self._constants is not None:
            table = self._constants.following(self.forest)
            return [Side(VOLUME, table, *np.zeros((2, len(table.values))))]
        end = self.forest.num_nodes
        with together(self.forest.comm):
            for face, store in self._stores.items():
                for start in range(store.filled, end, _CHUNK):
                    nodes = np.arange(start, min(end, start + _CHUNK), dtype=np.int32)
                    store.append(nodes, *self._moments(nodes, face))
        return [store.side(face, self.degree) for face, store in self._stores.items()]

    def means(self, nodes: np.ndarray) -> np.ndarray:
        """Its integral on some nodes, over their volume. Collective."""
        means = [side.table.means(self.forest.dim, nodes) for side in self.sides()]
        return sum(means, np.zeros(len(nodes)))

    def errors(self, nodes: np.ndarray) -> np.ndarray | None:
        """An estimate of the quadrature error in those means, if there is any. Collective."""
        inexact = [side for side in self.sides() if side.errors.any()]
        errors = [np.append(side.errors, 0.0)[side.table.rows_of(nodes)] for side in inexact]
        return np.sum(errors, axis=0) if errors else None

    def on_roots(self) -> np.ndarray:
        """The size of the datum's mean on each of this rank's initial cells. Collective."""
        return np.abs(self.means(np.arange(len(self.forest.partition.cells))))

    def _moments(self, nodes: np.ndarray, face: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that the datum lives on, and for each its moments, error and oscillation."""
        forest, settings = self.forest, (self.degree, self._scales, self._survey)
        dim, resolved = forest.dim, min(self.degree, _RESOLVED)
        if self._faces is None:
            found = cell_moments(
                forest, nodes, lambda _, x, c: self.f(x, c)[None], [0], *settings, 0
            )
            cells, (values, squares, errors) = np.arange(len(nodes)), (array[0] for array in found)
            low = values @ polynomials.raising(dim, resolved, self.degree).T
            projections = low @ np.linalg.inv(polynomials.mass(dim, resolved))
        else:
            cells, opposite = cells_on(forest, nodes, self._faces, face)
            if not len(cells):
                return cells, np.empty((0, polynomials.size(dim, self.degree) + 2))
            values, squares, errors = facet_moments(
                forest, nodes[cells], opposite, self.f, *settings
            )
            low = values @ polynomials.raising(dim, resolved, self.degree).T
            inverses = polynomials.inverse_facet_masses(dim, resolved)[opposite]
            ratios = facet_ratios(forest.gradients(nodes[cells]), opposite)
            projections = np.einsum("ca,cab->cb", low / ratios[:, None], inverses)
        rest = squares[:, 0] - np.einsum("ca,ca->c", low, projections)
        rest[rest < 1e-11 * squares[:, 0]] = 0.0  # That much is rounding.
        return cells, np.column_stack([values, errors, rest])


class PointWeight(Weight):
    """A multiple of Dirac's delta. Of the cells of a mesh that touch its point, one holds it."""

    def __init__(self, forest: Forest, at: Location, strength: float, degree: int) -> None:
        self.forest, self.degree, self._at, self._strength = forest, degree, at, strength
        self._known: tuple[int, list[Side]] = -1, []

    def sides(self) -> list[Side]:
        forest = self.forest
        if self._known[0] != forest.num_nodes:
            nodes, coordinates = self._at.path(forest)
            rows = np.full(forest.num_nodes, -1, dtype=np.int32)
            rows[nodes], means = np.arange(len(nodes)), self._strength / forest.volumes(nodes)
            values = means[:, None] * polynomials.monomials(coordinates, self.degree)
            table = Table(self.degree, values, np.empty((0, 0)), rows=rows)
            side = Side(VOLUME, table, np.zeros(len(nodes)), _POINT_OSCILLATION * means**2)
            self._known = len(rows), [side]
        return self._known[1]


class _Store:
    """The rows of one side of a weight, for the nodes on which it is not zero."""

    def __init__(self, width: int) -> None:
        self.filled, self._used, self._rows = 0, 0, np.empty(0, dtype=np.int32)
        self._values, self._numbers = np.empty((0, width)), np.empty((0, 2))

    def append(self, nodes: np.ndarray, cells: np.ndarray, rows: np.ndarray) -> None:
        kept = np.flatnonzero(rows.any(axis=1))
        used, self._used = self._used, self._used + len(kept)
        self._values = grown(self._values, used, self._used)
        self._numbers = grown(self._numbers, used, self._used)
        self._values[used : self._used] = rows[kept, :-2]
        self._numbers[used : self._used] = rows[kept, -2:]
        self._rows = grown(self._rows, self.filled, self.filled + len(nodes))
        self._rows[nodes] = -1
        self._rows[nodes[cells[kept]]] = np.arange(used, self._used)
        self.filled += len(nodes)

    def side(self, face: int, degree: int) -> Side:
        table = Table(degree, self._values[: self._used], np.empty((0, 0)), rows=self._rows)
        return Side(face, table, *self._numbers[: self._used].T)


def faces_of(forest: Forest, facets: np.ndarray) -> np.ndarray:
    """A mask over the boundary facets, as one over (initial cell, local facet)."""
    faces = np.zeros(forest.mesh.cells.shape, dtype=bool)
    faces[tuple(forest.mesh.facets[facets].T)] = True
    return faces


def cells_on(
    forest: Forest, nodes: np.ndarray, faces: np.ndarray, face: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes have a facet in a chosen local facet of their root, and the vertex opposite."""
    cells = np.flatnonzero(faces[:, face][forest.trees.root[nodes]])
    opposite = forest.opposite(nodes[cells], face)
    return cells[opposite >= 0], opposite[opposite >= 0]


def measures(leaf_meshes: LeafMeshes, face: int) -> np.ndarray:
    """The volume of each cell, or the area of one of its local facets."""
    if face == VOLUME:
        return leaf_meshes.volumes
    frames = leaf_meshes.inverse_jacobians
    normals = frames[:, face - 1] if face else frames.sum(axis=1)
    return (
        leaf_meshes.volumes
        * leaf_meshes.forest.dim
        * np.sqrt(np.einsum("cd,cd->c", normals, normals))
    )


@cache
def mass_on(dim: int, degree: int, face: int) -> np.ndarray:
    """The means of the products of two monomials, over a cell or over one of its local facets."""
    if face == VOLUME:
        return polynomials.mass(dim, degree)
    means = polynomials.facet_means(dim, 2 * degree)[face]
    return means[polynomials.products(dim, degree, degree)]


@cache
def mass_factors(dim: int, degree: int, face: int) -> tuple[np.ndarray, np.ndarray]:
    """Its Cholesky factor and the inverse of that, zero for monomials that vanish on the facet."""
    mass = mass_on(dim, degree, face)
    kept, factors = np.ix_(*[np.flatnonzero(mass.diagonal())] * 2), np.zeros((2, *mass.shape))
    factors[0][kept] = np.linalg.cholesky(mass[kept])
    factors[1][kept] = np.linalg.inv(factors[0][kept])
    return factors[0], factors[1]
