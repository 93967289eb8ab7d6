"""Sampled runs on problems that do not suit them: wide fields, tails, poor first levels."""

import numpy as np
import pytest
import ufl
from scipy.special import i0, ndtr

import goafem_dolfinx as goafem
from goafem_dolfinx import Mean, Transform
from tests.support import two_layers as layers
from tests.support.two_layers import FLOW, assert_holds, problem


def test_a_lognormal_field_that_varies_in_one_direction():
    """The flow is one over the integral of 1 / a."""
    field = goafem.LognormalField(median=1.0, modes=["1.5*cos(pi*x)", "x"])
    k1, k2, weights = layers.grid((1.0, 1.0), 81)
    x, w = np.polynomial.legendre.leggauss(40)
    x = (x[:, None, None] + 1) / 2
    resistance = np.tensordot(w / 2, k1 ** (-1.5 * np.cos(np.pi * x)) * (k2 / 2) ** -x, 1)
    stated = problem(Mean(FLOW), source=0.0, parameters={}, coefficient=field)
    assert_holds(goafem.solve(stated, degree=2, rtol=0.01), (weights / resistance).sum(), 0.01)


def test_a_rare_event_that_the_first_model_never_meets_is_found():
    """The flow is 1 / I0(3 y). A basis of typical solutions cannot make it small enough."""
    field = goafem.LognormalField(median=1.0, modes=["3*cos(pi*x)"])
    goal = Mean(Transform(FLOW, lambda q: q < 1 / i0(3 * 4.4)))
    result = goafem.solve(
        problem(goal, source=0.0, parameters={}, coefficient=field), degree=3, rtol=0.1
    )
    assert_holds(result, 2 * ndtr(-4.4), 0.1)


def test_an_outflow_beside_a_source_in_divergence_form():
    """The flux of u through the right side is the source less the given flux there."""
    stated = problem(
        Mean(FLOW), coefficient="k1 + k2", source=1.0, flux=[0.5, "y"], dirichlet={"right": 0}
    )
    assert_holds(goafem.solve(stated, rtol=0.01), 0.5, 0.01)


def test_a_logarithm_is_not_refused_where_only_the_model_is_negative():
    """u at a point falls like 1 / c for a large reaction c, and the first model undershoots."""
    stated = goafem.Problem(
        goafem.builtin_domain("square", 4),
        parameters={"c": goafem.Parameter("lognormal", median=1.5, log_std=2)},
        coefficient=1.0,
        reaction="c",
        source=2.0,
        dirichlet={"left": 1},
        goal=Mean(Transform(goafem.PointValue((0.6, 0.4)), lambda q: 3 + ufl.ln(q))),
    )
    z = np.linspace(-7, 7, 281)
    c = 1.5 * np.exp(2 * z)
    decay = (np.exp(-0.6 * c**0.5) + np.exp(-1.4 * c**0.5)) / (1 + np.exp(-2 * c**0.5))
    truth = np.average(3 + np.log(decay + 2 * (1 - decay) / c), weights=np.exp(-(z**2) / 2))
    for seed in range(3):
        assert_holds(goafem.solve(stated, rtol=0.1, seed=seed), truth, 0.1)


def test_a_mean_over_many_heavy_tails():
    """Each of 40 strips has its own peak, three standard deviations out."""
    law = goafem.Parameter("lognormal", median=1.0, log_std=3.0)
    strips = " + ".join(f"where({i / 40} <= y < {(i + 1) / 40}, k{i}, 0)" for i in range(1, 40))
    stated = goafem.Problem(
        goafem.builtin_domain("square", [1, 40]),
        f"where(y < 0.025, k0, 0) + {strips}".replace("y < 1.0", "y < 2"),
        source=0.0,
        parameters={f"k{i}": law for i in range(40)},
        dirichlet={"left": 1, "right": 0},
        goal=Mean(FLOW),
    )
    result = goafem.solve(stated, degree=2, rtol=0.05)
    assert_holds(result, np.exp(4.5), 0.05)
    assert result.level < 3


def test_contrasts_beyond_double_precision_are_named():
    """The variance of u rests on fields in which a spans over fourteen decades."""
    field = goafem.LognormalField(median=1.0, modes=["3.5*cos(pi*x)"])
    stated = goafem.Problem(
        goafem.builtin_domain("square", 8),
        field,
        source=0.0,
        dirichlet={"right": 0},
        neumann={"left": 1},
        goal=goafem.Variance(goafem.PointValue((0.2, 0.5))),
    )
    try:
        result = goafem.solve(stated, degree=3, rtol=0.05, max_levels=4)
        assert not result.converged and "double precision" in result.reason
    except goafem.SolverError as error:
        assert "double precision" in str(error)


@pytest.mark.acceptance
def test_a_probability_that_a_coarse_mesh_puts_near_one():
    """A plate with h / k = 1,500 loses 10.1 (base - air). The first mesh gives twice as much."""
    biot, orders = 1500.0, np.pi * np.arange(200_000)
    roots = orders + np.pi / 2
    for _ in range(40):
        roots = orders + np.arctan(biot / roots)
    loss = 2 * (2 * np.sin(roots) ** 2 * np.tanh(roots) / (roots + np.sin(2 * roots) / 2)).sum()
    stated = goafem.Problem(
        goafem.builtin_domain("square", 16),
        coefficient=2.0,
        source=0.0,
        parameters={
            "base": goafem.Parameter("uniform", range=(60, 140)),
            "air": goafem.Parameter("log-uniform", range=(0.3, 30)),
        },
        dirichlet={"left": "base"},
        robin={"top": (2 * biot, "air")},
        goal=Mean(Transform(goafem.Outflow("top"), lambda q: q > 760)),
    )
    air = 0.3 * 100 ** ((np.arange(1000) + 0.5) / 1000)
    truth = ((140 - air - 760 / loss) / 80).clip(0, 1).mean()
    assert_holds(goafem.solve(stated, degree=3, rtol=0.1), truth, 0.1)


def test_a_lognormal_field_ends_soon_after_it_meets_its_tolerance():
    field = goafem.LognormalField(median=1.0, modes=["0.8*cos(pi*x)", "0.5*sin(pi*y)", "0.3*x*y"])
    goals = {"mean": Mean(FLOW), "std": goafem.StandardDeviation(FLOW)}
    result = goafem.solve(problem(goals, parameters={}, coefficient=field), rtol=0.01)
    met = [
        next(h.dofs for h in goal.history if h.estimate <= 0.01 * abs(h.goal))
        for goal in result.goals.values()
    ]
    assert result.converged and result.dofs <= max(2 * max(met), 1000)
