"""The default estimator takes few, large steps, and a stated θ is kept."""

from functools import cache

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.step_size import chosen_theta
from tests.support.stored_runs import assert_same_history, problem

#: u = x (1 - x) / 2k, for k uniform on [1, 3].
TRUE = np.log(3) / 24


def stated():
    return problem(
        parameters={"k": goafem.Parameter("uniform", range=(1, 3))},
        coefficient="k",
        dirichlet={"left": 0, "right": 0},
        goal=goafem.Mean(goafem.Integral(lambda u, x: u)),
        adaptivity=goafem.Adaptivity(rtol=1e-3, method="galerkin"),
    )


@cache
def solved(**settings):
    return goafem.solve(stated(), **settings)


@pytest.mark.parametrize("response", [0.55, 1.0])
@pytest.mark.parametrize("fall", [2.0, 30.0, 1e4])
def test_steps_with_a_known_response_reach_their_aim_with_a_short_last_one(response, fall):
    while fall > 1:
        fall /= (step := (1 - chosen_theta(fall, response)) ** -response)
    assert fall > 0.75 and step < 5.5


def test_a_strong_singularity_keeps_plain_steps():
    assert chosen_theta(1e6, 0.1) == 0.5


def test_fewer_levels_give_a_bar_that_holds_on_a_like_space():
    free, fixed = solved(), solved(theta=0.5)
    assert free.converged and abs(free.goal - TRUE) <= free.estimate
    assert free.level < 0.75 * fixed.level and free.dofs < 2 * fixed.dofs


@pytest.mark.parametrize("settings", [{"theta": 0.5}, {"marking": "local"}, {"estimator": "paper"}])
def test_stated_settings_keep_theta(settings):
    levels = goafem.iterate(stated(), max_levels=3, **settings)
    assert {result.indicators.theta for result in levels} == {0.5}


def test_a_limit_and_resuming_after_every_level_change_no_step(shared_path):
    for count in range(1, solved().level + 2):
        result = goafem.solve(
            stated(), max_levels=count, output=shared_path, resume=True, fields=False
        )
    assert result.converged
    assert_same_history(result.history, solved().history)


@pytest.mark.parametrize(("first", "second"), [(0.5, None), (None, 0.5)])
def test_the_default_theta_resumes_whether_stated_or_not(first, second, shared_path):
    goafem.solve(stated(), theta=first, max_levels=3, output=shared_path, fields=False)
    result = goafem.solve(stated(), theta=second, output=shared_path, resume=True, fields=False)
    assert result.converged and abs(result.goal - TRUE) <= result.estimate


@pytest.mark.parametrize("theta", [None, 0.5])
def test_validation_repeats_the_steps_of_a_stored_run(theta, shared_path):
    goafem.solve(stated(), theta=theta, max_levels=3, output=shared_path, fields=False)
    found = goafem.validate(goafem.load(shared_path), problem=stated())
    assert len(found.reference.errors) == 3 and not found.reference.notes


def test_large_steps_do_not_delay_a_hand_over_to_sampling():
    zones = [(i, j) for i in range(3) for j in range(3)]
    modes = [
        lambda x, i=i, j=j: 0.95 * ((np.floor(3 * x[0]) == i) & (np.floor(3 * x[1]) == j))
        for i, j in zones
    ]
    domain, field = goafem.builtin_domain("square", 12), goafem.AffineField(1.0, modes)
    goal, sides = goafem.Mean(goafem.Outflow("right")), {"left": 1, "right": 0}
    zoned = goafem.Problem(domain, field, 0.0, goal, dirichlet=sides)
    assert goafem.solve(zoned, rtol=3e-3, degree=2, max_levels=4).method == "sampling"
