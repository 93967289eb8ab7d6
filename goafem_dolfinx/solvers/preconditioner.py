"""The Krylov solver of a system, with a preconditioner for each block and the user's options.

By default it is conjugate gradients with P = ⊕_nu A_(nu nu)⁻¹, each index by itself. A Cholesky
factor or a multigrid V-cycle stands for each inverse. For an affine field with centred parameters,
that block is the matrix of B_0, and B is within 1 ± τ of B_0 (the paper, section 2). So the
iterations depend on neither the meshes nor the indices.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.blocks import SHARED, Blocks
from goafem_dolfinx.solvers.exponential_system import improved
from goafem_dolfinx.solvers.multigrid import COARSEST, Hierarchy, factorisable

_RTOL = 1e-11  # Where "solved to rounding" ends. CG stagnates not far below.


class SystemMatrices(NamedTuple):
    """The matrix of a system, and the matrices that its preconditioner is made of."""

    whole: PETSc.Mat
    split: PETSc.Mat  #: A nest, whose diagonal blocks are the preconditioner's.
    sample: PETSc.Mat | None  #: The matrix that preconditions the shared block.
    filling: PETSc.Mat | None  #: For a lognormal field, the middle factor of the sandwich.


def solver(blocks: Blocks, matrices: SystemMatrices, given: dict[str, str], most: int) -> PETSc.KSP:
    """The solver, with the ``given`` options in place of ours. Collective.

    It takes at most ``most`` iterations. Its options stay in force until ``blocks`` is closed.
    """
    keep, single = blocks.keep, len(blocks.blocks) == 1
    if single and given.get("pc_type") == "fieldsplit":
        given = {name: value for name, value in given.items() if name != "pc_type"}
    geometric = not options.needs_algebraic(blocks.space.discretisation)
    hierarchy, maps = Hierarchy(blocks.space, geometric), {}
    for block in blocks.blocks:
        unknowns = (blocks.sample if block.name == SHARED else block).unknowns
        maps[block.name] = list(map(keep, hierarchy.prolongations(unknowns)))
    blocks.enter_context(options.in_force(_defaults(blocks, maps, given) | given))

    ksp = keep(PETSc.KSP().create(blocks.comm))
    ksp.setOptionsPrefix(options.PREFIX)
    pc = keep(ksp.getPC())
    whole, split, sample, filling = matrices
    diagonal = [keep(split.getNestSubMatrix(k, k)) for k in range(len(maps))]
    for matrix in filter(None, [*diagonal, sample]):
        matrix.setOption(PETSc.Mat.Option.SPD, True)
    blockwise = diagonal[0] if single else split
    ksp.setOperators(blockwise if whole is split else whole, blockwise)
    if not single:
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(*zip(maps, map(keep, split.getNestISs()[0]), strict=True))
    ksp.setInitialGuessNonzero(given.get("ksp_type") not in ("preonly", "none"))
    ksp.setTolerances(rtol=_RTOL, atol=0.0, divtol=1e30, max_it=most)
    ksp.setFromOptions()
    inner = [ksp] if single else []
    if pc.getType() == "fieldsplit" and not single:
        pc.setUp()
        inner = list(map(keep, pc.getFieldSplitSubKSP()))
    for block_ksp, (name, prolongations) in zip(inner, maps.items(), strict=False):
        block_pc = keep(block_ksp.getPC())
        if name == SHARED:
            block_pc.setType("python")
            block_pc.setPythonContext(_Shared(blocks, sample, prolongations))
        else:
            _interpolate(block_pc, prolongations)
    if filling is not None:
        ksp.setPC(improved(blocks, pc, filling))
    return ksp


def _defaults(blocks: Blocks, maps: dict[str, list], given: dict[str, str]) -> dict[str, str]:
    """Our options, for blocks with these prolongations."""
    space, mesh = blocks.space, blocks.space.dofmap.forest.mesh
    defaults = {"ksp_type": "cg", "pc_fieldsplit_type": "additive", "pc_use_amat": "false"}
    if given.get("ksp_type", "cg") == "cg":
        defaults["ksp_norm_type"] = "natural"
    algebraic = options.needs_algebraic(space.discretisation)
    coarsest = min(factorisable(space.discretisation), space.dofs.max())
    for name, prolongations in maps.items():
        # With many right-hand sides at once, MUMPS is the faster on a fine initial mesh too.
        at_once = name == SHARED and _is_direct(blocks, prolongations)
        large = (space.dofs.min() if at_once else coarsest) > 3 * COARSEST[mesh.dim]
        direct = None if algebraic else options.cholesky(mesh.dim, large)
        levels = 1 if at_once else len(prolongations) + 1
        of_block = options.block_options(direct, levels, space.dofmap.degree)
        prefix = "" if len(maps) == 1 else f"fieldsplit_{name}_"
        defaults.setdefault(f"{prefix}ksp_type", "preonly")
        if name == SHARED:
            defaults[f"{prefix}pc_type"], prefix = "none", f"{SHARED}_"
        # Our settings of one preconditioner would be errors to another.
        if given.get(f"{prefix}pc_type", of_block["pc_type"]) == of_block["pc_type"]:
            defaults = {prefix + option: value for option, value in of_block.items()} | defaults
    return defaults


def _interpolate(pc: PETSc.PC, prolongations: list[PETSc.Mat]) -> None:
    if pc.getType() == "mg":
        for level, prolongation in enumerate(reversed(prolongations), start=1):
            pc.setMGInterpolation(level, prolongation)


def _is_direct(blocks: Blocks, prolongations: list[PETSc.Mat]) -> bool:
    """Whether a hierarchy does no more than move each mesh to one rank, to factorise it there."""
    moves = all(rows == columns for rows, columns in (p.getSize() for p in prolongations))
    algebraic = options.needs_algebraic(blocks.space.discretisation)
    return moves and len(prolongations) == (blocks.comm.size > 1) and not algebraic


class _Shared:
    """The context of the shared block's preconditioner: its sample's, on each part of a vector.

    A factor takes all the parts at once. PETSc's multigrid crashes on that, on several ranks.
    """

    def __init__(self, blocks: Blocks, matrix: PETSc.Mat, prolongations: list[PETSc.Mat]) -> None:
        keep, sample = blocks.keep, blocks.sample
        self._direct = _is_direct(blocks, prolongations)
        parts = -(-len(blocks.blocks[-1].meshes) // len(sample.meshes))
        self._parts = np.zeros((parts, sample.owned))
        self._vectors = [keep(matrix.createVecRight()) for _ in range(2)]
        self._move = prolongations[0] if self._direct and prolongations else None
        if self._move:
            self._vectors[1] = keep(self._move.createVecRight())
            matrix = keep(keep(matrix.ptap(self._move)).getDiagonalBlock())
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._pc = keep(PETSc.PC().create(matrix.comm))
        self._pc.setOptionsPrefix(f"{options.PREFIX}{SHARED}_")
        self._pc.setOperators(matrix)
        self._pc.setFromOptions()
        _interpolate(self._pc, prolongations)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        parts, (whole, moved) = self._parts, self._vectors
        parts.reshape(-1)[: x.local_size] = x.array_r
        if not self._direct:
            parts = _each(self._pc.apply, parts, whole, moved)
        elif self._move:
            parts = self._solved(_each(self._move.multTranspose, parts, whole, moved))
            parts = _each(self._move.mult, parts, moved, whole)
        else:
            parts = self._solved(parts)
        y.array_w[:] = parts.reshape(-1)[: x.local_size]

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self._pc.getType()}, for {len(self._parts)} right-hand sides\n")

    def _solved(self, parts: np.ndarray) -> np.ndarray:
        """The factorised matrix's solution for each row of ``parts``."""
        result = np.empty_like(parts)
        if parts.size:
            dense = [
                PETSc.Mat().createDense(parts.shape[::-1], array=a.ravel(), comm=MPI.COMM_SELF)
                for a in (parts, result)
            ]
            self._pc.matApply(*dense)
            for matrix in dense:
                matrix.destroy()
        return result


def _each(action: Callable, parts: np.ndarray, x: PETSc.Vec, y: PETSc.Vec) -> np.ndarray:
    """The image of each row under an action from x to y."""
    result = np.empty((len(parts), y.local_size))
    for part, image in zip(parts, result, strict=True):
        x.array_w[:] = part
        action(x, y)
        image[:] = y.array_r
    return result
