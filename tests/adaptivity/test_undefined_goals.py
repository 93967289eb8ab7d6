"""A goal that only a coarse solution leaves undefined is answered, and any other is refused."""

import math

import numpy as np
import pytest
import ufl
from scipy import integrate

import goafem_dolfinx as goafem
from tests.support.small_meshes import WORLD

#: u = cosh(k (1 - x)) / cosh(k) lies in (0, 1]. Coarse solutions undershoot behind its layer.
K, SHIFT, PROBE = 60.0, 0.02, 0.25


def exact(x):
    return np.cosh(K * (1 - x)) / np.cosh(K)


def layer(goal):
    domain = goafem.builtin_domain("square", 4)
    return goafem.Problem(domain, 1.0, 0.0, goal, dirichlet={"left": 1.0}, reaction=K**2)


TRANSFORM = goafem.Transform(goafem.PointValue((PROBE, 0.5)), lambda q: ufl.ln(q + SHIFT))
INTEGRAND = goafem.Integral(lambda u, x: ufl.ln(u + SHIFT))
TRUE = {
    TRANSFORM: np.log(exact(PROBE) + SHIFT),
    INTEGRAND: integrate.quad(lambda x: np.log(exact(x) + SHIFT), 0, 1, points=[0.1])[0],
}


@pytest.mark.parametrize("goal", TRUE, ids=["transform", "integrand"])
def test_an_undershoot_is_refined_away(goal):
    result = goafem.solve(layer(goal), rtol=0.05)
    assert math.isnan(result.history[0].goal)
    assert result.history[0].estimate == math.inf
    assert result.converged
    assert abs(result.goal - TRUE[goal]) <= result.estimate


@pytest.mark.parametrize("limit", [{"max_levels": 1}, {"max_dofs": 20}])
def test_a_limit_that_ends_the_run_there_refuses_the_goal_by_name(limit):
    problem = layer({"mean": goafem.Integral(lambda u, x: u), "head": TRANSFORM})
    with pytest.raises(goafem.InputError, match=r"^goals\.head\.transform.*still coarse"):
        goafem.solve(problem, **limit)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_mistaken_sign_is_refused_on_a_small_level(degree):
    goal = goafem.Transform(goafem.Integral(lambda u, x: u), lambda q: ufl.ln(-q))
    levels = []
    with pytest.raises(goafem.InputError, match=r"^goal\.transform.*not finite"):
        levels.extend(r.history[-1] for r in goafem.iterate(layer(goal), degree=degree))
    assert levels[-1].dofs < 20_000


def test_a_run_resumes_from_such_a_level(tmp_path):
    folder = WORLD.bcast(tmp_path / "run")
    levels = goafem.iterate(layer(TRANSFORM), rtol=0.05, output=folder)
    assert math.isnan(next(levels).goal)
    levels.close()
    resumed = goafem.solve(layer(TRANSFORM), rtol=0.05, output=folder, resume=True)
    assert resumed.goal == pytest.approx(goafem.solve(layer(TRANSFORM), rtol=0.05).goal)
    assert math.isnan(goafem.load(folder).history[0].goal)
