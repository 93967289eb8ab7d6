"""The eigenfunctions on finer grids, which measure the error of a field's modes and reduce it.

Each grid halves the boxes of the last. There K is applied as a convolution and M is sparse, so
Lanczos's method solves K M c = lambda c. Nothing here communicates.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.fields.covariance import projected
from goafem_dolfinx.fields.eigenfunctions import NOISE, SPARE, Eigenfunctions, orientation
from goafem_dolfinx.fields.splines import Cover, SplineSpace
from goafem_dolfinx.meshes.initial import InitialMesh

#: Past the first finer grid, M may have so many entries, and so may the modes' coefficients.
_ENTRIES, _COEFFICIENTS = 5e6, 2e6
#: The correlation is constant along a side that is shorter than this share of its length.
_FLAT = 1e-5
#: Quadrature on a domain that is no box may then take so many products, which is some seconds.
_WORK = 2e9
#: Close eigenvalues need many restarts. Past the first finer grid, those may take as much work.
_RESTARTS = 300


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

    own: Eigenfunctions
    other: Eigenfunctions
    distance: float


class Grids:
    """The grids of one field. Grid 0 is that of the ``first`` modes.

    Args:
        mesh: Says where the domain is.
        lengths: The correlation lengths.
        smoothness: Matérn's nu.
        first: The modes that the field is bound with.
        is_normal: Whether the parameters are normal, so that turning the modes changes nothing.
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
        self._count, self._spectra = int(np.count_nonzero(first.shares)), dict[int, _Spectrum]()

    def _allows(self, number: int) -> bool:
        """Whether a grid is affordable. The first finer one always counts as that."""
        if number <= 1:
            return True
        grid, before = self._grid(number), self._spectrum(number - 1)
        size, band = math.prod(grid.shape), np.minimum(grid.shape, 7).prod()
        fits = size * band <= _ENTRIES and size * (self._count + SPARE) <= _COEFFICIENTS
        is_finer = (grid.counts > self._first.grid.counts).any()
        return bool(fits and is_finer and before.work * 2 ** len(grid.shape) <= _WORK)

    def pair(self, number: int) -> Pair | None:
        """The first modes beside those of grid 1, or a finer grid's beside the one before it.

        It is None if that grid is too dear, or the eigenvalues lie too close for the solver.
        """
        if not self._allows(number):
            return None
        try:
            coarse, fine = (self._spectrum(max(number, 1) - back) for back in (1, 0))
        except ArpackError:
            return None
        grid, shares, count = fine.basis.grid, fine.basis.shares, self._count
        moments = fine.mass @ fine.basis.coefficients[fine.active] / np.sqrt(shares)

        def components(basis: Eigenfunctions) -> np.ndarray:
            return moments.T @ _prolonged(basis, grid)[fine.active]

        # Two eigenvalues are one if their gap is slight, and no larger than its own error.
        squares = components(coarse.basis) ** 2 / coarse.basis.shares
        gaps, before = (
            1 - s[1:] / s[:-1]
            for s in (shares, squares @ coarse.basis.shares / squares.sum(axis=1))
        )
        doubt, usual = np.abs(gaps - before), np.median(gaps[gaps >= np.median(gaps)])
        is_tie = (gaps < 0.02 * usual) & (gaps < np.maximum(2 * doubt, 1e-5 * usual))
        own, other = self._first, fine.basis
        if number:
            places = np.unravel_index(fine.active, grid.shape)
            turn = orientation(_bounds(is_tie), moments * np.sqrt(shares), places, grid)
            own, other = self._turned(fine.basis, turn), coarse.basis
        # Functions that only the coarser grid confuses are matched too, but not across the cut.
        is_free = (self._is_normal | (bool(number) & (gaps < 4 * doubt))) & (
            np.arange(len(gaps)) < count - 1
        )
        wanted, given = components(own), components(other)
        turn = np.zeros((given.shape[1],) * 2)
        for start, end in itertools.pairwise(_bounds((is_tie | is_free)[: len(turn) - 1])):
            if start < (kept := min(end, count)):
                products = given[:, start:end].T @ wanted[:, start:kept]
                turn[start:end, start:kept] = linalg.polar(products)[0]
        other = self._turned(other, turn)
        return Pair(own, other, float(np.linalg.norm(components(other) - wanted)))

    def factor(self, number: int) -> float:
        """The error of a pair's own modes over their difference from the others, at most.

        Halving the boxes at least halves the error. It does no more than that while they are wider
        than the correlation length, so the finer modes then get the factor of the coarser ones.
        """
        return 1.0 if number and (self._grid(number).spacing <= self._lengths).all() else 2.0

    def _turned(self, basis: Eigenfunctions, turn: np.ndarray) -> Eigenfunctions:
        """Some combinations of its functions, as many as the field has terms."""
        turn = turn[:, : self._count]
        turn = np.pad(turn, ((0, 0), (0, len(self._first.shares) - turn.shape[1])))
        return Eigenfunctions(basis.grid, basis.coefficients @ turn, basis.shares @ turn**2)

    def _grid(self, number: int) -> SplineSpace:
        grid = self._first.grid
        factors = np.where(grid.extent > _FLAT * self._lengths, 2**number, 1)
        return SplineSpace(grid.low, grid.extent, grid.counts * factors)

    def _spectrum(self, number: int) -> _Spectrum:
        if number not in self._spectra:
            grid = self._grid(number)
            active, mass, work = _mass(self._mesh, grid)
            table = projected(grid, self._lengths, self._smoothness)
            restarts = (
                _RESTARTS if number <= 1 else int(np.clip(_WORK / (300 * mass.nnz), 30, _RESTARTS))
            )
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
    shape = grid.shape
    sizes = [fft.next_fast_len(2 * n - 1, real=True) for n in shape]
    mirrored = np.pad(table, [(n - 1, 0) for n in shape], mode="reflect")
    symbol, inside = fft.rfftn(mirrored, sizes), tuple(slice(n - 1, 2 * n - 1) for n in shape)

    def convolved(moments: np.ndarray) -> np.ndarray:
        whole = np.bincount(active, np.ravel(moments), math.prod(shape)).reshape(shape)
        return fft.irfftn(symbol * fft.rfftn(whole, sizes), sizes)[inside].ravel()

    # With K as the inverse of a shifted matrix, ARPACK iterates with K M and never inverts M.
    kernel = LinearOperator(mass.shape, lambda moments: convolved(moments)[active], dtype=float)
    definite = mass + 1e-13 * mass.max() * sparse.eye_array(len(active))
    start, count = (
        np.random.default_rng(0).standard_normal(len(active)),
        min(count, len(active) - 2),
    )
    inverses, vectors = eigsh(
        kernel,
        count,
        definite,
        sigma=0,
        OPinv=kernel,
        v0=start,
        ncv=min(len(active), 2 * count + 30),
        maxiter=restarts,
        tol=1e-11,
    )
    order = np.argsort(-1 / inverses)
    order = order[1 / inverses[order] > NOISE / 100 / inverses[order[0]]]
    shares, moments = 1 / inverses[order], mass @ vectors[:, order]
    coefficients = np.column_stack([convolved(own) for own in (moments / np.sqrt(shares)).T])
    return Eigenfunctions(grid, coefficients, shares)


def _prolonged(basis: Eigenfunctions, grid: SplineSpace) -> np.ndarray:
    """The coefficients of the same functions on a grid that may halve the boxes along any axis."""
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
