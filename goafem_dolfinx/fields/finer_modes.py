"""The eigenfunctions on finer grids, which measure the error of a field's modes and reduce it.

Each grid halves the boxes of the last. There K is applied as a convolution and M is sparse, so
Lanczos's method solves K M c = lambda c. Nothing here communicates.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.fields.covariance import projected
from goafem_dolfinx.fields.eigenfunctions import NOISE, SPARE, Eigenfunctions, mirror, orientation
from goafem_dolfinx.fields.splines import Cover, SplineSpace
from goafem_dolfinx.meshes.initial import InitialMesh

#: Along a side below this fraction of its correlation length, one box of splines is enough.
_FLAT = 1e-5


class _Spectrum(NamedTuple):
    """Eigenfunctions as the solver gives them, with the spare ones; and M on the active splines."""

    basis: Eigenfunctions
    active: np.ndarray
    mass: sparse.csr_array
    work: int  #: The products of splines at quadrature points that M took.


class Pair(NamedTuple):
    """Modes to solve with, and the same modes on the next grid, whose difference is their error.

    ``distance`` is the part of that difference which lies in the span of the leading
    eigenfunctions. The rest oscillates, and hardly moves a goal.
    """

    used: Eigenfunctions
    other: Eigenfunctions
    distance: float


class Grids:
    """The grids of one field. Grid 0 is that of the ``first`` modes.

    Args:
        mesh: Says where the domain is.
        lengths: The correlation lengths.
        smoothness: Matérn's nu.
        first: The modes that the field is bound with.
        is_normal: Whether the parameters are normal, so that a rotation of the modes is harmless.
    """

    def __init__(
        self,
        mesh: InitialMesh,
        lengths: np.ndarray,
        smoothness: float,
        first: Eigenfunctions,
        is_normal: bool,
    ) -> None:
        self._mesh, self._lengths, self._smoothness = mesh, lengths, smoothness
        self._first, self._is_normal = first, is_normal
        self._count, self._spectra = (
            int(np.count_nonzero(first.eigenvalues)),
            dict[int, _Spectrum](),
        )

    def _allows(self, number: int) -> bool:
        """Whether a grid is affordable. The first finer one always counts as that."""
        if number <= 1:
            return True
        grid, before = self._grid(number), self._spectrum(number - 1)
        size, band = math.prod(grid.shape), np.minimum(grid.shape, 7).prod()
        tuned = CALIBRATION.fields
        fits = size * band <= tuned.max_mass_entries
        fits &= size * (self._count + SPARE) <= tuned.max_coefficients
        fits &= before.work * 2 ** len(grid.shape) <= tuned.max_quadrature_work
        return bool(fits and (grid.counts > self._first.grid.counts).any())

    def pair(self, number: int) -> Pair | None:
        """The first modes beside those of grid 1, or a finer grid's beside the one before it.

        There is none if that grid is too dear, or the eigenvalues lie too close for the solver.
        """
        if not self._allows(number):
            return None
        try:
            coarse, fine = (self._spectrum(max(number, 1) - back) for back in (1, 0))
        except ArpackError:
            return None
        grid, eigenvalues, count = fine.basis.grid, fine.basis.eigenvalues, self._count
        moments = fine.mass @ fine.basis.coefficients[fine.active] / np.sqrt(eigenvalues)

        def components(basis: Eigenfunctions) -> np.ndarray:
            return moments.T @ _prolonged(basis, grid)[fine.active]

        # Two eigenvalues are one if their gap is slight, and no larger than its own error.
        squares = components(coarse.basis) ** 2 / coarse.basis.eigenvalues
        gaps, before = (
            1 - s[1:] / s[:-1]
            for s in (eigenvalues, squares @ coarse.basis.eigenvalues / squares.sum(axis=1))
        )
        gap_errors, usual = np.abs(gaps - before), np.median(gaps[gaps >= np.median(gaps)])
        least, most = usual * np.array(CALIBRATION.fields.tie_gaps)
        is_unresolved = gaps < CALIBRATION.fields.difference_factor * gap_errors
        is_tie = (gaps < least) | (is_unresolved & (gaps < most))
        used, other = self._first, fine.basis
        if number:
            places = np.unravel_index(fine.active, grid.shape)
            rotation = orientation(_bounds(is_tie), moments * np.sqrt(eigenvalues), places, grid)
            used, other = self._rotated(fine.basis, rotation), coarse.basis
        # Functions that only the coarser grid confuses are matched too, but not across the cut.
        is_free = self._is_normal | (bool(number) & is_unresolved)
        is_free &= np.arange(len(gaps)) < count - 1
        wanted, given = components(used), components(other)
        rotation = np.zeros((given.shape[1],) * 2)
        for start, end in itertools.pairwise(_bounds((is_tie | is_free)[: len(rotation) - 1])):
            if start < (kept := min(end, count)):
                products = given[:, start:end].T @ wanted[:, start:kept]
                rotation[start:end, start:kept] = linalg.polar(products)[0]
        other = self._rotated(other, rotation)
        return Pair(used, other, float(np.linalg.norm(components(other) - wanted)))

    def factor(self, number: int) -> float:
        """The error of a pair's modes in use over their difference from the others, at most.

        If halving the boxes multiplies the error by at most r, the coarser modes have the factor
        1 / (1 - r), and the finer ones r / (1 - r), which is less by 1. r is near its limit while
        the boxes are wider than the correlation length, so the finer modes then get the former.
        """
        is_finer = number and (self._grid(number).spacing <= self._lengths).all()
        return CALIBRATION.fields.difference_factor - bool(is_finer)

    def _rotated(self, basis: Eigenfunctions, rotation: np.ndarray) -> Eigenfunctions:
        """Combinations of a basis' functions, as many as the field has terms."""
        rotation = rotation[:, : self._count]
        rotation = np.pad(rotation, ((0, 0), (0, len(self._first.eigenvalues) - rotation.shape[1])))
        return Eigenfunctions(
            basis.grid, basis.coefficients @ rotation, basis.eigenvalues @ rotation**2
        )

    def _grid(self, number: int) -> SplineSpace:
        grid = self._first.grid
        factors = np.where(grid.extent > _FLAT * self._lengths, 2**number, 1)
        return SplineSpace(grid.low, grid.extent, grid.counts * factors)

    def _spectrum(self, number: int) -> _Spectrum:
        if number not in self._spectra:
            grid = self._grid(number)
            active, mass, work = _mass(self._mesh, grid)
            table = projected(grid, self._lengths, self._smoothness)
            affordable = CALIBRATION.fields.max_restart_work / mass.nnz if number > 1 else math.inf
            restarts = int(np.clip(affordable, *CALIBRATION.fields.restarts))
            basis = _solved(grid, active, mass, table, self._count + SPARE, restarts)
            self._spectra[number] = _Spectrum(basis, active, mass, work)
        return self._spectra[number]


def _mass(mesh: InitialMesh, grid: SplineSpace) -> tuple[np.ndarray, sparse.csr_array, int]:
    """The active splines, M on them, and the work that it took. On a box, it is a product."""
    if not math.isclose(mesh.volumes.sum(), grid.extent.prod(), rel_tol=1e-11):
        cover = Cover(mesh, grid)
        return cover.active, cover.mass_matrix(), cover.size * len(grid.neighbours) ** 2
    from scipy.interpolate import BSpline

    (nodes, weights), result = Uniform().gauss(4), sparse.eye_array(1)
    for count in grid.counts.tolist():
        x = (np.arange(count)[:, None] + (nodes + 1) / 2).ravel()
        values = BSpline.design_matrix(x, np.arange(-3.0, count + 4), 3)
        along = values.T @ sparse.diags_array(np.tile(weights, count) / count) @ values
        result = sparse.kron(result, along, format="csr")
    return np.arange(result.shape[0]), result, 0


def _solved(
    grid: SplineSpace,
    active: np.ndarray,
    mass: sparse.csr_array,
    table: np.ndarray,
    count: int,
    restarts: int,
) -> Eigenfunctions:
    """The leading eigenpairs, for the correlation ``table[|i - j|]`` of two splines."""
    from scipy import fft  # It is slow to load, and few runs need it.

    shape = grid.shape
    sizes = [fft.next_fast_len(2 * n - 1, real=True) for n in shape]
    symbol, inside = fft.rfftn(mirror(table), sizes), tuple(slice(n - 1, 2 * n - 1) for n in shape)

    def convolved(moments: np.ndarray) -> np.ndarray:
        whole = np.bincount(active, np.ravel(moments), math.prod(shape)).reshape(shape)
        return fft.irfftn(symbol * fft.rfftn(whole, sizes), sizes)[inside].ravel()

    # With K as the inverse of a shifted matrix, ARPACK iterates with K M and never inverts M.
    kernel = LinearOperator(mass.shape, lambda moments: convolved(moments)[active], dtype=float)
    definite = mass + 1e-13 * mass.max() * sparse.eye_array(len(active))
    count = min(count, len(active) - 2)
    inverses, vectors = eigsh(
        kernel,
        count,
        definite,
        sigma=0,
        OPinv=kernel,
        v0=np.random.default_rng(0).standard_normal(len(active)),
        ncv=min(len(active), 2 * count + 30),
        maxiter=restarts,
        tol=1e-11,
    )
    order = np.argsort(-1 / inverses)
    order = order[1 / inverses[order] > NOISE / 100 / inverses[order[0]]]
    eigenvalues, moments = 1 / inverses[order], mass @ vectors[:, order]
    coefficients = np.column_stack(
        [convolved(column) for column in (moments / np.sqrt(eigenvalues)).T]
    )
    return Eigenfunctions(grid, coefficients, eigenvalues)


def _prolonged(basis: Eigenfunctions, grid: SplineSpace) -> np.ndarray:
    """The coefficients of some splines on a grid that may halve the boxes along any axis."""
    result = basis.coefficients.reshape(*basis.grid.shape, -1)
    for axis in np.flatnonzero(grid.counts > basis.grid.counts):
        old = np.moveaxis(result, axis, 0)
        new = np.empty((2 * len(old) - 3, *old.shape[1:]))
        new[::2], new[1::2] = (old[:-1] + old[1:]) / 2, (old[:-2] + 6 * old[1:-1] + old[2:]) / 8
        result = np.moveaxis(new, 0, axis)
    return result.reshape(-1, result.shape[-1])


def _bounds(is_joined: np.ndarray) -> list[int]:
    """Where the groups of a sequence begin and end, given which neighbours are joined."""
    return [0, *(np.flatnonzero(~is_joined) + 1).tolist(), len(is_joined) + 1]
