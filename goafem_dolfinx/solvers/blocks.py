"""The unknowns of a space in blocks, and PETSc matrices over them.

The indices are ordered by even and odd total degree, and each coupling entry goes to the block that
it falls in. An affine field couples only indices whose degrees differ by one. The matrix is then
[[A_even, C], [Cᵀ, A_odd]] with each A block diagonal, whatever the number of indices. Indices that
share a preconditioner (``sharing``) form a third block.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import combinations
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.assembler import BlockAssembler
from goafem_dolfinx.galerkin.coefficient import EXPECTED
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.solvers.multigrid import global_numbers
from goafem_dolfinx.solvers.sharing import Kronecker, shared

SHARED = "shared"
_NAMES = "even", "odd", SHARED

#: A symmetric map of vectors over the owned unknowns. Collective.
type Action = Callable[[np.ndarray], np.ndarray]


class UnknownBlock(NamedTuple):
    """The unknowns of some indices."""

    name: str
    meshes: np.ndarray
    unknowns: np.ndarray  #: A mask over the dofs.
    numbers: np.ndarray  #: The global number of each unknown on this rank.
    owned: int


class Blocks(ExitStack):
    """Makes the matrices of a space, and frees them when it is closed. Collective.

    With ``sharing``, indices on the initial mesh may share matrices and a preconditioner.

    Attributes:
        blocks: The blocks that have unknowns.
        sample: The first meshes of the shared block, one for each rank.
        rows: The dof of each owned unknown, in the order of a vector's entries.
        scale: What all matrices are multiplied by. PETSc's pivot thresholds are absolute, so this
            brings the entries near one.
    """

    def __init__(self, space: Space, sharing: bool) -> None:
        super().__init__()
        self.space, self.comm = space, space.discretisation.comm
        self._initial, alike = (mask & sharing for mask in shared(space))
        self._labels = np.where(alike, _NAMES.index(SHARED), space.indices.degrees.sum(axis=1) % 2)
        members = [np.flatnonzero(self._labels == label) for label in range(len(_NAMES))]
        self.blocks = [
            self._block(name, meshes)
            for name, meshes in zip(_NAMES, members, strict=True)
            if space.dofs[meshes].any()
        ]
        if alike.any():
            self.sample = self._block(SHARED, members[-1][: self.comm.size])
        rows = [np.flatnonzero(block.unknowns & space.dofmap.owned) for block in self.blocks]
        self.rows = np.concatenate([np.empty(0, dtype=int), *rows])

        operator, mesh = space.discretisation.operator, space.dofmap.forest.mesh
        largest = sum(
            term.coefficient.means(space.leaf_meshes).max(initial=0)
            * mesh.volumes.mean() ** (1 - 2 * term.derivative.order / mesh.dim)
            for term in operator
        )
        self.scale = 2.0 ** -round(np.log2(self.comm.allreduce(largest, op=MPI.MAX)))

    def keep(self, thing: Any) -> Any:
        """Destroy a PETSc object on closing."""
        self.callback(thing.destroy)
        return thing

    def matrices(
        self, assembler: BlockAssembler, chosen: Sequence[CouplingMatrices]
    ) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The matrix of the chosen coupling entries of each term, and a nest that is part of it.

        The nest's diagonal blocks have each index by itself. The tables must be up to date.
        """
        nested, within, factored = [], [], []
        for couplings in chosen:
            diagonal, labels = couplings.test == couplings.trial, self._labels[couplings.test]
            diagonal &= (labels != _NAMES.index(SHARED)) | (couplings.parameter == EXPECTED)
            initial = self._initial[couplings.test] & self._initial[couplings.trial] & ~diagonal
            inside = (labels == self._labels[couplings.trial]) & ~diagonal & ~initial
            nested.append(couplings.take(~initial & ~inside))
            within.append(couplings.take(inside))
            factored.append(couplings.take(initial))
        parts, action = [self._nest(assembler, nested)], None
        if _any(within):
            parts.append(self._nest(assembler, within))
        if _any(factored):
            action = Kronecker(self.space, assembler, factored, self.rows)
        return self.shell(parts, action) if action or parts[1:] else parts[0], parts[0]

    def assembler(self) -> BlockAssembler:
        """An assembler with these blocks' numbering. It takes memory, so drop it after use."""
        numbers = np.full(len(self.space.dofmap), -1, dtype=np.int32)
        for block in self.blocks:
            numbers[block.unknowns] = np.arange(len(block.numbers))
        return BlockAssembler(self.space, numbers, self.scale)

    def sample_matrix(self, assembler: BlockAssembler) -> PETSc.Mat:
        """The matrix of the expected coefficients on the meshes of ``sample``."""
        expected = [c.take(c.parameter == EXPECTED) for c in self.space.couplings]
        return self._diagonal_block(assembler, expected, self.sample)

    def shell(
        self, matrices: Sequence[PETSc.Mat], action: Action | None, size: int | None = None
    ) -> PETSc.Mat:
        """The sum of some matrices and of an action, with all the rows or so many on this rank."""
        sizes = ((len(self.rows) if size is None else size, None),) * 2
        matrix = self.keep(PETSc.Mat().createPython(sizes, _Sum(matrices, action), comm=self.comm))
        matrix.setUp()
        return matrix

    def shell_preconditioner(self, action: Action, inner: PETSc.PC) -> PETSc.PC:
        """A preconditioner that applies an action, with the operators of the one it uses."""
        pc = self.keep(PETSc.PC().createPython(_Preconditioner(action, inner), self.comm))
        pc.setOperators(*map(self.keep, inner.getOperators()))
        return pc

    def _block(self, name: str, meshes: np.ndarray) -> UnknownBlock:
        dofmap = self.space.dofmap
        chosen = np.bincount(meshes, minlength=len(dofmap.leaf_meshes)) > 0
        unknowns = self.space.free & chosen[dofmap.meshes]
        numbers, owned = global_numbers(dofmap, unknowns)
        return UnknownBlock(name, meshes, unknowns, numbers[unknowns], owned)

    def _nest(self, assembler: BlockAssembler, chosen: Sequence[CouplingMatrices]) -> PETSc.Mat:
        nest: list[list[Any]] = [[None] * len(self.blocks) for _ in self.blocks]
        for k, block in enumerate(self.blocks):
            if block.name != SHARED:
                nest[k][k] = self._diagonal_block(assembler, chosen, block)
                continue
            diagonal = [c.take((c.test == c.trial) & np.isin(c.test, block.meshes)) for c in chosen]
            rows = self.rows[len(self.rows) - block.owned :]
            action = Kronecker(self.space, assembler, diagonal, rows) if _any(diagonal) else None
            nest[k][k] = self.shell([], action, block.owned)
        for (i, left), (j, right) in combinations(enumerate(self.blocks), 2):
            # The mean's mesh is the finest and has the most partners, so it gives the columns.
            nest[j][i] = self._matrix(assembler, chosen, right, left)
            nest[i][j] = self.keep(PETSc.Mat().createTranspose(nest[j][i]))
        return self.keep(PETSc.Mat().createNest(nest, comm=self.comm))

    def _diagonal_block(
        self, assembler: BlockAssembler, chosen: Sequence[CouplingMatrices], block: UnknownBlock
    ) -> PETSc.Mat:
        matrix = self._matrix(assembler, chosen, block, block)
        return self.keep(matrix.convert("aij")) if self.comm.size > 1 else matrix

    def _matrix(
        self,
        assembler: BlockAssembler,
        chosen: Sequence[CouplingMatrices],
        rows: UnknownBlock,
        columns: UnknownBlock,
    ) -> PETSc.Mat:
        """The sum of all ranks' entries. It is left unassembled, so no entry is sent."""
        meshes = rows.meshes, columns.meshes
        starts, indices, values = assembler.compressed(chosen, *meshes, len(rows.numbers))
        csr = starts.astype(PETSc.IntType), indices.astype(PETSc.IntType, copy=False), values
        shape, serial = (len(rows.numbers), len(columns.numbers)), self.comm.size == 1
        comm = self.comm if serial else MPI.COMM_SELF
        local = self.keep(PETSc.Mat().createAIJWithArrays(shape, csr, comm=comm))
        if serial:
            return local
        maps = [self.keep(PETSc.LGMap().create(b.numbers, comm=self.comm)) for b in (rows, columns)]
        sizes = (rows.owned, None), (columns.owned, None)
        matrix = self.keep(PETSc.Mat().createIS(sizes, None, *maps, comm=self.comm))
        matrix.setISLocalMat(local)
        matrix.assemble()
        return matrix


def _any(chosen: Sequence[CouplingMatrices]) -> bool:
    return any(len(couplings.test) for couplings in chosen)


class _Sum:
    """The context of a shell matrix."""

    def __init__(self, matrices: Sequence[PETSc.Mat], action: Action | None) -> None:
        self._matrices, self._action = matrices, action

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r) if self._action else 0.0
        for matrix in self._matrices:
            matrix.multAdd(x, y, y)

    multTranspose = mult


class _Preconditioner:
    """The context of a shell preconditioner."""

    def __init__(self, action: Action, inner: PETSc.PC) -> None:
        self._action, self._inner = action, inner

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r)

    applyTranspose = apply

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._inner.view(viewer)
