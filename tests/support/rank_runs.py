"""Runs whose levels must not depend on the number of ranks. As a script, it saves them."""

import json
import sys
from functools import partial
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx import Integral, Mean, Problem, builtin_domain
from goafem_dolfinx.meshes import slabs
from tests.support.internals import watched
from tests.support.small_meshes import small_mesh

FIELD = goafem.AffineField(
    1.0, [lambda x: 0.4 * np.cos(np.pi * x[0]), lambda x: 0.3 * x[1]], goafem.Beta(2, 4)
)
SQUARE = Mean(Integral(lambda u, x: u**2))


def paper():
    return goafem.solve(goafem.read_problem("setup1"), max_levels=5)


def uneven_slabs(run):
    # Only the last rank works in slabs, so a collective call in a loop over them finds no partner.
    is_last = 0 < MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
    with mock.patch.object(slabs, "_CELLS", 16 if is_last else slabs._CELLS):
        return run()


def two_cells():
    return goafem.solve(Problem(builtin_domain("square", 1), FIELD, 1.0, SQUARE), max_dofs=300)


def nonlinear():
    region = Integral(lambda u, x: ufl.exp(u), region=lambda x: x[0] + 2 * x[1] > 1.1)
    goal = Mean(region) + goafem.StandardDeviation(goafem.Outflow("boundary"))
    problem = Problem(small_mesh("delaunay"), FIELD, 1.0, goal, dirichlet=lambda x: x[0] ** 2)
    return goafem.solve(problem, max_levels=5)


def tetrahedra():
    return goafem.solve(Problem(small_mesh("regular"), FIELD, 1.0, SQUARE), max_levels=5)


def large():
    goal = Mean(goafem.PointValue((0.7, 0.7), 0.1))
    problem = Problem(builtin_domain("lshape", 8), FIELD, 1.0, goal)
    return goafem.solve(problem, tol=1e-12, theta=0.8, max_dofs=60_000)


RUNS = {run.__name__: run for run in (paper, two_cells, nonlinear, tetrahedra, large)}
RUNS |= {f"{run.__name__}_in_slabs": partial(uneven_slabs, run) for run in (paper, nonlinear)}


def record(name):
    with watched() as seen:
        history = RUNS[name]().history
    return seen | {key: [getattr(h, key) for h in history] for key in ("dofs", "goal", "estimate")}


if __name__ == "__main__":
    records = {name: record(name) for name in RUNS}
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps({"ranks": MPI.COMM_WORLD.size, **records}))
