"""The sparse-grid reference and the weighted samples, without the adaptive solver."""

import math

import numpy as np
import pytest
import ufl
from scipy import special, stats

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.goals.binding import bind_goal
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.validation import collocation
from goafem_dolfinx.validation.draws import Spread, contributions, draw, resolution
from goafem_dolfinx.validation.experiment import Experiment
from goafem_dolfinx.validation.goals import Goals
from goafem_dolfinx.validation.snapshot import Snapshot
from goafem_dolfinx.validation.sparse_grid import SparseGrid
from tests.validation.test_validation import domain

FLOW, HEADS = goafem.Outflow("right"), {"left": 1.0, "right": 0.0}
Y, W = Normal().gauss(120)


def references(problem, estimate):
    """Those of a run that has found zero for each goal, with some estimate."""
    bound, level = bind(problem), Level(0, 1, 1, 0, 0.0, 0.0, 0.0, estimate, 0.0, 0)
    each = [bind_goal(bound, named.goal) for named in bound.goals.values()]
    state = State.initial(bound, goafem.Adaptivity(degree=2))
    levels = [Snapshot.of(level, Indices.of([]), state, None)]
    goals, count = Goals(each, [[level]] * len(each)), collocation.parameters(bound, levels[0])
    experiment = Experiment(bound, goals, levels, count, math.inf, True, lambda _: None)
    return collocation.reference(experiment)


@pytest.mark.parametrize("seed", range(3))
def test_a_grid_reproduces_the_polynomials_of_its_indices(seed):
    laws, rng = [Normal(), goafem.Beta(2, 5), goafem.Uniform()], np.random.default_rng(seed)
    indices = Indices.of([(), *rng.integers(3, size=(1, 3)).tolist()]).closure()
    coefficients = rng.normal(size=len(indices))

    def f(y):
        return coefficients[None] @ basis(indices, laws.__getitem__, np.arange(3), y)

    grid = SparseGrid(f, laws.__getitem__, 3, range(seed))
    for _ in range(5):
        grid.expand(grid.frontier, np.inf)
    (found,) = grid.expansions()
    assert found.at(indices) == pytest.approx(coefficients)
    assert np.linalg.norm(found.coefficients) == pytest.approx(np.linalg.norm(coefficients))


def test_the_reference_of_a_lognormal_field_has_the_exact_exponential():
    """With a = exp(1.2 y_1 x + 0.6 y_2), the flow is exp(0.6 y_2) / exprel(-1.2 y_1)."""
    q = 1 / special.exprel(-1.2 * Y)
    mean = q @ W * np.exp(0.18)
    exact = {
        "mean": (FLOW, mean),
        "std": (goafem.StandardDeviation(FLOW), np.sqrt(q**2 @ W * np.exp(0.72) - mean**2)),
        "log": (goafem.Transform(FLOW, ufl.ln), np.log(q) @ W),
    }
    field, goals = goafem.LognormalField(1.0, ["1.2 * x", 0.6]), {k: v[0] for k, v in exact.items()}
    problem = goafem.Problem(domain(divisions=[3, 1]), field, goal=goals, dirichlet=HEADS)
    for found, (_, value) in zip(references(problem, 1e-3), exact.values(), strict=True):
        assert abs(found.goal - value) <= max(found.uncertainty, 1e-6) <= 3e-4
        assert found.errors == (abs(found.goal),) and found.notes == ()


def test_the_reference_of_a_lognormal_probability_is_sampled_from_the_grid():
    field = goafem.LognormalField(1.0, ["1.2 * x", 0.6])
    goals = {"high": goafem.Transform(FLOW, lambda q: ufl.gt(q, 4))}
    problem = goafem.Problem(domain(divisions=[2, 1]), field, goal=goals, dirichlet=HEADS)
    exact = stats.norm.sf(np.log(4 * special.exprel(-1.2 * Y)) / 0.6) @ W
    (found,) = references(problem, 3e-3)
    assert abs(found.goal - exact) <= found.uncertainty <= 1e-3


@pytest.mark.long
def test_the_reference_of_a_probability_does_not_rest_on_the_runs_rules(monkeypatch):
    named = {"k": goafem.Parameter("uniform", range=[1, 5])}
    goals = {"high": goafem.Transform(FLOW, lambda q: ufl.gt(q, 4))}
    problem = goafem.Problem(domain(), "k", goal=goals, dirichlet=HEADS, parameters=named)
    assert references(problem, 3e-3)[0].goal == pytest.approx(0.25)
    monkeypatch.setattr(collocation, "settled", lambda *_: (0.0, 0.0))
    assert references(problem, 3e-3)[0].uncertainty == pytest.approx(0.25, rel=0.1)


def zones(goal, sigma):
    """Two lognormal layers in series, under a head whose mean is zero."""
    parameters = {
        "sand": goafem.Parameter("lognormal", median=1, log_std=sigma),
        "silt": goafem.Parameter("lognormal", median=0.2, log_std=sigma),
        "head": goafem.Parameter("normal", mean=0, std=3),
    }
    heads, layers = {"left": "head", "right": 0.0}, "where(x < 0.5, sand, silt)"
    problem = goafem.Problem(
        domain(divisions=[2, 1]), layers, goal={"it": goal}, dirichlet=heads, parameters=parameters
    )
    return problem, 2 / (np.exp(-sigma * Y[:, None]) + 5 * np.exp(-sigma * Y))


def test_a_parameter_is_found_that_has_no_effect_while_another_is_at_its_mean():
    problem, conductance = zones(goafem.StandardDeviation(FLOW), 0.7)
    (found,) = references(problem, 1e-3)
    assert abs(found.goal - 3 * np.sqrt(W @ conductance**2 @ W)) <= found.uncertainty <= 2e-4


@pytest.mark.parametrize("offset", [0.0, 300.0])
def test_equal_layers_whose_effects_cancel_on_each_axis_are_resolved(offset):
    """With one layer at its median, the conductance less 1 is odd in the other's germ."""
    named = dict.fromkeys(["sand", "silt"], goafem.Parameter("lognormal", median=1, log_std=1))
    problem = goafem.Problem(
        domain(divisions=[2, 1]),
        "where(x < 0.5, sand, silt)",
        goal={"it": goafem.Integral(lambda u, x, a: offset - a * u.dx(0))},
        dirichlet=HEADS,
        parameters=named,
    )
    (found,) = references(problem, 1e-2)
    exact = offset + W @ (2 / (np.exp(Y[:, None]) + np.exp(Y))) @ W
    assert abs(found.goal - exact) <= found.uncertainty <= 2e-3


def test_a_grid_that_runs_out_of_solves_says_so(monkeypatch):
    monkeypatch.setattr(collocation, "_SOLVES", (150, 150))
    problem, conductance = zones(goafem.SecondMoment(FLOW), 1.5)
    (found,) = references(problem, 1e-6)
    assert 1e-6 < abs(found.goal - 9 * W @ conductance**2 @ W) <= found.uncertainty
    assert "cannot check" in found.notes[0]


def lognormal(goal, sigma=1.5):
    problem = goafem.Problem(
        domain(), goafem.LognormalField(1.0, [sigma]), 0.0, goal, dirichlet=HEADS
    )
    bound = bind(problem)
    return bound.field, bind_goal(bound)


def test_weighted_samples_and_their_standard_error_hold_for_heavy_tails():
    """The error of E q², where q = exp(1.5 y) is cut at degree 5. Plain samples miss it mostly."""
    field, goal = lognormal(goafem.SecondMoment(FLOW))
    k, indices = np.arange(6), Indices.of([(), (5,)])
    cut = np.exp(1.5**2 / 2) * 1.5**k / np.sqrt(special.factorial(k))
    misses = 0
    for seed in range(100):
        draws = draw(Spread.of(field, 1), indices, 150, seed)
        pair = np.exp(1.5 * draws.y), cut[None] @ Normal().polynomials(5, draws.y[0])
        mean, standard = draws.mean(contributions(goal, *pair, draws.weights))
        misses += abs(mean - (np.exp(4.5) - cut @ cut)) > 3 * standard
    assert misses <= 3


def test_a_polynomial_that_leaves_a_transforms_domain_counts_by_its_tangent():
    goal = lognormal(goafem.Transform(FLOW, ufl.ln))[1]
    terms = contributions(goal, np.array([[2.0, 0.5, -1.0]]), np.array([[1.0, -0.25, 1.0]]))
    assert terms == pytest.approx(1.5 * np.array([np.log(2), 1.5, 0]))


def test_samples_that_all_miss_an_event_do_not_vouch_for_its_probability():
    rare = 2 * goafem.Mean(goafem.Transform(FLOW, lambda q: ufl.gt(q, 9)))
    arguments = np.ones((1, 100)), np.ones(100)
    assert resolution(lognormal(rare)[1], *arguments) == pytest.approx(0.06)
    assert resolution(lognormal(FLOW)[1], *arguments) == 0
