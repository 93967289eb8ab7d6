"""What holds after any sequence of marks, against brute force on plain coordinates.

All ranks use the first rank's examples and assert on gathered arrays, so they pass or fail alike.
"""

import itertools
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.element import VALUE
from goafem_dolfinx.galerkin.flux import Flux
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.meshes import packing
from goafem_dolfinx.meshes.closure import close
from goafem_dolfinx.meshes.dofmap import DofMap, VertexSets
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.partition import Partition
from goafem_dolfinx.meshes.refine import refine
from goafem_dolfinx.meshes.skeleton import Skeleton
from goafem_dolfinx.meshes.transfer import interpolate
from goafem_dolfinx.quadrature.rules import gauss
from tests.support.small_meshes import WORLD, barycentric, gathered, numbered, small_mesh, volumes

MESHES = 2
#: A mark names a mesh and a place, and stands for the edge midpoint that is nearest to that.
MARK = st.tuples(st.integers(0, MESHES - 1), st.tuples(*[st.integers(0, 12)] * 3))
#: Rounds of marks. Each is repeated a few times, which grades the meshes towards its places.
HISTORIES = st.lists(
    st.tuples(st.lists(MARK, min_size=1, max_size=3), st.integers(1, 3)), min_size=1, max_size=3
)
KINDS = {2: ("triangles", "delaunay", "isosceles"), 3: ("tetrahedra", "perturbed", "regular")}

pytestmark = pytest.mark.parametrize("dim", [2, 3])
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=10,
    suppress_health_check=list(HealthCheck),
)
examples = given(kind=st.integers(0, 2), history=HISTORIES, seed=st.integers(0, 999))


@cache
def skeleton(name):
    return Skeleton(initial_mesh(small_mesh(name)))


def corners(stack):
    """The cells of each mesh on all ranks, shape (cells, dim + 1, dim)."""
    x = stack.forest.corners(stack.nodes)
    return [gathered(x[stack.cells(k)]) for k in range(len(stack))]


def cell_set(cells):
    return {frozenset(map(tuple, cell)) for cell in cells.tolist()}


def midpoints(cells):
    i, j = np.triu_indices(cells.shape[1], 1)
    return np.unique(((cells[:, i] + cells[:, j]) / 2).reshape(-1, cells.shape[2]), axis=0)


def with_vertices(stack, marks):
    """Refine, so that mesh k has the vertex x for each mark (k, x). Those are edge midpoints."""
    nodes = DofMap(stack, 2)
    x, marked = nodes.coordinates(), np.zeros(len(nodes), dtype=bool)
    for mesh, point in marks:
        marked |= nodes.owned & (nodes.meshes == mesh) & (x == point).all(axis=1)
    wanted = VertexSets.of(nodes.meshes[marked], nodes.vertices[marked], len(stack))
    return refine(stack, close(stack, wanted)[1])


def grown(dim, kind, history):
    """Two meshes in a new forest, and the marks (mesh, midpoint) of each step that made them."""
    kind, history = WORLD.bcast((kind, history))
    stack, steps = LeafMeshes.initial(Forest(Partition(skeleton(KINDS[dim][kind]))), MESHES), []
    for places, repeats in history:
        for _ in range(repeats):
            x = list(map(midpoints, corners(stack)))
            gaps = [(k, np.linalg.norm(x[k] - np.divide(p[:dim], 12), axis=1)) for k, p in places]
            steps.append([(k, x[k][distances.argmin()]) for k, distances in gaps])
            stack = with_vertices(stack, steps[-1])
    return stack, steps


def coordinates(cells, x):
    """The barycentric coordinates of every point in every cell, shape (points, cells, dim + 1)."""
    inverses = np.linalg.inv(np.pad(cells, ((0, 0), (0, 0), (0, 1)), constant_values=1))
    return np.tensordot(np.pad(x, ((0, 0), (0, 1)), constant_values=1), inverses, (1, 1))


def inside(small, large):
    """Which cells of one mesh lie in a cell of another."""
    holders = coordinates(large, small.mean(axis=1)).min(axis=2).argmax(axis=1)
    least = [barycentric(large[holders], x).min(axis=1) for x in small.swapaxes(0, 1)]
    return np.min(least, axis=0) > -1e-9


def random_function(dofmap, seed):
    """Values that look random, and are the same on all copies of a node."""
    phase = dofmap.coordinates() @ [129.8, 782.3, 377.1][: dofmap.forest.dim]
    return np.sin(phase + dofmap.meshes + WORLD.bcast(seed))[:, None]


def evaluated(dofmap, values, mesh, x):
    """The polynomial through the nodal values of the cell that holds each point."""
    dofs = dofmap.of_cells[dofmap.leaf_meshes.cells(mesh)]
    nodes, values = gathered(dofmap.coordinates()[dofs]), gathered(values[dofs])
    cells = corners(dofmap.leaf_meshes)[mesh]
    holders = coordinates(cells, x).min(axis=2).argmax(axis=1)
    powers = [p for p in np.ndindex((dofmap.degree + 1,) * x.shape[1]) if sum(p) <= dofmap.degree]
    local = (nodes[holders] - x[:, None]) / np.ptp(cells[holders], axis=1)[:, None]
    return np.linalg.solve((local[:, :, None] ** powers).prod(axis=3), values[holders])[:, 0, 0]


@seeded
@given(kind=st.integers(0, 2), history=HISTORIES)
def test_meshes_conform_fill_the_domain_and_hold_the_marks(dim, kind, history):
    stack, steps = grown(dim, kind, history)
    for k, mesh in enumerate(corners(stack)):
        assert volumes(mesh).sum() == pytest.approx(1, rel=1e-12)
        covers = coordinates(mesh, mesh.mean(axis=1)).min(axis=2) > -1e-9
        assert np.array_equal(covers, np.eye(len(mesh), dtype=bool))
        x, cells = numbered(mesh)
        sides = np.sort(cells)[:, list(itertools.combinations(range(dim + 1), dim))]
        facets, counts = np.unique(sides.reshape(-1, dim), axis=0, return_counts=True)
        outer = ((x[facets] == 0).all(axis=1) | (x[facets] == 1).all(axis=1)).any(axis=1)
        assert np.array_equal(counts, np.where(outer, 1, 2))
        marked = {tuple(point) for marks in steps for own, point in marks if own == k}
        assert marked <= set(map(tuple, x))


@seeded
@given(kind=st.integers(0, 2), history=HISTORIES)
def test_cells_nest_and_the_overlay_is_the_coarsest_common_refinement(dim, kind, history):
    stack, _ = grown(dim, kind, history)
    first, second = corners(stack)
    # The intersections of nested pairs fill the domain, so no other pair can overlap.
    smaller = [first[inside(first, second)], second[inside(second, first)]]
    intersections = cell_set(np.concatenate(smaller))
    assert volumes(np.array(list(map(list, intersections)))).sum() == pytest.approx(1, rel=1e-12)
    (overlay,) = corners(stack.overlay())
    assert cell_set(overlay) == intersections and len(overlay) == len(intersections)


@seeded
@examples
def test_the_order_of_marking_does_not_matter(dim, kind, history, seed):
    stack, steps = grown(dim, kind, history)
    waiting = [mark for marks in steps for mark in marks]
    np.random.default_rng(WORLD.bcast(seed)).shuffle(waiting)
    other = LeafMeshes.initial(Forest(Partition(stack.forest.skeleton)), MESHES)
    while waiting:  # Take the first mark whose edge exists by now, or that is a vertex already.
        x = [np.vstack([midpoints(mesh), *mesh]) for mesh in corners(other)]
        ready = next(n for n, (k, p) in enumerate(waiting) if (x[k] == p).all(axis=1).any())
        other = with_vertices(other, [waiting.pop(ready)])
    assert all(map(np.array_equal, corners(other), corners(stack)))


@seeded
@examples
def test_prolongation_is_exact(dim, kind, history, seed):
    stack, _ = grown(dim, kind, history)
    degree = 1 + WORLD.bcast(seed) % 3
    coarse, fine = DofMap(stack, degree), DofMap(stack.overlay().select(np.zeros(2, int)), degree)
    values = random_function(coarse, seed)
    result = interpolate(coarse, values, fine)
    for k in range(MESHES):
        x, actual = (gathered(a[fine.of_mesh(k)]) for a in (fine.coordinates(), result[:, 0]))
        assert actual == pytest.approx(evaluated(coarse, values, k, x), abs=1e-9)


@seeded
@examples
def test_restriction_is_the_transpose_of_prolongation(dim, kind, history, seed):
    """∫ v w is the same whichever of two meshes gets the moments, and equals a Gauss rule's."""
    stack, _ = grown(dim, kind, history)
    dofmap, forest = DofMap(stack), stack.forest
    values, unit = random_function(dofmap, seed), np.ones(len(forest.mesh.cells))
    (overlay,), (points, weights) = corners(stack.overlay()), gauss(dim, 2)
    x = (points @ overlay).reshape(-1, dim)
    product = evaluated(dofmap, values, 0, x) * evaluated(dofmap, values, 1, x)
    exact = volumes(overlay) @ product.reshape(len(overlay), -1) @ weights
    broken, table = VALUE.of(dofmap, values), Table.of_constants(forest, unit, 2)
    for test, trial in ((0, 1), (1, 0)):
        flux = Flux(stack, 1, 1, 1)
        flux.add_weighted(table, broken, CouplingMatrices.single(test, trial))
        actual = gathered(flux.moments * broken.coefficients).sum()
        assert actual == pytest.approx(exact, abs=1e-12)


@seeded
@examples
def test_packing_loses_nothing(dim, kind, history, seed):
    (stack, _), rng = grown(dim, kind, history), np.random.default_rng(WORLD.bcast(seed))
    dofmap, roots = DofMap(stack, int(rng.integers(1, 4))), len(stack.forest.mesh.cells)
    values = np.hstack([dofmap.coordinates(), random_function(dofmap, seed)])
    bounds = np.array([0, *np.sort(rng.integers(roots + 1, size=WORLD.size - 1)), roots])
    forest = Forest(Partition(stack.forest.skeleton, bounds))
    moved, result = packing.unpack(forest, packing.pack(dofmap, values), MESHES, dofmap.degree)
    assert all(map(np.array_equal, corners(moved.leaf_meshes), corners(stack)))
    for k in range(MESHES):
        before = gathered(values[dofmap.of_cells[stack.cells(k)]])
        after = gathered(result[moved.of_cells[moved.leaf_meshes.cells(k)]])
        assert after == pytest.approx(before, abs=1e-11)
