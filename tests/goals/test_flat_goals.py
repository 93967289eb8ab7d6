"""Goals that a coarse solution leaves flat, where bubbles understate that solution's error."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import goafem_dolfinx as goafem

Y = np.linspace(-1, 1, 101)[:, None]
BULK = goafem.Integral(lambda u, x: u)
FLOW = {"left": 1.0, "right": 0.0}


def checkerboard(goal, share, contrast=36.0, dim=2):
    """Its outflow is √contrast (1 + share y), by Keller's duality."""

    def mean(x):
        return np.where((x[0] - 0.5) * (x[1] - 0.5) > 0, contrast, 1.0)

    domain = goafem.builtin_domain(("square", "cube")[dim - 2], [8, 8] if dim == 2 else [2, 2, 1])
    field = goafem.AffineField(mean, [lambda x: share * mean(x)])
    return goafem.Problem(domain, field, 0.0, goal, dirichlet=FLOW)


def below(quantity, level):
    return goafem.Transform(quantity, lambda q: ufl.conditional(q < level, 1.0, 0.0))


def assert_tight(result, true, most=10):
    assert result.converged
    assert 1 <= result.estimate / abs(result.goal - true) <= most


@pytest.mark.parametrize(
    ("dim", "degree", "root", "share"),
    [(2, 1, 6, 0.02), (2, 2, 6, 0.02), (2, 3, 6, 0.02), (3, 2, 3, 0.05)],
)
@pytest.mark.acceptance
def test_a_limit_that_the_coarse_outflow_stays_far_above(dim, degree, root, share):
    problem = checkerboard(below(goafem.Outflow("right"), root), share, root**2, dim)
    result = goafem.solve(problem, degree=degree, tol=0.3)
    assert result.history[0].goal == 0
    assert_tight(result, 0.5)


@pytest.mark.acceptance
def test_a_limit_on_one_of_two_quantities():
    """The mean of u is 1/2, and its dual must not stand in for the outflow's."""
    parts = goafem.Mean(below(goafem.Outflow("right"), 6.0)), goafem.Mean(BULK)
    problem = checkerboard(goafem.Compose(lambda p, m: p + m, *parts), 0.02)
    assert_tight(goafem.solve(problem, degree=2, tol=0.3), 1.0)


def test_a_shortfall_of_a_mean():
    goal = goafem.Compose(lambda m: ufl.max_value(6.2 - m, 0), goafem.Mean(goafem.Outflow("right")))
    assert_tight(goafem.solve(checkerboard(goal, 0.05), degree=2, tol=0.05), 0.2)


@pytest.mark.acceptance
def test_an_excess_of_u_whose_error_comes_from_afar():
    """All of a small box is past the level. The mean of u there is taken from a linear goal."""

    def box(x):
        return np.maximum(np.abs(x[0] - 0.3), np.abs(x[1] - 0.2)) < 0.002

    def solved(f, tol):
        goal = goafem.Integral(lambda u, x: f(u), region=box, average=True)
        return goafem.solve(checkerboard(goal, 1e-4, 30.0), degree=2, tol=tol)

    level = solved(lambda u: u, 5e-5).goal - 0.003
    assert_tight(solved(lambda u: ufl.max_value(u - level, 0), 0.001), 0.003)


def test_a_condition_on_the_coefficient_alone_needs_no_dual():
    goal = goafem.Integral(lambda u, x, a: ufl.conditional(a > 1.2, 1.0, 0.0))
    field = goafem.AffineField(1.0, [0.4])
    problem = goafem.Problem(goafem.builtin_domain("square", 4), field, 1.0, goal)
    result = goafem.solve(problem, degree=2, rtol=0.2)
    assert result.converged and abs(result.goal - 0.25) <= result.estimate


def test_a_limit_that_is_out_of_reach_still_ends_at_once():
    result = goafem.solve(checkerboard(below(goafem.Outflow("right"), -20.0), 0.05), degree=2)
    assert result.converged and result.goal == 0 and result.level <= 3


@pytest.mark.parametrize("degree", [1, 2])
def test_the_quantity_knows_its_error_at_a_singularity(degree):
    problem = checkerboard(goafem.StandardDeviation(goafem.Outflow("right")), 0.2)
    result = goafem.solve(problem, degree=degree, rtol=0.1)
    error = np.sqrt(np.mean((result.quantity(Y) - 6 * (1 + 0.2 * Y.T)) ** 2))
    assert 1 <= result.quantity_error / error <= 4


@pytest.mark.long
def test_a_narrow_probability_is_not_taken_for_zero_at_a_loose_tolerance():
    """In a long strip, the integral of u is known by a sine series."""
    length, k = 40.0, np.pi * np.arange(1, 400, 2)
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, 1]], [8, 2])
    at = (length / 12 - (16 / k**5).sum()) / (1 + 0.01 * 0.9)
    goal = below(BULK, at)
    problem = goafem.Problem(msh, goafem.AffineField(1.0, [0.01]), 1.0, goal)
    result = goafem.solve(problem, rtol=0.2, max_dofs=60_000)
    assert "zero" not in result.reason and result.dofs > 30_000
    assert abs(result.goal - 0.05) <= result.estimate
