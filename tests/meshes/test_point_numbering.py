"""No two Lagrange points share a number, however the mesh's vertices are numbered."""

import math
import shutil
from itertools import combinations

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.spatial import Delaunay

import goafem_dolfinx as goafem
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.partition import Partition
from goafem_dolfinx.meshes.skeleton import Skeleton
from tests.support.paths import DATA
from tests.support.small_meshes import from_arrays

#: A weak hash gives two cubic points on each of these one key; on the last, within one cell.
PRONE = [(2, 32, 13), (2, 400, 2), (3, 24, 2), (3, 24, 61)]


def scattered(dim, count, seed):
    """The unit box, with so many vertices inside."""
    inner = np.random.default_rng(seed).uniform(0.1, 0.9, (count, dim))
    x = np.vstack([list(np.ndindex(*[2] * dim)), inner])
    return x, np.sort(Delaunay(x).simplices, axis=1)


def cubic(msh):
    """u = x³, whose integral is 1/4."""
    goal = goafem.Integral(lambda u, x: u)
    return goafem.Problem(msh, 1.0, "-6 * x", goal, dirichlet="x**3")


@pytest.mark.parametrize("dim", [2, 3])
def test_each_entity_has_its_points(dim):
    for seed in range(25):
        x, cells = scattered(dim, 400 if dim == 2 else 100, seed)
        forest = Forest(Partition(Skeleton(initial_mesh(from_arrays(x, cells)))))
        subsets = [list(combinations(range(dim + 1), k + 1)) for k in range(dim + 1)]
        entities = [len(np.unique(np.vstack(cells[:, own]), axis=0)) for own in subsets]
        for degree in range(3, 7):
            owned = int(DofMap(LeafMeshes.initial(forest), degree).owned.sum())
            inside = [math.comb(degree - 1, k) for k in range(dim + 1)]
            assert MPI.COMM_WORLD.allreduce(owned) == np.dot(entities, inside)


@pytest.mark.parametrize(("dim", "count", "seed"), PRONE)
def test_cubic_elements_find_a_cubic_on_an_unstructured_mesh(dim, count, seed):
    problem = cubic(from_arrays(*scattered(dim, count, seed)))
    result = goafem.solve(problem, degree=3, max_levels=1)
    assert result.goal == pytest.approx(0.25, rel=1e-9)
    assert result.estimate < 1e-8


def test_a_checkpoint_with_two_points_of_a_cell_merged_opens_and_resumes(shared_path):
    """The folder holds level 0 on the last of those meshes. Never write it again."""
    folder = shared_path / "run"
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(DATA / "format-2-merged", folder)
    MPI.COMM_WORLD.barrier()
    stored = goafem.load(folder)
    own = dolfinx.fem.assemble_scalar(dolfinx.fem.form(stored.mode(()) * ufl.dx))
    assert MPI.COMM_WORLD.allreduce(own) == pytest.approx(stored.goal, rel=1e-12)
    assert abs(stored.goal - 0.25) > 1e-8
    problem = cubic(from_arrays(*scattered(*PRONE[-1])))
    resumed = goafem.solve(problem, degree=3, output=folder, resume=True, fields=False)
    assert resumed.converged and resumed.goal == pytest.approx(0.25, rel=1e-9)
