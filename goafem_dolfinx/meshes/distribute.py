"""From plain arrays to a distributed DOLFINx mesh with tags."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from goafem_dolfinx.meshes.arrays import AT_POINTS, Rows, functions
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.meshes.export import coordinate_element, in_place
from goafem_dolfinx.meshes.plane import SectionPlane
from goafem_dolfinx.meshes.simplices import centroids, find_simplices, hilbert_order, row_numbers
from goafem_dolfinx.meshes.warp import edge_ends


class Bulges(NamedTuple):
    """The two ends of some edges, and how far the middle of each lies from that of its chord."""

    ends: np.ndarray
    vectors: np.ndarray


@dataclass(frozen=True, eq=False)
class MeshArrays:
    """A whole simplex mesh, with the names of a :class:`Domain`.

    Attributes:
        x: Vertex coordinates, shape (vertices, dim).
        cells: The vertices of each cell.
        cell_tags: The tag of each cell, if there are any.
        facets: The vertices of each tagged facet.
        facet_tags: Their tags.
        cell_data: The file's named arrays with a row for each cell.
        point_data: The file's named arrays with a row for each vertex.
        cell_rows: Which of the file's cells each cell is, or is a piece of, if that is known.
        point_rows: Which of the file's nodes each vertex is, if that is known.
        axisymmetric: Whether it is the section of a body of revolution.
        bulges: Those of the edges, if it is of second order. Any other edge is straight.
        plane: For a section in 3D, the plane in whose coordinates ``x`` and the bulges are.
    """

    x: np.ndarray
    cells: np.ndarray
    cell_tags: np.ndarray | None
    facets: np.ndarray
    facet_tags: np.ndarray
    materials: Mapping[str | int, tuple[int, ...]] = field(default_factory=dict)
    boundaries: Mapping[str | int, tuple[int, ...]] = field(default_factory=dict)
    cell_data: Mapping[str, np.ndarray] = field(default_factory=dict)
    point_data: Mapping[str, np.ndarray] = field(default_factory=dict)
    cell_rows: Rows | None = None
    point_rows: Rows | None = None
    axisymmetric: bool = False
    bulges: Bulges | None = None
    plane: SectionPlane | None = None


def distribute(comm: MPI.Comm, arrays: MeshArrays) -> Domain:
    """The domain of arrays that are the same on every rank. Collective.

    Ranks take ranges of a space-filling curve. Unlike graph partitioners, that also works when
    there are more ranks than cells. The mesh's ``original_cell_index`` and ``input_global_indices``
    are rows of the file, as after DOLFINx's own readers.
    """
    dim = arrays.x.shape[1]
    order = hilbert_order(centroids(arrays.x[arrays.cells]))
    mine = np.array_split(order, comm.size)[comm.rank]
    rows, length = arrays.point_rows or (np.arange(len(arrays.x)), len(arrays.x))
    x, vertex = np.zeros((length, dim)), np.zeros(length, dtype=np.int64)
    x[rows], vertex[rows] = arrays.x, np.arange(len(rows))
    nodes, degree = rows[arrays.cells], 1
    if arrays.bulges:  # The nodes on the edges follow the file's.
        edges, middles = _edges(arrays, arrays.bulges)
        nodes, x, degree = np.hstack([nodes, length + edges]), np.vstack([x, middles]), 2
        vertex = np.pad(vertex, (0, len(middles)))
    x = arrays.plane.in_space(x) if arrays.plane else x
    local_cells, local_x = nodes[mine], np.array_split(x, comm.size)[comm.rank]
    element, partitioner = coordinate_element(dim, degree, x.shape[1]), in_place(comm, len(mine))
    msh = dolfinx.mesh.create_mesh(comm, local_cells, element, local_x, partitioner=partitioner)
    cells = order[msh.topology.original_cell_index]
    vertices = vertex[msh.geometry.input_global_indices]
    original = arrays.cell_rows.numbers[cells] if arrays.cell_rows else cells
    msh.topology._cpp_object.original_cell_index = original.astype(np.int64)
    cell_tags = facet_tags = None
    if arrays.cell_tags is not None:
        values = arrays.cell_tags[cells].astype(np.int32)
        cell_tags = dolfinx.mesh.meshtags(msh, dim, np.arange(len(values)), values)
        cell_tags.name = "cell_tags"
    if len(arrays.facets):
        msh.topology.create_connectivity(dim - 1, dim)
        local = np.arange(msh.topology.connectivity(dim - 1, 0).num_nodes, dtype=np.int32)
        nodes = dolfinx.mesh.entities_to_geometry(msh, dim - 1, local)
        nodes = nodes.reshape(-1, math.comb(dim - 1 + degree, degree))[:, :dim]
        tagged = find_simplices(vertices[nodes], arrays.facets)
        values = arrays.facet_tags[tagged[tagged >= 0]].astype(np.int32)
        facet_tags = dolfinx.mesh.meshtags(msh, dim - 1, local[tagged >= 0], values)
        facet_tags.name = "facet_tags"
    data = functions(msh, arrays.cell_data, cells[:, None])
    at_points = {name + AT_POINTS * (name in data): a for name, a in arrays.point_data.items()}
    data |= functions(msh, at_points, vertices[msh.geometry.dofmaps[0][:, : dim + 1]])
    kinds = {"cell": arrays.cell_rows, "point": arrays.point_rows}
    lengths = {kind: known.length for kind, known in kinds.items() if known}
    return Domain(
        *(msh, cell_tags, facet_tags, arrays.materials, arrays.boundaries),
        data=data,
        axisymmetric=arrays.axisymmetric,
        _lengths=lengths,
    )


def _edges(arrays: MeshArrays, bulges: Bulges) -> tuple[np.ndarray, np.ndarray]:
    """A number for each edge of each cell, and the middle of the curved edge with each number."""
    ends = np.sort(arrays.cells[:, edge_ends(arrays.x.shape[1])], axis=2).reshape(-1, 2)
    numbers = row_numbers(ends)
    distinct = ends[np.unique(numbers, return_index=True)[1]]
    listed = find_simplices(distinct, bulges.ends)
    middles = arrays.x[distinct].mean(axis=1) + bulges.vectors[listed] * (listed >= 0)[:, None]
    return numbers.reshape(len(arrays.cells), -1), middles
