"""Shared matrices and dense links give the plain solution, to the error that was asked for."""

import itertools

import numpy as np
import pytest
from petsc4py import PETSc

import goafem_dolfinx as goafem
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.solvers import (
    exponential_nodal,
    exponential_system,
    multigrid,
    sharing,
    system,
)
from goafem_dolfinx.solvers import options as solver_options
from tests.support.internals import Multilevel, noise
from tests.support.small_meshes import WORLD, gathered

PARAMETERS = {
    "sand": {"distribution": "triangular", "range": [1, 3], "mode": 1.5},
    "silt": {"distribution": "log-uniform", "range": [1e-4, 1.0]},
    "wind": {"distribution": "uniform", "range": [1, 5]},
}
ZONES = "where(x < 0.5, sand, silt)"
WAVES = [lambda x: 0.7 * np.cos(3 * x[0]), lambda x: 0.5 * np.sin(4 * x[1])]


def levels(coefficient, indices, degree=1, domain=("square", 4), refined=2, **terms):
    """A space whose first few meshes are refined."""
    problem = goafem.Problem(
        goafem.builtin_domain(*domain),
        coefficient,
        1.0,
        parameters=PARAMETERS,
        dirichlet={"left": 0.0},
        **terms,
    )
    result = Multilevel.initial(problem, indices, degree)
    return result.refined(lambda x, mesh: (mesh < refined) & (noise(x, mesh) < 0.3))


def up_to(degree, parameters):
    every = itertools.product(range(degree + 1), repeat=parameters)
    return sorted((nu for nu in every if sum(nu) <= degree), key=sum)


def solved(space, error=0.0):
    load = Load.source(space.discretisation).tested(space)
    with system.System(space) as linear:
        names = [block.name for block in linear.blocks]
        return linear.solve(load, 0 * load, error), linear.diagonal(), names


LOWER = {"reaction": "wind", "robin": {"right": {"h": "wind", "ambient": 0.0}}}
CASES = {
    "all-shared": lambda: levels("sand + wind*x", up_to(2, 3), refined=0),
    "dense": lambda: levels(ZONES, up_to(3, 3), **LOWER),
    "multigrid": lambda: levels("sand + wind*x", up_to(2, 3), degree=2),
    "algebraic": lambda: levels("sand + wind*x", up_to(2, 3), domain=("cube", 3)),
    "lognormal": lambda: levels(goafem.LognormalField(ZONES, WAVES), up_to(2, 5), **LOWER),
}


@pytest.mark.parametrize("case", CASES)
def test_sharing_changes_no_solution(case, monkeypatch):
    space = CASES[case]().space
    if case == "multigrid":
        monkeypatch.setitem(multigrid.COARSEST, 2, 10)
    if case == "algebraic":
        monkeypatch.setitem(solver_options._FACTORISABLE, 3, 0)
    plain, diagonal, names = solved(space)
    assert names == ["even", "odd"]
    monkeypatch.setattr(sharing, "_UNKNOWNS", 1)
    before = PETSc.Options().getAll()
    found, roughly, names = solved(space)
    assert names[-1] == "shared"
    assert PETSc.Options().getAll() == before
    values = gathered(plain.values)
    assert gathered(found.values) == pytest.approx(values, abs=1e-8 * np.abs(values).max())
    assert found.iterations <= 1.2 * plain.iterations + 2
    assert roughly == pytest.approx(diagonal, rel=0.2)


@pytest.mark.parametrize("kind", ["dense", "sandwich", "nodal"])
def test_error_is_no_more_than_was_asked_for(kind, monkeypatch):
    """Over four decades, the preconditioned residual alone understates it."""
    monkeypatch.setitem(vars(CALIBRATION.discretisation), "exactly_solved_dofs", 0)
    if kind != "dense":
        monkeypatch.setattr(exponential_system, "_SMOOTH", np.inf if kind == "nodal" else 0.0)
        indices = [(0, 0, 0, *nu) for nu in up_to(5, 2)]
        space = levels(goafem.LognormalField(1.0, WAVES), indices, **LOWER).space
    else:
        space = levels(ZONES, [(0, k) for k in range(12)]).space
    exact = solved(space)[0].values
    norm = np.sqrt(WORLD.allreduce(Load.source(space.discretisation).tested(space) @ exact))
    for share in (1e-1, 1e-3, 1e-5):
        found = solved(space, share * norm)[0]
        error2 = WORLD.allreduce((exact - found.values) @ found.residual)
        assert 0 < error2 <= (share * norm) ** 2 / CALIBRATION.discretisation.least_eigenvalue


@pytest.mark.parametrize("coefficient", [ZONES, goafem.LognormalField(1.0, WAVES)])
def test_iterations_do_not_grow_with_refinement(coefficient, monkeypatch):
    monkeypatch.setitem(multigrid.COARSEST, 2, 100)
    lognormal = coefficient is not ZONES
    indices = [(0, 0, 0, *nu) for nu in up_to(2, 2)] if lognormal else [(0, k) for k in range(5)]
    counts, finer = [], levels(coefficient, indices)
    for _ in range(3):
        finer = finer.refined(lambda x, mesh: mesh < 3)
        counts.append(solved(finer.space)[0].iterations)
    assert counts[-1] <= 1.3 * counts[-2]


@pytest.mark.parametrize(
    "given",
    [
        {"ksp_type": "gmres"},
        {"pc_type": "jacobi"},
        {"fieldsplit_odd_pc_type": "gamg"},
        {"pc_fieldsplit_type": "symmetric_multiplicative"},
        {"ksp_view": ":/dev/null"},
    ],
    ids=str,
)
@pytest.mark.parametrize("case", ["dense", "lognormal"])
def test_options_of_the_user_work_on_shell_matrices(case, given, monkeypatch):
    monkeypatch.setattr(sharing, "_UNKNOWNS", 1)
    space = CASES[case]().space
    values = gathered(solved(space)[0].values)
    with solver_options.in_force(given):
        found = gathered(solved(space)[0].values)
    assert found == pytest.approx(values, abs=1e-6 * np.abs(values).max())


def test_multigrid_of_a_single_block_is_not_given_the_shell(monkeypatch):
    space = levels(goafem.LognormalField(1.0, WAVES), [()]).space
    values = gathered(solved(space)[0].values)
    monkeypatch.setitem(multigrid.COARSEST, 2, 1)
    finer = Multilevel(space).refined(lambda x, mesh: True).space
    assert gathered(solved(finer)[0].values).max() == pytest.approx(values.max(), rel=0.05)


@pytest.mark.parametrize("degree", [1, 3])
def test_nodal_shift_is_exact_for_a_constant_mode_on_nested_meshes(degree, monkeypatch):
    monkeypatch.setattr(exponential_nodal, "_DAMPING", 1.0)
    indices = [(0, 0, 0, k) for k in range(6)]
    nested = levels(goafem.LognormalField("1 + x", [1.0]), indices, degree, refined=1)
    nested = nested.refined(lambda x, mesh: (mesh < 3) & (noise(x, 0) < 0.3))
    assert solved(nested.space)[0].iterations <= 3


def test_a_jump_in_a_mode_is_rough_and_a_wave_is_not(monkeypatch):
    found, real = [], exponential_system.roughness
    monkeypatch.setattr(exponential_system, "roughness", lambda *a: found.append(real(*a)) or 9.0)
    for mode, cells in itertools.product(["0.01*x", "1.0*(x < 0.5)"], [8, 16]):
        field = goafem.LognormalField(1.0, [mode])
        solved(levels(field, [(), (0, 0, 0, 1)], domain=("square", cells), refined=0).space)
    # With v = x - x²/2, the integrals of v² and of its slope squared are 2/15 and 1/3.
    assert found[:2] == pytest.approx([4e-5, 4e-5], rel=0.02)
    assert found[3] == pytest.approx(2 * found[2], rel=0.1)
