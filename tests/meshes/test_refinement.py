"""Steered refinement gives the coarsest conforming meshes of longest-edge bisections."""

import itertools
from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support.internals import Multilevel, noise
from tests.support.small_meshes import (
    KINDS,
    WORLD,
    as_set,
    barycentric,
    from_arrays,
    locate,
    numbered,
    small_mesh,
    volumes,
)

INDICES = [(), (1,), (2,)]


def refined_at_random(msh):
    initial = Multilevel.initial(goafem.Problem(msh, goafem.AffineField(1.0, [0.1])), INDICES)
    return initial.at_random(*{2: (5, 0.12), 3: (3, 0.03)}[msh.topology.dim])


def marks(x, mesh):
    return noise(x, mesh + 99) < 0.05


def midpoints(corners):
    i, j = np.transpose(list(itertools.combinations(range(corners.shape[1]), 2)))
    return (corners[:, i] + corners[:, j]) / 2


def cell_set(corners):
    return {frozenset(map(tuple, cell)) for cell in corners.tolist()}


def holds(coarse, fine):
    """Whether each fine cell lies in one coarse cell."""
    parents = coarse[locate(coarse, fine.mean(axis=1))[0]]
    return np.all(
        [barycentric(parents, x).min(axis=1) > -1e-9 for x in fine.swapaxes(0, 1)], axis=0
    )


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def space(kind):
    return refined_at_random(small_mesh(kind))


def test_meshes_conform_and_keep_the_volume(space):
    for corners in space.meshes():
        assert volumes(corners).sum() == pytest.approx(1, rel=1e-12)
        (x, cells), dim = numbered(corners), corners.shape[2]
        sides = np.sort(cells)[:, list(itertools.combinations(range(dim + 1), dim))]
        facets, counts = np.unique(sides.reshape(-1, dim), axis=0, return_counts=True)
        outer = ((x[facets] == 0).all(axis=1) | (x[facets] == 1).all(axis=1)).any(axis=1)
        assert np.array_equal(counts, np.where(outer, 1, 2))


def test_cells_of_different_meshes_are_nested_or_disjoint(space):
    meshes, common = space.meshes(), space.overlay()
    assert volumes(common).sum() == pytest.approx(1, rel=1e-12)
    assert len(common) > max(map(len, meshes))
    assert cell_set(common) <= set.union(*map(cell_set, meshes))
    assert all(holds(corners, common).all() for corners in meshes)


def test_marked_edges_are_bisected(space):
    pairs = zip(space.meshes(), space.refined(marks).meshes(), strict=True)
    for k, (coarse, fine) in enumerate(pairs):
        x = midpoints(coarse).reshape(-1, coarse.shape[2])
        assert set() < as_set(x[marks(x, k)]) <= as_set(numbered(fine)[0])
        assert holds(coarse, fine).all()


def bisected(corners, wanted):
    """Bisect the longest edge of each cell with a wanted midpoint, until there is none."""
    edges = list(itertools.combinations(range(corners.shape[1]), 2))
    while True:
        middles = midpoints(corners)
        split = np.array([not wanted.isdisjoint(map(tuple, cell)) for cell in middles.tolist()])
        if not split.any():
            return corners
        children = [corners[~split]]
        for cell, middle in zip(corners[split], middles[split], strict=True):
            longest = np.argmax([np.linalg.norm(cell[i] - cell[j]) for i, j in edges])
            wanted.add(tuple(middle[longest].tolist()))
            halves = np.array([cell, cell])
            halves[[0, 1], edges[longest]] = middle[longest]
            children.append(halves)
        corners = np.concatenate(children)


@pytest.mark.parametrize("name", ["triangles", "delaunay", "tetrahedra"])
def test_refinement_is_the_least_longest_edge_closure(name):
    # All vertices move, because in any right angle the halves have edges of equal length.
    msh = small_mesh(name, MPI.COMM_SELF)
    x = msh.geometry.x[:, : msh.topology.dim]
    x = x + np.random.default_rng(0).uniform(-0.02, 0.02, x.shape)
    space = refined_at_random(from_arrays(x, msh.geometry.dofmaps[0]))
    pairs = zip(space.meshes(), space.refined(marks).meshes(), strict=True)
    for k, (coarse, fine) in enumerate(pairs):
        x = midpoints(coarse).reshape(-1, coarse.shape[2])
        wanted = set(map(tuple, x[marks(x, k)].tolist()))
        assert cell_set(fine) == cell_set(bisected(coarse, wanted))


def test_refinement_does_not_depend_on_its_path(space):
    meshes = space.meshes()
    old = [as_set(midpoints(corners).reshape(-1, corners.shape[2])) for corners in meshes]

    def remaining(x, mesh):
        rows = zip(np.round(x, 11).tolist(), mesh, strict=True)
        return marks(x, mesh) & np.array([tuple(p) in old[k] for p, k in rows], dtype=bool)

    in_steps = space.refined(lambda x, mesh: marks(x, mesh) & (noise(x, 7) < 0.5)).refined(
        remaining
    )
    at_once = space.refined(marks)
    assert list(map(cell_set, in_steps.meshes())) == list(map(cell_set, at_once.meshes()))


def test_nothing_marked_changes_nothing(space):
    same = space.refined(lambda x, mesh: False)
    assert all(map(np.array_equal, same.meshes(), space.meshes()))


def test_meshes_are_those_of_one_rank(kind, space):
    alone = refined_at_random(small_mesh(kind, MPI.COMM_SELF))
    assert all(map(np.array_equal, alone.meshes(), space.meshes()))


def test_every_new_cell_comes_from_dolfinx(space):
    made, plaza = [], dolfinx.mesh.refine

    def counted(msh, *arguments, **keywords):
        result = plaza(msh, *arguments, **keywords)
        made.append(len(result[0].geometry.dofmaps[0]) - len(msh.geometry.dofmaps[0]))
        return result

    with mock.patch.object(dolfinx.mesh, "refine", counted):
        fine = space.refined(marks)
    added = sum(map(len, fine.meshes())) - sum(map(len, space.meshes()))
    assert WORLD.allreduce(sum(made)) == added > 0


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_packing_keeps_meshes_and_values_on_another_partition(space, share):
    def f(x, mesh):
        return np.column_stack([noise(x, mesh), mesh + x[:, 0]])

    roots = len(space.space.dofmap.forest.mesh.cells)
    bounds = np.append(np.arange(WORLD.size) * int(share * roots / WORLD.size), roots)
    moved, values = space.repacked(space.function(f), bounds)
    assert all(map(np.array_equal, moved.meshes(), space.meshes()))
    assert np.allclose(values, moved.function(f), rtol=0, atol=1e-9)
