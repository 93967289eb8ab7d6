"""An initial mesh that is opened along some inner facets, so that u may jump across them.

Each side of the *crack* gets its own copies of the vertices, but for those on its front, around
which the sides stay joined. The forest, the dofmaps and the output then need know nothing of it.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.meshes.initial import Crack, InitialMesh, Origin
from goafem_dolfinx.meshes.simplices import leaders, place, row_numbers
from goafem_dolfinx.meshes.warp import Warp


def cracked(mesh: InitialMesh, facets: np.ndarray, key: str) -> InitialMesh:
    """The mesh, opened along a mask over its ``facets``. Such masks stay valid.

    The copies of a vertex follow each other, so the vertices of a cell still ascend. Cells that
    face each other are moved together, so that one rank can hold them.
    """
    rows = np.flatnonzero(facets)
    pairs = rows[row_numbers(mesh.facet_vertices[rows]).argsort(kind="stable")].reshape(-1, 2)
    copies = _copies(mesh, facets, 1)[1].reshape(mesh.cells.shape)
    vertices = np.empty(copies.max() + 1, dtype=np.int32)
    vertices[copies] = mesh.cells
    order = leaders(mesh.facets[pairs, 0].T, len(mesh.cells)).argsort(kind="stable")
    result = replace(
        _renumbered(mesh, order, vertices, copies), crack=Crack(pairs, vertices, order)
    )
    sides = result.facet_vertices[pairs]
    if (shut := (sides[:, 0] == sides[:, 1]).all(axis=1)).any():
        raise InputError(
            f"{key}: at {place(result.x[sides[shut][0, 0]].mean(axis=0))} the part has a single "
            "facet, and no vertex at which u could jump. Mesh it more finely."
        )
    return result


def healed(mesh: InitialMesh) -> InitialMesh:
    """The mesh as it was before it was cracked."""
    if not (crack := mesh.crack):
        return mesh
    vertices = np.unique(crack.vertices, return_index=True)[1]
    whole = _renumbered(mesh, crack.cells.argsort(), vertices, crack.vertices[mesh.cells])
    return replace(whole, crack=None)


def pinned_edges(mesh: InitialMesh, facets: np.ndarray) -> np.ndarray:
    """The ends of the edges in a crack that could not open, since both ends lie on its front."""
    edges, copies = _copies(mesh, facets, 2)
    ends = _copies(mesh, facets, 1)[1].reshape(mesh.cells.shape)[:, _subsets(mesh.dim, 2)]
    numbers = row_numbers(ends.reshape(-1, 2))
    one = np.empty(numbers.max() + 1, dtype=copies.dtype)
    one[numbers] = copies
    return np.unique(edges[one[numbers] != copies], axis=0)


def weights_by_group(mesh: InitialMesh, weights: np.ndarray) -> np.ndarray:
    """Cells' weights, with those of the cells that face each other put on the first of them."""
    if not mesh.crack:
        return weights
    first = leaders(mesh.facets[mesh.crack.pairs, 0].T, len(weights))
    return np.bincount(first, weights, len(weights)).astype(np.int64)


def _subsets(dim: int, size: int) -> np.ndarray:
    return np.array(list(combinations(range(dim + 1), size)))


def _copies(mesh: InitialMesh, facets: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's entities of so many vertices, and which copy of each it has.

    Two cells share a copy if a chain of facets outside the crack leads round from one to the other.
    """
    subsets = _subsets(mesh.dim, size)
    entities = mesh.cells[:, subsets].reshape(-1, size)
    numbers = row_numbers(entities).astype(np.int64)
    is_shut = np.ones(mesh.cells.shape, dtype=bool)
    is_shut[tuple(mesh.facets[facets].T)] = False
    lies_in = (subsets[:, :, None] != np.arange(mesh.dim + 1)).all(axis=1)
    cells, local, faces = np.nonzero(is_shut[:, None] & lies_in)
    places = cells * len(subsets) + local
    keys = numbers[places] * mesh.cells.size + mesh.facet_numbers[cells, faces]
    order = keys.argsort()
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    first = leaders(places[order[[twice, twice + 1]]], len(entities))
    return entities, np.unique(numbers * len(entities) + first, return_inverse=True)[1]


def _renumbered(
    mesh: InitialMesh, order: np.ndarray, vertices: np.ndarray, cells: np.ndarray
) -> InitialMesh:
    """The mesh with some of its ``vertices``, which its ``cells`` name anew, in another order."""
    x, new, origin = mesh.x[vertices], cells[order].astype(np.int32), mesh.origin
    facets = np.column_stack([order.argsort()[mesh.facets[:, 0]], mesh.facets[:, 1]])
    if origin:  # Its corners only give coordinates, so any copy will do.
        any_copy = np.empty(len(mesh.x), dtype=np.int32)
        any_copy[mesh.cells] = cells
        origin = Origin(origin.mesh, origin.cells[order], any_copy[origin.vertices[order]])
    return replace(
        mesh,
        x=x,
        cells=new,
        cell_tags=mesh.cell_tags[order],
        facets=facets.astype(np.int32),
        cell_data={name: values[order] for name, values in mesh.cell_data.items()},
        point_data={name: values[vertices] for name, values in mesh.point_data.items()},
        origin=origin,
        warp=mesh.warp and Warp(x[new], mesh.warp.displacements[order]),
    )
