"""Users' PETSc options reach the solver, and a failed solve is an error."""

from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from petsc4py import PETSc

import goafem_dolfinx as goafem


@contextmanager
def options(prefix="goafem_", **values):
    database = PETSc.Options(prefix)
    for name, value in values.items():
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            del database[name]


def solve():
    field = goafem.AffineField(1.0, [lambda x: 0.7 * np.cos(np.pi * x[0])])
    goal = goafem.Mean(goafem.Integral(lambda u, x: u**2))
    problem = goafem.Problem(goafem.builtin_domain("square", 8), field, 1.0, goal)
    return goafem.solve(problem, estimator="paper", tol=1e-12, max_levels=4).history[-1]


@pytest.fixture(scope="module")
def default():
    return solve()


def test_option_for_the_split_changes_the_iterations_only(default):
    with options(pc_fieldsplit_type="symmetric_multiplicative"):
        level = solve()
    assert level.iterations < default.iterations
    assert level.dofs == default.dofs
    assert level.goal == pytest.approx(default.goal, rel=1e-8)


def test_option_for_one_block_gets_through(default):
    with options(fieldsplit_even_pc_type="jacobi"):
        level = solve()
    assert level.iterations > 2 * default.iterations
    assert level.goal == pytest.approx(default.goal, rel=1e-8)


def test_options_without_the_prefix_are_left_to_other_solvers(default):
    with options(prefix="", ksp_max_it=1, pc_type="none"):
        assert solve().iterations == default.iterations


def test_options_database_is_left_as_it_was():
    with options(ksp_type="gmres", ksp_norm_type="preconditioned"):
        before = PETSc.Options().getAll()
        solve()
        assert PETSc.Options().getAll() == before


def test_solve_that_does_not_converge_is_an_error(default):
    with options(ksp_max_it=2), pytest.raises(goafem.SolverError, match="after 2 iterations"):
        solve()
    assert solve().goal == pytest.approx(default.goal, rel=1e-12)
