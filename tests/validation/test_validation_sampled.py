"""Whole checks of sampled runs, and of Galerkin runs with a measured bar, against closed forms."""

import dataclasses

import numpy as np
import pytest
import ufl
from scipy import stats

import goafem_dolfinx as goafem
from goafem_dolfinx.cli import main as cli
from goafem_dolfinx.validation import record
from tests.support.stored_runs import COMM, written
from tests.validation.test_validation import domain

MEAN = goafem.Integral(lambda u, x: u)
ENDS = {"left": 0.0, "right": 0.0}
K = {"k": goafem.Parameter("lognormal", median=1, log_std=0.5)}

ROD = """
[mesh]
domain = "square"
divisions = 2
[parameters]
k = { distribution = "lognormal", median = 1, log_std = 0.5 }
[coefficient]
value = "k"
[source]
value = 12
[boundary]
dirichlet = { left = 0, right = 0 }
[goals]
mean = { integrand = "u" }
spread = { integrand = "u", statistic = "std" }
[adaptivity]
tol = 1e-6
max_levels = 2
"""


def rod(goal, coefficient="k", parameters=K):
    """u = 6 x (1 - x) / a, which P2 holds exactly. Its integral is 1 / a, and its energy 12 / a."""
    return goafem.Problem(domain(), coefficient, 12.0, goal, dirichlet=ENDS, parameters=parameters)


def require_errors(checks, history, exact, levels):
    """The reference has the error of every level, and Monte Carlo that of these."""
    reference, sampled = checks.reference, checks.monte_carlo
    errors, margin = exact - np.array([h.goal for h in history]), reference.uncertainty + 1e-9
    assert abs(reference.goal - exact) <= margin <= 0.5 * history[-1].estimate
    assert reference.errors == pytest.approx(abs(errors), abs=margin)
    assert np.flatnonzero(np.isfinite(sampled.errors)).tolist() == levels
    noise = 4 * np.array(sampled.signed_standard_errors) + sampled.uncertainty
    assert (abs(sampled.signed_errors - errors) <= noise)[levels].all()


def test_the_command_checks_the_stored_model_of_a_sampled_run(shared_path, capsys):
    folder, problem = shared_path / "out", goafem.read_problem(written(shared_path / "a.toml", ROD))
    result = goafem.solve(problem, output=folder, fields=False)
    assert result.method == "sampling"
    assert cli.main(["validate", str(folder), "--samples", "40"]) == 0
    if COMM.rank == 0:
        rows = capsys.readouterr().out.splitlines()[-3:-1]
        assert all(row.endswith("  confirmed") for row in rows)
    COMM.barrier()
    law = stats.lognorm(0.5)
    for name, exact in (("mean", law.mean()), ("spread", law.std())):
        checks, goal = record.read(folder).goals[name], result.goals[name]
        require_errors(checks, goal.history, exact, [1])
        assert checks.monte_carlo.uncertainty <= 0.05 * goal.estimate
        assert "only its last level" in checks.monte_carlo.notes[0]


@pytest.mark.parametrize(
    ("method", "levels"),
    [("sampling", [1]), pytest.param("galerkin", [0, 1], marks=pytest.mark.acceptance)],
)
def test_a_probability_with_a_lognormal_parameter(method, levels, monkeypatch):
    problem = rod(goafem.Transform(MEAN, lambda q: ufl.gt(q, 1.5)))
    result = goafem.solve(problem, method=method, tol=1e-6, max_levels=2)
    checks = goafem.validate(result, samples=60, problem=problem)
    require_errors(checks, result.history, stats.lognorm(0.5).sf(1.5), levels)
    monkeypatch.setattr("goafem_dolfinx.output.fingerprint.differences", lambda *_: [])
    with pytest.raises(goafem.InputError, match="differs from the result's"):
        goafem.validate(result, problem=dataclasses.replace(problem, source=60.0))


def test_monte_carlo_sees_an_error_that_is_in_the_answer_and_not_in_the_model():
    """So it does for a goal that stopped before the level whose model is kept."""
    goals = {
        "early": goafem.NamedGoal(MEAN, tol=1e3),
        "late": goafem.NamedGoal(goafem.StandardDeviation(MEAN), tol=1e-6),
    }
    result = goafem.solve(rod(goals), max_levels=2)
    early, late = result._record.goals
    wrong = dataclasses.replace(late.history[-1], goal=7.0)
    late = dataclasses.replace(late, history=(*late.history[:-1], wrong))
    result._record = dataclasses.replace(result._record, goals=(early, late))
    found, law = goafem.validate(result, reference=False, samples=40).goals, stats.lognorm(0.5)
    assert early.history[-1].level < result.level
    for own, exact in ((early, law.mean()), (late, law.std())):
        check, answer = found[own.name].monte_carlo, own.history[-1]
        noise = 4 * check.signed_standard_errors[answer.level] + check.uncertainty
        assert abs(check.signed_errors[answer.level] - (exact - answer.goal)) <= noise < 0.05


def test_a_run_that_was_handed_over_gets_a_collocated_reference(monkeypatch):
    monkeypatch.setattr("goafem_dolfinx.adaptivity.handover.is_due", lambda *_: True)
    problem = rod(MEAN, goafem.AffineField(1.0, [0.5]), {})
    result = goafem.solve(problem, tol=1e-6, max_levels=2)
    checks = goafem.validate(result, samples=20)
    assert result.method == "sampling" and checks.reference.solves
    require_errors(checks, result.history, np.log(3), [1])
    early = goafem.validate(result, monte_carlo=False, level=0).reference
    assert early.level == 1 and "only its last level" in early.notes[0]


@pytest.mark.acceptance
def test_without_a_goal_the_reduced_solution_is_subtracted_from_each_solve():
    """By Galerkin orthogonality, a level's energy lacks just its squared error."""
    result = goafem.solve(rod(None), tol=1e-6, max_levels=2)
    found, energy = goafem.validate(result, samples=40), 12 * np.exp(0.125)
    error = np.sqrt(energy - result.goal**2)
    assert found.reference.goal**2 == pytest.approx(energy, rel=1e-3)
    assert found.reference.errors[-1] == pytest.approx(error, rel=0.05)
    assert found.monte_carlo.errors[-1] == pytest.approx(error, rel=0.3)
