"""The Lagrange element, and the derivatives that terms and forms take of its functions.

A derivative of a function is *broken*: a polynomial on each cell, with no continuity between
cells. It has shape (cells, monomials, functions, components). Its dual, of the same shape, is a set
of *moments*: integrals against the monomials.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import constant, helper, kernel, unsigned
from goafem_dolfinx.galerkin.metric import Metric
from goafem_dolfinx.galerkin.weights import VOLUME, mass_on
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes


class Tabulation(NamedTuple):
    """A derivative of an element's basis on the reference cell, as kernels see it."""

    table: np.ndarray  #: Coefficients, shape (basis, directions, monomials).
    transposed: np.ndarray  #: Shape (directions × monomials, basis).
    basis: tuple[int, ...]
    directions: tuple[int, ...]
    monomials: tuple[int, ...]
    components: tuple[int, ...]
    offset: float  #: One if constants vanish, so that a value can be subtracted against rounding.

    def with_table(self, table: np.ndarray) -> "Tabulation":
        """This tabulation with the coefficients in another basis of the polynomials."""
        return self._replace(table=table.copy(), transposed=table.reshape(len(table), -1).T.copy())


@dataclass(frozen=True)
class Element:
    """Continuous polynomials of a degree, given by their values at equispaced points."""

    dim: int
    degree: int

    def dofmap(self, leaf_meshes: LeafMeshes) -> DofMap:
        """The element's dofmap on a stack of meshes."""
        return DofMap(leaf_meshes, self.degree)

    @classmethod
    def of(cls, dofmap: DofMap) -> "Element":
        """The element of a dofmap."""
        return cls(dofmap.forest.dim, dofmap.degree)

    def table(self, order: int, degree: int) -> np.ndarray:
        """The basis (order 0) or its reference gradients (order 1), in monomials of a degree."""
        table = polynomials.lagrange(self.dim, self.degree)[:, None]
        if order:
            table = np.tensordot(table[:, 0], polynomials.derivatives(self.dim, self.degree), 1)
        return table @ polynomials.raising(self.dim, self.degree - order, degree)


class Broken(NamedTuple):
    """Polynomials of a degree on the cells of a stack of meshes, with no continuity."""

    leaf_meshes: LeafMeshes
    degree: int
    coefficients: np.ndarray

    def along(self, direction: np.ndarray) -> "Broken":
        """The component of these vectors along a direction."""
        return self._replace(coefficients=self.coefficients @ direction[:, None])

    def squares(self, face: int = VOLUME) -> np.ndarray:
        """The integral of each function's square, shape (cells, functions).

        With a local facet, it is the mean there times the cell's volume.
        """
        mass = mass_on(self.leaf_meshes.forest.dim, self.degree, face)
        return _squares(self.coefficients, mass, self.leaf_meshes.volumes)


@dataclass(frozen=True)
class Derivative:
    """D: the function itself (order 0), its gradient (order 1), or one ``axis`` of the gradient.

    With a ``metric`` K = L Lᵀ, the gradient is Lᵀ ∇u. With a local facet ``across``, D u is the
    jump of u where that facet lies in a crack: this side's value less the other's.
    """

    order: int
    axis: int | None = None
    metric: Metric | None = None
    across: int | None = None

    def components(self, dim: int) -> int:
        """The number of components of D u."""
        return dim if self.order and self.axis is None else 1

    def frames(self, leaf_meshes: LeafMeshes) -> np.ndarray:
        """The matrices from reference directions to components, on each cell or on all alike."""
        if not self.order:
            return np.ones((1, 1, 1))
        frames = leaf_meshes.inverse_jacobians
        if self.metric:
            frames = frames @ self.metric.factors[leaf_meshes.roots]
        return frames if self.axis is None else frames.take([self.axis], axis=2)

    def least(self, roots: np.ndarray) -> np.ndarray | float:
        """The least value of |D u|² / |∇u|² on each of some initial cells."""
        return self.metric.least[roots] if self.metric else 1.0

    def tabulated(self, element: Element, degree: int | None = None) -> Tabulation:
        """D of an element's basis, in monomials of its own degree or of a higher one."""
        degree = element.degree - self.order if degree is None else degree
        return _tabulated(element, self.order, self.components(element.dim), degree)

    def of(self, dofmap: DofMap, values: np.ndarray, degree: int | None = None) -> Broken:
        """D u, for the functions u with these values, shape (dofs, functions)."""
        degree = dofmap.degree - self.order if degree is None else degree
        tabulation = self.tabulated(Element.of(dofmap), degree)
        frames, of_cells = self.frames(dofmap.leaf_meshes), dofmap.of_cells
        if self.across is not None:
            jumps = dofmap.jumps(self.across)
            rows = jumps.of(values).reshape(-1, values.shape[1])
            of_cells, values = jumps.numbered(len(of_cells)), np.pad(rows, ((0, 1), (0, 0)))
        result = _differentiate(tabulation, frames, of_cells, np.ascontiguousarray(values))
        return Broken(dofmap.leaf_meshes, degree, result)

    def test(
        self,
        dofmap: DofMap,
        degree: int,
        moments: np.ndarray,
        out: np.ndarray,
        cells: "Selection | None" = None,
    ) -> None:
        """Add ∫ σ · D φ for all basis functions φ to ``out``, given the moments of σ."""
        tabulation = self.tabulated(Element.of(dofmap), degree)
        frames, cells = self.frames(dofmap.leaf_meshes), cells or _EVERY_CELL
        if self.across is None:
            _test(tabulation, frames, dofmap.of_cells, moments, cells, out)
            return
        jumps = dofmap.jumps(self.across)
        rows = np.zeros((jumps.own.size + 1, out.shape[1]))
        _test(tabulation, frames, jumps.numbered(len(dofmap.of_cells)), moments, cells, rows)
        jumps.add_tested(rows[:-1].reshape(*jumps.own.shape, out.shape[1]), out)


@cache
def _tabulated(element: Element, order: int, components: int, degree: int) -> Tabulation:
    table = element.table(order, degree)
    basis, directions, monomials = map(constant, table.shape)
    sizes = basis, directions, monomials, constant(components)
    return Tabulation(table, table, *sizes, float(order)).with_table(table)


class Selection(NamedTuple):
    """Some cells, each with a row of moments and a factor."""

    cells: np.ndarray
    rows: np.ndarray
    factors: np.ndarray
    partial: bool = True


_EVERY_CELL = Selection(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0), partial=False)
VALUE = Derivative(0)


@helper
def differentiate(
    t: Tabulation,
    frames: np.ndarray,
    of_cells: np.ndarray,
    cell: int,
    values: np.ndarray,
    k: int,
    room: np.ndarray,
    out: np.ndarray,
    row: int,
) -> None:
    """Write the derivative of column k of the values on one cell to ``out[row, :, k]``.

    ``room`` has a place for each basis function, and for each direction of each monomial.
    """
    at, n = unsigned(cell) if len(frames) > 1 else unsigned(0), len(t.monomials)
    base = t.offset * values[unsigned(of_cells[cell, 0]), k]
    for a in range(len(t.directions) * n):
        room[a] = 0.0
    for i in range(len(t.basis)):
        value = values[unsigned(of_cells[cell, i]), k] - base
        for direction in range(len(t.directions)):
            for a in range(n):
                room[direction * n + a] += t.table[i, direction, a] * value
    for a in range(n):
        for c in range(len(t.components)):
            value = 0.0
            for direction in range(len(t.directions)):
                value += room[direction * n + a] * frames[at, direction, c]
            out[row, a, k, c] = value


@helper
def add_tested(
    t: Tabulation,
    frames: np.ndarray,
    of_cells: np.ndarray,
    cell: int,
    factor: float,
    moments: np.ndarray,
    row: int,
    k: int,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``factor`` × ∫ σ · D φ on one cell to ``out``: the transpose of ``differentiate``."""
    at, n = unsigned(cell) if len(frames) > 1 else unsigned(0), len(t.monomials)
    for i in range(len(t.basis)):
        room[i] = 0.0
    for direction in range(len(t.directions)):
        for a in range(n):
            value = 0.0
            for c in range(len(t.components)):
                value += frames[at, direction, c] * moments[row, a, k, c]
            for i in range(len(t.basis)):
                room[i] += t.transposed[direction * n + a, i] * value
    for i in range(len(t.basis)):
        out[unsigned(of_cells[cell, i]), k] += factor * room[i]


@kernel
def _differentiate(
    t: Tabulation, frames: np.ndarray, of_cells: np.ndarray, values: np.ndarray
) -> np.ndarray:
    result = np.empty((len(of_cells), len(t.monomials), values.shape[1], len(t.components)))
    room = np.empty(len(t.basis) + len(t.directions) * len(t.monomials))
    for cell in range(len(of_cells)):
        for k in range(values.shape[1]):
            differentiate(t, frames, of_cells, cell, values, k, room, result, cell)
    return result


@kernel
def _test(
    t: Tabulation,
    frames: np.ndarray,
    of_cells: np.ndarray,
    moments: np.ndarray,
    selection: Selection,
    out: np.ndarray,
) -> None:
    room = np.empty(len(t.basis) + len(t.directions) * len(t.monomials))
    for position in range(len(selection.cells) if selection.partial else len(of_cells)):
        cell, row, factor = unsigned(position), unsigned(position), 1.0
        if selection.partial:
            cell, row = unsigned(selection.cells[position]), unsigned(selection.rows[position])
            factor = selection.factors[position]
        for k in range(out.shape[1]):
            add_tested(t, frames, of_cells, cell, factor, moments, row, k, room, out)


@kernel
def _squares(coefficients: np.ndarray, mass: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    cells, n, functions, components = coefficients.shape
    result = np.zeros((cells, functions))
    for cell in range(cells):
        for a in range(n):
            for b in range(n):
                weight = volumes[cell] * mass[a, b]
                for k in range(functions):
                    for c in range(components):
                        product = coefficients[cell, a, k, c] * coefficients[cell, b, k, c]
                        result[cell, k] += weight * product
    return result
