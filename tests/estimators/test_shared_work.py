"""Work that is shared or skipped, against doing all of it."""

import math
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx._support.parallel import shared_out
from goafem_dolfinx.estimators import paper, spatial
from goafem_dolfinx.estimators.calibrated import bubble_errors
from goafem_dolfinx.estimators.equilibration import fluxes, mixed
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.meshes import slabs
from tests.support.internals import Multilevel, calibrated, checked_estimate
from tests.support.small_meshes import small_mesh

MODES = [
    lambda x: 0.3 * np.cos(3 * x[0]),
    lambda x: 0.1 * np.sin(4 * x[1]),
    lambda x: 0.03 * x[0] * x[1],
    lambda x: 0.05 * x[1],
]
INDICES = [(), (1,), (0, 1), (2,), (0, 0, 1), (1, 1)]
SPREAD = goafem.StandardDeviation(goafem.Integral(lambda u, x: u))


def solved(kind, degree, goal, **terms):
    """On a space in which the first two indices have left the initial mesh."""
    field = goafem.AffineField(1.0, MODES)
    problem = goafem.Problem(small_mesh(kind), field, lambda x: 1 + x[0], goal, **terms)
    space = Multilevel.initial(problem, INDICES, degree)
    return space.refined(lambda x, mesh: (mesh < 2) & (x[:, 0] < 0.4)).solve()


def table(terms):
    return np.column_stack([*vars(terms).values()])


def details(solution, fine, share):
    with (
        calibrated(screened_cells=fine, screened_fraction=share),
        InitialProblem(solution.space.discretisation) as initial,
    ):
        initial._exact = True  # Solving for each bubble by itself can overshoot the true error.
        return bubble_errors(solution, initial, 0).parametric


@pytest.mark.parametrize(
    ("kind", "degree", "goal", "terms"),
    [
        ("delaunay", 1, SPREAD, {}),
        ("delaunay", 2, SPREAD, {"anisotropy": [1, 0.2], "reaction": 3.0}),
        ("delaunay", 1, goafem.Integral(lambda u, x: u**2), {}),
        ("tetrahedra", 1, SPREAD, {}),
    ],
)
def test_a_bound_is_never_below_the_solve_that_it_replaces(kind, degree, goal, terms):
    solution = solved(kind, degree, goal, **terms)
    exact, bounded = details(solution, math.inf, 0.0), details(solution, 0, 1e9)
    skipped = ~np.isclose(table(exact.terms), table(bounded.terms), rtol=1e-9, atol=0).all(axis=1)
    assert 3 <= skipped.sum() < len(skipped)
    old, new = exact.terms[skipped], bounded.terms[skipped]
    for name in ("primal2", "dual2", "remainder", "unresolved_primal2"):
        assert (getattr(new, name) >= getattr(old, name)).all()
    assert (new.unresolved >= old.unsigned + old.unresolved).all()
    for first, second in zip(bounded.changes, exact.changes, strict=True):
        assert np.allclose(first.direct, second.direct, rtol=1e-9, atol=1e-17)


def test_the_bounds_add_no_more_than_their_share():
    solution = solved("delaunay", 1, SPREAD)
    exact, bounded = (details(solution, fine, 0.02).terms.sum() for fine in (math.inf, 0))
    assert exact.primal2 < bounded.primal2 <= 1.02 * exact.primal2
    assert exact.dual2 < bounded.dual2 <= 1.02 * exact.dual2


def test_fluxes_do_not_depend_on_how_many_indices_share_a_batch():
    solution = solved("delaunay", 2, SPREAD, reaction=3.0)
    together = checked_estimate(solution).value
    with (
        mock.patch.multiple(mixed, BATCH=1, _COPIES=1, _KEPT=0, _ENTRIES=1),
        mock.patch.multiple(fluxes, _FACTORISED=1, _HELD=0),
    ):
        assert checked_estimate(solution).value == pytest.approx(together, rel=1e-9)


@pytest.mark.parametrize(
    ("kind", "degree", "terms"), [("delaunay", 2, {"reaction": 3.0}), ("tetrahedra", 1, {})]
)
def test_slabs_give_the_errors_of_the_whole_stack(kind, degree, terms):
    solution = solved(kind, degree, goafem.Integral(lambda u, x: u**2), **terms)

    def errors():
        found = [table(spatial.spatial_error(solution).terms)]
        return found + ([paper.spatial_indicators(solution)[1]] if degree == 1 else [])

    whole = errors()
    with mock.patch.object(slabs, "_CELLS", 8), mock.patch.object(spatial, "_CHUNK", 7):
        cuts = solution.space.leaf_meshes
        assert cuts.forest.comm.allreduce(len(list(slabs.slabs(cuts))) - 1) > 0
        for new, old in zip(errors(), whole, strict=True):
            assert np.allclose(new, old, rtol=1e-7, atol=1e-12 * np.abs(old).max(initial=0.0))


def test_idle_ranks_take_tasks_and_return_them_in_order():
    comm = MPI.COMM_WORLD
    tasks = list(range(4 * comm.size if comm.rank == 0 else 0))
    results = shared_out(comm, lambda task: (task**2, comm.rank), tasks, [1] * len(tasks))
    assert [square for square, _ in results] == [task**2 for task in tasks]
    workers = comm.bcast([rank for _, rank in results])
    assert np.bincount(workers).tolist() == [4] * comm.size
    with pytest.raises(ZeroDivisionError):
        shared_out(comm, lambda task: 1 / (4 * comm.size - 1 - task), tasks, [1] * len(tasks))
