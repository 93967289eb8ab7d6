"""The greatest value of a polynomial on a simplex, or on one of its facets.

Polynomials are given by their coefficients in the monomials of ``polynomials.py``, one in each row.
A *face* is the vertex that a facet lies opposite to, or -1 for the whole simplex.
"""

from functools import cache
from itertools import combinations

import numpy as np

from goafem_dolfinx.meshes import polynomials

#: Newton's steps by degree. It is exact for a quadratic, and starts within a sixth of a cell.
_STEPS = {1: 0, 2: 1}, 5
_CHUNK = 2048


def bounds(
    coefficients: np.ndarray, faces: np.ndarray, dim: int, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds from below and above on each polynomial: its least and greatest in Bernstein's basis.

    That basis is the monomials times their coefficients in (Σ λ_i)^degree = 1.
    """
    bernstein = coefficients / polynomials.raising(dim, 0, degree)[0]
    acts = lies_on(polynomials.exponents(dim, degree), faces)
    low, high = (np.where(acts, bernstein, outside) for outside in (np.inf, -np.inf))
    return low.min(axis=1), high.max(axis=1)


def lies_on(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Whether each of some barycentric points lies on each face: shape (faces, points)."""
    return np.vstack([points.T == 0, np.ones(len(points), dtype=bool)])[faces]


def peaks(
    coefficients: np.ndarray, faces: np.ndarray, dim: int, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The greatest value of each polynomial, and the barycentric point at which it is taken.

    That point is a vertex, or is stationary within an edge, a facet or the cell. So Newton's method
    looks in each of those, from the best point of a lattice in it.
    """
    if len(faces) > _CHUNK:
        halves = zip(np.array_split(coefficients, 2), np.array_split(faces, 2), strict=True)
        values, points = zip(*(peaks(*half, dim, degree) for half in halves), strict=True)
        return np.concatenate(values), np.vstack(points)
    lattice, spans, members = _parts(dim, degree)
    on_lattice = coefficients @ polynomials.monomials(lattice, degree).T
    best = np.where(members, on_lattice[:, None], -np.inf).argmax(axis=2)
    start = points = lattice[best]
    if steps := _STEPS[0].get(degree, _STEPS[1]):
        first = np.einsum("cm,mik->cik", coefficients, polynomials.derivatives(dim, degree))
        second = np.einsum("cik,kjl->clij", first, polynomials.derivatives(dim, degree - 1))
        shift = 1e-10 * np.abs(first).max(axis=(1, 2))[:, None, None, None] + 1e-150
    for _ in range(steps):
        gradients = polynomials.monomials(points, degree - 1) @ first.mT
        hessians = np.einsum("cpl,clij->cpij", polynomials.monomials(points, degree - 2), second)
        along = spans[:, :, 1:]
        # Along a ridge the Hessian is singular, and this shift keeps the step finite.
        matrices = along @ hessians @ along.mT - shift * np.eye(dim)
        moves = np.linalg.solve(matrices, -along @ gradients[..., None])
        points = np.nan_to_num(points + (moves.mT @ spans)[:, :, 0], posinf=0.0).clip(1e-300)
        points *= (start > 0) / (points * (start > 0)).sum(axis=2, keepdims=True)
    points = np.concatenate([start, points], axis=1)
    values = np.einsum("cpm,cm->cp", polynomials.monomials(points, degree), coefficients)
    allowed = lies_on(points[0], faces) if len(faces) else np.empty(values.shape, dtype=bool)
    rows, best = np.arange(len(faces)), np.where(allowed, values, -np.inf).argmax(axis=1)
    return values[rows, best], points[rows, best]


@cache
def _parts(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A lattice; and for each vertex, edge, facet and the cell, its edges and its inner points."""
    lattice, unit = polynomials.lattice(dim, max(2 * degree, dim + 1)), np.eye(dim + 1)
    parts = [list(c) for size in range(dim + 1) for c in combinations(range(dim + 1), size + 1)]
    spans = [np.pad(unit[c[1:]] - unit[c[0]], ((0, dim + 1 - len(c)), (0, 0))) for c in parts]
    members = [((lattice > 0) == unit[c].any(axis=0)).all(axis=1) for c in parts]
    return lattice, np.array(spans), np.array(members)
