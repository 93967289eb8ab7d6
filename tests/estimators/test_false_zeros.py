"""A large constant in u, a huge h or a huge contrast neither hides a goal nor makes it zero."""

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss

import goafem_dolfinx as goafem

CLAY, UNIT = (1e-12, 1e-11), (0.5, 1.5)
HEADS = {"dirichlet": {"left": 351, "right": 350}}
RIGHT, MIDDLE = goafem.Outflow("right"), goafem.PointValue((0.5, 0.4))


def series(k):
    return 1 / (0.5 / k + 0.5 / 1e-3)


# The range of k, the data, the quantity, and its closed form, which rises with k.
CASES = {
    "layers": (CLAY, {"coefficient": "where(x < 0.5, k, 1e-3)", **HEADS}, RIGHT, series),
    "island": (
        CLAY,
        {"coefficient": "where(abs(x - 0.5) > 0.25, k, 1e-3)", **HEADS},
        RIGHT,
        series,
    ),
    "head in the sand": (
        CLAY,
        {"coefficient": "where(x < 0.5, k, 1e-3)", **HEADS},
        MIDDLE,
        lambda k: 350 + 500 * series(k),
    ),
    "films": (
        UNIT,
        {"coefficient": "k", "robin": {"left": (1e12, 293.25), "right": (1e12, 273.25)}},
        RIGHT,
        lambda k: 20 / (1 / k + 2e-12),
    ),
    "offset": (
        UNIT,
        {"coefficient": "where(x < 0.5, k, 1)", "dirichlet": {"left": 1e9 + 1, "right": 1e9}},
        MIDDLE,
        lambda k: 1e9 + k / (1 + k),
    ),
}
BLURRED = {
    "drowned": (
        UNIT,
        {"coefficient": "where(x < 0.5, k, 1)", "dirichlet": {"left": 2**46 + 1, "right": 2**46}},
        MIDDLE,
        lambda k: k / (1 + k),  # Only its spread is asked for.
    ),
    "varying ambient": (
        UNIT,
        {"coefficient": "k", "robin": {"left": (1e12, 293.25), "right": (1e12, "272.25 + x")}},
        RIGHT,
        lambda k: 20 * k,
    ),
}


def solved(case, statistic, law="uniform", dim=2, **settings):
    """The result, and the true value by Gauss's rule in the probability of k."""
    (low, high), data, quantity, exact = (CASES | BLURRED)[case]

    def at(p):
        return exact(low + (high - low) * p if law == "uniform" else low * (high / low) ** p)

    nodes, weights = leggauss(60)
    centre, threshold = at(0.5), at(0.84)
    values = at((nodes + 1) / 2) - centre
    mean = values @ weights / 2
    goal, truth = {
        "mean": (quantity, centre + mean),
        "std": (goafem.StandardDeviation(quantity), np.sqrt((values - mean) ** 2 @ weights / 2)),
        "probability": (goafem.Transform(quantity, lambda q: q > threshold), 0.16),
    }[statistic]
    parameters = {"k": goafem.Parameter(law, range=(low, high))}
    domain = goafem.builtin_domain(("square", "cube")[dim - 2], 4)
    problem = goafem.Problem(domain, goal=goal, parameters=parameters, **data)
    return goafem.solve(problem, **{"rtol": 2e-2, "max_dofs": 5000} | settings), truth


def assert_holds(result, truth, rtol=2e-2):
    assert result.converged and "zero" not in result.reason
    assert abs(result.goal - truth) <= result.estimate <= rtol * abs(result.goal)


@pytest.mark.parametrize("statistic", ["mean", "std", "probability"])
@pytest.mark.parametrize("case", CASES)
def test_the_galerkin_method_finds_the_goal(case, statistic):
    assert_holds(*solved(case, statistic))


@pytest.mark.parametrize(
    ("case", "statistic", "method"),
    [
        ("layers", "std", "auto"),
        ("island", "mean", "auto"),
        ("films", "probability", "auto"),
        ("offset", "std", "auto"),
        ("films", "mean", "galerkin"),
    ],
)
def test_samples_find_the_goal(case, statistic, method):
    assert_holds(*solved(case, statistic, "log-uniform", method=method))


@pytest.mark.acceptance
@pytest.mark.parametrize("method", ["galerkin", "sampling"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 1)])
@pytest.mark.parametrize("case", ["layers", "films"])
def test_flows_are_sharp_at_every_degree(case, dim, degree, method):
    assert_holds(*solved(case, "std", dim=dim, degree=degree, method=method, rtol=1e-4), 1e-4)


def test_a_tolerance_below_rounding_is_not_met_and_the_bar_holds():
    result, truth = solved("head in the sand", "std", rtol=1e-7)
    assert not result.converged and "rounding leave" in result.reason
    assert abs(result.goal - truth) <= result.estimate < 0.01 * truth


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
@pytest.mark.parametrize(
    ("case", "statistic"), [("drowned", "std"), ("varying ambient", "probability")]
)
def test_a_goal_that_rounding_blurs_does_not_converge(case, statistic, method):
    result, truth = solved(case, statistic, method=method, max_levels=3)
    assert not result.converged and abs(result.goal - truth) <= result.estimate


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
@pytest.mark.parametrize(
    "goal",
    [
        goafem.Variance(MIDDLE),
        goafem.Variance(goafem.PointValue((0, 0.4))),
        goafem.Integral(lambda u, x: u - 350.5),
        goafem.Transform([goafem.Outflow("left"), RIGHT], lambda a, b: a + b),
    ],
    ids=["certain", "given", "symmetric", "balance"],
)
def test_a_goal_that_is_zero_ends_at_once(goal, method):
    parameters = {"k": goafem.Parameter("uniform", range=UNIT)}
    domain = goafem.builtin_domain("square", 4)
    problem = goafem.Problem(domain, "k", goal=goal, parameters=parameters, **HEADS)
    result = goafem.solve(problem, method=method, max_levels=2)
    assert result.converged and result.level == 0 and "zero, to rounding" in result.reason
    assert abs(result.goal) <= result.estimate < 1e-8
