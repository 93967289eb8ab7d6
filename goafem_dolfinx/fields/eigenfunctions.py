"""The leading eigenfunctions of a correlation function on the domain, as cubic splines.

With K the correlation projected on the splines of a grid and M their mass matrix on the domain,
the eigenproblem is K M c = lambda c. The mesh only says where the domain is.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from goafem_dolfinx.fields.covariance import projected
from goafem_dolfinx.fields.splines import Cover, SplineSpace
from goafem_dolfinx.meshes.initial import InitialMesh

# By dimension: the fewest splines to use, and how many for each eigenfunction.
_SPLINES = {2: (900, 10), 3: (1728, 12)}
_LARGEST_GRID = 40_000  # Splines on the bounding box, of which a thin domain meets few.
# Further eigenfunctions, so that a multiple eigenvalue is whole wherever the expansion is cut.
SPARE = 12
# Eigenvalues this close count as one: the quadrature's error would mix their functions.
_EQUAL = 1e-3
# An eigenvalue below this times the first is rounding, and its function is set to zero.
NOISE = 1e-12


@dataclass(frozen=True, eq=False)
class Eigenfunctions:
    """Eigenfunctions whose mean square over the domain is their eigenvalue.

    Attributes:
        grid: The splines.
        coefficients: A column for each function.
        eigenvalues: Over the measure of the domain, so each is a fraction of the variance. They
            descend, but for near ties.
    """

    grid: SplineSpace
    coefficients: np.ndarray
    eigenvalues: np.ndarray


def affordable(dim: int) -> int:
    """How many eigenfunctions the coarsest grid resolves."""
    fewest, each = _SPLINES[dim]
    return fewest // each


def eigenfunctions(
    mesh: InitialMesh, lengths: np.ndarray, smoothness: float, count: int
) -> Eigenfunctions:
    """The first ``count`` eigenfunctions of Matérn's correlation. Does not communicate."""
    fewest, each = _SPLINES[mesh.dim]
    cover = _cover(mesh, lengths, max(fewest, each * count))
    grid, active, near = cover.grid, cover.active, cover.near()
    rows = _entries(projected(grid, lengths, smoothness), near, active)
    # Splines that barely meet the domain make M singular to rounding.
    mass = cover.mass_matrix().toarray()
    mass[np.diag_indices_from(mass)] += 1e-13 * mass.max()
    root = linalg.cholesky(mass, lower=True, overwrite_a=True)
    matrix = linalg.blas.dtrmm(1.0, root, rows[np.searchsorted(near, active)].T, side=1, lower=1)
    matrix = linalg.blas.dtrmm(1.0, root, matrix, lower=1, trans_a=1, overwrite_b=1)
    wanted = (max(len(active) - count - SPARE, 0), len(active) - 1)
    eigenvalues, vectors = linalg.eigh(matrix, subset_by_index=wanted, overwrite_a=True)
    kept = np.flatnonzero(eigenvalues > NOISE * eigenvalues[-1])[::-1]
    eigenvalues, moments = eigenvalues[kept], root @ vectors[:, kept]  # The columns are M c.

    # Rotating the scaled functions among themselves leaves the covariance as it is.
    bounds = [
        0,
        *(np.flatnonzero(eigenvalues[1:] < (1 - _EQUAL) * eigenvalues[:-1]) + 1),
        len(eigenvalues),
    ]
    rotation = orientation(bounds, moments, np.unravel_index(active, grid.shape), grid)[:, :count]
    coefficients = np.zeros((math.prod(grid.shape), count))
    coefficients[near, : rotation.shape[1]] = rows @ (moments / np.sqrt(eigenvalues) @ rotation)
    return Eigenfunctions(
        grid, coefficients, np.pad(eigenvalues @ rotation**2, (0, count - rotation.shape[1]))
    )


def _cover(mesh: InitialMesh, lengths: np.ndarray, splines: int) -> Cover:
    """The cover of a grid of which about this many splines meet the domain."""
    size = splines
    cover = Cover(mesh, _grid(mesh, lengths, size))
    # A domain that fills little of its bounding box needs a finer grid.
    while len(cover.active) < 0.7 * splines and size < _LARGEST_GRID:
        size = min(size * splines // len(cover.active), _LARGEST_GRID)
        cover = Cover(mesh, _grid(mesh, lengths, size))
    return cover


def _grid(mesh: InitialMesh, lengths: np.ndarray, splines: int) -> SplineSpace:
    """The finest grid within that many splines whose boxes are near cubes in units of length."""
    low, extent = mesh.x.min(axis=0), np.ptp(mesh.x, axis=0)
    sides = extent / lengths / (extent / lengths).max()
    candidates = np.ceil(np.outer(np.arange(1, splines), sides) - 1e-6).clip(1).astype(np.int64)
    return SplineSpace(low, extent, candidates[(candidates + 3).prod(axis=1) <= splines][-1])


def mirror(table: np.ndarray) -> np.ndarray:
    """A table by |i - j| along each axis, as one by i - j with 0 in the middle."""
    return np.pad(table, [(n - 1, 0) for n in table.shape], mode="reflect")


def _entries(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The matrix of table[|i - j|], for the splines i in ``rows`` and j in ``columns``."""
    mirrored = mirror(table)
    i, j = (
        np.ravel_multi_index(np.unravel_index(splines, table.shape), mirrored.shape)
        for splines in (rows, columns)
    )
    return mirrored.ravel()[(i + mirrored.size // 2)[:, None] - j]


def orientation(
    bounds: Sequence[int], moments: np.ndarray, places: tuple[np.ndarray, ...], grid: SplineSpace
) -> np.ndarray:
    """The orthogonal matrix that fixes the signs, and the basis of each multiple eigenvalue.

    Each eigenspace lies between two ``bounds``. Within it, the j-th function becomes orthogonal
    to the first j - 1 of some fixed functions that have no symmetry, and has a positive product
    with the j-th.
    """
    position = (np.array(places).T - 1) / grid.counts
    rotation = np.zeros((bounds[-1],) * 2)
    for start, end in itertools.pairwise(bounds):
        irrational = np.sqrt([2, 3, 5])[: position.shape[1]]
        centres = np.outer(np.arange(1, end - start + 1), irrational) % 1
        squares = ((position[:, None] - centres) ** 2).sum(axis=2)
        q, r = np.linalg.qr(moments[:, start:end].T @ (1 / (squares + 0.01)))
        rotation[start:end, start:end] = q * np.copysign(1, r.diagonal())
    return rotation
