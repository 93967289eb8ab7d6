"""An ordinary DOLFINx script, and then the same objects with an uncertain coefficient.

The first half solves -div(kappa grad u) = f on the unit square, with u = u_D on the boundary. Its
data are made so that u is 1 + x² + 2 y². The second half keeps the mesh, f and the boundary
condition, and lets kappa be anywhere between half and one and a half times its value.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import goafem_dolfinx as goafem

msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
V = fem.functionspace(msh, ("Lagrange", 2))


def exact(x):
    """The solution, for NumPy's points and for UFL's."""
    return 1 + x[0] ** 2 + 2 * x[1] ** 2


kappa = fem.Constant(msh, 1.0)
f = -ufl.div(kappa * ufl.grad(exact(ufl.SpatialCoordinate(msh))))

u_D = fem.Function(V)
u_D.interpolate(exact)
msh.topology.create_connectivity(1, 2)
facets = mesh.exterior_facet_indices(msh.topology)
bc = fem.dirichletbc(u_D, fem.locate_dofs_topological(V, 1, facets))

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
u_h = LinearProblem(
    kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    f * v * ufl.dx,
    bcs=[bc],
    petsc_options_prefix="poisson_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
).solve()
error = msh.comm.allreduce(np.abs(u_h.x.array - u_D.x.array).max(initial=0.0), op=MPI.MAX)

# Now the coefficient is kappa + y kappa / 2, with y uniform on [-1, 1]. goafem takes the data in
# place of the forms, and refines the mesh until the error bars meet the tolerance. The bars are
# for u_D as it was interpolated on this mesh, which here is exact.
centre = goafem.PointValue((0.5, 0.5))
problem = goafem.Problem(
    msh,
    coefficient=goafem.AffineField(kappa, modes=[kappa / 2]),
    source=f,
    dirichlet=[bc],
    goal={"mean": goafem.Mean(centre), "std": goafem.StandardDeviation(centre)},
)
result = goafem.solve(problem, degree=2, tol=1e-4)

# The fields of the result are DOLFINx functions again, on a refined mesh.
u_mean = result.mean()

if msh.comm.rank == 0:
    print(f"Without uncertainty, the largest error at a node is {error:.1e}")
    for name, goal in result.goals.items():
        print(f"{name:>4} of u at the centre: {goal.goal:.5f} +- {goal.estimate:.1e}")
