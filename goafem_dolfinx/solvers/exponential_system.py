"""A lognormal diffusion term in the linear system: its shell matrix, and its preconditioner.

The term is A = Gᵀ W Uᵀ U G, where G takes the derivative at the quadrature points and W holds
their weights times E[a]. With K = Gᵀ W G, the matrix of the expected coefficient, the *sandwich*

    P = K⁻¹ Gᵀ W U⁻¹ U⁻ᵀ G K⁻¹

is A⁻¹ wherever U maps gradients to gradients. It is never less than A⁻¹: for a residual r, the flux
W G K⁻¹ r is in equilibrium, and rᵀ P r is its complementary energy. So the norm that conjugate
gradients monitor bounds the energy error. Other terms are added to K and between the two K⁻¹.

Where the g_m are smooth, the shift at the dofs (``exponential_nodal``) does as well or
far better, and needs no walk over the overlay.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.galerkin.exponential_steps import Program
from goafem_dolfinx.solvers.blocks import Action, Blocks
from goafem_dolfinx.solvers.exponential_nodal import NodalShift, roughness

#: The roughness at which the two preconditioners take about the same time.
_SMOOTH = 4.0


def diffusion(blocks: Blocks, program: Program) -> Action:
    """The action of Gᵀ W (the program's matrix) G, times the blocks' scale."""
    term, dofmap = blocks.space.discretisation.operator.diffusion, blocks.space.dofmap
    exponential, rows = term.exponential, blocks.rows
    assert exponential is not None

    def action(x: np.ndarray) -> np.ndarray:
        values = dofmap.combine(dofmap.extended(rows, x))[:, None]
        broken = term.derivative.of(dofmap, values)
        flux = Broken(broken.leaf_meshes, broken.degree, np.zeros_like(broken.coefficients))
        exponential.run(program, broken, flux)
        values[:] = 0.0
        term.derivative.test(dofmap, flux.degree, flux.coefficients, values)
        return blocks.scale * dofmap.combine(values)[rows, 0]

    return action


def improved(blocks: Blocks, pc: PETSc.PC, filling: PETSc.Mat) -> PETSc.PC:
    """The preconditioner of A, from K's and the middle factor of the sandwich. Collective."""
    dofmap, vectors = blocks.space.dofmap, [blocks.keep(filling.createVecRight()) for _ in range(2)]

    def through(apply: Callable[[PETSc.Vec, PETSc.Vec], None], x: np.ndarray) -> np.ndarray:
        vectors[0].array_w[:] = x
        apply(*vectors)
        return vectors[1].array_r.copy()

    def solve(load: np.ndarray) -> np.ndarray:
        values = through(pc.apply, dofmap.combine(load.copy())[blocks.rows])
        return blocks.scale * dofmap.combine(dofmap.extended(blocks.rows, values))

    is_smooth = roughness(blocks.space, solve) < _SMOOTH
    shift = NodalShift(blocks.space, blocks.rows) if is_smooth else None

    def action(x: np.ndarray) -> np.ndarray:
        if shift:
            return shift.forward(through(pc.apply, shift.backward(x)))
        return through(pc.apply, through(filling.mult, through(pc.apply, x)))

    return blocks.shell_preconditioner(action, pc)
