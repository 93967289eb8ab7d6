"""The checks say what they cannot see: jumps inside cells, and levels that are not repeated."""

import dataclasses
import shutil

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.cli.validation_table import table
from goafem_dolfinx.validation import Reference, Validation, forecast, record
from tests.support.paths import DATA
from tests.support.stored_runs import COMM, problem, strict

pytestmark = pytest.mark.long

Y, WEIGHTS = goafem.Uniform().gauss(20)


def layers(goal, low=1e-3, mode=0.3, name="square"):
    """Flow across a jump at x = 0.43, and its rate as a function of the parameter."""
    field = goafem.AffineField(
        lambda x: np.where(x[0] < 0.43, 1.0, low), [lambda x: mode * low * (x[0] >= 0.43)]
    )
    domain, heads = goafem.builtin_domain(name, 2), {"left": 1.0, "right": 0.0}
    stated = goafem.Problem(domain, field, goal=goal, dirichlet=heads)
    return stated, lambda y: 1 / (0.43 + 0.57 / (low * (1 + mode * y)))


@pytest.mark.parametrize(
    ("low", "mode"), [(1e-3, 0.3), pytest.param(1.0, 0.8, marks=pytest.mark.acceptance)]
)
def test_the_uncertainty_covers_the_error_that_a_jump_leaves_in_each_check(low, mode):
    stated, rate = layers(goafem.Outflow("right"), low, mode)
    result = goafem.solve(stated, estimator="paper", max_levels=8, tol=1e-12)
    found = goafem.validate(result, samples=4)
    error = abs(found.reference.goal - rate(Y) @ WEIGHTS)
    assert error <= found.reference.uncertainty <= 6 * error
    y = 2 * np.random.default_rng(0).random(4) - 1
    e_mc = np.abs(rate(y) - result.quantity(y[:, None])).mean()
    assert abs(found.monte_carlo.errors[-1] - e_mc) <= found.monte_carlo.uncertainty
    assert "jumps" in found.reference.notes[0] and "jumps" in found.monte_carlo.notes[0]


def test_without_a_goal_the_uncertainty_is_in_energy():
    stated, rate = layers(None)
    result = goafem.solve(stated, estimator="paper", max_levels=4, tol=1e-12)
    found = goafem.validate(result, samples=4)
    error = np.sqrt(found.reference.goal**2 - rate(Y) @ WEIGHTS)
    assert error <= found.reference.uncertainty <= 3 * error
    assert error <= found.monte_carlo.uncertainty <= 3 * error


@pytest.mark.acceptance
def test_the_reference_is_refined_toward_a_circle(monkeypatch, caplog):
    """An inclusion in a uniform flow, with the boundary values of the whole plane."""
    monkeypatch.setattr(forecast, "_FEW_DOFS", 5000)
    radius, inner = 0.3, 0.01
    dipole = (1 - inner) / (1 + inner) * radius**2

    def r2(x):
        return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2

    stated = goafem.Problem(
        goafem.builtin_domain("square", 4),
        lambda x: np.where(r2(x) < radius**2, inner, 1.0),
        goal=goafem.Integral(lambda u, x: u.dx(0), lambda x: r2(x) < 0.04, average=True),
        dirichlet=lambda x: (x[0] - 0.5) * (1 + dipole / r2(x)),
    )
    result, exact = goafem.solve(stated, max_levels=1), 2 / (1 + inner)
    found = goafem.validate(result, monte_carlo=False).reference
    assert found.dofs > 15**2  # Those of the uniform refinement.
    assert abs(found.goal - exact) <= found.uncertainty <= 4 * abs(found.goal - exact)
    assert ("jumps" in caplog.text) == (COMM.rank == 0)


def test_a_jump_along_mesh_lines_and_smooth_modes_need_no_note():
    field = goafem.AffineField(lambda x: 1.0 + 9 * (x[0] < 0.5), [lambda x: np.sin(9 * x[1]) / 2])
    found = goafem.validate(goafem.solve(problem(coefficient=field), max_levels=2), samples=2)
    assert (found.reference.notes, found.monte_carlo.notes) == ((), ())
    assert found.reference.uncertainty == found.monte_carlo.uncertainty == 0


def test_an_uncertain_check_neither_confirms_nor_refutes_and_is_stored_so(tmp_path):
    level = goafem.solve(problem(), max_levels=1).history[0]
    history = [dataclasses.replace(level, level=k, estimate=1.0) for k in range(3)]
    checks = Validation(Reference(2, 9, 0.0, (1.5, 0.9, 0.5), 0.2, ("A reason.",)))
    assert list(table(history, checks))[-3:] == [
        "A reason.",
        "The estimate is below the reference error on level(s) 0.",
        "This check cannot confirm the estimate on level(s) 1.",
    ]
    (tmp_path / record.FILE).write_text(record.text(checks))
    assert record.read(tmp_path) == checks


@pytest.mark.parametrize("goal", [None, goafem.Variance(goafem.Outflow("left"))])
def test_a_run_that_is_not_repeated_is_checked_on_its_stored_level(goal):
    result = goafem.solve(problem(goal=goal), max_levels=4)
    whole = goafem.validate(result, samples=2)
    (kept,), other = result._record.goals, dataclasses.replace(result._settings, theta=1.0)
    goals = (dataclasses.replace(kept, settings=other),)
    result._record, result._settings = dataclasses.replace(result._record, goals=goals), other
    found = goafem.validate(result, samples=2)
    for name in ["monte_carlo"] if goal else ["monte_carlo", "reference"]:
        errors, expected = (getattr(checks, name).errors for checks in (found, whole))
        assert np.isnan(errors[2]) and errors[::3] == pytest.approx(expected[::3], rel=1e-6)
        assert "does not repeat" in getattr(found, name).notes[0]
    assert list(table(result.history, found))[3].split()[-2:] == ["-", "-"]
    early = goafem.validate(result, monte_carlo=False, level=2).reference
    assert early.level == 3 and early.goal == pytest.approx(whole.reference.goal)
    assert "does not repeat" in early.notes[0]


def test_a_change_between_the_points_of_the_fingerprint_is_refused(monkeypatch):
    result = goafem.solve(problem(), max_levels=4)
    monkeypatch.setattr("goafem_dolfinx.output.fingerprint.differences", lambda *_: [])
    with pytest.raises(goafem.InputError, match="differs from the result's"):
        goafem.validate(result, samples=2, problem=problem(source=3.0))


@pytest.mark.parametrize("name", ["fields", "two-ranks", "interrupted"])
@pytest.mark.acceptance
def test_a_folder_of_the_first_release_is_checked_whatever_is_marked_today(
    name, shared_path, monkeypatch
):
    folder = shared_path / name
    if COMM.rank == 0:
        shutil.copytree(DATA / f"format-1-{name}", folder)
    COMM.barrier()
    expected = goafem.validate(folder, reference=False, samples=4).monte_carlo
    monkeypatch.setattr("goafem_dolfinx.validation.replay._same", lambda *_: False)
    found = goafem.validate(folder, samples=4)
    stored = strict(folder / "validation.json")["monte_carlo"]
    assert set(stored["errors"][:-1]) == {None} and "does not repeat" in stored["notes"][0]
    assert stored["errors"][-1] == pytest.approx(expected.errors[-1], rel=1e-6)
    assert np.isfinite(found.reference.errors).all()
    if name == "fields":
        assert "does not repeat" in (folder / "report.html").read_text()
        then = strict(DATA / "format-1-fields" / "validation.json")
        assert expected.errors == pytest.approx(then["monte_carlo"]["errors"], rel=1e-5)
