"""The error bar holds, and is tight, for flat goals, probabilities and strong modes.

With a = 1 + s · y, a unit source and u = 0 at x = 0 and x = 1, u is x (1 - x) / 2a.
"""

import numpy as np
import pytest
import ufl
from scipy import integrate, special, stats

import goafem_dolfinx as goafem
from goafem_dolfinx import Integral, Transform

pytestmark = pytest.mark.long

BULK = Integral(lambda u, x: u)  # It is 1 / 12a.
ARCSINE = goafem.Beta(0.5, 0.5)


def slab(goal, *modes, distribution=None):
    field = goafem.AffineField(1.0, list(modes), distribution or goafem.Uniform())
    sides = {"left": 0.0, "right": 0.0}
    return goafem.Problem(goafem.builtin_domain("square", 4), field, 1.0, goal, dirichlet=sides)


def excess(level):
    return Integral(lambda u, x: ufl.max_value(u - level, 0))


def exact_excess(a, level):
    return 2 / (3 * a) * max(0.25 - 2 * a * level, 0) ** 1.5


def mean(f, s, last):
    """Of a function of a = 1 + s y that is zero beyond some a."""
    return integrate.quad(f, 1 - s, last)[0] / (2 * s)


CASES = {
    "shortfall": (
        lambda: slab(Transform(BULK, lambda q: ufl.max_value(q - 0.16, 0)), 0.5),
        mean(lambda a: 1 / (12 * a) - 0.16, 0.5, 1 / 1.92),
    ),
    "excess": (
        lambda: slab(excess(0.26), 0.6),
        mean(lambda a: exact_excess(a, 0.26), 0.6, 1 / 2.08),
    ),
    "excess of a mean": (
        lambda: slab(goafem.Compose(lambda m: ufl.max_value(m - 0.091, 0), goafem.Mean(BULK)), 0.5),
        np.log(3) / 12 - 0.091,
    ),
    "corner": (  # a < 0.52 on a triangle with the legs 0.02 / 0.3 and 0.02 / 0.2.
        lambda: slab(Transform(BULK, lambda q: q > 1 / (12 * 0.52)), 0.3, 0.2),
        0.02**2 / (2 * 0.6 * 0.4),
    ),
    "narrow peak": (
        lambda: slab(Transform(BULK, lambda q: ufl.exp(-(((q - 0.14) / 1e-4) ** 2))), 0.5),
        1e-4 * np.sqrt(np.pi) / (12 * 0.14**2),
    ),
    "high power": (
        lambda: slab(Transform(BULK, lambda q: (6 * q) ** 40), 0.5),
        (0.5**-39 - 1.5**-39) / (39 * 2**40),
    ),
    "excess over a level, as an event": (
        lambda: slab(Transform(excess(0.2), lambda q: q > exact_excess(0.5, 0.2)), 0.6),
        0.1 / 1.2,
    ),
    "strong mode": (
        lambda: slab(goafem.Variance(BULK), 0.95),
        (1 / (1 - 0.95**2) - (np.arctanh(0.95) / 0.95) ** 2) / 144,
    ),
    "two strong modes": (
        lambda: slab(BULK, 0.49, 0.49, distribution=ARCSINE),
        special.ellipk(0.98**2) / (6 * np.pi),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.acceptance
def test_bar_holds_from_the_third_level_on_and_is_tight(name):
    problem, true = CASES[name]
    result = goafem.solve(problem(), rtol=0.1, degree=2, method="galerkin")
    assert result.converged
    assert result.estimate <= 0.1 * result.goal
    ratios = [h.estimate / abs(h.goal - true) for h in result.history[2:]]
    assert 1 <= min(ratios) <= 4


@pytest.mark.parametrize("goal", [Transform(BULK, lambda q: q > 0.18), excess(0.28)])
def test_goal_that_is_out_of_reach_is_zero(goal):
    result = goafem.solve(slab(goal, 0.5), degree=2)
    assert (result.converged, result.goal) == (True, 0)
    assert result.estimate < 1e-14
    assert len(result.indices) > 1


def test_parameter_of_the_source_alone_beside_a_strong_mode():
    field, sides = goafem.AffineField(1.0, [0.9]), {"left": 0.0, "right": 0.0}
    domain, goal = goafem.builtin_domain("square", 4), goafem.SecondMoment(BULK)
    problem = goafem.Problem(domain, field, 1.0, goal, dirichlet=sides, source_modes=[0.0, 2.0])
    result = goafem.solve(problem, rtol=0.05, degree=2, method="galerkin")
    true = (1 + 4 / 3) / (144 * (1 - 0.9**2))
    assert 1 <= result.estimate / abs(result.goal - true) <= 4


def flow_cell(goal, count, distribution):
    """Parallel layers, whose outflow is 1 + the mean of the y_m / 2."""
    modes = [lambda x, m=m: 0.5 * (np.floor(count * x[1]) == m) for m in range(count)]
    field, sides = goafem.AffineField(1.0, modes, distribution), {"left": 1.0, "right": 0.0}
    return goafem.Problem(goafem.builtin_domain("square", count), field, 0.0, goal, dirichlet=sides)


@pytest.mark.parametrize(
    ("count", "distribution", "event", "true"),
    [
        (1, goafem.Beta(2, 5), lambda q: q > 1.1, stats.beta(2, 5).sf(0.6)),
        (1, ARCSINE, lambda q: abs(q - 1.2) < 1e-4, np.diff(stats.arcsine.cdf([0.6999, 0.7001]))),
        (2, goafem.Uniform(), lambda q: ufl.And(q > 1.3, q <= 1.49), 2 * (0.2**2 - 0.01**2)),
        (8, goafem.Uniform(), lambda q: q > 1.125, stats.irwinhall(8).sf(5)),
        (8, goafem.Uniform(), lambda q: q > 1.375, 1 / special.factorial(8)),
    ],
)
def test_probability_of_an_exact_quantity(count, distribution, event, true):
    goal = Transform(goafem.Outflow("right"), event)
    result = goafem.solve(flow_cell(goal, count, distribution), rtol=5e-3)
    assert result.converged
    assert abs(result.goal - true) <= result.estimate <= 5e-3 * result.goal


@pytest.mark.parametrize(
    "integrand",
    [
        lambda u, x: ufl.conditional(u > 0.2, 1, 0),
        lambda u, x: ufl.conditional(u.dx(0) ** 2 > x[0], u, 0),
        lambda u, x: ufl.sign(u),
    ],
)
def test_integrand_that_jumps_is_refused(integrand):
    with pytest.raises(goafem.InputError, match=r"goal\.integrand: it jumps.*tanh"):
        goafem.solve(slab(Integral(integrand), 0.5))


def test_condition_that_only_makes_a_kink_is_an_excess():
    kinked = Integral(lambda u, x: ufl.conditional(u > 0.1, u - 0.1, 0))
    first, second = (goafem.solve(slab(g, 0.5), max_levels=2).goal for g in (kinked, excess(0.1)))
    assert first == pytest.approx(second, rel=1e-2)
