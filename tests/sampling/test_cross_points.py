"""Zones that meet like the squares of a chessboard. Four such squares conduct √(k1 k2) (Keller)."""

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.sampled import grading
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.cross_points import CrossPoints

CHESSBOARD = "where((x < 0.5 and y < 0.5) or (x > 0.5 and y > 0.5), k1, k2)"
FLOW = {"left": 1, "right": 0}


def problem(coefficient, shape="square", spread=1.0, dirichlet=FLOW, goal=None):
    law = goafem.Parameter("lognormal", median=1, log_std=spread)
    return goafem.Problem(
        goafem.builtin_domain(shape, 4),
        coefficient,
        parameters={"k1": law, "k2": law},
        dirichlet=dirichlet,
        goal=goal or goafem.Mean(goafem.Outflow("right")),
    )


def equation_of(stated, degree=1):
    bound = bind(stated)
    return Equation(bound, bind_goal(bound).quantities, degree)


def crossings(equation):
    return CrossPoints(equation, equation.terms(LeafMeshes.initial(equation.forest))[0])


@pytest.mark.parametrize(
    ("coefficient", "shape", "places"),
    [
        (CHESSBOARD, "square", [(0.5, 0.5)]),
        (CHESSBOARD, "cube", [(0.5, 0.5, z) for z in np.linspace(0, 1, 5)]),
        ("k1 * where((x - 0.5) * (y - 0.5) > 0, 36, 1)", "square", [(0.5, 0.5)]),
        ("k1 * exp(3 * x + y)", "square", []),
        ("where(x < 0.5, k1, where(y < 0.5, k2, 1))", "square", []),
        ("where(y < 0.5, k1, k2)", "cube", []),
    ],
)
def test_they_are_found(coefficient, shape, places):
    equation = equation_of(problem(coefficient, shape))
    found = equation.forest.trees.x[crossings(equation).vertices][:, : equation.forest.dim]
    assert sorted(map(tuple, found.round(9))) == places


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_quick_estimate_is_near_the_true_error_at_any_contrast(degree):
    """Bubbles alone see 3 to 15% of it at a contrast of 1,000."""
    equation = equation_of(problem(CHESSBOARD), degree)
    space = equation.space(LeafMeshes.initial(equation.forest))
    for _ in range(4):
        space = grading.toward(crossings(equation).vertices, space, 6)
    with PlainSolver(equation, space.leaf_meshes) as solver:
        bubbles = Bubbles(solver)
        for contrast in (3, 100, 1000, 1e-3):
            sample = solver.solve(np.log(contrast) / 2 * np.array([1, -1]))
            error = 1 - solver.quantity(sample, 0)
            assert 0.5 < bubbles.estimate(sample, 0).guess / error < 4


def test_the_bar_holds_where_rare_contrasts_hold_the_error():
    result = goafem.solve(problem(CHESSBOARD), degree=2, rtol=0.005)
    assert result.converged
    assert abs(result.goal - np.exp(0.25)) <= result.estimate


def test_a_run_says_where_cells_cannot_get_smaller():
    result = goafem.solve(problem(CHESSBOARD, spread=3.0), degree=2, rtol=0.01)
    assert not result.converged
    assert "cannot get smaller at the point (0.5, 0.5)" in result.reason
    assert abs(result.goal - np.exp(2.25)) <= result.estimate


CERTAIN = "where((x - 0.5) * (y - 0.5) > 0, 36, 1)"


def test_a_probability_beside_a_smooth_term_steers_the_mesh():
    """The outflow is 6 k1, so it is below 6 half of the time. The mean of u is always 1/2."""
    low = goafem.Transform(goafem.Outflow("right"), lambda q: q < 6)
    parts = goafem.Mean(low), goafem.Mean(goafem.Integral(lambda u, x: u))
    goal = goafem.Compose(lambda p, mean: p + mean, *parts)
    result = goafem.solve(problem(f"k1 * {CERTAIN}", spread=0.02, goal=goal), degree=2, tol=0.1)
    assert result.converged
    assert abs(result.goal - 1) <= result.estimate
    assert result.dofs < 10_000


def test_the_median_of_a_smooth_field_may_have_cross_points():
    field = goafem.LognormalField(median=CERTAIN, modes=["0.3 * x"])
    stated = goafem.Problem(
        goafem.builtin_domain("square", 4), field, dirichlet=FLOW, goal=goafem.Outflow("right")
    )
    equation = equation_of(stated)
    found = crossings(equation)
    assert equation.forest.trees.x[found.vertices][:, :2].tolist() == [[0.5, 0.5]]
    power = 4 / np.pi * np.arctan(1 / 6)
    factors = found.amplification(np.array([[0.0], [1.0]]))
    assert factors.max() == pytest.approx(0.75 / (1 - 4**-power))
