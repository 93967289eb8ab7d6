"""A run that is resumed or validated with another problem never keeps the old problem's answer.

The folders of format 3 were written by its first release, and have no signature. Never write them
again.
"""

import dataclasses
import shutil

import dolfinx
import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from tests.support import warm_wall
from tests.support.paths import DATA
from tests.support.stored_runs import COMM, written
from tests.support.two_layers import flow, mean

pytestmark = pytest.mark.long

MASS = goafem.Integral(lambda u, x: u)


def resumed(problem, folder, **settings):
    return goafem.solve(problem, output=folder, resume=True, fields=False, **settings)


def copied(name, folder):
    if COMM.rank == 0:
        shutil.copytree(DATA / name, folder / name)
    COMM.barrier()
    return folder / name


def from_file(folder, *replaced):
    text = warm_wall.FILE.replace(*replaced) if replaced else warm_wall.FILE
    return goafem.read_problem(written(folder / "wall.toml", text))


def with_first(goal):
    others = warm_wall.problem().goal
    return warm_wall.problem(goal=others | {"high": goafem.NamedGoal(goal, tol=0.05)})


def assert_true(result, threshold):
    high = result.goals["high"]
    assert result.converged and high.estimate < 0.05
    assert abs(high.goal - warm_wall.probability(threshold)) <= high.estimate


@pytest.mark.parametrize("method", ["auto", pytest.param("sampling", marks=pytest.mark.acceptance)])
def test_another_threshold_is_refused_and_the_same_keeps_its_answer(shared_path, method):
    folder = shared_path / "run"
    first = resumed(from_file(shared_path), folder, method=method)
    assert first.goals["high"].level < first.level
    for changed in (from_file(shared_path, "282", "293"), warm_wall.problem(282.000001)):
        with pytest.raises(goafem.InputError, match=r"checkpoint, goals\.high has changed\. "):
            resumed(changed, folder, method=method)
        with pytest.raises(goafem.InputError, match=r"the result's in goals\.high\. "):
            goafem.validate(folder, problem=changed)
    for same in (from_file(shared_path, '"q > 282"', '"q>2.82e2"  # K'), warm_wall.problem()):
        again = resumed(same, folder, method=method, max_dofs=10**6)
        assert again.goals["high"].history == first.goals["high"].history
        assert again.history == first.history


def excess(limit):
    return goafem.Integral(lambda u, x: ufl.max_value(u - limit, 0))


def constant(limit):
    limit = dolfinx.fem.Constant(goafem.builtin_domain("square", 1).mesh, float(limit))
    return excess(limit)


def small(limit):
    return goafem.Transform(MASS, lambda q: ufl.gt(q, 1e-9 * limit))


def speck(limit):
    return goafem.Integral(
        lambda u, x: u, region=lambda x: (x[0] < 0.5) | (abs(x[0] - 0.7) < 1e-10 * limit)
    )


def composed(limit):
    return goafem.Compose(lambda value: ufl.min_value(value, limit), goafem.Mean(MASS))


@pytest.mark.parametrize("goal", [excess, constant, small, speck, composed])
def test_a_number_of_a_goal_is_compared_wherever_it_acts(shared_path, goal):
    resumed(with_first(goal(275)), shared_path, max_levels=1)
    with pytest.raises(goafem.InputError, match=r"goals\.high has changed"):
        resumed(with_first(goal(276)), shared_path, max_levels=1)


class Above(goafem.Statistic):
    """The mean of the quantity, and one more if that is above a limit."""

    degree = 1

    def __init__(self, limit):
        super().__init__(MASS)
        self.limit = limit

    def evaluate(self, samples, weights):
        value = samples[0] @ weights
        return value + (value > self.limit), weights[None]


def test_a_goal_that_cannot_be_traced_is_computed_again(shared_path, caplog):
    first = resumed(with_first(Above(280)), shared_path)
    assert first.goals["high"].level < first.level
    high = resumed(with_first(Above(290)), shared_path).goals["high"]
    assert abs(high.goal - (287.5 + np.log(2) / 12)) <= high.estimate < 0.05
    assert COMM.rank or "the answer of goals.high is computed again" in caplog.text


def test_a_goal_that_is_written_in_another_way_is_computed_again(shared_path):
    resumed(from_file(shared_path), shared_path / "run")
    result = resumed(from_file(shared_path, "q > 282", "q - 93 > 200"), shared_path / "run")
    assert_true(result, 293)
    assert_true(goafem.load(shared_path / "run"), 293)


def test_a_change_within_the_bar_of_the_last_level_replaces_its_answer(shared_path):
    def stated(transform):
        return warm_wall.problem(goal=goafem.Transform(MASS, transform))

    old, new = stated(lambda q: ufl.gt(q, 282)), stated(lambda q: ufl.gt(q - 82, 200.001))
    first, again = (resumed(problem, shared_path, max_levels=2) for problem in (old, new))
    assert again.goal == pytest.approx(first.goal - 0.002 / 40, abs=1e-6)


def test_a_change_in_a_material_that_conducts_little_is_seen(shared_path):
    def stated(k):
        goals = {"flow": goafem.Outflow("right"), "mass": goafem.NamedGoal(MASS, tol=1e-30)}
        domain = goafem.builtin_domain("square", 2)
        coefficient = f"where(x < 0.5, 1, {k})"
        return goafem.Problem(domain, coefficient, 0.0, goals, dirichlet={"left": 1, "right": 0})

    first = resumed(stated(1e-11), shared_path, max_levels=3)
    assert first.goals["flow"].goal == pytest.approx(2e-11, rel=1e-3)
    with pytest.raises(goafem.InputError, match="has changed"):
        resumed(stated(3e-11), shared_path, max_levels=3)


def test_an_earlier_release_is_compared_by_its_problem_file(shared_path):
    folder = copied("format-3-file", shared_path)
    stored = goafem.load(folder)
    for changed in (from_file(shared_path, "282", "293"), warm_wall.problem(293)):
        with pytest.raises(goafem.InputError, match=r"goals\.high has changed"):
            resumed(changed, folder)
        with pytest.raises(goafem.InputError, match=r"the result's in goals\.high\. "):
            goafem.validate(folder, problem=changed)
    again = resumed(from_file(shared_path, " = ", "="), folder)
    assert again.goals["high"].history == stored.goals["high"].history


@pytest.mark.parametrize(
    ("name", "method", "threshold"),
    [("python", "auto", 282), ("python", "auto", 293), ("sampled", "sampling", 293)],
)
def test_an_earlier_release_without_a_file_is_computed_again(shared_path, name, method, threshold):
    folder = copied(f"format-3-{name}", shared_path)
    result = resumed(warm_wall.problem(threshold), folder, method=method)
    assert_true(result, threshold)
    loaded = goafem.load(folder)
    assert_true(loaded, threshold)
    assert loaded.quantity({"warm": 300.0, "k": 1.5}) == (threshold < 287.5)
    with pytest.raises(goafem.InputError, match=r"goals\.high has changed"):
        resumed(warm_wall.problem(290), folder, method=method)


def test_format_2_is_compared_by_its_problem_file(shared_path):
    folder = copied("format-2-lognormal", shared_path)
    text = goafem.load(folder)._description.text
    changed = goafem.read_problem(written(shared_path / "a.toml", text.replace("0.7", "0.70001")))
    with pytest.raises(goafem.InputError, match=r"goals\.high has changed"):
        resumed(changed, folder)


def test_validation_says_when_it_cannot_compare(shared_path):
    folder = copied("format-3-python", shared_path)
    with pytest.raises(goafem.InputError, match="the goal high was"):
        goafem.validate(folder, problem=warm_wall.problem(293))
    checks = goafem.validate(folder, problem=warm_wall.problem(), reference=False, samples=2)
    assert "cannot be shown to be as it was solved" in checks.monte_carlo.notes[-1]


@pytest.mark.acceptance
def test_format_2_with_lognormal_parameters_is_validated_by_its_own_file(shared_path):
    folder = copied("format-2-lognormal", shared_path)
    checks, stored = goafem.validate(folder, monte_carlo=False), goafem.load(folder).goals["flow"]
    reference = checks.goals["flow"].reference
    assert reference.goal == pytest.approx(mean(flow, (0.5, 0.3)), abs=stored.estimate / 2)
    assert not any("cannot be shown" in note for note in reference.notes)


def test_validation_refuses_the_goals_in_another_order(shared_path):
    stated = warm_wall.problem()
    swapped = dataclasses.replace(stated, goal=dict(reversed(stated.goal.items())))
    with pytest.raises(goafem.InputError, match="the order of the goals"):
        goafem.validate(copied("format-3-file", shared_path), problem=swapped)
