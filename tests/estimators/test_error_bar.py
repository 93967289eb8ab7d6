"""The default estimate bounds the true error, whatever the goal and its units."""

import json
from functools import cache

import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support.paths import CASES

EXPECTED = json.loads((CASES / "expected.json").read_text())
#: These need many unknowns for the tolerance in their file.
LOOSER = {"unaligned_region": 1e-6}


@cache
def solved(name):
    """The last level's record, whether it converged, and the tolerance."""
    problem = goafem.read_problem(CASES / f"{name}.toml")
    tol = LOOSER.get(name, problem.adaptivity.tol)
    result = goafem.solve(problem, tol=tol, max_dofs=300_000)
    return result.history[-1], result.converged, tol


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.acceptance] * ("cube" in n)) for n in EXPECTED]
)
def test_error_bar_holds(name):
    (last, converged, tol), true = solved(name), EXPECTED[name]
    assert converged
    assert last.estimate <= tol
    assert abs(last.goal - true["goal"]) <= last.estimate + true["uncertainty"]


def test_units_do_not_change_the_cost():
    plain, si = (solved(name)[0] for name in ("exponential_goal", "si_units"))
    assert si.dofs == pytest.approx(plain.dofs, rel=0.05)
    assert si.estimate == pytest.approx(1000 * plain.estimate, rel=0.05)


def on_square(goal, modes=(lambda x: 0.4 * np.cos(np.pi * x[1]),), source=1.0):
    domain = goafem.builtin_domain("square", 4)
    return goafem.Problem(domain, goafem.AffineField(1.0, modes), source, goal)


ODD = goafem.Mean(goafem.Integral(lambda u, x: (x[0] - 0.5) * u))
MEAN = goafem.Integral(lambda u, x: u)
ZERO = {
    "by symmetry": lambda: on_square(ODD),
    "without a load": lambda: on_square(goafem.Mean(MEAN), source=0.0),
    "variance without modes": lambda: on_square(goafem.Variance(MEAN), modes=()),
    "std of zero modes": lambda: on_square(goafem.StandardDeviation(MEAN), modes=(0.0,)),
    "by the boundary values": lambda: on_square(goafem.Integral(lambda u, x: u.dx(0))),
}


@pytest.mark.parametrize("name", ZERO)
def test_goal_that_is_zero_ends_and_says_so(name):
    result = goafem.solve(ZERO[name](), max_dofs=100_000)
    assert "zero" in result.reason
    assert abs(result.goal) <= result.estimate + 1e-14


def test_goal_that_is_zero_meets_an_absolute_tolerance():
    result = goafem.solve(on_square(ODD), tol=1e-4)
    assert result.converged
    assert abs(result.goal) <= result.estimate <= 1e-4


def test_variance_that_is_zero_on_the_first_level_does_not_stop_the_run():
    result = goafem.solve(on_square(goafem.Variance(MEAN), modes=(0.5,)), rtol=0.05)
    true = 0.03514425374**2 * (4 / 3 - np.log(3) ** 2)
    assert result.history[0].goal == 0
    assert abs(result.goal - true) <= result.estimate <= 0.05 * result.goal
