"""The mean budget, against closed forms."""

import json

import numpy as np
import pytest

import goafem_dolfinx as goafem

pytestmark = pytest.mark.long

UNIFORM = goafem.Parameter("uniform", range=(1, 3))


def flows(result):
    return {flow["name"]: flow for flow in result._deferred.budget()}


def holds(flow, true, share=0.05):
    return abs(flow["inflow"] - true) <= flow["error"] + 1e-9 <= share * abs(true) + 1e-9


@pytest.mark.parametrize(("domain", "method"), [("square", "galerkin"), ("cube", "sampling")])
def test_a_wall_with_a_source(domain, method, shared_path):
    """With u(0) = 0 and h = 1, the right loses f / (2 (k + 1))."""
    problem = goafem.Problem(
        goafem.builtin_domain(domain, 2),
        "k",
        "f",
        goafem.Integral("u"),
        parameters={"k": UNIFORM, "f": UNIFORM},
        dirichlet={"left": 0},
        robin={"right": {"h": 1, "ambient": 0}},
    )
    result = goafem.solve(problem, degree=2, rtol=0.01, method=method, output=shared_path / "out")
    found, right = flows(result), np.log(2) / 2
    assert list(found) == ["left (Dirichlet)", "right (Robin)", "Sources"]
    assert all(map(holds, found.values(), [right - 2, -right, 2]))
    stored = json.loads((shared_path / "out" / "result.json").read_text())["budget"]
    assert stored == list(found.values()) == goafem.load(shared_path / "out")._deferred.budget()
    assert "The mean budget" in (shared_path / "out" / "report.html").read_text(encoding="utf-8")


def test_wells_and_given_inflows_leave_by_the_only_outlet():
    problem = goafem.Problem(
        goafem.builtin_domain("square", 4, size=2),
        1.0,
        goal=goafem.PointValue([0.5, 0.5]),
        parameters={"r": UNIFORM},
        dirichlet={"left": 0},
        neumann={"top": "r * x"},
        points=[{"at": [1.3, 1.1], "rate": "-r / 2"}],
    )
    found = flows(goafem.solve(problem, degree=2, rtol=0.01))
    assert list(found) == ["left (Dirichlet)", "top (Neumann)", "Wells and point sources"]
    assert all(map(holds, found.values(), [-3, 4, -1]))


def test_a_reaction_takes_what_is_left():
    """u = cosh(1 - x) / cosh(1)."""
    square, goal = goafem.builtin_domain("square", 4), goafem.Integral("u")
    problem = goafem.Problem(square, 1.0, goal=goal, dirichlet={"left": 1}, reaction=1.0)
    found = flows(goafem.solve(problem, degree=2))
    assert all(map(holds, found.values(), [np.tanh(1), -np.tanh(1)])) and len(found) == 2


def test_the_budget_of_a_calibration_is_that_of_the_posterior():
    problem = goafem.Problem(
        goafem.builtin_domain("square", 2),
        "k",
        goal=goafem.Expression("k"),
        parameters={"k": UNIFORM},
        dirichlet={"left": 1, "right": 0},
        observations={"spring": goafem.Observation(goafem.Outflow("right"), 2.6, 0.05)},
    )
    assert all(map(holds, flows(goafem.solve(problem, rtol=0.01)).values(), [2.6, -2.6]))
