"""Every kind of goal with inputs that are known to a decade, against closed forms."""

import numpy as np
import pytest
import ufl
from scipy.special import ndtr
from scipy.stats import qmc

import goafem_dolfinx as goafem
from goafem_dolfinx import Integral, Mean, StandardDeviation, Transform
from goafem_dolfinx.chaos.sobol import direction_numbers, scrambled_sobol
from tests.support.two_layers import FLOW, HEAD, assert_holds, flow, mean, problem, std, value


class Covariance(goafem.Statistic):
    def evaluate(self, samples, weights):
        p, q = samples - (samples @ weights)[:, None]
        return (p * q) @ weights, np.array([q, p]) * weights


def squared(k1, k2):
    """The integral of u², by Gauss's rule in each layer."""
    x, w = np.polynomial.legendre.leggauss(3)
    return sum(
        w[i] / 4 * value(k1, k2, at + x[i] / 4) ** 2 for i in range(3) for at in (0.25, 0.75)
    )


GOALS = {
    "mean": (Mean(FLOW), lambda: mean(flow)),
    "std": (StandardDeviation(FLOW), lambda: std(flow)),
    "log": (Mean(Transform(FLOW, ufl.ln)), lambda: mean(lambda *k: np.log(flow(*k)))),
    "kink": (
        Mean(Transform(FLOW, lambda q: ufl.max_value(q - 5, 0))),
        lambda: mean(lambda *k: np.maximum(flow(*k) - 5, 0)),
    ),
    "compose": (
        goafem.Compose(ufl.ln, StandardDeviation(FLOW) * Mean(HEAD[2])),
        lambda: np.log(std(flow) * mean(value)),
    ),
    "own": (
        Covariance(FLOW, HEAD[2]),
        lambda: mean(lambda *k: flow(*k) * value(*k)) - mean(flow) * mean(value),
    ),
    "integral": (Mean(Integral(lambda u, x: u**2)), lambda: mean(squared)),
}


@pytest.mark.parametrize("name", GOALS)
def test_the_bar_holds(name):
    goal, truth = GOALS[name]
    result = goafem.solve(problem(goal), degree=2, rtol=0.01)
    assert_holds(result, truth(), 0.01)
    assert result.method == "sampling"
    assert sum(result.parts.values()) == pytest.approx(result.estimate)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1), (3, 2), (3, 3)])
def test_it_holds_in_every_dimension_and_degree(dim, degree):
    goals = {"flow": StandardDeviation(FLOW), "head": Mean(HEAD[dim])}
    spreads, rtol = (1.0, 1.0), 0.1 if degree == 1 else 0.01
    result = goafem.solve(problem(goals, dim, spreads), degree=degree, rtol=rtol)
    assert_holds(result.goals["flow"], std(flow, spreads), rtol)
    assert_holds(result.goals["head"], mean(value, spreads), rtol)


@pytest.mark.parametrize("score", [-4.26, 2.0, 4.26])
def test_a_rare_event(score):
    """Without a source, u in the middle is k1 / (k1 + k2), and ln(k1 / k2) is normal."""
    ratio = np.exp(score * np.hypot(1.0, 0.5)) / 2
    level, middle = ratio / (1 + ratio), goafem.PointValue((0.5, 0.5))
    goal = Mean(Transform(middle, lambda q: q > level if score > 0 else q < level))
    result = goafem.solve(problem(goal, spreads=(1.0, 0.5), source=0.0), rtol=0.05)
    assert_holds(result, ndtr(-abs(score)), 0.05)


def test_the_bar_of_a_poor_model_holds_for_a_probability():
    """By duality, the flow through random tiles is as likely above their median as below it."""
    count, law = 5, goafem.Parameter("log-uniform", range=(0.2, 5))

    def tiles(x, **k):
        i, j = (count * x[:2]).astype(int).clip(0, count - 1)
        return np.array(list(k.values()))[count * i + j]

    stated = goafem.Problem(
        goafem.builtin_domain("square", count),
        parameters={f"k{i}": law for i in range(count**2)},
        coefficient=tiles,
        source=0.0,
        dirichlet={"left": 1, "right": 0},
        goal=Mean(Transform(FLOW, lambda q: q > 1)),
    )
    history = goafem.solve(stated, degree=3, max_levels=2).history
    assert all(abs(level.goal - 0.5) <= level.estimate for level in history)


def test_a_probability_beside_a_well_is_not_taken_from_a_coarse_mesh():
    """By the method of images, the drawdown is Q ln(R / r) / (2π T)."""
    stated = goafem.Problem(
        goafem.builtin_domain("square", 12, size=20_000),
        parameters={"T": goafem.Parameter("lognormal", median=500, log_std=0.8)},
        coefficient="T",
        source=0.0,
        points=[((1000, 0), 1000)],
        dirichlet={"left": 0},
        goal=Mean(Transform(goafem.PointValue((1000, 50)), lambda q: q > 10)),
    )
    result = goafem.solve(stated, degree=2, tol=0.2)
    drawdown = 2000 / (2 * np.pi) * np.log(np.hypot(2000, 50) / 50)
    assert abs(result.goal - ndtr(np.log(drawdown / 10 / 500) / 0.8)) <= result.estimate


@pytest.mark.acceptance
def test_a_model_that_is_poor_in_one_tail_is_found_out():
    """A cooled plate, whose corner is singular for a large h. Each seed trains another basis."""
    stated = goafem.Problem(
        goafem.builtin_domain("square", 4),
        parameters={"h": goafem.Parameter("lognormal", median=1.5, log_std=2)},
        coefficient=1.0,
        source=0.0,
        dirichlet={"left": 1},
        robin={"top": ("h", 0)},
        goal=Mean(Transform(goafem.Outflow("top"), lambda q: 2 + ufl.ln(q))),
    )
    truth = goafem.solve(stated, degree=3, rtol=1e-6)
    for seed in range(1, 5):
        result = goafem.solve(stated, degree=3, rtol=0.01, seed=seed)
        assert abs(result.goal - truth.goal) <= result.estimate + truth.estimate


def test_sobol_points_are_scipys_and_stay_a_net_when_scrambled():
    directions = direction_numbers(300)
    plain = qmc.Sobol(300, scramble=False).random_base2(12) * 2**30
    # In Gray's order, step k flips the direction of its lowest set bit.
    steps = plain[2 ** np.arange(12)].astype(int) ^ plain[2 ** np.arange(12) - 1].astype(int)
    assert np.array_equal(steps.T, directions[:, :12])
    x, y, *rest = scrambled_sobol(40, 8, np.random.default_rng(0))
    assert all(len(set((256 * axis).astype(int))) == 256 for axis in rest)
    assert len(set(16 * (16 * x).astype(int) + (16 * y).astype(int))) == 256


def test_an_infinite_statistic_is_refused():
    goal = Mean(Transform(HEAD[2], ufl.exp))  # u grows like 1 / k.
    alone = {"k": goafem.Parameter("lognormal", median=1.0, log_std=1.0)}
    with pytest.raises(goafem.InputError, match=r"infinite.*values of k"):
        goafem.solve(problem(goal, parameters=alone, coefficient="k"), degree=2)


def test_an_event_that_no_sample_meets_is_not_vouched_for():
    goal = Mean(Transform(FLOW, lambda q: q > 1e9))
    result = goafem.solve(problem(goal, spreads=(0.5, 0.5)), degree=2)
    assert not result.converged and "too rare" in result.reason


def test_a_logarithm_of_a_quantity_that_changes_sign_is_refused():
    with pytest.raises(goafem.InputError, match="not finite"):
        goafem.solve(problem(Mean(Transform(FLOW, lambda q: ufl.ln(q - 2)))), degree=2)


def test_a_variance_that_is_zero():
    result = goafem.solve(problem(goafem.Variance(goafem.PointValue((0, 0.5)))), degree=2)
    assert result.converged and result.goal == pytest.approx(0, abs=1e-20)


def test_a_spread_whose_tail_has_tiny_conductivities():
    spreads = 3.5, 0.1
    result = goafem.solve(problem(StandardDeviation(HEAD[2]), 2, spreads), degree=2, rtol=0.01)
    assert_holds(result, std(value, spreads), 0.01)


def test_the_energy_norm():
    """Without a source, the energy is the flow times the drop of u."""
    result = goafem.solve(problem(None, source=0.0), rtol=0.02)
    assert_holds(result, mean(lambda *k: flow(*k, 0.0)) ** 0.5, 0.02)


def test_a_seed_fixes_the_answer_and_another_agrees():
    stated = problem(GOALS["kink"][0])
    first, again, other = (goafem.solve(stated, degree=2, rtol=0.01, seed=s) for s in (3, 3, 4))
    assert (first.goal, first.estimate) == (again.goal, again.estimate)
    assert 0 < abs(first.goal - other.goal) <= first.estimate + other.estimate


def test_the_polynomial_can_be_asked_for_and_its_error_is_measured():
    spreads = 0.5, 0.3
    stated = problem(StandardDeviation(FLOW), spreads=spreads)
    result = goafem.solve(stated, degree=2, rtol=0.01, method="galerkin")
    assert result.method == "galerkin"
    assert_holds(result, std(flow, spreads), 0.01)


def test_both_methods_agree_on_a_tame_problem():
    ranges = {"k1": (1.0, 2.0), "k2": (2.0, 5.0)}
    tame = {name: goafem.Parameter("uniform", range=own) for name, own in ranges.items()}
    x, w = np.polynomial.legendre.leggauss(20)
    truth = w @ flow(1.5 + 0.5 * x[:, None], 3.5 + 1.5 * x) @ w / 4
    for method in ("auto", "sampling"):
        result = goafem.solve(problem(Mean(FLOW), parameters=tame), degree=2, method=method)
        assert result.method == ("galerkin" if method == "auto" else method)
        assert_holds(result, truth, 1e-3)


def test_a_run_hands_over_where_polynomials_are_slow():
    count, low, high = 12, 0.002, 2.0
    wide = {f"k{i}": goafem.Parameter("uniform", range=(low, high)) for i in range(count)}
    stated = goafem.Problem(
        goafem.builtin_domain("square", [count, 1]),
        parameters=wide,
        coefficient=lambda x, **k: np.array(list(k.values()))[
            (count * x[0]).astype(int).clip(0, count - 1)
        ],
        source=0.0,
        dirichlet={"left": 1, "right": 0},
        goal=Mean(FLOW),
    )
    # E[1 / R] is the integral over t of E[exp(-t R)], which is a product over the layers.
    k, t = np.geomspace(low, high, 4001), np.geomspace(1e-8, 1e3, 2001)
    each = np.trapezoid(np.exp(-t[:, None] / (count * k)), k) / (high - low)
    result = goafem.solve(stated, rtol=2e-3)
    assert result.method == "sampling" and result.history[0].iterations > 0
    assert_holds(result, np.trapezoid(each**count * t, np.log(t)), 2e-3)


def test_an_endless_field_can_be_sampled():
    square = goafem.builtin_domain("square", 4)
    stated = goafem.Problem(square, goafem.FourierField(4), 1.0, Mean(Integral(lambda u, x: u)))
    theirs, ours = (
        goafem.solve(stated, degree=2, rtol=3e-3, method=m) for m in ("galerkin", "sampling")
    )
    assert ours.converged and abs(ours.goal - theirs.goal) <= ours.estimate + theirs.estimate
