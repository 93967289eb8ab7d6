"""Rates and limits on problems whose solutions are known."""

import math

import numpy as np
import pytest
from scipy import integrate

import goafem_dolfinx as goafem
from tests.support.small_meshes import pieces
from tests.support.tensor_rules import rule

pytestmark = pytest.mark.long

MEAN = goafem.Integral(lambda u, x: u)


def slope(history, values, least):
    """That of log(values) against log(unknowns), over the levels with at least so many."""
    dofs = np.array([level.dofs for level in history])
    assert (dofs >= least).sum() >= 3
    return np.polyfit(np.log(dofs[dofs >= least]), np.log(np.abs(values)[dofs >= least]), 1)[0]


def manufactured(dim):
    """u = w + y_1 v with w = exp(x + y + z) and v = x² (3 - 2x), and the true E[integral of u²].

    The coefficient is 1 + x. The flux is given on all sides but the left.
    """

    def w(x):
        return np.exp(x[0] + x[1] + x[2])

    def outward(sign):
        return lambda x: sign * (1 + x[0]) * w(x)

    far = ("right", "top", "back")[:dim]
    problem = goafem.Problem(
        goafem.builtin_domain("square" if dim == 2 else "cube", 2),
        lambda x: 1 + x[0],
        lambda x: -(1 + dim * (1 + x[0])) * w(x),
        goafem.Mean(goafem.Integral(lambda u, x: u**2)),
        source_modes=[lambda x: 18 * x[0] ** 2 - 6],
        dirichlet={"left": w},
        neumann=dict.fromkeys(far, outward(1))
        | dict.fromkeys(("bottom", "front")[: dim - 1], outward(-1)),
    )
    return problem, ((math.e**2 - 1) / 2) ** dim + 13 / 35 / 3


@pytest.mark.parametrize("estimator", ["paper", "calibrated"])
@pytest.mark.parametrize(("dim", "least"), [(2, 150), (3, 300)])
@pytest.mark.acceptance
def test_mixed_conditions_converge_at_the_optimal_rate(dim, least, estimator):
    problem, true = manufactured(dim)
    result = goafem.solve(problem, estimator=estimator, tol=1e-12, max_dofs=6000)
    errors = np.array([level.goal - true for level in result.history])
    estimates = np.array([level.estimate for level in result.history])
    assert slope(result.history, estimates, least) == pytest.approx(-2 / dim, abs=0.15)
    assert (np.abs(errors) <= estimates)[-3:].all()
    assert abs(errors[-1]) < {2: 1e-3, 3: 1e-2}[dim] * true

    corners, values = pieces(result.mode(()))
    misfit = np.abs(values / np.exp(corners.sum(axis=2)) - 1)
    assert misfit[corners[..., 0] == 0].max() < 1e-14
    assert misfit.mean() < {2: 1e-3, 3: 1e-2}[dim]


@pytest.mark.parametrize(
    ("estimator", "least", "most"), [("paper", 500, 12_000), ("calibrated", 1500, 25_000)]
)
@pytest.mark.acceptance
def test_goal_estimate_falls_at_two_thirds_on_the_cube(estimator, least, most):
    field = goafem.AffineField(1.0, [lambda x: 0.4 * x[0], lambda x: 0.3 * np.cos(np.pi * x[2])])
    goal = goafem.Mean(goafem.Integral(lambda u, x: u**2))
    problem = goafem.Problem(goafem.builtin_domain("cube"), field, 1.0, goal)
    history = goafem.solve(problem, estimator=estimator, tol=1e-12, max_dofs=most).history
    assert slope(history, [h.estimate for h in history], least) == pytest.approx(-2 / 3, abs=0.1)


def flat(goal, modes, distribution, **loads):
    """A coefficient that is constant in space, so that u = u0 / a(y)."""
    field = goafem.AffineField(1.0, modes, distribution)
    return goafem.Problem(
        goafem.builtin_domain("square", 2), field, goal=goal, dirichlet={"left": 0.0}, **loads
    )


DISTRIBUTIONS = [
    goafem.Uniform(),
    goafem.Beta(2, 5),
    goafem.Beta(3, 3),
    goafem.Beta(0.5, 1.5),
    goafem.TruncatedNormal(0.3),
    goafem.TruncatedNormal(2.0),
]


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=repr)
def test_distribution_matches_quadrature(distribution):
    # Here u0 = x lies in every mesh, so that the error is all in the parameter.
    problem = flat(goafem.Variance(MEAN), [0.7], distribution, neumann={"right": 1.0})
    y, weights = rule(distribution, 60)
    q = 0.5 / (1 + 0.7 * y)
    result = goafem.solve(problem, rtol=1e-7, max_dofs=5000)
    assert result.converged
    assert abs(result.goal - (q - q @ weights) ** 2 @ weights) <= result.estimate
    corners, values = pieces(result.mode(()))
    assert np.allclose(values, 2 * (q @ weights) * corners[..., 0], rtol=1e-6, atol=0)


def test_twelve_parameters_of_mixed_kinds():
    modes, distributions = [0.25 / m**1.2 for m in range(1, 13)], 2 * DISTRIBUTIONS
    rules = [rule(distribution, 40) for distribution in distributions]

    def laplace(t):
        """E[exp(-t a)], whose integrals with 1 and with t are E[1 / a] and E[1 / a²]."""
        pairs = zip(modes, rules, strict=True)
        return math.exp(-t) * math.prod(np.exp(-t * c * y) @ w for c, (y, w) in pairs)

    first, second = (integrate.quad(lambda t, k=k: t**k * laplace(t), 0, 200)[0] for k in (0, 1))
    problem = flat(goafem.Variance(MEAN), modes, distributions, source=1.0)
    result = goafem.solve(problem, rtol=2e-3, max_dofs=100_000)
    assert result.converged
    assert result.history[-1].parameters == 12
    assert abs(result.goal - (second - first**2) / 9) <= result.estimate


def test_source_modes_activate_parameters_that_the_coefficient_lacks():
    distributions = [goafem.Uniform(), goafem.Uniform(), goafem.Beta(2, 5)]
    goal = goafem.SecondMoment(MEAN)
    problem = flat(goal, [0.5], distributions, source=1.0, source_modes=[0.0, 0.0, 2.0])
    y, weights = rule(distributions[2], 3)
    true = (1 + 2 * y) ** 2 @ weights * (4 / 3) / 9
    result = goafem.solve(problem, rtol=2e-3, max_dofs=100_000)
    assert abs(result.goal - true) <= result.estimate <= 2e-3 * result.goal
    assert {(0, 0, 1), (1, 0, 1)} <= set(result.indices)
    assert all(index[1:] in {(), (0, 1)} for index in result.indices)


def test_outflow_where_dirichlet_parts_meet():
    # u = w + y_1 sin(pi x) sin(pi y) with w = exp(x) cos(y), and the outflow is -e sin(1) + 2 y_1.
    problem = goafem.Problem(
        goafem.builtin_domain("square", 2),
        goal=goafem.SecondMoment(goafem.Outflow("right")),
        source_modes=[lambda x: 2 * np.pi**2 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])],
        dirichlet=lambda x: np.exp(x[0]) * np.cos(x[1]),
    )
    result = goafem.solve(problem, rtol=2e-3, max_dofs=100_000)
    assert result.converged
    assert abs(result.goal - (math.e * math.sin(1)) ** 2 - 4 / 3) <= result.estimate


@pytest.mark.parametrize(("domain", "most"), [("lshape", 700), ("cube", 300)])
def test_max_dofs_knows_the_size_of_the_level_that_it_refuses(domain, most):
    problem = goafem.Problem(goafem.builtin_domain(domain, 4), goafem.FourierField(2), 1.0)
    stopped = goafem.solve(problem, max_dofs=most)
    following = goafem.solve(problem, max_levels=stopped.level + 2)
    assert stopped.dofs <= most < following.dofs
    assert f"the next level has {following.dofs:,} unknowns" in stopped.reason
