"""A run reads UFL data once, on whichever meshes it needs them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.targets import targets
from goafem_dolfinx.output import fingerprint
from goafem_dolfinx.problem.binding import bind, bind_on, rebind

K = {"k": goafem.Parameter("uniform", range=(1, 3))}


def square():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    w = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    w.interpolate(lambda x: 1 + x[0])
    return msh, ufl.SpatialCoordinate(msh), fem.Constant(msh, 2.0), w


def test_a_new_fit_and_a_stored_one_have_the_values_of_the_start():
    msh, x, c, w = square()
    dofs = fem.locate_dofs_geometrical(w.function_space, lambda x: np.isclose(x[0], 0))
    problem = goafem.Problem(
        msh,
        ufl.conditional(ufl.dot(x, x) < 0.5, c, 1.0),
        lambda k: k * c * w,
        goafem.Integral(lambda u, x: c * w * u, region=c * x[0] < 1),
        parameters=K,
        anisotropy=[c, 1],
        reaction=w,
        flux=ufl.grad(c * w),
        dirichlet=[fem.dirichletbc(w, dofs)],
        robin={"boundary": (c, w)},
    )
    bound = bind(problem, cut=True)
    finer = bound.curves.finer(2 * len(bound.mesh.cells), np.inf)

    def taken(again):
        assert again.mesh.has_cells_of(finer)
        return fingerprint.take(again, targets(again, problem.adaptivity)[0].goal)

    before = taken(rebind(bound.curves, finer))
    c.value, w.x.array[:] = 3.0, 5.0
    for again in rebind(bound.curves, finer), bind_on(bound, finer):
        assert not fingerprint.differences(before, taken(again))


def test_a_function_that_changes_is_refused():
    scale = [1.0]
    problem = goafem.Problem(square()[0], source=lambda x: scale[0] * x[0])
    levels = goafem.iterate(problem, rtol=1e-6)
    first, scale[0] = next(levels), 2.0
    with pytest.raises(goafem.InputError, match=r"^source.value: its function gives other values"):
        next(levels)
    with pytest.raises(goafem.InputError, match=r"the result's in source.value"):
        goafem.validate(first)


def test_a_function_of_the_parameters_may_return_ufl():
    """u = k (1 + x), whose integral has the variance 9/4 / 3."""
    msh, x, c, w = square()
    goal = goafem.Variance(goafem.Integral("u"))
    problem = goafem.Problem(
        msh, c * w, lambda k: -k * c, goal, parameters=K, dirichlet=lambda k: k * w
    )
    assert goafem.solve(problem, rtol=1e-6).goal == pytest.approx(0.75)
    for bent in (
        lambda k: np.exp(k) * w,
        lambda k: w if k > 2.999 else x[0],
        lambda k: ufl.conditional(x[0] < k, w, 1),
    ):
        with pytest.raises(
            goafem.InputError, match=r"^source.value: .*(k is a UFL symbol|parameter k)"
        ):
            bind(goafem.Problem(msh, source=bent, parameters=K))
