"""Posteriors, against closed forms and quadrature."""

import json
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from scipy import stats

import goafem_dolfinx as goafem
from goafem_dolfinx import Expression, InputError, Observation, PointValue, Problem
from goafem_dolfinx.cli.main import main
from tests.support.known_inputs import ACROSS, FLOW, assert_holds, box, middle

pytestmark = pytest.mark.long
STD = goafem.StandardDeviation


def linear(dim, x, noise=0.05, seed=0):
    """u = left (1 - x) + right x + load sin(π x), with normal inputs; and its exact posterior."""
    design = np.column_stack([1 - x, x, np.sin(np.pi * x)])
    mean, cov = np.array([1.0, 0, 2]), np.diag([1.0, 4, 0.25])
    observed = design @ [1.5, -1, 2.3] + noise * np.random.default_rng(seed).standard_normal(len(x))
    problem = Problem(
        box(dim),
        source="load * pi^2 * sin(pi * x)",
        dirichlet={"left": "left", "right": "right"},
        parameters={
            name: stats.norm(m, v**0.5)
            for name, m, v in zip(("left", "right", "load"), mean, np.diag(cov), strict=True)
        },
        observations={
            f"at {k}": Observation(middle(dim, at), value, noise)
            for k, (at, value) in enumerate(zip(x.tolist(), observed.tolist(), strict=True))
        },
    )
    marginal = stats.multivariate_normal(
        design @ mean, design @ cov @ design.T + noise**2 * np.eye(len(x))
    )
    gain = cov @ design.T @ np.linalg.inv(marginal.cov)
    posterior = mean + gain @ (observed - marginal.mean), cov - gain @ design @ cov
    return problem, *posterior, marginal.logpdf(observed)


@pytest.mark.parametrize(
    ("dim", "degree", "count"),
    [(2, 1, 2), (2, 2, 5), (3, 3, 4), pytest.param(2, 2, 200, marks=pytest.mark.acceptance)],
)
def test_a_linear_problem_has_its_normal_posterior(dim, degree, count):
    problem, mean, cov, evidence = linear(dim, np.linspace(0.1, 0.7, count))
    row = np.array([0.1, 0.9, np.sin(0.9 * np.pi)])
    true, q = stats.norm(row @ mean, np.sqrt(row @ cov @ row)), middle(dim, 0.9)
    limit, tol = float(true.ppf(0.8)), 0.05 * true.std()
    goals = {
        "mean": (q, true.mean()),
        "std": (STD(q), true.std()),
        "high": (goafem.Quantile(q, 0.9), true.ppf(0.9)),
        "load": (Expression("load"), mean[2]),
    }
    asked = {name: goal for name, (goal, _) in goals.items()}
    asked["risk"] = goafem.NamedGoal(goafem.Transform(q, lambda v: v > limit), tol=0.02)
    result = goafem.solve(
        replace(problem, goal=asked, adaptivity=goafem.Adaptivity(tol=tol)), degree=degree
    )
    for name, (_, value) in (goals | {"risk": (None, 0.2)}).items():
        assert_holds(result.goals[name], value, 0)

    posterior = result.posterior
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.1)
    draws = np.array([*posterior.draws().values()])
    assert (abs(draws.mean(axis=1) - mean) < 0.1 * np.diag(cov) ** 0.5).all()
    assert np.corrcoef(draws)[0, 2] == pytest.approx(
        cov[0, 2] / np.sqrt(cov[0, 0] * cov[2, 2]), abs=0.05
    )
    assert result.quantiles(0.9) == pytest.approx(true.ppf(0.9), abs=2 * tol)
    x = (field := result.variance()).function_space.tabulate_dof_coordinates()[:, 0]
    rows = np.column_stack([1 - x, x, np.sin(np.pi * x)])
    assert field.x.array == pytest.approx(((rows @ cov) * rows).sum(axis=1), rel=0.15, abs=tol**2)


def test_both_of_two_separate_modes_are_found():
    """The flow is 1 + k², so k and -k fit alike, and only the prior tells them apart."""
    k = np.linspace(-4, 4, 80_001)
    weights = stats.norm(0.3).pdf(k) * stats.norm(1 + k**2, 0.02).pdf(3.25)
    goals = {"share": goafem.Transform(Expression("k"), lambda k: k > 0), "k": Expression("k")}
    given = {"observations": {"flow": Observation(FLOW, 3.25, 0.02)}, **ACROSS}
    problem = Problem(box(), "1 + k^2", goal=goals, parameters={"k": stats.norm(0.3)}, **given)
    result = goafem.solve(problem, tol=0.01).goals
    assert_holds(result["share"], np.average(k > 0, weights=weights))
    assert_holds(result["k"], np.average(k, weights=weights))


def test_any_quantity_may_be_observed():
    """With a = k exp(x) and h, the resistances lie in series."""
    k, h = np.meshgrid(*2 * [np.linspace(0.5, 4, 1401)[1::2]])
    flow = 1 / ((1 - np.exp(-1)) / k + 1 / h)
    observations = {
        "log": (goafem.Transform(FLOW, "log(q)"), np.log(flow), 0.1, 0.05),
        "inflow": (goafem.Outflow("left"), -flow, -1.05, 0.1),
        "square": (goafem.Integral("u^2", boundary="right"), (flow / h) ** 2, 0.4, 0.03),
        "core": (Expression("k"), k, 2.0, 0.5),
    }
    weights = np.prod([stats.norm(q, s).pdf(d) for _, q, d, s in observations.values()], axis=0)
    problem = Problem(
        box(),
        "k * exp(x)",
        goal={"h": Expression("h"), "spread": STD(FLOW)},
        parameters={"k": stats.uniform(0.5, 3.5), "h": stats.uniform(0.5, 3.5)},
        dirichlet={"left": 1},
        robin={"right": ("h", 0)},
        observations={name: Observation(q, d, s) for name, (q, _, d, s) in observations.items()},
    )
    result = goafem.solve(problem, tol=2e-3).goals
    assert_holds(result["h"], np.average(h, weights=weights))
    assert_holds(result["spread"], np.cov(flow.ravel(), aweights=weights.ravel()) ** 0.5)


@pytest.mark.acceptance
def test_a_field_of_many_terms_meets_its_observations():
    """The layers lie in series. Mild observations let plain weighted samples give the truth."""
    count, x = 24, (np.arange(400) + 0.5) / 400
    field = goafem.LognormalField(
        1.0, [f"{0.6 / m} * cos({m} * pi * x)" for m in range(1, count + 1)]
    )
    y = stats.qmc.MultivariateNormalQMC(np.zeros(count), rng=0).random(2**17)
    m = np.arange(1, count + 1)[:, None]
    resistances = np.exp(-y @ (0.6 / m * np.cos(m * np.pi * x))).cumsum(axis=1) / len(x)
    u = 1 - resistances[:, [99, 199, 299]] / resistances[:, -1:]
    weights = stats.norm(u[:, :2], 0.03).pdf([0.8, 0.45]).prod(axis=1)
    seen = {"a": Observation(middle(2, 0.25), 0.8, 0.03), "b": Observation(middle(2), 0.45, 0.03)}
    problem = Problem(box(2, 4), field, goal=middle(2, 0.75), observations=seen, **ACROSS)
    assert_holds(
        goafem.solve(problem, degree=2, tol=3e-3), np.average(u[:, 2], weights=weights), 2e-3
    )


def shifted(problem, by):
    pairs = zip(problem.observations.items(), by, strict=True)
    moved = {name: replace(o, observed=o.observed + shift) for (name, o), shift in pairs}
    return replace(problem, observations=moved, goal=middle(2))


@pytest.mark.parametrize(
    ("by", "message"),
    [
        (np.eye(12)[7], "One observation is far out: at 7 is"),
        (0.15 * (-1) ** np.arange(12), "contradict the model"),
        (np.full(12, 9.0), "contradict the prior: to meet them, left must"),
        (1e3 * np.eye(12)[2], "One observation is far out: at 2 is"),
    ],
)
def test_a_run_whose_data_do_not_fit_says_so(by, message):
    result = goafem.solve(shifted(linear(2, np.linspace(0.1, 0.9, 12))[0], by), degree=2, tol=0.01)
    assert not result.converged and message in result.reason


def test_a_probability_that_no_sample_shows_is_not_called_zero():
    problem = linear(2, np.array([0.2, 0.5]))[0]
    goal = goafem.Transform(middle(2), lambda u: u > 10)
    result = goafem.solve(replace(problem, goal=goal), degree=2, tol=1e-3)
    assert result.converged and result.goal == 0 and 1e-5 < result.estimate < 1e-3


def test_it_is_stored_resumed_sampled_and_reported(shared_path):
    problem, mean, cov, _ = linear(2, np.linspace(0.1, 0.7, 4))
    problem, out = replace(problem, goal=Expression("load")), shared_path / "out"
    goafem.solve(problem, output=out, max_levels=1, tol=1e-6)
    for other in (shifted(problem, [0, 0, 1e-3, 0]), replace(problem, observations=None)):
        with pytest.raises(InputError, match=r"observations\.at"):
            goafem.solve(replace(other, goal=problem.goal), output=out, resume=True)
    result = goafem.solve(problem, output=out, resume=True, tol=0.01)
    assert_holds(result, mean[2])
    loaded = goafem.load(out)
    assert loaded.posterior.parameters == result.posterior.parameters
    stored = json.loads((out / "result.json").read_text())["posterior"]
    assert stored["parameters"]["left"]["std"] == pytest.approx(cov[0, 0] ** 0.5, rel=0.05)
    assert "Observed and computed" in (out / "report.html").read_text()
    assert main(["sample", str(out), "-n", "2000", "-o", str(shared_path / "q.csv")]) == 0
    MPI.COMM_WORLD.barrier()
    rows = np.loadtxt(shared_path / "q.csv", delimiter=",", skiprows=1)
    assert rows[:, 0].std() == pytest.approx(cov[0, 0] ** 0.5, rel=0.1)
    for refused in (loaded.sobol, loaded.sobol_fields, lambda: goafem.validate(loaded)):
        with pytest.raises(InputError, match="observations"):
            refused()


def test_draws_never_repeat_a_point_that_the_basis_has_solved():
    problem = replace(linear(2, np.array([0.5]))[0], goal=middle(2))
    posterior = goafem.solve(problem, max_levels=1)._solution.source.level.posterior
    scores = posterior.drawn(50_000, np.random.default_rng(0))
    assert np.unique(scores, axis=1).shape == scores.shape


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"observations": {"a": Observation(PointValue([2, 0]), 1, 1)}},
            r"^observations\.a\.point: .* outside",
        ),
        (
            {"observations": {"a": Observation(middle(2), 1, 0)}},
            r"^observations\.a\.noise: .* above zero",
        ),
        ({"observations": {"a": Observation(middle(2), np.nan, 1)}}, "finite number"),
        ({"observations": {"a": (middle(2), 1, 1)}}, r"give Observation\("),
        ({"observations": {"a": Observation(goafem.Maximum(), 1, 1)}}, "cannot be an observation"),
        ({"goal": None}, "needs one"),
        ({"parameters": {"left": 1, "right": 0, "load": 2}}, "nothing to calibrate"),
        ({"adaptivity": goafem.Adaptivity(method="galerkin")}, "does not treat observations"),
    ],
)
def test_what_is_refused(change, message):
    problem = replace(linear(2, np.array([0.5]))[0], goal=middle(2))
    with pytest.raises(InputError, match=message):
        goafem.solve(replace(problem, **change))
