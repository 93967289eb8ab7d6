"""This rank's part of the matrix of the Galerkin system (the paper, sections 2 and 3.4).

For a term E[∫ a Du · Dv], the block between the multi-indices kappa and nu is

    Σ_m g_m G_kappaᵀ W_m G_nu,    g_m = E[(ξ_m - E ξ_m) P_kappa P_nu],

where E[a] counts as one more mode with g = δ_(kappa nu). G takes a mesh's dofs to the coefficients
of their derivative D on the pieces of the two meshes' overlay, which is exact. W_m is block
diagonal, with the entries ∫_T a_m λ^alpha λ^beta on each piece T.

Most pairs of meshes differ much in size. So the pieces are first summed into *strips*: the entries
between one dof of the finer mesh and the basis of one cell of the coarser. Most rows have just one.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.allocation import grown
from goafem_dolfinx._support.jit import constant, helper, kernel, signed, unsigned
from goafem_dolfinx._support.vectors import add_to, load_of, store, zeros
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.element import Derivative, Element, Tabulation
from goafem_dolfinx.galerkin.operator import Term
from goafem_dolfinx.galerkin.strain import directions
from goafem_dolfinx.galerkin.tables import Product, Table, integrate, product, row_of
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import Walk, merge
from goafem_dolfinx.meshes.transfer import DEPTHS, Prolongation, push_down


class Entries(NamedTuple):
    """Entries of a sparse matrix, without repeats; those of a row come by ascending column."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class _Strips(NamedTuple):
    """Room for the strips of one block. Those of a dof form a list, from its latest backwards."""

    latest: np.ndarray  #: For each dof of the stack, a strip or -1.
    earlier: np.ndarray  #: For each strip, the one before it or -1.
    cells: np.ndarray  #: Each strip's cell in the coarser mesh.
    values: np.ndarray  #: Shape (strips, basis).


class _Local(NamedTuple):
    """What a term's matrices on the pieces are made of."""

    tabulation: Tabulation
    frames: np.ndarray
    product: Product
    prolongation: Prolongation


type _Summand = tuple[_Local, Table, float]


class CellAssembler:
    """Assembles some terms on the dofs of their cells, times a ``scale``.

    The matrix rows are ``numbers``, in which -1 stands for none.
    """

    def __init__(
        self, dofmap: DofMap, terms: Sequence[Term], numbers: np.ndarray, scale: float
    ) -> None:
        dim, element = dofmap.forest.dim, Element.of(dofmap)
        self._dofmap, self._numbers, self._terms, self._scale = dofmap, numbers, [], scale
        for term in terms:
            degree = dofmap.degree - term.derivative.order
            local = _Local(
                term.derivative.tabulated(element),
                term.derivative.frames(dofmap.leaf_meshes),
                product(dim, term.coefficient.degree, degree, degree),
                Prolongation.of(dofmap.forest, degree),
            )
            along = []
            if term.coefficient.strain:
                one = Derivative(1, 0).tabulated(element)
                along = [
                    local._replace(tabulation=one, frames=local.frames @ direction[:, None])
                    for direction in directions(dim)
                ]
            self._terms.append((term.coefficient, [local, *along]))

    def pairs(
        self, chosen: Sequence[CouplingMatrices], tests: np.ndarray, trials: np.ndarray
    ) -> dict[tuple[int, int], list[_Summand]]:
        """The summands of each block, by its test and its trial index."""
        pairs = defaultdict(list)
        for (coefficient, each), couplings in zip(self._terms, chosen, strict=True):
            between = np.isin(couplings.test, tests) & np.isin(couplings.trial, trials)
            for m, of_mode in couplings.take(between).by_parameter():
                tables = [coefficient.table(m), *(table for _, table in coefficient.strained(m))]
                for a, b, _, weight in zip(*(array.tolist() for array in of_mode), strict=True):
                    for local, table in zip(each, tables, strict=True):
                        pairs[a, b].append((local, table, self._scale * weight))
        return pairs

    def by_test(
        self, pairs: dict[tuple[int, int], list[_Summand]]
    ) -> Iterator[tuple[int, Entries]]:
        """One test index after the other, with its entries in the memory of the one before."""
        dofmap, n = self._dofmap, self._dofmap.of_cells.shape[1]
        cells = np.diff(dofmap.leaf_meshes.offsets).tolist()
        room = 1 + n * max((cells[a] + cells[b] * (a != b) for a, b in pairs), default=0)
        latest, earlier, coarser = (np.empty(size, np.int32) for size in (len(dofmap), room, room))
        strips = _Strips(latest, earlier, coarser, np.empty((room, n)))  # At most n for each piece.
        out = Entries(np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int32), np.empty(0))
        stack = dofmap.offsets, dofmap.of_cells, self._numbers
        for a, of_test in groupby(sorted(pairs), key=itemgetter(0)):
            size = 0
            for _, b in of_test:
                fine, coarse = (a, b) if cells[a] >= cells[b] else (b, a)
                most = size + n * self._fill(strips, fine, coarse, pairs[a, b])
                if most > len(out.rows):
                    out = Entries(*(grown(array, size, most) for array in out))
                size = _sum(strips, *stack, fine, coarse, fine != a, out, size)
            yield a, Entries(out.rows[:size], out.columns[:size], out.values[:size])

    def _fill(self, strips: _Strips, a: int, b: int, summands: list[_Summand]) -> int:
        """Write the strips of a block, and return their number."""
        dofmap, count = self._dofmap, 0
        meshes, n = (dofmap.leaf_meshes.walk, dofmap.of_cells, a, b), dofmap.of_cells.shape[1]
        for local, table, weight in summands:
            strips.latest[dofmap.of_mesh(a)] = -1
            lanes = constant(n * len(local.tabulation.components))
            count = _add_strips(*meshes, *local, table, weight, lanes, strips, count == 0)
        return count


@kernel
def overlay(walk: Walk, a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the pieces of each cell of mesh a, and each piece's cell in mesh b."""
    first, end, j = walk.offsets[a], walk.offsets[a + 1], walk.offsets[b]
    starts = np.zeros(end - first + 1, dtype=np.int64)
    cells = np.empty(end - first + walk.offsets[b + 1] - j, dtype=np.int32)
    i, size = first, 0
    while i < end:
        cells[size] = j
        size += 1
        starts[i - first + 1] = size
        _, i, j = merge(walk, i, walk, j)
    return starts, cells


@helper
def _basis(t: Tabulation, frames: np.ndarray, cell: int, out: np.ndarray, row: int) -> None:
    """Write G on one cell to a row of ``out``, by monomial, component and basis function."""
    at, size = unsigned(cell if len(frames) > 1 else 0), len(t.basis)
    for a in range(len(t.monomials)):
        for c in range(len(t.components)):
            for i in range(size):
                value = 0.0
                for direction in range(len(t.directions)):
                    value += t.table[i, direction, a] * frames[at, direction, c]
                out[unsigned(row), (a * len(t.components) + c) * size + i] = value


@kernel
def _add_strips(
    walk: Walk,
    of_cells: np.ndarray,
    a: int,
    b: int,
    t: Tabulation,
    frames: np.ndarray,
    p: Product,
    h: Prolongation,
    table: Table,
    weight: float,
    lanes: tuple[int, ...],
    s: _Strips,
    fresh: bool,
) -> int:
    """Add ``weight`` × G_aᵀ W G_b to the strips of meshes a and b, and return their number.

    G on a piece is G on its cell in that mesh, prolonged (``transfer.push_down``). Each summand of
    a block finds the same strips in the same order, and the first makes them ``fresh``.
    """
    size, n, width = len(t.basis), len(t.monomials), len(t.components)
    left, right = np.empty((DEPTHS, n * len(lanes))), np.empty((DEPTHS, n * len(lanes)))
    integrals, weighted = np.empty(len(p.moments)), np.empty(n * len(lanes))
    i, j, end = walk.offsets[a], walk.offsets[b], walk.offsets[a + 1]
    count, first, known_left, known_right = 0, 0, -1, -1  # ``first`` is cell j's first strip.
    while i < end:
        finer, next_i, next_j = merge(walk, i, walk, j)
        cell = unsigned(i if finer else j)
        node, depth = walk.nodes[cell], signed(walk.depth[cell])
        row, at = row_of(table, node), depth if n > 1 else 0
        if row >= 0:
            if known_left < 0:
                known_left = signed(walk.depth[i])
                _basis(t, frames, i, left, known_left if n > 1 else 0)
            if known_right < 0:
                known_right = signed(walk.depth[j])
                _basis(t, frames, j, right, known_right if n > 1 else 0)
            if n > 1:
                push_down(h, node, depth, known_left, left, n, lanes)
                push_down(h, node, depth, known_right, right, n, lanes)
            known_left = known_right = depth
            integrate(table, p, row, weight * walk.volumes[cell], integrals)
            for k in range(n * width):
                value = zeros(t.basis)
                for beta in range(n):
                    integral = integrals[unsigned(p.numbers[unsigned(k // width), beta])]
                    value = value + integral * load_of(
                        right, (at * n + beta) * width + k % width, t.basis
                    )
                store(weighted, k, value)
        for r in range(size):
            # Whether a strip is new cannot be predicted, so one is laid out in any case.
            dof = unsigned(of_cells[unsigned(i), r])
            strip = s.latest[dof]
            s.earlier[unsigned(count)], s.cells[unsigned(count)] = strip, j
            if fresh:
                store(s.values, count, zeros(t.basis))
            new = strip < first
            s.latest[dof] = strip = strip + new * (count - strip)
            count += new
            if row >= 0:
                sums = zeros(t.basis)
                for k in range(n * width):
                    sums = sums + left[unsigned(at), k * size + r] * load_of(weighted, k, t.basis)
                add_to(s.values, strip, sums)
        shared = signed(walk.closes[cell]) - 1
        known_left = min(known_left, shared) if next_i == i else -1
        known_right = min(known_right, shared) if next_j == j else -1
        i, j, first = next_i, next_j, first if next_j == j else count
    return count


@kernel
def _sum(
    s: _Strips,
    offsets: np.ndarray,
    of_cells: np.ndarray,
    numbers: np.ndarray,
    a: int,
    b: int,
    transposed: bool,
    out: Entries,
    size: int,
) -> int:
    """Add up the strips of each dof of mesh a, and append them to ``size`` entries.

    Those dofs are the rows, unless the block is ``transposed``. Returns the new size.
    """
    rows, columns = (out.columns, out.rows) if transposed else (out.rows, out.columns)
    base, width = offsets[b], offsets[b + 1] - offsets[b]
    sums, seen = np.empty(width), np.empty(width + 1, dtype=np.int32)
    touched = np.empty(width + 1, dtype=np.int32)
    for column in range(width):
        sums[column], seen[column] = 0.0, -1
    for dof in range(offsets[a], offsets[a + 1]):
        row, strip, count = numbers[unsigned(dof)], s.latest[unsigned(dof)], 0
        while strip >= 0 and row >= 0:
            cell = unsigned(s.cells[unsigned(strip)])
            for j in range(of_cells.shape[1]):
                place = unsigned(of_cells[cell, unsigned(j)] - base)
                sums[place] += s.values[unsigned(strip), unsigned(j)]
                touched[unsigned(count)] = place
                count += seen[place] != dof
                seen[place] = dof
            strip = s.earlier[unsigned(strip)]
        for k in range(1, 0 if transposed else count):  # The columns nearly descend already.
            moved, at = touched[unsigned(k)], k
            while at > 0 and touched[unsigned(at - 1)] < moved:
                touched[unsigned(at)] = touched[unsigned(at - 1)]
                at -= 1
            touched[unsigned(at)] = moved
        for k in range(count - 1, -1, -1):
            place, entry = unsigned(touched[unsigned(k)]), unsigned(size)
            number, value = numbers[unsigned(base) + place], sums[place]
            # A mode may vanish in a material. An index's own block keeps a symmetric pattern.
            if number >= 0 and (a == b or value != 0):
                rows[entry], columns[entry], out.values[entry] = row, number, value
                size += 1
            sums[place] = 0.0
    return size
