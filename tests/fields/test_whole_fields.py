"""Lognormal fields with their whole variance, against closed forms."""

import re
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy import special, stats

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError, LognormalField, Problem
from goafem_dolfinx.cli.main import main
from goafem_dolfinx.problem.binding import bind
from tests.support.known_inputs import ACROSS, FLOW, assert_holds, box, middle
from tests.support.stored_runs import written

CORRELATIONS = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "spherical": lambda r: (1 - 1.5 * r + 0.5 * r**3) * (r < 1),
    "matern": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
}


def rough(**given):
    return LognormalField(**{"covariance": "exponential", "length": 0.5, "log_std": 0.7} | given)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", CORRELATIONS)
def test_samples_have_the_kriged_mean_and_covariance(name, dim):
    """A sample is affine in its normal numbers, so its law is known without sampling."""
    rng, lengths = np.random.default_rng(0), np.array([0.6, 0.2, 0.4][:dim])
    at, values = np.array([[0.2, 0.3, 0.5], [0.7, 0.4, 0.1]])[:, :dim], np.array([5.0, 1.0])
    given = [{"at": x, "value": value} for x, value in zip(at.tolist(), values, strict=True)]
    field = rough(median=2, covariance=name, length=lengths, angle=30, measurements=given)
    whole = bind(Problem(box(dim), field, goal=FLOW, **ACROSS)).field.whole
    simulation, x = whole.simulation(), np.vstack([rng.random((1500, dim)), at])
    rows = np.concatenate([simulation.add(part @ whole.frame) for part in np.split(x, [400])])
    mean = simulation.sample(np.zeros((simulation.size, 1)))[rows]
    root = simulation.sample(np.eye(simulation.size))[rows] - mean

    arms = x[:, None] - x
    along, across = (
        np.array([[3**0.5 / 2, 0.5], [-0.5, 3**0.5 / 2]]) @ arms[..., :2].reshape(-1, 2).T
    )
    squares = (along / 0.6) ** 2 + (across / 0.2) ** 2 + (arms[..., 2:] ** 2).sum(2).ravel() / 0.16
    prior = CORRELATIONS[name](np.sqrt(squares)).reshape(len(x), -1)
    gain = prior[:, -2:] @ np.linalg.inv(prior[-2:, -2:])
    assert 2 * np.exp(0.7 * mean[-2:, 0]) == pytest.approx(values) and not root[-2:].any()
    assert mean[:, 0] == pytest.approx(gain @ np.log(values / 2) / 0.7, abs=1e-4)
    errors = root @ root.T - (prior - gain @ prior[-2:])
    assert np.abs(errors.diagonal()).max() < 0.02 and errors.std() < 0.01
    of_the_mean = abs(errors.mean()) / (prior - gain @ prior[-2:]).mean()
    assert of_the_mean - 1e-3 < simulation.error(rows) < 0.1
    assert np.abs(errors).max() < 0.06


@pytest.mark.parametrize("nu", [0.1, 0.8, 7, 100])
def test_the_table_of_materns_function(nu):
    whole = bind(Problem(box(), rough(covariance="matern", smoothness=nu))).field.whole
    r = np.array([0.05, 0.3, 1, 4])
    s = np.sqrt(2 * nu) * r
    true = 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    assert whole.correlation(r) == pytest.approx(true, rel=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_layers_side_by_side(dim, degree):
    """The flow is k times the integral of a across the layers."""
    field = rough(median="k", length=[1e6, 1.0, 1e6][:dim])
    goals = {"mean": FLOW, "std": goafem.NamedGoal(goafem.StandardDeviation(FLOW), rtol=0.12)}
    problem = Problem(box(dim), field, goal=goals, parameters={"k": stats.uniform(1, 1)}, **ACROSS)
    result = goafem.solve(replace(problem, adaptivity=goafem.Adaptivity(rtol=0.03)), degree=degree)
    r = (np.arange(1000) + 0.5) / 1000
    square = 7 / 3 * np.mean(2 * (1 - r) * np.exp(0.49 * (1 + np.exp(-r))))
    assert_holds(result.goals["mean"], mean := 1.5 * np.exp(0.49 / 2))
    assert_holds(result.goals["std"], np.sqrt(square - mean**2))


@pytest.mark.long
def test_the_flow_through_a_square_has_the_median_one():
    """By duality in the plane, the flow and its reciprocal have the same law."""
    goals = {
        "log": goafem.NamedGoal(goafem.Transform(FLOW, "log(q)"), tol=0.03),
        "above": goafem.NamedGoal(goafem.Transform(FLOW, "q > 1"), tol=0.06),
        "median": goafem.NamedGoal(goafem.Quantile(FLOW, 0.5), tol=0.15),
    }
    result = goafem.solve(
        Problem(box(), rough(covariance="spherical", length=0.8), goal=goals, **ACROSS)
    )
    for name, true in {"log": 0, "above": 0.5, "median": 1}.items():
        assert_holds(result.goals[name], true)


@pytest.mark.long
def test_a_well_beside_the_goal_is_resolved_although_the_field_does_not_ask_for_it():
    """The field is the same everywhere, so the mean is that of 1 / a times the certain answer."""
    well = {"points": [{"at": [0.43, 0.52], "rate": 1}], "goal": goafem.PointValue([0.44, 0.52])}
    certain = goafem.solve(Problem(box(), **well), degree=3, rtol=1e-4).goal
    result = goafem.solve(Problem(box(), rough(length=1e6), **well), rtol=0.02)
    assert_holds(result, certain * np.exp(0.49 / 2))


@pytest.mark.long
def test_it_is_stored_resumed_sampled_and_reported(shared_path):
    written(shared_path / "k.csv", "x;y;Value [m/s]\n0,5;0,25;2\n0,5;0,25;2\n")
    text = """
    [mesh]
    domain = "square"
    [coefficient]
    distribution = "lognormal"
    expansion = "karhunen-loeve"
    covariance = "exponential"
    length = [1e6, 1]
    log10_std = 0.2
    measurements = "k.csv"
    [boundary]
    dirichlet = { left = 1, right = 0 }
    [goal]
    outflow = "right"
    """
    problem, out = goafem.read_problem(written(shared_path / "p.toml", text)), shared_path / "out"
    goafem.solve(problem, output=out, max_levels=1, rtol=1e-4)
    for change in ({"log10_std": 0.21}, {"angle": 1}, {"measurements": None}):
        with pytest.raises(InputError, match=r"coefficient\."):
            other = replace(problem, coefficient=replace(problem.coefficient, **change))
            goafem.solve(other, output=out, resume=True)
    result = goafem.solve(problem, output=out, resume=True, rtol=0.01)
    near = np.exp(-np.abs((np.arange(1000) + 0.5) / 1000 - 0.25))
    true = np.mean(2**near * np.exp((0.2 * np.log(10)) ** 2 * (1 - near**2) / 2))
    assert_holds(result, true)
    loaded = goafem.load(out)
    x = (mean := loaded.mean()).function_space.tabulate_dof_coordinates()
    assert mean.x.array == pytest.approx(1 - x[:, 0], abs=0.01)
    assert loaded.quantiles(0.5) == result.quantiles(0.5) == pytest.approx(true, rel=0.06)
    assert "whole variance" in (out / "report.html").read_text()
    assert main(["sample", str(out), "-n", "256", "-o", str(shared_path / "q.csv")]) == 0
    MPI.COMM_WORLD.barrier()
    flows = np.loadtxt(shared_path / "q.csv", delimiter=",", skiprows=1)[:, -1]
    assert flows.mean() == pytest.approx(true, rel=0.02)
    for refused in (loaded.sobol, lambda: loaded.quantity([0]), lambda: goafem.validate(loaded)):
        with pytest.raises(InputError, match="whole variance"):
            refused()


def test_a_field_that_is_cut_says_what_it_leaves_out(caplog):
    result = goafem.solve(Problem(box(), rough(terms=2), goal=FLOW, **ACROSS), max_levels=1)
    assert re.search(r"leave out 4\d\.\d% of its variance", result._description.remarks[0])
    assert "leave out" in caplog.text or MPI.COMM_WORLD.rank


def measured(*rows, **given):
    return {"measurements": [{"at": at, "value": value} for at, value in rows], **given}


@pytest.mark.parametrize(
    ("field", "rest", "message"),
    [
        (measured(([0.5, 0.5], 1), ([0.5, 0.5], 2)), {}, "at the same place"),
        (measured(([0.1, 0.5], 1), ([0.9, 0.5], 2), length=[1e6, 1]), {}, "at the same place"),
        (measured(([1.5, 0.5], 1)), {}, r"measurements\[1\]\.at: .* outside"),
        (measured(([0.5, 0.5], -4.6)), {}, "not its logarithm"),
        (measured(([0.5, 0.5], 1e-5)), {}, "standard deviations from"),
        (
            measured(([0.5, 0.5], 1), median="k"),
            {"parameters": {"k": stats.uniform(1, 1)}},
            "certain median",
        ),
        (measured(([0.5, 0.5], 1), terms=5), {}, "Remove terms"),
        ({"covariance": "spherical", "terms": 5}, {}, "Remove terms"),
        ({"length": 1e-4}, {}, "would have .* cells"),
        ({"log_std": 5}, {}, "could overflow"),
        ({}, {"goal": None}, "needs a goal"),
        ({}, {"goal": goafem.Integral("a * u_x")}, "integrand as a"),
        ({}, {"observations": {"a": goafem.Observation(middle(2), 1, 1)}}, "cannot be calibrated"),
        ({}, {"adaptivity": goafem.Adaptivity(method="galerkin")}, "whole variance"),
    ],
)
def test_what_is_refused(field, rest, message):
    with pytest.raises(InputError, match=message):
        goafem.solve(Problem(box(), rough(**field), **{"goal": FLOW, **ACROSS, **rest}))
