"""Users' PETSc options reach the solver, and a failed solve is an error."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

import goafem_dolfinx as goafem
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.solvers import options as solver_options


@contextmanager
def options(prefix="goafem_", **values):
    database = PETSc.Options(prefix)
    for name, value in values.items():
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            del database[name]


def solve(domain="square", cells=8):
    field = goafem.AffineField(1.0, [lambda x: 0.7 * np.cos(np.pi * x[0])])
    goal = goafem.Mean(goafem.Integral(lambda u, x: u**2))
    problem = goafem.Problem(goafem.builtin_domain(domain, cells), field, 1.0, goal)
    return goafem.solve(problem, estimator="paper", tol=1e-12, max_levels=4).history[-1]


@pytest.fixture(scope="module")
def default():
    return solve()


def test_option_for_the_split_changes_the_iterations_only(default):
    with options(pc_fieldsplit_type="symmetric_multiplicative"):
        level = solve()
    assert level.iterations < default.iterations
    assert level.dofs == default.dofs
    assert level.goal == pytest.approx(default.goal, rel=1e-8)


def test_option_for_one_block_gets_through(default):
    with options(fieldsplit_even_pc_type="jacobi"):
        level = solve()
    assert level.iterations > 2 * default.iterations
    assert level.goal == pytest.approx(default.goal, rel=1e-8)


def test_options_without_the_prefix_are_left_to_other_solvers(default):
    with options(prefix="", ksp_max_it=1, pc_type="none"):
        assert solve().iterations == default.iterations


def test_options_database_is_left_as_it_was():
    with options(ksp_type="gmres", pc_type="fieldsplit"):
        before = PETSc.Options().getAll()
        solve()
        assert PETSc.Options().getAll() == before


def test_solve_that_does_not_converge_is_an_error(default):
    with options(ksp_max_it=2), pytest.raises(goafem.SolverError, match=r"after 2 it.*max_it 2"):
        solve()
    assert solve().goal == pytest.approx(default.goal, rel=1e-12)


def spelled(values):
    return " ".join(f"-goafem_{name} {value}" for name, value in values.items())


METHODS = "gmres", "minres", "fgmres", "bcgs", "cr", "fcg", "pipecg", "gcr", "symmlq", "richardson"
SUITABLE = [{"ksp_type": method} for method in METHODS] + [
    {"pc_type": "jacobi"},
    {"ksp_norm_type": "unpreconditioned"},
    {"ksp_type": "gmres", "pc_fieldsplit_type": "multiplicative"},
    # The inner iteration makes the preconditioner nonlinear, which misleads GMRES's own residual.
    {"ksp_type": "gmres", "fieldsplit_even_ksp_type": "cg", "fieldsplit_even_ksp_rtol": 1e-4},
    {"fieldsplit_even_pc_type": "gamg", "fieldsplit_odd_pc_type": "gamg"},
]
UNSUITABLE = [
    {"ksp_type": "preonly"},
    {"ksp_type": "preonly", "ksp_rtol": 1e-12},
    {"ksp_type": "nonesuch"},
    {"pc_type": "gamg"},
    {"pc_type": "nonesuch"},
    {"fieldsplit_odd_pc_type": "nonesuch"},
    {"ksp_rtol": "tight"},
    {"ksp_type": "gmres", "ksp_norm_type": "natural"},
    {"ksp_convergence_test": "skip", "ksp_max_it": 2},
]


@pytest.mark.parametrize("values", SUITABLE, ids=spelled)
def test_any_suitable_solver_gives_the_same_answer(default, values, monkeypatch):
    # As in a large run, where CG stops early.
    monkeypatch.setitem(vars(CALIBRATION.discretisation), "exactly_solved_dofs", 0)
    with options(**values):
        level = solve()
    assert level.dofs == default.dofs
    assert level.goal == pytest.approx(default.goal, rel=1e-8)
    assert level.estimate == pytest.approx(default.estimate, rel=1e-6)


@pytest.mark.parametrize("values", UNSUITABLE, ids=spelled)
def test_unsuitable_solver_is_refused_by_name(values):
    before = PETSc.Options().getAll()
    with options(**values), pytest.raises(goafem.InputError) as refusal:
        solve()
    for name, value in values.items():
        assert spelled({name: value}) in str(refusal.value).partition(": ")[0]
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("method", ["cg", "gmres"])
@pytest.mark.parametrize("shape", [("square", 12), ("cube", 5)])
def test_algebraic_multigrid_for_a_large_initial_mesh(shape, method, monkeypatch, tmp_path):
    geometric = solve(*shape)
    monkeypatch.setattr(solver_options, "_FACTORISABLE", {2: 0, 3: 0})
    view = MPI.COMM_WORLD.bcast(tmp_path / "view.txt")
    with options(ksp_type=method, ksp_view=f":{view}"):
        level = solve(*shape)
    assert "type: gamg" in MPI.COMM_WORLD.bcast(MPI.COMM_WORLD.rank or view.read_text())
    assert level.dofs == geometric.dofs
    assert level.goal == pytest.approx(geometric.goal, rel=1e-8)
