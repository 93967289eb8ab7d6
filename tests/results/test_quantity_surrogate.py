"""The quantity as a plain object: its values, its coefficients, and its pickle."""

import pickle
from functools import cache

import numpy as np
import pytest
import ufl
from numpy.polynomial import legendre

import goafem_dolfinx as goafem
from tests.support.stored_runs import command, problem, run, starts_processes

HEAT = goafem.Integral(lambda u, x: u)
GOALS = {
    "affine": goafem.Variance(goafem.Transform(HEAT, lambda q: 1 - 3 * q)),
    "transformed": goafem.Variance(goafem.Transform(HEAT, lambda q: ufl.ln(q) ** 2)),
    "nonlinear": goafem.Variance(goafem.Integral(lambda u, x: ufl.exp(10 * u))),
}
Y = np.random.default_rng(0).uniform(-1, 1, (7, 2))


@cache
def solved(method):
    settings = goafem.Adaptivity(method=method, max_levels=3 if method == "galerkin" else 1)
    return goafem.solve(problem(goal=GOALS, adaptivity=settings))


@pytest.mark.parametrize("name", GOALS)
@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_values_and_coefficients(method, name):
    goal = solved(method).goals[name]
    q = pickle.loads(pickle.dumps(goal.surrogate()))
    assert np.array_equal(q(Y), goal.quantity(Y)) and q({"y2": 0.5}) == goal.quantity([0, 0.5])
    assert q.indices[0] == () and q.names == ("y1", "y2") and q.error == goal.quantity_error
    assert q.is_polynomial == (method == "galerkin" and name != "transformed")

    y, weights = legendre.leggauss(24)
    grid = np.stack(np.meshgrid(y, y, indexing="ij"), axis=-1).reshape(-1, 2)
    single = legendre.legvander(y, 20) * np.sqrt(2 * np.arange(21) + 1)
    padded = [(*nu, 0, 0) for nu in q.indices]
    basis = np.array([np.outer(single[:, nu[0]], single[:, nu[1]]).ravel() for nu in padded]).T
    exact = (np.outer(weights, weights).ravel() / 4 * q(grid)) @ basis
    assert q.polynomials(grid) == pytest.approx(basis)
    allowed = 1e-10 if q.is_polynomial else 1e-3
    assert q.coefficients == pytest.approx(exact, abs=allowed * np.linalg.norm(exact[1:]))
    if q.is_polynomial:
        assert q.polynomials(Y[0]) @ q.coefficients == pytest.approx(q(Y[0]))


@pytest.mark.parametrize("method", ["galerkin", "sampling"])
def test_a_loaded_result_gives_the_same(method, shared_path):
    solved(method).write(shared_path, fields=False)
    for name, goal in goafem.load(shared_path).goals.items():
        assert np.array_equal(goal.surrogate()(Y), solved(method).goals[name].quantity(Y))


@starts_processes
def test_a_fresh_process_needs_no_mpi(tmp_path):
    goals = [goal for method in ("galerkin", "sampling") for goal in solved(method).goals.values()]
    cases = [(goal.surrogate(), Y, goal.quantity(Y)) for goal in goals]
    (tmp_path / "cases").write_bytes(pickle.dumps(cases))
    code = """import pathlib, pickle, sys
for q, y, values in pickle.loads(pathlib.Path(sys.argv[1]).read_bytes()):
    assert abs(q(y) - values).max() <= 1e-13 * abs(values).max()
sys.exit(", ".join({"mpi4py", "dolfinx", "petsc4py"} & set(sys.modules)) or 0)"""
    done = run(command(tmp_path / "cases", python=["-c", code]))
    assert done.returncode == 0, done.stderr


def test_named_parameters_keep_their_units_and_their_checks(caplog):
    parameters = {"k": goafem.Parameter("lognormal", median=2.0, log_std=0.4)}
    stated = problem(coefficient="k", parameters=parameters, adaptivity=goafem.Adaptivity())
    q = pickle.loads(pickle.dumps(goafem.solve(stated, max_levels=1).surrogate()))
    assert q({"k": [1.0, 4.0]}) == pytest.approx(q({}) * np.array([2.0, 0.5]))
    with pytest.raises(goafem.InputError, match="for k, give a positive number"):
        q([-1.0])
    q([1e3])
    assert "extrapolated" in caplog.text


def test_a_run_without_a_goal_has_none():
    with pytest.raises(goafem.InputError, match="no quantity"):
        goafem.solve(problem(goal=None), max_levels=1).surrogate()
