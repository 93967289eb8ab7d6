"""From a distributed DOLFINx mesh to the initial mesh that every rank holds."""

import dataclasses
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import dolfinx
import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.conformity import require_conforming
from goafem_dolfinx.meshes.domain import Domain, StoredDomain
from goafem_dolfinx.meshes.initial import InitialMesh, Origin
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.meshes.parts import Predicate, select_facets
from goafem_dolfinx.meshes.plane import SectionPlane
from goafem_dolfinx.meshes.simplices import facet_corners, find_simplices, geometric_order, place
from goafem_dolfinx.meshes.validity import boundary_facets, own_coordinates, radii
from goafem_dolfinx.meshes.warp import STRAIGHTENED, Warp, edge_ends

WHOLE_BOUNDARY = "boundary"


def initial_mesh(
    domain: Domain | dolfinx.mesh.Mesh,
    parts: Mapping[str, Predicate] | None = None,
    data: Sequence[str] = (),
) -> InitialMesh:
    """Gather and check a domain's mesh, in an order that depends on its geometry alone. Collective.

    Args:
        domain: A mesh of triangles or tetrahedra, distributed in any way.
        parts: Further boundary parts, as conditions on a (3, n) array of points.
        data: The domain's data to keep with the mesh, so that a stored result has them.
    """
    domain = domain if isinstance(domain, Domain) else Domain(domain)
    msh, comm, dim = domain.mesh, domain.mesh.comm, domain.mesh.topology.dim
    _check_cell_type(msh)
    owned = msh.topology.index_map(dim).size_local
    vertices = _all(comm, _global_vertices(msh, dim, np.arange(owned)))
    corners = _all(comm, msh.geometry.x[msh.geometry.dofmaps[0][:owned, : dim + 1]])
    if not len(vertices):
        raise InputError("mesh: the mesh has no cells. Give one of triangles or tetrahedra.")
    x = np.zeros((vertices.max() + 1, 3))
    x[vertices] = corners
    x, plane = own_coordinates(x, dim, "mesh")
    if domain.axisymmetric:
        x[:, 0] = radii(x)

    order, by_place = geometric_order(x, vertices)
    number = np.argsort(by_place).astype(np.int32)
    x, vertices = x[by_place], number[vertices[order]]
    cells = np.sort(vertices, axis=1)

    cell_tags = _cell_tags(domain, len(cells))[order]
    tagged = domain.cell_tags is not None
    mesh = InitialMesh(
        comm,
        x,
        cells,
        cell_tags,
        boundary_facets(x, cells, "mesh"),
        materials=_groups(domain.materials, cell_tags if tagged else cell_tags[:0], "materials"),
        origin=Origin(msh, order, vertices),
        axisymmetric=bool(domain.axisymmetric),
        warp=_warp(domain, x, order, vertices, plane),
        plane=domain.plane if isinstance(domain, StoredDomain) else plane,
    )
    if not isinstance(domain, StoredDomain):
        _check_conformity(mesh)
    mesh = _with_tagged_parts(domain, mesh, number)
    masks, outer = dict(mesh.parts), ~mesh.inner
    with together(comm):
        for name, predicate in (parts or {}).items():
            key = f"boundary.parts.{name}"
            if name in masks:
                raise InputError(f"{key}: the mesh already has this part. Choose another name.")
            masks[name] = outer.copy()
            masks[name][outer] = select_facets(mesh, mesh.facet_vertices[outer], predicate, key)
    if WHOLE_BOUNDARY not in map(folded, masks):
        masks[WHOLE_BOUNDARY] = outer
    cell_data, point_data = {}, {}
    for name in data:
        values = mesh.gather(domain.data[name])[1]
        if values.shape[1] == 1:
            cell_data[name] = values[:, 0]
        else:
            point_data[name] = np.zeros(len(x))
            point_data[name][vertices] = values
    return dataclasses.replace(mesh, parts=masks, cell_data=cell_data, point_data=point_data)


def _check_cell_type(msh: dolfinx.mesh.Mesh) -> None:
    name = msh.topology.cell_name()
    if name not in ("triangle", "tetrahedron"):
        raise InputError(
            f"mesh: its cells are of type {name}, but refinement by bisection "
            "needs a 2D mesh of triangles or a 3D mesh of tetrahedra. Create it with those."
        )
    if msh.geometry.cmaps[0].degree > 2:
        notify(msh.comm, f"mesh: {STRAIGHTENED}")


def _warp(
    domain: Domain,
    x: np.ndarray,
    order: np.ndarray,
    vertices: np.ndarray,
    plane: SectionPlane | None,
) -> Warp | None:
    """The map of a second-order mesh, on cells in some order with some ``vertices``. Collective."""
    msh, dim = domain.mesh, x.shape[1]
    if isinstance(domain, StoredDomain):
        return domain.warp
    if msh.geometry.cmaps[0].degree != 2:
        return None
    nodes = msh.geometry.dofmaps[0][: msh.topology.index_map(dim).size_local]
    middles = _all(msh.comm, msh.geometry.x[nodes])[order]
    middles = plane.inside(middles) if plane else middles[..., :dim]
    first, second = np.moveaxis(vertices.argsort(axis=1)[:, edge_ends(dim)], 2, 0)
    numbers = polynomials.products(dim, 1, 1)[first, second]
    return Warp.of(x[np.sort(vertices)], np.take_along_axis(middles, numbers[..., None], axis=1))


def _check_conformity(mesh: InitialMesh) -> None:
    """Refuse cells that do not fit together, and tell the user of cracks. Collective."""
    with together(mesh.comm):
        if mesh.comm.rank == 0 and len(cracks := require_conforming(mesh)):
            notify(
                mesh.comm,
                f"mesh: {len(cracks)} pair(s) of boundary facets coincide, one at "
                f"{place(cracks[0])}, and count as a crack. If none is meant, glue the doubled "
                "nodes with merge = true under [mesh], or merge=True in read_mesh.",
            )


def _all(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in the order of the ranks. Collective."""
    return np.concatenate(comm.allgather(rows))


def _global_vertices(msh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """The global indices of the vertices of local entities."""
    local = msh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)[entities]
    return msh.topology.index_map(0).local_to_global(local.ravel()).reshape(-1, dim + 1)


def _cell_tags(domain: Domain, count: int) -> np.ndarray:
    """The tag of each cell, by global index. Collective."""
    tags, msh = domain.cell_tags, domain.mesh
    if tags is None:
        return np.zeros(count, dtype=np.int32)
    cells = msh.topology.index_map(tags.dim).local_to_global(np.array(tags.indices))
    values = _all(msh.comm, tags.values)
    result = np.full(count, min(values.min() - 1, -1) if 0 in values else 0, dtype=np.int32)
    result[_all(msh.comm, cells)] = values
    return result


def _with_tagged_parts(domain: Domain, mesh: InitialMesh, number: np.ndarray) -> InitialMesh:
    """The mesh with the domain's parts, and their facets inside the domain. Collective."""
    tags, msh = domain.facet_tags, domain.mesh
    values = tagged = np.zeros(0, dtype=int)
    numbers = mesh.facet_numbers
    if tags is not None:
        msh.topology.create_entities(tags.dim)
        values = _all(msh.comm, tags.values)
        vertices = number[_all(msh.comm, _global_vertices(msh, tags.dim, tags.indices))]
        every = mesh.cells[:, facet_corners(mesh.dim)].reshape(-1, mesh.dim)
        tagged = numbers.ravel()[find_simplices(vertices, every)]
    inner = np.bincount(numbers.ravel()) == 2
    members, listed = {}, np.zeros(len(inner), dtype=bool)
    for name, group in _groups(domain.boundaries, values, "boundaries").items():
        facets = tagged[np.isin(values, group)]
        members[name] = facets[~inner[facets]] if _is_filler(facets, inner, numbers) else facets
        listed[members[name]] = True
    sides = np.concatenate([mesh.facets, np.argwhere((listed & inner)[numbers])], dtype=np.int32)
    of_sides = numbers[tuple(sides.T)]
    masks = {name: np.isin(of_sides, facets) for name, facets in members.items()}
    return dataclasses.replace(mesh, facets=sides, parts=masks)


def _is_filler(facets: np.ndarray, inner: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether a tag is the one that some tools give to all the facets that have no other.

    It has boundary facets, most of the inner ones, and whole cells: it is no line or surface.
    """
    if inner[facets].all() or 2 * inner[facets].sum() <= inner.sum():
        return False
    chosen = np.zeros(len(inner), dtype=bool)
    chosen[facets] = True
    return 2 * (chosen & inner).sum() > inner.sum() and bool(chosen[numbers].all(axis=1).any())


def _groups(
    names: Mapping[str | int, int | Sequence[int]], values: np.ndarray, key: str
) -> dict[str | int, tuple[int, ...]]:
    """The tags of each name, and then of each tag that is not just a piece of numbered groups."""
    groups = {}
    for name, tags in names.items():
        members = np.ravel(tags)
        if members.size and members.dtype.kind not in "iu":
            raise InputError(f"{key}.{name}: give an integer tag or several, not {brief(tags)}.")
        groups[name] = tuple(members.tolist())
    pieces = {tag for name, tags in groups.items() if not isinstance(name, str) for tag in tags}
    for tag in np.unique(values).astype(int).tolist():
        if tag not in pieces:
            groups.setdefault(tag, (tag,))
    return groups
