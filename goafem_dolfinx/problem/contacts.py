"""The mesh of a problem that has contact resistances on some parts."""

from collections.abc import Collection

import numpy as np

from goafem_dolfinx.fitting.splitting import Subdivision, edge_keys
from goafem_dolfinx.meshes.crack import cracked, pinned_edges
from goafem_dolfinx.meshes.initial import InitialMesh

_KEY = "boundary.contact"


def unpinned(mesh: InitialMesh, parts: Collection[str | int] | None) -> InitialMesh:
    """The mesh with a vertex on each edge in the parts that could not open without one."""
    if not parts or not len(edges := pinned_edges(mesh, _facets(mesh, parts))):
        return mesh
    keys = edge_keys(edges).ravel()
    return Subdivision.of(mesh).split(keys, np.full(len(keys), 0.5)).as_mesh()


def opened(mesh: InitialMesh, parts: Collection[str | int]) -> InitialMesh:
    """The mesh with a crack along the parts."""
    return cracked(mesh, _facets(mesh, parts), _KEY)


def _facets(mesh: InitialMesh, parts: Collection[str | int]) -> np.ndarray:
    return np.any([mesh.part(name, f"{_KEY}.{name}", inner=True) for name in parts], axis=0)
