"""solve, iterate, and the DOLFINx objects of a result."""

import dataclasses
import gc

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support.stored_runs import COMM, integral, problem

pytestmark = pytest.mark.long


@pytest.fixture(scope="module", params=[2, 3])
def result(request):
    return goafem.solve(problem(request.param, 6 - request.param), max_levels=7)


def test_public_names_exist():
    assert all(getattr(goafem, name) for name in goafem.__all__)
    with pytest.raises(AttributeError):
        _ = goafem.nonsense


def test_dolfinx_integrates_the_mean_to_the_goal(result):
    assert integral(result.mode(())) == pytest.approx(result.goal, rel=1e-12)
    assert integral(result.mean()) == pytest.approx(result.goal, rel=1e-12)
    # The goal is the load, so the dual problem is the primal one.
    assert integral(result.dual([0, 0])) == pytest.approx(result.goal, rel=1e-5)


def test_meshes_are_conforming_and_hold_the_unknowns(result):
    inside = 0
    for index in result.indices:
        msh = result.mesh(index)
        tdim, vertices = msh.topology.dim, msh.topology.index_map(0)
        msh.topology.create_connectivity(tdim - 1, tdim)
        facets = dolfinx.mesh.exterior_facet_indices(msh.topology)
        middles = dolfinx.mesh.compute_midpoints(msh, tdim - 1, facets)[:, :tdim]
        assert np.allclose(np.abs(middles - 0.5).max(axis=1), 0.5)
        x = result.mode(index).function_space.tabulate_dof_coordinates()[: vertices.size_local]
        inside += COMM.allreduce(int((np.abs(x[:, :tdim] - 0.5).max(axis=1) < 0.4999).sum()))
    assert inside == result.dofs


def test_samples_are_the_legendre_series(result):
    y = (0.3, -0.8)
    expected = 0.0
    for index in result.indices:
        factors = [
            np.sqrt(2 * d + 1) * np.polynomial.Legendre.basis(d)(y[m]) for m, d in enumerate(index)
        ]
        expected += np.prod(factors) * integral(result.mode(index))
    assert len(result.indices) > 1
    assert integral(result.sample(y)) == pytest.approx(expected, rel=1e-12)
    assert result.quantity(y) == pytest.approx(expected, rel=1e-10)
    assert np.array_equal(result.sample([0.3]).x.array, result.sample([0.3, 0]).x.array)


def test_variance_is_the_sum_of_squares(result):
    expected = sum(integral(result.mode(index), 2) for index in result.indices[1:])
    assert integral(result.variance()) == pytest.approx(expected, rel=1e-10)


def test_functions_share_a_mesh_while_it_is_in_use(result):
    mean = result.mean()
    for index in result.indices:
        assert result.mode(index).function_space.mesh is result.mesh((*index, 0, 0))
    assert result.sample([0.1, 0.2]).function_space.mesh is mean.function_space.mesh
    assert result.variance().function_space.mesh is mean.function_space.mesh


@pytest.mark.parametrize("index", [(99,), (-1,), (0.5,), 1, "y1"])
def test_a_bad_index_is_refused(result, index):
    with pytest.raises(goafem.InputError, match=r"^index: "):
        result.mode(index)


@pytest.mark.parametrize("y", [[1.5], [np.nan], [[0.0, 0.0]], [0, 0, 0], "a"])
def test_bad_parameters_are_refused(result, y):
    with pytest.raises(goafem.InputError, match=r"^y: "):
        result.sample(y)


def test_materials_follow_the_refinement():
    msh = goafem.builtin_domain("square", 4).mesh
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    values = np.where(dolfinx.mesh.compute_midpoints(msh, 2, cells)[:, 0] < 0.25, 7, 9)
    tags = dolfinx.mesh.meshtags(msh, 2, cells, values.astype(np.int32))
    stated = goafem.Problem(msh, {7: 1.0, 9: 5.0}, 1.0, cell_tags=tags)
    result = goafem.solve(stated, max_levels=4)
    fine = result.mesh()
    found = result.cell_tags(fine)
    left = dolfinx.mesh.compute_midpoints(fine, 2, found.indices)[:, 0] < 0.25
    assert fine.topology.index_map(2).size_global > 32
    assert np.array_equal(found.values, np.where(left, 7, 9))
    with pytest.raises(goafem.InputError, match="mesh of this result"):
        result.cell_tags(msh)
    with pytest.raises(goafem.InputError, match="no quantity"):
        result.sobol()


def test_two_cells_serve_any_number_of_ranks(shared_path):
    stated = problem(cells=1, dirichlet={"left": 0.0})
    result = goafem.solve(stated, max_levels=4, output=shared_path, fields=False)
    for each in (result, goafem.load(shared_path)):
        assert integral(each.mean()) == pytest.approx(result.goal, rel=1e-12)


def test_earlier_levels_stay_valid():
    levels = list(goafem.iterate(problem(), max_levels=6))
    assert [level.level for level in levels] == list(range(6))
    for level, record in zip(levels, levels[-1].history, strict=True):
        names = ("goal", "estimate", "dofs", "mu", "zeta")
        assert [getattr(level, n) for n in names] == [getattr(record, n) for n in names]
        assert integral(level.mean()) == pytest.approx(level.goal, rel=1e-12)
    assert not levels[-1].converged and "max_levels = 6" in levels[-1].reason


def test_either_tolerance_replaces_both():
    stated = problem(adaptivity=goafem.Adaptivity(tol=1e3, estimator="paper"))
    assert goafem.solve(stated).level == 0
    result = goafem.solve(stated, rtol=0.05)
    assert result.converged and result.estimate <= 0.05 * result.goal < result.history[-2].estimate


def test_bad_arguments_are_refused_at_once():
    with pytest.raises(goafem.InputError, match=r"adaptivity\.tol"):
        goafem.iterate(problem(), tol=-1)
    with pytest.raises(goafem.InputError, match="read_problem"):
        goafem.solve("setup1")
    with pytest.raises(goafem.InputError, match="output"):
        goafem.solve(problem(), resume=True)
    with pytest.raises(goafem.InputError, match="not a DOLFINx mesh"):
        goafem.solve(goafem.Problem("square"))


def test_an_error_in_a_callable_on_one_rank_reaches_all():
    armed = []

    def source(x):
        if armed and COMM.rank == COMM.size - 1:
            raise ValueError("no data here")
        return 1 + x[0]

    with pytest.raises(goafem.InputError, match="no data here"):
        for _ in goafem.iterate(problem(source=source), max_levels=12):
            armed.append(True)


def test_summaries_are_short(result):
    assert len(repr(result)) < 100 and f"{result.goal:.8g}" in repr(result)
    assert f"{result.goal:.8g}" in result._repr_html_()


def _free_communicators():
    held = []
    try:
        while len(held) < 3000:
            held.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in held:
        comm.Free()
    return len(held)


@pytest.mark.acceptance
def test_fifty_solves_leave_nothing_behind(shared_path):
    stated = problem()

    def after(solves):
        for k in range(solves):
            varied = dataclasses.replace(stated, source=1.0 + k)
            output = {"output": shared_path, "overwrite": True, "fields": False}
            goafem.solve(varied, max_levels=2, **(output if k % 5 == 0 else {})).mean()
            if k % 10 == 0:
                next(goafem.iterate(varied))
        gc.collect()
        return _free_communicators(), len(gc.get_objects())

    free, objects = after(6)
    free_later, objects_later = after(50)
    assert free_later >= free
    assert objects_later < objects + 500
