"""A run whose error sits at a curved interface moves to finer fits of its mesh."""

import dataclasses
import functools
import math

from mpi4py import MPI

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.adaptivity import marking_rules
from tests.support.stored_runs import assert_same_history

RADIUS = 0.3


def maxwell(dim, contrast=30.0, radius=RADIUS, comm=MPI.COMM_WORLD, **goals):
    """A disc or ball in a uniform flow, and the mean of its goal: the flux summed over it."""
    dipole = (1 - contrast) / (contrast + dim - 1)

    def r(x):
        return np.sqrt(sum((x[k] - c) ** 2 for k, c in enumerate((0.47, 0.52, 0.5)[:dim])))

    def mean(x):
        return np.where(r(x) < radius, contrast, 1.0)

    flow = goafem.Integral(lambda u, x: u.dx(0), region=lambda x: r(x) < radius)
    problem = goafem.Problem(
        goafem.builtin_domain(("square", "cube")[dim - 2], 3, comm),
        goafem.AffineField(mean, [lambda x: 0.3 * mean(x)]),
        source=0,
        dirichlet={"boundary": lambda x: (x[0] - 0.47) * (1 + dipole * (radius / r(x)) ** dim)},
        goal={"flow": flow} | goals if goals else flow,
    )
    return problem, (1 + dipole) * math.pi * radius**dim * (1, 4 / 3)[dim - 2]


def cells(result):
    return len(result._solution.dofmap.forest.mesh.cells)


@functools.cache
def levels():
    return list(goafem.iterate(maxwell(2)[0], rtol=2e-3, degree=2))


def test_a_disc_is_fitted_anew_and_earlier_results_stay_valid():
    first, *_, last = levels()
    assert cells(last) > 2 * cells(first)
    assert last.converged
    assert abs(last.goal - maxwell(2)[1]) <= last.estimate
    for result in (first, last):
        assert result.quantity([0.5]) == pytest.approx(result.goal, rel=1e-3)


def test_no_fit_discards_what_a_function_has_marked():
    count = next(result.level for result in levels() if cells(result) > cells(levels()[0])) + 1
    settings = {"rtol": 2e-3, "degree": 2, "max_levels": count, "marking": marking_rules.local}
    result = goafem.solve(maxwell(2)[0], **settings)
    assert result.level == count - 1 and cells(result) == cells(levels()[0])


@pytest.mark.acceptance
def test_a_ball_of_high_contrast_converges():
    problem, exact = maxwell(3, 0.02)
    result = goafem.solve(problem, rtol=0.1, max_dofs=30_000)
    assert cells(result) > 1000
    assert result.converged
    assert abs(result.goal - exact) <= result.estimate <= 10 * abs(result.goal - exact)


@pytest.mark.acceptance
def test_a_run_resumes_on_either_side_of_a_fit_and_is_validated(shared_path):
    problem, whole = maxwell(2)[0], levels()
    moved = next(r.level for r in whole if cells(r) > cells(whole[0]))
    keywords = {"rtol": 2e-3, "degree": 2, "output": shared_path, "fields": False, "resume": True}
    for count in (moved, moved + 1, None):
        result = goafem.solve(problem, max_levels=count, **keywords)
    assert_same_history(result.history, whole[-1].history)
    assert cells(goafem.load(shared_path)) == cells(whole[-1])
    with pytest.raises(goafem.InputError, match="mean has changed"):
        goafem.solve(maxwell(2, radius=1.01 * RADIUS)[0], **keywords)
    check = goafem.validate(shared_path, problem=problem, reference=False, samples=4).monte_carlo
    assert "finer fit" in check.notes[0]


@pytest.mark.acceptance
def test_a_goal_that_has_retired_keeps_its_answer_and_gets_a_dual():
    rough = goafem.NamedGoal(goafem.Integral(lambda u, x: u * x[0]), rtol=0.1)
    problem = maxwell(2, rough=rough)[0]
    first, *_, last = goafem.iterate(
        dataclasses.replace(problem, adaptivity=goafem.Adaptivity(rtol=2e-3, degree=2))
    )
    assert cells(last) > cells(first)
    assert last.goals["rough"].level == 0
    assert last.goals["rough"].goal == first.goals["rough"].goal
    peaks = (
        MPI.COMM_WORLD.allreduce(r.dual([0], "rough").x.array.max(), MPI.MAX) for r in (first, last)
    )
    assert next(peaks) == pytest.approx(next(peaks), rel=0.01)


def test_an_error_elsewhere_brings_no_fit():
    problem = dataclasses.replace(maxwell(2, 1.1)[0], source=lambda x: 100 * np.sin(9 * x[0]))
    first, *_, last = goafem.iterate(problem, rtol=1e-9, max_dofs=8000)
    assert cells(last) == cells(first)


def test_a_fit_out_of_reach_is_told_once(monkeypatch, caplog):
    monkeypatch.setattr("goafem_dolfinx.problem.curves.refitted", lambda *_: None)
    monkeypatch.setattr("goafem_dolfinx.adaptivity.refitting._MANY", 1000)
    monkeypatch.setattr("goafem_dolfinx.adaptivity.refitting._OUT_OF_REACH", 0.5)
    goafem.solve(maxwell(2, comm=MPI.COMM_SELF)[0], rtol=1e-9, degree=2, max_dofs=30_000)
    assert caplog.text.count("Give a mesh that follows") == 1
