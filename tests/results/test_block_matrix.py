"""A level's matrix, against DOLFINx's assembly on a common mesh and Gauss rules in y."""

import numpy as np
import pytest
from dolfinx import fem
from numpy.polynomial import legendre

import goafem_dolfinx as goafem
from goafem_dolfinx.solvers import sharing
from tests.support.single_level import SingleLevel
from tests.support.small_meshes import gathered
from tests.support.stored_runs import COMM, problem

MODES = [lambda x: 0.4 * x[0], lambda x: 0.3 * x[1] ** 2]


def corners(msh):
    owned = msh.topology.index_map(msh.topology.dim).size_local
    cells = msh.geometry.dofmaps[0][:owned]
    return gathered(msh.geometry.x[cells][..., : msh.topology.dim])


def dense(matrix):
    return gathered(matrix.copy().convert("dense").getDenseArray().copy())


def coupling(first, second, m):
    """E[y_m P_first P_second], for two uniform parameters. With m = None, E[P_first P_second]."""
    (y, weights), result = legendre.leggauss(12), 1.0
    for k, (a, b) in enumerate(zip((*first, 0, 0)[:2], (*second, 0, 0)[:2], strict=True)):
        product = legendre.Legendre.basis(a)(y) * legendre.Legendre.basis(b)(y) * y ** (k == m)
        result *= np.sqrt((2 * a + 1) * (2 * b + 1)) * weights @ product / 2
    return result


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), (2, 2), pytest.param(3, 1, marks=pytest.mark.acceptance)]
)
def test_blocks_match_an_independent_assembly(dim, degree, monkeypatch):
    monkeypatch.setattr(sharing, "_UNKNOWNS", 1)  # The solver then holds only part of the matrix.
    stated = problem(dim, 2, coefficient=goafem.AffineField(1.0, MODES), reaction=2.0)
    settings = {"estimator": "calibrated", "degree": degree, "max_levels": 4}

    def marking(eta):
        return eta.is_detail | (eta.midpoints[:, 0] < 0.4 - 0.15 * eta.index)

    level = list(goafem.iterate(stated, marking=marking, **settings))[2]  # The run has gone on.
    A, rows = system = level.matrix()
    whole, common = dense(A), SingleLevel(corners(level.mean().function_space.mesh))
    assert A.getSize() == (level.dofs,) * 2 and np.array_equal(whole, whole.T)
    assert len({rows[nu].getSize() for nu in level.indices}) > 1
    parts = {None: common.matrix(1.0, 2.0), 0: common.matrix(MODES[0]), 1: common.matrix(MODES[1])}
    bases = {
        nu: common.basis(corners(level.mesh(nu)), gathered(system.coordinates(nu)), degree)
        for nu in level.indices
    }
    numbers = {nu: gathered(rows[nu].indices) for nu in level.indices}
    assert sorted(np.concatenate(list(numbers.values()))) == list(range(level.dofs))
    for a in level.indices:
        for b in level.indices:
            block = bases[a].T @ sum(coupling(a, b, m) * K for m, K in parts.items()) @ bases[b]
            assert whole[np.ix_(numbers[a], numbers[b])] == pytest.approx(
                block.toarray(), abs=1e-12
            )


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_rows_are_dofs_and_give_the_energy(degree):
    result = goafem.solve(problem(goal=None), estimator="calibrated", degree=degree, max_levels=3)
    A, rows = system = result.matrix()
    u, image = A.createVecs()
    for nu in result.indices:
        mode = fem.Function(system.space(nu))
        mode.interpolate(result.mode(nu))
        x = mode.function_space.tabulate_dof_coordinates()[system.dofs(nu), :2]
        assert x == pytest.approx(system.coordinates(nu), abs=1e-14)
        u.setValues(rows[nu], mode.x.array[system.dofs(nu)])
    u.assemble()
    A.mult(u, image)
    assert len(result.indices) > 1 and u.dot(image) == pytest.approx(result.goal**2, rel=1e-10)


def test_a_log_uniform_parameter_couples_all_its_degrees():
    parameters = {"k": goafem.Parameter("log-uniform", range=(0.5, 2.0))}
    stated = problem(coefficient="k", parameters=parameters, adaptivity=goafem.Adaptivity())
    result = goafem.solve(stated, max_levels=3, marking=lambda eta: eta.is_detail)
    A, rows = result.matrix()
    whole, (y, weights) = dense(A), legendre.leggauss(20)
    mean, second = (gathered(rows[nu].indices) for nu in ((), (2,)))
    ratio = np.sqrt(5) * (weights * 2**y) @ legendre.Legendre.basis(2)(y) / (weights @ 2**y)
    assert whole[np.ix_(mean, second)] == pytest.approx(ratio * whole[np.ix_(mean, mean)])
    with pytest.raises(goafem.InputError, match="a sampled level has none"):
        goafem.solve(stated, max_levels=1).matrix()


def test_a_level_without_unknowns_has_an_empty_matrix():
    A, rows = goafem.solve(problem(cells=1), max_levels=1).matrix()
    assert A.getSize() == (0, 0) and rows[()].getSize() == 0


def test_results_without_a_matrix_say_why(shared_path):
    goafem.solve(problem(), max_levels=1, output=shared_path, fields=False)
    with pytest.raises(goafem.InputError, match="a loaded result has none"):
        goafem.load(shared_path, COMM).matrix()
    stated = problem(coefficient=goafem.LognormalField(1.0, MODES), adaptivity=goafem.Adaptivity())
    with pytest.raises(goafem.InputError, match="a lognormal field"):
        goafem.solve(stated, method="galerkin", max_levels=1).matrix()
