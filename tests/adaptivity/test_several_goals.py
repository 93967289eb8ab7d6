"""Several named goals in one run: each retires by itself, and keeps its answer."""

import dataclasses
import functools

import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from tests.support.stored_runs import assert_same_history, problem, strict

MASS = goafem.Integral(lambda u, x: u)
SETTINGS = goafem.Adaptivity(tol=1e-4, estimator="paper")


def stated(rough=3e-3, **more):
    goals = {
        "rough": goafem.NamedGoal(MASS, tol=rough),
        "square": goafem.NamedGoal(goafem.Integral(lambda u, x: u**2), tol=6e-4),
        "spread": goafem.NamedGoal(goafem.Variance(MASS), tol=1e-3),
    }
    return problem(goal=goals | more, adaptivity=SETTINGS)


@functools.cache
def solved():
    return goafem.solve(stated())


def answers(result):
    return {name: (g.level, g.converged, g.reason) for name, g in result.goals.items()}


def assert_same(result, expected):
    assert answers(result) == answers(expected)
    assert_same_history(result.history, expected.history)
    for name, goal in expected.goals.items():
        assert_same_history(result.goals[name].history, goal.history)
        assert result.goals[name].quantity([0.5, -1]) == pytest.approx(goal.quantity([0.5, -1]))


def test_one_named_goal_is_the_single_goal():
    single, named = (goafem.solve(problem(goal=g), max_levels=4) for g in (MASS, {"m": MASS}))
    assert [(h.dofs, h.goal, h.estimate) for h in named.history] == [
        (h.dofs, h.goal, h.estimate) for h in single.history
    ]
    assert (single.goals, named.goals["m"].reason) == ({}, single.reason)


def test_a_goal_retires_with_its_value_its_bar_and_its_quantity():
    result = solved()
    rough = result.goals["rough"]
    assert result.converged and 0 < rough.level < result.level
    assert (result.goal, result.estimate) == (rough.goal, rough.estimate)
    assert {(h.goal, h.estimate) for h in result.history[rough.level :]} == {
        (rough.goal, rough.estimate)
    }
    assert rough._quantity.moments()[0] == pytest.approx(rough.goal, rel=1e-12)
    assert result.goals["square"].estimate <= 6e-4
    assert result.quantity([0.3]) == rough.quantity([0.3])


def test_a_tolerance_of_the_call_overrides_those_of_the_goals():
    result = goafem.solve(stated(), tol=0.5)
    assert result.converged and result.level == 0


def test_each_goal_has_its_own_reason(shared_path):
    hard = stated(hard=goafem.NamedGoal(MASS, tol=1e-12))
    result = goafem.solve(hard, max_dofs=150, output=shared_path, fields=False)
    stored = strict(shared_path / "result.json")
    assert stored["goals"]["rough"]["converged"] and not stored["converged"]
    assert "max_dofs" in stored["goals"]["hard"]["reason"] and "hard" in stored["reason"]
    assert list(stored["goals"]) == list(result.goals) == list(hard.goal)
    for name, goal in result.goals.items():
        entry = stored["goals"][name]
        assert (entry["goal"], entry["estimate"]) == (goal.goal, goal.estimate)


def test_resuming_after_every_level_and_loading_change_nothing(shared_path):
    for _ in range(solved().level + 1):
        levels = goafem.iterate(stated(), output=shared_path, resume=True, fields=False)
        result = next(levels)
        result = next(levels, result)
        levels.close()
    assert_same(result, solved())
    assert_same(goafem.load(shared_path), solved())


def test_a_tighter_tolerance_wakes_a_goal(shared_path):
    before = goafem.solve(stated(), output=shared_path, fields=False)
    after = goafem.solve(stated(rough=2e-4), output=shared_path, resume=True, fields=False)
    rough = after.goals["rough"]
    assert after.converged and rough.estimate <= 2e-4 and rough.level > before.level
    assert rough._quantity.moments()[0] == pytest.approx(rough.goal, rel=1e-12)
    assert after.goals["spread"].history == before.goals["spread"].history


@pytest.mark.long
def test_each_bar_holds_though_goals_retire_on_different_levels():
    """u = x (1 - x) / 2k, for k uniform on [1, 3]."""
    inverse, square = np.log(3) / 2, 1 / 3
    true = {"mass": inverse / 12, "flow": 0.5, "spread": (square - inverse**2) / 144}
    goals = {
        "mass": goafem.NamedGoal(MASS, rtol=1e-3),
        "flow": goafem.NamedGoal(goafem.Outflow("right"), rtol=0.2),
        "spread": goafem.Variance(MASS),
    }
    k = goafem.Parameter("uniform", range=(1, 3))
    given = problem(parameters={"k": k}, coefficient="k", dirichlet={"left": 0, "right": 0})
    settings = goafem.Adaptivity(rtol=1e-2, degree=2)
    result = goafem.solve(dataclasses.replace(given, goal=goals, adaptivity=settings))
    assert result.converged and len({goal.level for goal in result.goals.values()}) > 1
    for name, goal in result.goals.items():
        assert abs(goal.goal - true[name]) <= goal.estimate


def test_an_error_in_the_run_names_its_goal():
    bad = goafem.Mean(goafem.Transform(MASS, lambda q: ufl.ln(q - 1)))
    with pytest.raises(goafem.InputError, match=r"^goals\.bad\.transform"):
        goafem.solve(stated(bad=bad))


def test_the_dual_of_each_goal():
    first, second = (solved().dual((), goal).x.array for goal in (None, "square"))
    assert np.abs(second).max() < 0.2 * np.abs(first).max() or not len(first)
    with pytest.raises(goafem.InputError, match="Did you mean 'square'"):
        solved().dual((), "squar")
