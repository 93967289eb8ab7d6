"""This rank's part of the blocks of the Galerkin matrix, as entries or in compressed rows."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.allocation import grown
from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.couplings import CellAssembler, Entries
from goafem_dolfinx.galerkin.lower import LowerField
from goafem_dolfinx.galerkin.operator import Term
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import offsets_of
from goafem_dolfinx.meshes.slabs import on_slab, within


class BlockAssembler:
    """Assembles blocks, times a ``scale``, with the matrix rows ``numbers`` (-1: none)."""

    def __init__(self, space: Space, numbers: np.ndarray, scale: float) -> None:
        self._dofmap, self.numbers, operator = space.dofmap, numbers, space.discretisation.operator
        plain = [term for term in operator if term.derivative.across is None]
        self._cells, self._plain = CellAssembler(space.dofmap, plain, numbers, scale), len(plain)
        self._contacts = [_Contact(space.dofmap, t, numbers, scale) for t in operator[len(plain) :]]

    def of(
        self, chosen: Sequence[CouplingMatrices], tests: np.ndarray, trials: np.ndarray
    ) -> list[Entries]:
        """The blocks between two sets of indices, of the chosen coupling entries of each term.

        Each item holds the rows of one test index. The tables of the modes must be up to date.
        """
        parts = self._by_test(chosen, tests, trials)[1]
        return [Entries(*(array.copy() for array in part)) for part in parts]

    def compressed(
        self, chosen: Sequence[CouplingMatrices], tests: np.ndarray, trials: np.ndarray, rows: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The CSR arrays of the blocks that :meth:`of` gives. Row numbers must ascend by mesh."""
        likely, parts = self._by_test(chosen, tests, trials)
        counts, cursors = np.zeros((2, rows), dtype=np.int64)
        columns, values, size = np.empty(0, dtype=np.int32), np.empty(0), 0
        for entries in parts:
            needed = max(likely, size + len(entries.rows))
            columns, values = grown(columns, size, needed), grown(values, size, needed)
            size = _compress(entries, size, counts, cursors, columns, values)
        return offsets_of(counts), columns[:size], values[:size]

    def _by_test(
        self, chosen: Sequence[CouplingMatrices], tests: np.ndarray, trials: np.ndarray
    ) -> tuple[int, Iterator[Entries]]:
        """About how many entries there are, and those of each test index in turn."""
        pairs = self._cells.pairs(chosen[: self._plain], tests, trials)
        dofs, across = np.diff(self._dofmap.offsets).tolist(), defaultdict(list)
        for contact, couplings in zip(self._contacts, chosen[self._plain :], strict=True):
            for test, entries in contact.by_test(couplings, tests, trials):
                across[test].append(entries)

        def parts() -> Iterator[Entries]:
            inside = self._cells.by_test(pairs)
            have = {test for test, _ in pairs}
            for test in sorted(have | across.keys()):
                own = [next(inside)[1]] if test in have else []
                yield _summed(own + across[test]) if across[test] else own[0]

        width = self._dofmap.of_cells.shape[1]
        return width * sum(max(dofs[a], dofs[b]) for a, b in pairs), parts()


class _Contact:
    """A term that takes jumps. Its cells are assembled apart, with the jumps for their dofs."""

    def __init__(self, dofmap: DofMap, term: Term, numbers: np.ndarray, scale: float) -> None:
        assert isinstance(term.field, LowerField)
        slab = on_slab(dofmap, within(dofmap.leaf_meshes, term.field.cells))
        jumps, apart = slab.jumps(term.face), copy.copy(slab)
        rows = np.arange(slab.of_cells.size, dtype=np.int32)
        apart.of_cells = rows.reshape(slab.of_cells.shape)
        apart.offsets = slab.leaf_meshes.offsets * slab.of_cells.shape[1]
        self._sides = np.full((2, len(rows)), -1, dtype=np.int32)
        self._sides[:, apart.of_cells[jumps.cells]] = jumps.own, jumps.twins
        has_jump = self._sides[0] != self._sides[1]
        self._cells = CellAssembler(apart, [term], np.where(has_jump, rows, -1), scale)
        self._sides = numbers[self._sides]

    def by_test(
        self, couplings: CouplingMatrices, tests: np.ndarray, trials: np.ndarray
    ) -> Iterator[tuple[int, Entries]]:
        """Each test index with its entries, which may repeat."""
        for test, part in self._cells.by_test(self._cells.pairs([couplings], tests, trials)):
            rows, columns = self._sides[[0, 0, 1, 1]], self._sides[[0, 1, 0, 1]]
            rows, columns = rows[:, part.rows], columns[:, part.columns]
            values, kept = np.outer([1, -1, -1, 1], part.values), (rows >= 0) & (columns >= 0)
            yield test, Entries(rows[kept], columns[kept], values[kept])


def _summed(parts: Sequence[Entries]) -> Entries:
    """The sum of some entries. One that is zero stays in the pattern."""
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    shape = rows.max(initial=0) + 1, columns.max(initial=0) + 1
    matrix = sparse.csr_array((values, (rows, columns)), shape).tocoo()
    return Entries(matrix.row.astype(np.int32), matrix.col.astype(np.int32), matrix.data)


@kernel
def _compress(
    entries: Entries,
    size: int,
    counts: np.ndarray,
    cursors: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> int:
    """Append some whole rows to CSR arrays that hold ``size`` entries. Returns the new size."""
    low, high = len(counts), -1
    for row in entries.rows:
        counts[unsigned(row)] += 1
        low, high = min(low, row), max(high, row)
    for row in range(low, high + 1):
        cursors[row] = size
        size += counts[row]
    for k, row in enumerate(entries.rows):
        place = cursors[unsigned(row)]
        columns[unsigned(place)], values[unsigned(place)] = entries.columns[k], entries.values[k]
        cursors[unsigned(row)] = place + 1
    return size
