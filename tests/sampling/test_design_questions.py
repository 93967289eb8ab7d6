"""Quantiles, maxima and minima, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError, Maximum, Minimum, Problem, Quantile
from goafem_dolfinx.chaos.quantiles import quantile_window
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.sampling.response import Response
from goafem_dolfinx.sampling.statistics import SampledGoal
from tests.support.known_inputs import ACROSS, FLOW, assert_holds, box, draws

long = pytest.mark.acceptance
SHAPES = [(2, 2), *(pytest.param(*s, marks=long) for s in ((2, 1), (2, 3), (3, 2), (3, 3)))]
K = stats.lognorm(1.5, scale=2)


@pytest.mark.parametrize("seed", range(5))
def test_a_weighted_quantile_is_numpys(seed):
    random = np.random.default_rng(seed)
    values, weights = random.integers(0, 10**seed + 2, 500) * 1.0, random.dirichlet(np.ones(500))
    for p in random.random(10):
        window = quantile_window(values, weights, p)
        assert window.value == np.quantile(values, p, method="inverted_cdf", weights=weights)
        assert window.low <= window.value <= window.high
        assert window.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("p", [1e-5, 0.5, 0.99])
def test_quantiles_of_a_wide_flow(p):
    named = {"k": K, "b": stats.lognorm(0.8)}
    problem = Problem(box(), "k*b", goal=Quantile(FLOW, p), parameters=named, **ACROSS)
    assert_holds(goafem.solve(problem, rtol=5e-3), 2 * np.exp(1.7 * special.ndtri(p)), 0)


def test_a_quantile_of_a_few_readings_is_one_of_them():
    named = {"k": np.array([9, 13, 8, 9.5])}
    goal = Quantile(FLOW, 0.6) - Quantile(FLOW, 0.1)
    assert_holds(goafem.solve(Problem(box(), "k", goal=goal, parameters=named, **ACROSS)), 1.5, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_quantile_of_a_model_whose_errors_pass_its_window(seed):
    """The first basis cannot follow so many layers."""
    laws, layers = [stats.lognorm(1)] * 24, goafem.builtin_domain("square", divisions=(24, 1))
    layered = " + ".join(f"k{i} * ({i} <= 24*x < {i + 1})" for i in range(1, 23))
    problem = Problem(
        layers,
        f"k0 * (24*x < 1) + {layered} + k23 * (24*x >= 23)",
        goal=Quantile(FLOW, 0.05),
        parameters={f"k{i}": law for i, law in enumerate(laws)},
        **ACROSS,
    )
    flows = 1 / np.mean(np.reciprocal(draws(*laws)), axis=0)
    result = goafem.solve(problem, degree=2, max_levels=1, seed=seed)
    assert abs(result.goal - np.quantile(flows, 0.05)) < result.estimate


def test_a_far_quantile_moves_with_its_samples_however_large_their_errors():
    goal = bind_goal(bind(Problem(box(), **ACROSS)), Quantile(FLOW, 1e-3))
    values = stats.lognorm(0.4).ppf((np.arange(2**16) + 0.5) / 2**16)[None]
    response = Response(SampledGoal(goal, values, np.ones(2**16)), np.full_like(values, 3), 0.1)
    assert 3 * 0.9 < response.secants.sum() < 3 * 2.1


@pytest.mark.parametrize("p", [0, 1, 95, "high", True])
def test_a_probability_lies_between_zero_and_one(p):
    with pytest.raises(InputError, match=r"goal\.probability: give a number between 0 and 1"):
        Quantile(FLOW, p)


@pytest.mark.parametrize(("dim", "degree"), SHAPES)
def test_a_ridge_that_moves_between_the_nodes(dim, degree):
    """-u'' = 2 with u(1) = b gives u = x (1 + b - x), which peaks at (1 + b) / 2."""
    law = stats.uniform(-0.6, 1.2)
    goals = {
        "top": Maximum(),
        "design": Quantile(Maximum(boundary="top"), 0.9),
        "rim": Maximum(region="x < 0.15"),
        "least": goafem.StandardDeviation(Minimum()),
    }
    ends = {"left": 0, "right": "b"}
    problem = Problem(box(dim), 1, 2, goals, parameters={"b": law}, dirichlet=ends)
    result = goafem.solve(problem, degree=degree, rtol=1e-2 if degree == 1 else 2e-3)
    (b,) = draws(law)
    assert_holds(result.goals["top"], np.mean((1 + b) ** 2 / 4))
    assert_holds(result.goals["design"], (1 + law.ppf(0.9)) ** 2 / 4)
    assert_holds(result.goals["rim"], 0.15 * 0.85)
    assert_holds(result.goals["least"], np.minimum(b, 0).std())


def bump(centre, width):
    """A Gaussian of height one in 2D, and minus its Laplacian, as text."""
    squared = f"((x - {centre[0]})^2 + (y - {centre[1]})^2) / {width}^2"
    return f"exp(-{squared})", f"4 * (1 - {squared}) * exp(-{squared}) / {width}^2"


@pytest.mark.parametrize("degree", [2, pytest.param(1, marks=long)])
def test_a_narrow_peak_that_the_first_mesh_hides_behind_a_broad_one(degree):
    """The narrow one has no net source, so coarse cells show nothing of it."""
    _, source = bump((0.13, 0.17), 0.004)
    broad = "2*pi^2*sin(pi*x)*sin(pi*y)"
    problem = Problem(box(2, 4), 1, f"{broad} + 1.5 * {source}", Maximum())
    result = goafem.solve(problem, degree=degree, rtol=1e-2)
    assert_holds(result, 1.5 + np.sin(0.13 * np.pi) * np.sin(0.17 * np.pi), 1e-5)
    assert result.history[-1].parameters == 0


def test_a_heated_strip_inside_cells_needs_no_refinement():
    """u is quadratic in the strip, and linear beside it."""
    source, ends = "where(abs(x - 0.5) < 0.03, 1, 0)", {"left": 0, "right": 0}
    problem = Problem(box(2, 3), 1, source, Maximum(), dirichlet=ends)
    result = goafem.solve(problem, degree=2, rtol=1e-4)
    assert_holds(result, 0.03 * 0.47 + 0.03**2 / 2)
    assert len(result.history) == 1


def test_a_spike_in_the_dirichlet_values():
    ends = {"left": "2 * exp(-(y - 0.3137)^2 / 0.002^2)", "right": 1}
    problem = Problem(box(2, 4), goal=Maximum(), dirichlet=ends)
    assert_holds(goafem.solve(problem, degree=2, rtol=1e-2), 2.0)


@long
def test_the_rim_of_a_round_region():
    goal = Minimum(region="(x - 0.4)^2 + (y - 0.5)^2 < 0.23^2")
    problem = Problem(
        box(2, 4), goal=goal, dirichlet={"left": "k", "right": 0}, parameters={"k": K}
    )
    assert_holds(goafem.solve(problem, degree=2, rtol=2e-3), 0.37 * K.mean())


def test_the_rim_of_a_ball_is_found_within_the_cells():
    """u = 1 - x is exact, so all of the error is that of the rim."""
    centre, radius = (0.52, 0.45, 0.41), 0.23
    squares = " + ".join(f"({x} - {c})^2" for x, c in zip("xyz", centre, strict=True))
    problem = Problem(box(3), goal=Maximum(region=f"{squares} < {radius}^2"), **ACROSS)
    result = goafem.solve(problem, rtol=1e-2, max_dofs=1000)
    assert_holds(result, 1 - centre[0] + radius, 0)


def test_a_point_source_has_no_maximum_but_a_sink_leaves_one():
    def problem(goal, rate):
        points = [{"at": (0.3, 0.4), "rate": rate}]
        return Problem(box(2, 4), goal=goal, points=points, parameters={"k": K}, **ACROSS)

    for goal, rate in ((Maximum(), "k"), (Minimum(region="x < 0.5"), "1 - k")):
        with pytest.raises(InputError, match=r"point source at \(0.3, 0.4\), so u is infinite"):
            goafem.solve(problem(goal, rate))
    assert_holds(goafem.solve(problem(Maximum(), "-k"), rtol=1e-2), 1.0)
