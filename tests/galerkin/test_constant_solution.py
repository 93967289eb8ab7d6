"""A solution without energy ends the run at once, and one with very little does not."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx.solvers import options
from tests.support.stored_runs import COMM

MEAN = goafem.Integral(lambda u, x: u)
PARTS = {"west": lambda x: x[0] < 1e-9, "east": lambda x: x[0] > 3 - 1e-9}
FIELD = goafem.AffineField(1.0, [lambda x: 0.4 * np.cos(x[0])])
GOALS = {
    "outflow": (goafem.Outflow("west"), 0.0),
    "variance": (goafem.Variance(MEAN), 0.0),
    "mean": (MEAN, 1.3),
    "second body": (goafem.Integral(lambda u, x: u, region=lambda x: x[0] > 1.5), 0.0),
    "energy": (None, 0.0),
}


def two_bodies(dim, goal, source=0.0, west=1.3):
    """Two unit squares or cubes that do not touch, each held at a value on one side."""
    one = goafem.builtin_domain(("square", "cube")[dim - 2], 5 - dim, comm=MPI.COMM_SELF).mesh
    x, cells = one.geometry.x[:, :dim], one.geometry.dofmaps[0].astype(np.int64)
    x, cells = np.vstack([x, x + 2 * np.eye(dim)[0]]), np.vstack([cells, cells + len(x)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", one.basix_cell(), 1, shape=(dim,)))
    mine = slice(0 if COMM.rank else None)
    msh = dolfinx.mesh.create_mesh(COMM, cells[mine], element, x[mine])
    return goafem.Problem(
        msh, FIELD, source, goal, dirichlet={"west": west, "east": 0}, parts=PARTS
    )


@pytest.mark.parametrize("estimator", ["calibrated", "paper"])
@pytest.mark.parametrize("name", GOALS)
@pytest.mark.parametrize("dim", [2, 3])
def test_bodies_at_constant_values(dim, name, estimator):
    goal, exact = GOALS[name]
    result = goafem.solve(two_bodies(dim, goal), estimator=estimator, max_levels=3)
    assert result.converged and result.level == 0
    assert result.goal == pytest.approx(exact, abs=1e-10 if goal else 1e-6)


def test_constant_values_from_an_iterative_solve(monkeypatch):
    monkeypatch.setattr(options, "_FACTORISABLE", {2: 0, 3: 0})
    result = goafem.solve(two_bodies(3, goafem.Outflow("west")), max_levels=3)
    assert result.converged and result.level == 0 and abs(result.goal) < 1e-9


@pytest.mark.parametrize(("source", "west"), [(1e-30, 0.0), (1e-7, 1.3)])
def test_a_faint_source_is_not_taken_for_noise(source, west):
    result = goafem.solve(two_bodies(2, goafem.Variance(MEAN), source, west), max_levels=2)
    assert result.level == 1 and "constant" not in result.reason
