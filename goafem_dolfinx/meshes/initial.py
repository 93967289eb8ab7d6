"""The initial mesh as plain arrays, the same on every rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import numpy.typing as npt
from scipy import sparse
from scipy.sparse import csgraph

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import look_up
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.meshes.plane import FLAT, SectionPlane
from goafem_dolfinx.meshes.simplices import barycentric, facet_corners, row_numbers, signed_volumes
from goafem_dolfinx.meshes.warp import Warp

#: A barycentric coordinate within this of zero counts as zero. Typed coordinates are no better.
SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the cells of an initial mesh are in the DOLFINx mesh that it was made from.

    Attributes:
        mesh: The DOLFINx mesh.
        cells: The global index in it of each initial cell.
        vertices: The initial mesh's vertices of each initial cell, in DOLFINx's local order.
    """

    mesh: dolfinx.mesh.Mesh
    cells: np.ndarray
    vertices: np.ndarray


class Crack(NamedTuple):
    """How a mesh was opened along the facets of its contacts (``crack.py``)."""

    pairs: np.ndarray  #: The two rows of ``facets`` that each such facet has.
    vertices: np.ndarray  #: The vertex that each is a copy of.
    cells: np.ndarray  #: The number that each cell had.


@dataclass(frozen=True, eq=False)
class InitialMesh:
    """A simplex mesh in an order that depends on its geometry alone. Every rank holds all of it.

    Attributes:
        comm: The ranks that share the work.
        x: Vertex coordinates, shape (vertices, dim).
        cells: int32 vertices of each cell, ascending, shape (cells, dim + 1). Cells follow a
            space-filling curve, so that a range of them is a compact piece of the domain.
        cell_tags: int32 material tag of each cell. Materials may overlap, so select their
            cells with :meth:`material`.
        facets: int32 (cell, local vertex opposite the facet) of each boundary facet, and then of
            both sides of each facet inside the domain that is in a part.
        materials: The cell tags that each material's name, or number, stands for.
        parts: A mask over ``facets`` for each part's name, or number.
        cell_data: The arrays that the problem's file names, with a value for each cell.
        point_data: The named arrays with a value for each vertex.
        origin: The way back to the user's mesh, which :meth:`gather` takes.
        axisymmetric: Whether it is the section of a body of revolution, with x as the radius.
        warp: The map to the curved body, if some cells are curved. All else is of straight ones.
        plane: For a section that is stored in 3D, the plane in whose coordinates ``x`` is.
        crack: Where it is opened. Those facets still count as inside the domain.
    """

    comm: MPI.Comm
    x: np.ndarray
    cells: np.ndarray
    cell_tags: np.ndarray
    facets: np.ndarray
    materials: Mapping[str | int, tuple[int, ...]] = field(default_factory=dict)
    parts: Mapping[str | int, np.ndarray] = field(default_factory=dict)
    cell_data: Mapping[str, np.ndarray] = field(default_factory=dict)
    point_data: Mapping[str, np.ndarray] = field(default_factory=dict)
    origin: Origin | None = None
    axisymmetric: bool = False
    warp: Warp | None = None
    plane: SectionPlane | None = None
    crack: Crack | None = None

    @property
    def dim(self) -> int:
        """The dimension of the domain, 2 or 3."""
        return self.x.shape[1]

    @property
    def gdim(self) -> int:
        """The number of coordinates that the user's data have."""
        return 3 if self.plane else self.dim

    @cached_property
    def volumes(self) -> np.ndarray:
        """The area or volume of each cell."""
        return np.abs(signed_volumes(self.x[self.cells]))

    @cached_property
    def slimness(self) -> np.ndarray:
        """The typical volume of the cells around each cell over its own, large for slivers."""
        vertices, volumes = self.cells.ravel(), np.repeat(self.volumes, self.dim + 1)
        typical = np.bincount(vertices, volumes**2)[self.cells]
        return (typical / np.bincount(vertices, volumes)[self.cells]).min(axis=1) / self.volumes

    @cached_property
    def facet_vertices(self) -> np.ndarray:
        """The vertices of each of ``facets``, ascending, shape (facets, dim)."""
        return self.cells[self.facets[:, :1], facet_corners(self.dim)[self.facets[:, 1]]]

    @cached_property
    def inner(self) -> np.ndarray:
        """Which of ``facets`` lie inside the domain."""
        return np.bincount(self.pair_numbers)[self.pair_numbers] == 2

    @cached_property
    def pair_numbers(self) -> np.ndarray:
        """A number for each of ``facets``, which the two sides of an inner one share."""
        vertices = self.facet_vertices
        return row_numbers(self.crack.vertices[vertices] if self.crack else vertices)

    @cached_property
    def on_axis(self) -> np.ndarray:
        """Which of ``facets`` lie on the axis of a body of revolution, and so have no area."""
        return self.axisymmetric & ~self.x[self.facet_vertices, 0].any(axis=1)

    @cached_property
    def facet_numbers(self) -> np.ndarray:
        """A number for the facet opposite each vertex of each cell, shared by its two cells."""
        return _facet_numbers(self.cells)

    @cached_property
    def components(self) -> np.ndarray:
        """A label for each cell, shared by the cells that are connected through facets."""
        cells = self.crack.vertices[self.cells] if self.crack else None
        facets = (self.facet_numbers if cells is None else _facet_numbers(cells)).ravel()
        cells = np.arange(len(facets)) // (self.dim + 1)
        incidence = sparse.csr_array((np.ones(len(facets)), (cells, facets)))
        return csgraph.connected_components(incidence @ incidence.T, directed=False)[1]

    def has_cells_of(self, other: "InitialMesh") -> bool:
        """Whether another mesh has the same cells, of the same body. Tags may differ."""
        same = np.array_equal(self.x, other.x) and np.array_equal(self.cells, other.cells)
        same &= np.array_equal(self.in_space(self.x), other.in_space(other.x))
        return (
            same and self.axisymmetric == other.axisymmetric and _are_alike(self.warp, other.warp)
        )

    def curved(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Where some points of the straight cells, shape (3, n), lie in the body."""
        return x + self.warp.displacement(x, cells) if self.warp else x

    def placed(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The :meth:`curved` points in the coordinates of the user's data."""
        x = self.curved(x, cells)
        return self.plane.in_space(x[:2].T).T if self.plane else x

    def in_space(self, x: np.ndarray) -> np.ndarray:
        """Points along the last axis, in the coordinates of the user's data."""
        return self.plane.in_space(x) if self.plane else x

    def preimage(self, point: np.ndarray) -> np.ndarray:
        """Where a user's point lies in the straight cells. One outside is in none of them."""
        if self.plane:
            given, point = point, self.plane.inside(point)
            if np.abs(self.in_space(point) - given).max() > FLAT * np.ptp(self.x, axis=0).max():
                return np.full(self.dim, np.nan)
        return self.warp.preimage(point) if self.warp else point

    def material(self, name: str | int, key: str) -> np.ndarray:
        """A mask over the cells of a material, given by its name in any case or by its tag.

        Raises:
            InputError: Starting with ``key``, if there is no such material or it is empty.
        """
        label = look_up(name, self.materials, key, "material")
        mask = np.isin(self.cell_tags, self.materials[label])
        if not mask.any():
            raise InputError(f"{key}: the material {name!r} has no cells. Check the mesh's tags.")
        return mask

    def part(self, name: str | int, key: str, inner: bool = False) -> np.ndarray:
        """A mask over ``facets`` of a part, given by its name in any case or by its tag.

        Its facets inside the domain are left out, with a notice, unless ``inner`` is set.

        Raises:
            InputError: Starting with ``key``, if there is no such part or it is empty.
        """
        label = look_up(name, self.parts, key, "boundary part")
        mask = self.parts[label]
        if not mask.any():
            raise InputError(
                f"{key}: the part {label!r} has no facets. Check the mesh's tags. A line or a "
                "surface inside the domain must consist of the cells' own facets: in gmsh, embed "
                "it, or use BooleanFragments."
            )
        if inner or not self.inner[mask].any():
            return mask.copy()
        if self.inner[mask].all():
            raise InputError(
                f"{key}: the part {label!r} lies inside the domain, where it has no outward side. "
                "It can take a condition and an outflow; here, name a boundary part."
            )
        notify(self.comm, f"{key}: the facets of {label!r} inside the domain are left out.")
        return mask & ~self.inner

    def contains(self, point: npt.ArrayLike) -> bool:
        """Whether a point lies in the closed body. Coordinates past ``gdim`` are ignored."""
        x = self.preimage(np.asarray(point, dtype=float)[: self.gdim])
        return bool(len(self.cells_at(x)[0]))

    def cells_at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells whose closure holds a point, and its barycentric coordinates in each."""
        corners = self.x[self.cells] - x
        low, high = corners.min(axis=1), corners.max(axis=1)
        slack = SLACK * (high - low)
        cells = np.flatnonzero(((low <= slack) & (high >= -slack)).all(axis=1))
        weights = barycentric(corners[cells], np.zeros(self.dim))
        inside = weights.min(axis=1) >= -SLACK
        return cells[inside], weights[inside]

    def gather(
        self, function: dolfinx.fem.Function, key: str = "function"
    ) -> tuple[basix.finite_element.FiniteElement, np.ndarray, np.ndarray]:
        """A scalar function on the user's DOLFINx mesh, cell by cell, on every rank. Collective.

        Returns:
            The Basix element; its degrees of freedom on each initial cell, shape (cells, dofs);
            and the coordinates of each cell's vertices in DOLFINx's order, shape
            (cells, dim + 1, dim), which define the map from the element's reference cell.

        Raises:
            InputError: Starting with ``key``, for a function that is not scalar, not of
                Lagrange type, or on another mesh.
        """
        V = function.function_space
        if self.origin is None or V.mesh._cpp_object is not self.origin.mesh._cpp_object:
            raise InputError(
                f"{key}: the Function lives on another mesh. Interpolate it on the problem's."
            )
        if function.ufl_shape != ():
            raise InputError(f"{key}: the Function has shape {function.ufl_shape}. Give a scalar.")
        if V.ufl_element().is_quadrature or V.element.needs_dof_transformations:
            raise InputError(
                f"{key}: the Function's element is not supported. Interpolate it in a Lagrange "
                "or discontinuous Lagrange space."
            )
        function.x.scatter_forward()
        owned = V.mesh.topology.index_map(self.dim).size_local
        local = function.x.array[V.dofmap.list[:owned]].astype(np.float64)
        values = np.concatenate(self.comm.allgather(local))
        return V.element.basix_element, values[self.origin.cells], self.x[self.origin.vertices]


def _facet_numbers(cells: np.ndarray) -> np.ndarray:
    dim = cells.shape[1] - 1
    return row_numbers(cells[:, facet_corners(dim)].reshape(-1, dim)).reshape(cells.shape)


def _are_alike(one: Warp | None, other: Warp | None) -> bool:
    """Whether two maps on the same cells agree, but for the rounding of a subdivision."""
    if not (one and other):
        return one is other
    size = np.abs(one.displacements).max()
    return np.allclose(one.displacements, other.displacements, rtol=0, atol=1e-9 * size)
