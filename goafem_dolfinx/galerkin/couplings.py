"""This rank's part of the matrix of the Galerkin system (the paper, sections 2 and 3.4).

For a term E[∫ a Du · Dv], the block between the multi-indices kappa and nu is

    Σ_m g_m G_kappaᵀ W_m G_nu,    g_m = E[(ξ_m - E ξ_m) P_kappa P_nu],

where E[a] counts as one more mode with g = δ_(kappa nu). G takes a mesh's dofs to the coefficients
of their derivative D on the pieces of the two meshes' overlay, which is exact. W_m is block
diagonal, with the entries ∫_T a_m λ^alpha λ^beta on each piece T.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import constant, helper, kernel, signed, unsigned
from goafem_dolfinx._support.vectors import add_to, load_of, store, zeros
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.element import Tabulation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.tables import Product, Table, integrate, product, row_of
from goafem_dolfinx.meshes.leaf_meshes import Walk, merge, offsets_of
from goafem_dolfinx.meshes.transfer import DEPTHS, Prolongation, push_down


class Entries(NamedTuple):
    """Entries of a sparse matrix, without repeats; those of a row come by ascending column."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class _Stack(NamedTuple):
    basis: tuple[int, ...]
    offsets: np.ndarray  #: Of each mesh's dofs.
    of_cells: np.ndarray
    numbers: np.ndarray  #: Each dof's row and column, or -1.
    star_offsets: np.ndarray
    stars: np.ndarray  #: The positions in ``of_cells`` at which each dof stands.


class _Local(NamedTuple):
    """What a term's matrices on the pieces are made of."""

    tabulation: Tabulation
    frames: np.ndarray
    product: Product
    prolongation: Prolongation


class BlockAssembler:
    """Assembles blocks, times a ``scale``, with the matrix rows ``numbers`` (-1: none)."""

    def __init__(self, space: Space, numbers: np.ndarray, scale: float) -> None:
        self._walk, dofmap, dim = space.leaf_meshes.walk, space.dofmap, space.dofmap.forest.dim
        self._terms, self._scale = [], scale
        for term in space.discretisation.operator:
            degree = dofmap.degree - term.derivative.order
            local = _Local(
                term.derivative.tabulated(space.discretisation.element),
                term.derivative.frames(space.leaf_meshes),
                product(dim, term.coefficient.degree, degree, degree),
                Prolongation.of(dofmap.forest, degree),
            )
            self._terms.append((term.coefficient, local))
        stars = _stars(dofmap.of_cells.ravel(), len(dofmap))
        basis = local.tabulation.basis
        self._stack = _Stack(basis, dofmap.offsets, dofmap.of_cells, numbers, *stars)

    def of(
        self, chosen: Sequence[CouplingMatrices], tests: np.ndarray, trials: np.ndarray
    ) -> list[Entries]:
        """The blocks between two sets of indices, of the chosen coupling entries of each term.

        The tables of their modes must be up to date. The blocks come by ascending columns.
        """
        pairs: dict[tuple[int, int], list[tuple[_Local, Table, float]]] = defaultdict(list)
        for (coefficient, local), couplings in zip(self._terms, chosen, strict=True):
            between = np.isin(couplings.test, tests) & np.isin(couplings.trial, trials)
            for m, of_mode in couplings.take(between).by_parameter():
                table = coefficient.table(m)
                for a, b, _, weight in zip(*(array.tolist() for array in of_mode), strict=True):
                    pairs[b, a].append((local, table, self._scale * weight))
        return [self._block(a, b, pairs[b, a]) for b, a in sorted(pairs)]

    def _block(self, a: int, b: int, summands: list[tuple[_Local, Table, float]]) -> Entries:
        offsets, n = self._walk.offsets, len(self._stack.basis)
        # Rows of the finer mesh are short, and so quick to sort.
        swap = offsets[a + 1] - offsets[a] < offsets[b + 1] - offsets[b]
        fine, coarse = (b, a) if swap else (a, b)
        starts, cells = overlay(self._walk, fine, coarse)
        matrices = np.zeros(starts[-1] * n * n)
        for local, table, weight in summands:
            lanes = constant(n * len(local.tabulation.components))
            _add_matrices(self._walk, fine, coarse, *local, table, weight, lanes, matrices)
        pieces = offsets[fine], starts, cells, matrices
        rows, columns, values = _sum(self._stack, fine, coarse, *pieces)
        return Entries(columns, rows, values) if swap else Entries(rows, columns, values)


def compress(blocks: list[Entries], rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays of blocks that come by ascending columns. Empties the list, to save memory."""
    counts = np.zeros(rows, dtype=np.int64)
    for block in blocks:
        _count(block.rows, counts)
    starts = offsets_of(counts)
    columns, values = np.empty(starts[-1], dtype=np.int32), np.empty(starts[-1])
    cursors = starts[:-1].copy()
    while blocks:
        _scatter(*blocks.pop(0), cursors, columns, values)
    return starts, columns, values


@kernel
def _count(labels: np.ndarray, counts: np.ndarray) -> None:
    for label in labels:
        counts[unsigned(label)] += 1


@kernel
def _scatter(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    cursors: np.ndarray,
    all_columns: np.ndarray,
    all_values: np.ndarray,
) -> None:
    for k, row in enumerate(rows):
        place = cursors[unsigned(row)]
        all_columns[unsigned(place)], all_values[unsigned(place)] = columns[k], values[k]
        cursors[unsigned(row)] = place + 1


@kernel
def _stars(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions at which each of ``count`` dofs stands in a list, in CSR form."""
    offsets = np.zeros(count + 2, dtype=np.int64)
    for point in points:
        offsets[point + 2] += 1
    for point in range(count):
        offsets[point + 2] += offsets[point + 1]
    stars = np.empty(len(points), dtype=np.int32)
    for position, point in enumerate(points):
        stars[offsets[point + 1]] = position
        offsets[point + 1] += 1
    return offsets[:-1], stars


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
def _add_matrices(
    walk: Walk,
    a: int,
    b: int,
    t: Tabulation,
    frames: np.ndarray,
    p: Product,
    h: Prolongation,
    table: Table,
    weight: float,
    lanes: tuple[int, ...],
    matrices: np.ndarray,
) -> None:
    """Add ``weight`` × G_aᵀ W G_b on each piece of the overlay of meshes a and b.

    G on a piece is G on its cell in that mesh, prolonged (``transfer.push_down``).
    """
    size, n = len(t.basis), len(t.monomials)
    left, right = np.empty((DEPTHS, n * len(lanes))), np.empty((DEPTHS, n * len(lanes)))
    integrals, weighted = np.empty(len(p.moments)), np.empty(n * len(lanes))
    i, j, end = walk.offsets[a], walk.offsets[b], walk.offsets[a + 1]
    piece, known_left, known_right = 0, -1, -1
    while i < end:
        finer, next_i, next_j = merge(walk, i, walk, j)
        cell = unsigned(i if finer else j)
        node, depth = walk.nodes[cell], signed(walk.depth[cell])
        row = row_of(table, node)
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
            at = depth if n > 1 else 0
            integrate(table, p, row, weight * walk.volumes[cell], integrals)
            for alpha in range(n):
                value = zeros(lanes)
                for beta in range(n):
                    integral = integrals[unsigned(p.numbers[alpha, beta])]
                    value = value + integral * load_of(right, at * n + beta, lanes)
                store(weighted, alpha, value)
            for r in range(size):
                sums = zeros(t.basis)
                for k in range(n * len(t.components)):
                    sums = sums + left[unsigned(at), k * size + r] * load_of(weighted, k, t.basis)
                add_to(matrices, piece * size + r, sums)
        shared = signed(walk.closes[cell]) - 1
        known_left = min(known_left, shared) if next_i == i else -1
        known_right = min(known_right, shared) if next_j == j else -1
        i, j, piece = next_i, next_j, piece + 1


@kernel
def _sum(
    s: _Stack, a: int, b: int, first: int, starts: np.ndarray, cells: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add up the pieces' matrices ``w``, row by row, in a dense accumulator."""
    n, base, of_cells = unsigned(len(s.basis)), s.offsets[b], s.of_cells.reshape(-1)
    rows, columns, values = np.empty(len(w), np.int32), np.empty(len(w), np.int32), np.empty(len(w))
    sums, seen = np.zeros(s.offsets[b + 1] - base), np.full(s.offsets[b + 1] - base, -1, np.int32)
    touched = np.empty(len(sums) + 1, dtype=np.int32)
    size = 0
    for point in range(s.offsets[a], s.offsets[a + 1]):
        if s.numbers[point] < 0:
            continue
        count, last = 0, -1
        for star in range(s.star_offsets[point], s.star_offsets[point + 1]):
            position = unsigned(s.stars[unsigned(star)])
            cell, local = position // n - unsigned(first), position % n
            for piece in range(starts[cell], starts[cell + unsigned(1)]):
                other, entry = cells[unsigned(piece)], (unsigned(piece) * n + local) * n
                for j in range(len(s.basis)):
                    column = unsigned(of_cells[unsigned(other) * n + unsigned(j)] - base)
                    sums[column] += w[entry + unsigned(j)]
                    if other != last:  # A point's cells mostly lie in one large cell.
                        touched[unsigned(count)] = column
                        count += seen[column] != point
                        seen[column] = point
                last = other
        for k in range(1, count):
            column, place = touched[k], k
            while place > 0 and touched[place - 1] > column:
                touched[place] = touched[place - 1]
                place -= 1
            touched[place] = column
        for k in range(count):
            number = s.numbers[base + touched[k]]
            # A mode may vanish in a material. An index's own block keeps a symmetric pattern.
            if number >= 0 and (a == b or sums[touched[k]] != 0):
                rows[size], columns[size], values[size] = s.numbers[point], number, sums[touched[k]]
                size += 1
            sums[touched[k]] = 0.0
    return rows[:size].copy(), columns[:size].copy(), values[:size].copy()
