"""The initial mesh as a checkpoint holds it."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.files import Arrays
from goafem_dolfinx.meshes.crack import healed
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.meshes.domain import Domain, StoredDomain
from goafem_dolfinx.meshes.initial import Crack, InitialMesh
from goafem_dolfinx.meshes.plane import SectionPlane
from goafem_dolfinx.meshes.warp import Warp

_ARRAYS = ("x", "cells", "cell_tags", "facets")
#: The header lists the names of each kind, and an array has a row for each. Format 1 has neither.
_DATA = ("cell_data", "point_data")


def mesh_header(mesh: InitialMesh) -> dict[str, Any]:
    """The mesh's entries in the checkpoint's header."""
    return {
        "materials": list(mesh.materials.items()),
        "boundary_parts": list(mesh.parts),
        "axisymmetric": mesh.axisymmetric,
        **{kind: list(getattr(mesh, kind)) for kind in _DATA},
    }


def mesh_arrays(mesh: InitialMesh) -> Arrays:
    """The mesh's arrays in the checkpoint."""
    masks = np.array(list(mesh.parts.values()), dtype=bool).reshape(-1, len(mesh.facets))
    arrays = {name: getattr(mesh, name) for name in _ARRAYS} | {"parts": masks}
    if mesh.warp:
        arrays["displacements"] = mesh.warp.displacements
    for kind in ("plane", "crack"):
        if part := getattr(mesh, kind):
            arrays |= {f"{kind}_{name}": array for name, array in part._asdict().items()}
    for kind in _DATA:
        if data := getattr(mesh, kind):
            arrays[kind] = np.array(list(data.values()))
    return [(f"mesh/{name}", array) for name, array in arrays.items()]


def stored_mesh(
    header: dict[str, Any], arrays: Mapping[str, np.ndarray], comm: MPI.Comm
) -> InitialMesh:
    """The mesh that :func:`mesh_header` and :func:`mesh_arrays` describe, in any format."""
    cell_data, point_data = (
        dict(zip(header.get(kind, ()), arrays.get(f"mesh/{kind}", ()), strict=True))
        for kind in _DATA
    )
    corners, displacements = (
        arrays["mesh/x"][arrays["mesh/cells"]],
        arrays.get("mesh/displacements"),
    )
    plane, crack = (
        [arrays[key] for name in names if (key := f"mesh/{kind}_{name}") in arrays]
        for kind, names in (("plane", SectionPlane._fields), ("crack", Crack._fields))
    )
    return InitialMesh(
        comm,
        **{name: arrays[f"mesh/{name}"] for name in _ARRAYS},  # type: ignore[arg-type]
        materials={name: tuple(tags) for name, tags in header["materials"]},
        parts=dict(zip(header["boundary_parts"], arrays["mesh/parts"], strict=True)),
        cell_data=cell_data,
        point_data=point_data,
        axisymmetric=header.get("axisymmetric", False),
        warp=None if displacements is None else Warp(corners, displacements),
        plane=SectionPlane(*plane) if plane else None,
        crack=Crack(*crack) if crack else None,
    )


def domain_of(mesh: InitialMesh) -> Domain:
    """The domain with a mesh's names. Facets get one tag for each combination of parts."""
    mesh, masks = healed(mesh), np.array(list(mesh.parts.values()))
    kinds, tags = np.unique(masks, axis=1, return_inverse=True)
    boundaries = {
        name: tuple(np.flatnonzero(row).tolist())
        for name, row in zip(mesh.parts, kinds, strict=True)
    }
    cell_tags = mesh.cell_tags if mesh.materials else None
    arrays = MeshArrays(
        *(mesh.x, mesh.cells, cell_tags, mesh.facet_vertices, tags.ravel()),
        *(mesh.materials, boundaries, mesh.cell_data, mesh.point_data),
        axisymmetric=mesh.axisymmetric,
    )
    return StoredDomain(**vars(distribute(mesh.comm, arrays)), warp=mesh.warp, plane=mesh.plane)
