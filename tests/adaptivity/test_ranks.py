"""Any number of ranks gives the levels of one, and no number of meshes exhausts MPI."""

import json
from functools import cache

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support import rank_runs
from tests.support.paths import ROOT
from tests.support.small_meshes import WORLD, as_set, gathered
from tests.support.stored_runs import command, run

serial = cache(rank_runs.record)


@pytest.fixture(scope="module", params=[2, pytest.param(3, marks=pytest.mark.acceptance)])
def parallel(request, tmp_path_factory):
    if WORLD.size > 1:
        pytest.skip("starts its own ranks")
    file = tmp_path_factory.mktemp("ranks") / "runs.json"
    done = run(command(file, ranks=request.param, python=["-m", rank_runs.__name__]), cwd=ROOT)
    assert done.returncode == 0, done.stderr
    records = json.loads(file.read_text())
    assert records["ranks"] == request.param
    return records


@pytest.mark.parametrize("name", rank_runs.RUNS)
def test_levels_are_those_of_one_rank(parallel, name):
    assert len(serial(name)["dofs"]) >= 5
    assert parallel[name]["dofs"] == serial(name)["dofs"]
    assert parallel[name]["goal"] == pytest.approx(serial(name)["goal"], rel=1e-8)
    assert parallel[name]["estimate"] == pytest.approx(serial(name)["estimate"], rel=1e-6)


def test_large_run_uses_multigrid_and_moves_cells(parallel):
    assert parallel["large"]["grids"] == serial("large")["grids"] >= 3
    assert parallel["large"]["moves"] > 0


@pytest.mark.acceptance
def test_five_hundred_distinct_meshes():
    # Each cell is a material, and each source mode loads four of them.
    msh, rng = goafem.builtin_domain("square", 4).mesh, np.random.default_rng(0)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    tags = dolfinx.mesh.meshtags(msh, 2, cells, msh.topology.original_cell_index.astype(np.int32))
    modes = [dict.fromkeys(rng.permutation(32)[:4].tolist(), 1.0) for _ in range(700)]
    problem = goafem.Problem(msh, source=0.1, source_modes=modes, cell_tags=tags)
    result = goafem.solve(
        problem, estimator="paper", new_parameters=700, theta=0.95, tol=1e-12, max_levels=3
    )
    meshes = {frozenset(as_set(gathered(result.mesh(nu).geometry.x))) for nu in result.indices}
    assert sum(len(vertices) > 25 for vertices in meshes) >= 500
