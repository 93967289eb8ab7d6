"""What a mesh must satisfy before anything is computed on it."""

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.meshes.plane import SectionPlane
from goafem_dolfinx.meshes.simplices import (
    facet_corners,
    facet_normals,
    place,
    row_numbers,
    signed_volumes,
)


def own_coordinates(x: np.ndarray, dim: int, key: str) -> tuple[np.ndarray, SectionPlane | None]:
    """The ``dim`` coordinates of each vertex, and the plane of a section in which z varies."""
    if not np.isfinite(x).all():
        raise InputError(f"{key}: a vertex has a coordinate that is not finite. Mesh it again.")
    if x.shape[1] < dim:
        raise InputError(f"{key}: the {dim}D cells have {x.shape[1]} coordinates. Mesh it again.")
    plane = SectionPlane.through(x, key) if dim == 2 else None
    return np.ascontiguousarray(plane.inside(x) if plane else x[:, :dim], dtype=np.float64), plane


def radii(x: np.ndarray) -> np.ndarray:
    """The x of a section's vertices as radii. Those within rounding of the axis are put on it."""
    if x.shape[1] != 2:
        raise InputError(
            "mesh.axisymmetric: this needs the section of the body, a mesh of triangles. A mesh "
            "of tetrahedra is the body itself: remove the key."
        )
    noise = 1e-7 * np.ptp(x[:, 0])  # Files in single precision have that much.
    if x[:, 0].min() < -noise:
        raise InputError(
            f"mesh.axisymmetric: x is the radius, but the mesh reaches x = {x[:, 0].min():.6g}. "
            "Mesh only the half of the section with x >= 0, and put the axis at x = 0."
        )
    return np.where(x[:, 0] < 1e-5 * noise, 0.0, x[:, 0])


def boundary_facets(x: np.ndarray, cells: np.ndarray, key: str) -> np.ndarray:
    """The (cell, opposite local vertex) of each boundary facet, if the cells form a valid mesh.

    Raises:
        InputError: For cells that are degenerate, or more than two on a facet.
    """
    dim = x.shape[1]
    corners = x[cells]
    facets = np.sort(cells[:, facet_corners(dim)].reshape(-1, dim), axis=1)
    widest = np.linalg.norm(facet_normals(x[facets]), axis=1).reshape(-1, dim + 1).max(axis=1)
    # A cell is flat if its least height is lost in the rounding of its coordinates.
    noise = 1e-11 * np.ptp(corners, axis=1).max(axis=1) + 2e-15 * np.abs(corners).max(axis=(1, 2))
    flat = dim * np.abs(signed_volumes(corners)) <= noise * widest
    if flat.any():
        raise InputError(
            f"{key}: {flat.sum()} of {len(cells)} cells are degenerate, with no "
            f"{'area' if dim == 2 else 'volume'}; the first is at "
            f"{place(corners[flat][0].mean(axis=0))}. Remove them or mesh the domain again."
        )
    numbers = row_numbers(facets)
    neighbours = np.bincount(numbers)[numbers]
    if neighbours.max() > 2:
        raise InputError(
            f"{key}: cells overlap, since {neighbours.max()} share the facet at "
            f"{place(x[facets[neighbours.argmax()]].mean(axis=0))}. Mesh the domain again."
        )
    return np.argwhere(neighbours.reshape(-1, dim + 1) == 1).astype(np.int32)
