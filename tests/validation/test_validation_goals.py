"""Whole checks of runs with named parameters and several goals, against closed forms."""

import dataclasses
import json

import dolfinx
import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.cli import main as cli
from goafem_dolfinx.cli.validation_table import table, tables
from goafem_dolfinx.validation import MonteCarlo, Reference, Validation, record
from tests.support.stored_runs import COMM, written
from tests.validation.test_validation import domain

WALL = """
[mesh]
domain = "square"
divisions = [2, 1]
[parameters]
k = { distribution = "uniform", range = [0.5, 2] }
air = { distribution = "normal", mean = -5, std = 4 }
[coefficient]
value = "k"
[boundary]
dirichlet = { left = 20 }
robin = { right = { h = 3, ambient = "air" } }
[goals]
"<b>loss {0}" = { outflow = "right", tol = 0.1 }
spread = { outflow = "left", statistic = "std" }
surface = { point = [1, 0.5] }
[adaptivity]
tol = 3e-3
"""


@pytest.mark.long
def test_several_goals_share_the_solves_and_each_has_a_verdict(shared_path, capsys, monkeypatch):
    y, w = goafem.Uniform().gauss(20)
    c = 1 / (1 / (1.25 + 0.75 * y) + 1 / 3)
    exact = [25 * c @ w, np.sqrt(641 * c**2 @ w - (25 * c @ w) ** 2), -5 + 25 * c @ w / 3]
    folder, signatures, form = shared_path / "out", set(), dolfinx.fem.form
    written(shared_path / "wall.toml", WALL)
    result = goafem.solve(
        goafem.read_problem(shared_path / "wall.toml"), output=folder, fields=False
    )
    monkeypatch.setattr(
        dolfinx.fem, "form", lambda a, **given: signatures.add(a.signature()) or form(a, **given)
    )
    assert cli.main(["validate", str(folder), "--reference"]) == 0
    rows = capsys.readouterr().out.splitlines()[-4:-1]
    if COMM.rank == 0:
        for name, row in zip(result.goals, rows, strict=True):
            assert row.strip().startswith(name) and row.endswith("  confirmed")
    found, stored = goafem.validate(folder, reference=False), record.read(folder)
    assert len(signatures) == 1
    assert list(json.loads((folder / record.FILE).read_text())["goals"]) == list(result.goals)
    assert stored.reference.goal == stored.goals["<b>loss {0}"].reference.goal
    for (name, goal), value in zip(result.goals.items(), exact, strict=True):
        reference, sampled = stored.goals[name].reference, found.goals[name].monte_carlo
        assert abs(reference.goal - value) <= reference.uncertainty <= 0.3 * goal.estimate
        levels = [level.level for level in goal.history]
        errors = value - np.array([level.goal for level in goal.history])
        assert np.flatnonzero(np.isfinite(reference.errors)).tolist() == levels
        assert np.take(reference.errors, levels) == pytest.approx(
            abs(errors), abs=reference.uncertainty
        )
        noise = np.take(sampled.signed_standard_errors, levels)
        assert (abs(np.take(sampled.signed_errors, levels) - errors) <= 4 * noise).all()


@pytest.mark.acceptance
def test_without_a_goal_the_energy_of_a_lognormal_problem_has_its_reaction():
    """u = 1 / c, so that B(u, u) = E[1 / c], of which a level lacks its squared error."""
    named = {"c": goafem.Parameter("lognormal", median=1, log_std=0.5)}
    problem = goafem.Problem(
        domain(divisions=1), 1.0, 1.0, dirichlet={}, reaction="c", parameters=named
    )
    result = goafem.solve(problem, max_levels=3, tol=1e-12, method="galerkin")
    found, energy = goafem.validate(result, samples=100), np.exp(0.125)
    errors = np.sqrt([energy - level.goal**2 for level in result.history])
    assert found.reference.goal**2 == pytest.approx(energy, rel=1e-4)
    assert found.reference.errors == pytest.approx(errors, rel=0.02)
    assert found.monte_carlo.errors == pytest.approx(errors, rel=0.3)


@pytest.mark.long
def test_with_no_uncertain_input_and_no_dirichlet_part_one_solve_is_made():
    """u = 1 + x - x², whose outflow on each side is u."""
    goals = {"middle": goafem.PointValue([0.5, 0.3]), "out": goafem.Outflow("right")}
    robin = dict.fromkeys(["left", "right"], (1.0, 0.0))
    problem = goafem.Problem(domain(divisions=3), 1.0, 2.0, goals, robin=robin)
    result = goafem.solve(problem, max_levels=1)
    found = goafem.validate(result, problem=problem)
    for name, exact in (("middle", 1.25), ("out", 1.0)):
        checks, error = found.goals[name], exact - result.goals[name].goal
        assert checks.reference.goal == pytest.approx(exact) and checks.monte_carlo.samples == 1
        assert checks.monte_carlo.signed_errors == pytest.approx([error], abs=1e-8)
    with pytest.raises(goafem.InputError, match="differs from the result's"):
        goafem.validate(result, problem=dataclasses.replace(problem, reaction=1.0))


def test_sampling_decides_only_beyond_its_noise_and_by_the_signed_error():
    history = [Level(k, 9, 1, 1, 5.0, 0.0, 0.0, 1.0, 0.0, 0) for k in range(4)]
    signed = (-3.0, 1.9, 0.1, 0.4), (0.3, 0.3, 0.1, 0.3)
    sampled = MonteCarlo(150, 2, 0, (4.0, 3.0, 2.0, 0.5), (0.2, 0.2, 0.1, 0.05), 0.0, (), *signed)
    assert list(table(history, Validation(None, sampled)))[-2:] == [
        "The estimate is below the signed error on level(s) 0.",
        "This check cannot confirm the estimate on level(s) 1.",
    ]
    checks = Validation(Reference(3, 9, 5.0, (0.5, 1.0, 2.0, 0.5), 0.1), sampled)
    histories = {str(k): history[: k + 1] for k in range(4)}
    rows = list(tables(histories, Validation(goals=dict.fromkeys(histories, checks))))[-4:]
    verdicts = [row.rpartition("  ")[2].strip() for row in rows]
    assert verdicts == ["refuted", "not confirmed", "refuted", "confirmed"]


@pytest.mark.long
def test_the_galerkin_reference_and_the_collocated_one_agree_on_every_term(monkeypatch):
    goals = {
        "fixed": goafem.Outflow("left"),
        "cooled": goafem.SecondMoment(goafem.Outflow("right")),
        "point": goafem.PointValue([0.9, 0.8]),
    }
    problem = goafem.Problem(
        domain(),
        goafem.AffineField(1.0, ["0.2 * x"], goafem.Beta(2, 5)),
        1.0,
        goals,
        source_modes=["y / 2"],
        dirichlet={"left": 1.0},
        robin={"right": ("2 + y", -1.0)},
        anisotropy=[1, 0.5],
        reaction="1 + x",
        points=[((0.3, 0.2), 0.1)],
    )
    result = goafem.solve(problem, tol=1e-12, max_levels=2, theta=1.0, degree=2)
    galerkin = goafem.validate(result, monte_carlo=False).goals
    monkeypatch.setattr("goafem_dolfinx.validation.collocation.is_needed", lambda _: True)
    for name, checks in goafem.validate(result, monte_carlo=False).goals.items():
        assert checks.reference.solves and not galerkin[name].reference.solves
        assert galerkin[name].reference.goal == pytest.approx(checks.reference.goal, rel=2e-4)


@pytest.mark.acceptance
def test_a_jump_of_a_lognormal_mode_inside_cells_is_in_the_uncertainty(monkeypatch):
    monkeypatch.setattr("goafem_dolfinx.validation.forecast._FEW_DOFS", 0)
    monkeypatch.setattr("goafem_dolfinx.problem.binding.fitted", lambda mesh, _: mesh)
    field = goafem.LognormalField(1.0, ["where(x < 0.43, 0, 1.2)"])
    heads, (y, w) = {"left": 1.0, "right": 0.0}, Normal().gauss(60)
    problem = goafem.Problem(domain(), field, goal=goafem.Outflow("right"), dirichlet=heads)
    result = goafem.solve(problem, max_levels=3, method="galerkin")
    found = goafem.validate(result, monte_carlo=False).reference
    error = abs(found.goal - w @ (1 / (0.43 + 0.57 * np.exp(-1.2 * y))))
    assert error <= found.uncertainty <= 10 * error and "jumps" in found.notes[0]


def test_samples_outside_an_integrands_domain_are_left_out_and_told_of():
    """u is the head, and log u has no value where that is negative."""
    named = {"head": goafem.Parameter("normal", mean=5.5, std=1)}
    goal = goafem.Integral(lambda u, x: ufl.ln(u))
    problem = goafem.Problem(domain(divisions=1), goal=goal, dirichlet="head", parameters=named)
    result = goafem.solve(problem, max_levels=1, degree=2)
    found = goafem.validate(result, reference=False, samples=400).monte_carlo
    assert found.errors[0] < 1e-6 and "left out" in found.notes[0]
