"""Boundary parts given by a condition on the coordinates."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import facet_normals

type Predicate = Callable[[np.ndarray], np.ndarray]

#: Facets that meet at less than this angle are of one smooth side: an octagon has corners.
SMOOTH_COSINE = np.cos(np.radians(40))
#: A condition is tried this share of the way from a facet's vertices to its middle.
_INSET = 1e-3


def select_facets(
    mesh: InitialMesh, facets: np.ndarray, predicate: Predicate, key: str
) -> np.ndarray:
    """A mask of the facets, given by their vertices, that lie where a condition holds.

    A facet belongs if the condition holds all over its inside, so ``x < 0.5`` takes a facet that
    ends at 0.5. A chord of a curved boundary meets its condition at the vertices only; it belongs
    too, unless it merely spans a corner between facets that do.
    """
    if not callable(predicate):
        raise InputError(f"{key}: give a condition on the coordinates, not {brief(predicate)}.")
    x = mesh.x
    corners = _tidy(mesh.in_space(x[facets]))
    # Differences keep a coordinate exact where it is constant on the facet.
    inward = (corners[:, None] - corners[:, :, None]).mean(axis=2)
    at, near, middle = (_holds(predicate, corners + t * inward, key) for t in (0, _INSET, 1))
    inside = (near & middle).all(axis=1)
    chords = np.flatnonzero((at | near).all(axis=1) & ~inside)

    rows = np.repeat(np.arange(len(facets)), facets.shape[1])
    incidence = sparse.csr_array((np.ones(facets.size), (rows, facets.ravel())))
    chord, neighbour = (incidence[chords] @ incidence[inside].T).nonzero()
    normals = facet_normals(x[facets])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    cosines = np.abs((normals[chords][chord] * normals[inside][neighbour]).sum(axis=1))
    spans_corner = np.isin(facets[chords], facets[inside]).all(axis=1)
    spans_corner[chord[cosines > SMOOTH_COSINE]] = False
    inside[chords[~spans_corner]] = True
    if not inside.any():
        low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        box = ", ".join(
            f"{a:.9g} <= {c} <= {b:.9g}" for a, c, b in zip(low, "xyz", high, strict=False)
        )
        raise InputError(
            f"{key}: the condition holds on no whole boundary facet. Widen it; the mesh has {box}."
        )
    return inside


def _tidy(corners: np.ndarray) -> np.ndarray:
    """Coordinates in which rounding noise on a short decimal, as in 0.99999999998, is removed."""
    extent = np.ptp(corners, axis=(0, 1)).max()
    rounded = np.round(corners, 4 - int(np.floor(np.log10(extent))))
    noise = min(2e-7 * extent, 0.1 * _INSET * np.ptp(corners, axis=1).max(axis=1).min())
    return np.where(np.abs(rounded - corners) <= noise, rounded, corners)


def _holds(predicate: Predicate, points: np.ndarray, key: str) -> np.ndarray:
    """The condition at an array of points with the coordinates last."""
    dim = points.shape[-1]
    padded = np.zeros((3, points.size // dim))
    padded[:dim] = points.reshape(-1, dim).T
    result = np.asarray(predicate(padded))
    if result.dtype != bool or result.shape not in ((), padded.shape[1:]):
        raise InputError(f"{key}: the condition must give one truth value for each point.")
    return np.broadcast_to(result, padded.shape[1:]).reshape(points.shape[:-1])
