"""The unit of time: one plain DOLFINx solve of Poisson's equation, with P1 elements."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

_SOLVERS = {
    2: {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    3: {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
}


def yardstick(unknowns: int, dim: int = 2) -> float:
    """The seconds for mesh, space, assembly and solve, on one rank: the better of two tries."""
    _seconds(100, dim)  # This compiles the forms.
    return min(_seconds(unknowns, dim) for _ in range(2))


def _seconds(unknowns: int, dim: int) -> float:
    began, divisions = time.perf_counter(), [round(unknowns ** (1 / dim)) + 1] * dim
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(MPI.COMM_SELF, *divisions)
    V = fem.functionspace(msh, ("Lagrange", 1))
    msh.topology.create_connectivity(dim - 1, dim)
    fixed = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(msh.topology))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(np.float64(0), fixed, V)],
        petsc_options_prefix=f"poisson{dim}_",
        petsc_options=_SOLVERS[dim] | {"ksp_error_if_not_converged": True},
    )
    problem.solve()
    return time.perf_counter() - began
