"""Meshes whose cells do not fit together are refused, and those that only look so are not."""

import logging
import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.meshes.builtin import builtin_domain
from goafem_dolfinx.meshes.collisions import cells_met
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.validity import boundary_facets
from goafem_dolfinx.output.stored_mesh import domain_of
from tests.support.small_meshes import from_arrays

OVERLAP, MISMATCH = "cells overlap at", "it is not conforming at"


def box(dim, low, high, counts):
    """A grid on the box between two corners. The last entry of each list serves further axes."""
    low, high, counts = (np.pad(np.ravel(a), (0, 3), "edge")[:dim] for a in (low, high, counts))
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    geometry = create(MPI.COMM_SELF, *counts.tolist()).geometry
    return low + geometry.x[:, :dim] * (high - low), geometry.dofmaps[0].copy()


def beside(*bodies, glued=False):
    offsets = np.cumsum([0, *(len(x) for x, _ in bodies)])
    x = np.concatenate([x for x, _ in bodies])
    cells = np.concatenate([c + offset for (_, c), offset in zip(bodies, offsets, strict=False)])
    if not glued:
        return x, cells
    _, first, number = np.unique(x.round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    return x[first], number[cells]


def halves(dim, left, right, gap=0.0, glued=False):
    bodies = box(dim, 0, 1, left), box(dim, (1 + gap, 0), (2, 1), right)
    return beside(*bodies, glued=glued)


def bent(x, cells):
    """The interface x = 1 becomes a quarter of a circle, or of a cylinder."""
    radius, angle = 1 + x[:, 0], np.pi / 2 * x[:, 1]
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), x[:, 2:]]), cells


def other_diagonals(warp):
    (x, cells), (y, others) = box(3, 0, 1, 1), box(3, (1, 0), (2, 1), 1)
    y[:, 1] = 1 - y[:, 1]
    x, cells = beside((x, cells), (y, others), glued=True)
    x[:, 0] += warp * x[:, 1] * x[:, 2]
    return x, cells


def folded(dim):
    x, cells = box(dim, 0, 1, 4)
    x[np.abs(x - 0.5).sum(axis=1).argmin(), 0] += 0.3
    return x, cells


def spiral(dim):
    """One body that winds round more than once."""
    x, cells = box(dim, 0, 1, (1, 20, 1))
    x[:, 1] *= 4.3
    return bent(x, cells)


def hollow(dim, low=0.25, high=0.75):
    x, cells = box(dim, 0, 1, 4)
    middles = x[cells].mean(axis=1)
    return beside((x, cells[~((middles > low) & (middles < high)).all(axis=1)]))


def noisy(x, cells):
    return x + np.random.default_rng(0).uniform(-1e-6, 1e-6, x.shape), cells


def wedge(dim):
    """A slit whose banks have different nodes."""
    x, cells = box(dim, (1, 0), (2, 1), 5)
    x[:, 0] += 0.01 * x[:, 1]
    return beside(box(dim, 0, 1, 3), (x, cells))


def on_its_edge(dim, turns):
    """A box that is turned so that only a tip or an edge stands on the side x = 1 of another."""
    x, cells = box(dim, 0, 0.3, 2)
    for axis in range(1, min(dim, turns + 1)):
        x[:, [0, axis]] = x[:, [0, axis]] @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    return beside(box(dim, 0, 1, 1), (x - x[x[:, 0].argmin()] + (1, 0.5, 0.4)[:dim], cells))


FAULTS = {
    "hanging nodes": (lambda d: halves(d, 2, 4, glued=True), MISMATCH),
    "other nodes": (lambda d: halves(d, 3, 5), MISMATCH),
    "nearly the same nodes": (lambda d: halves(d, (1, 30, 1), (1, 31, 1)), MISMATCH),
    "rounded apart": (lambda d: halves(d, 3, 5, gap=1e-7), MISMATCH),
    "a small body on a large facet": (
        lambda d: beside(box(d, 0, 1, 1), box(d, (1, 0.01), (1.001, 0.011), 1)),
        MISMATCH,
    ),
    "beams that lie across each other": (
        lambda d: beside(box(d, (0, -5, 0), (1, 5, 0.1), 1), box(d, (1, 0, -5), (2, 0.1, 5), 1)),
        MISMATCH,
    ),
    "curved, with voids": (lambda d: bent(*halves(d, 2, (2, 4, 2), glued=True)), MISMATCH),
    "curved, with voids and own nodes": (lambda d: bent(*halves(d, 2, (2, 8, 2))), MISMATCH),
    "curved, with slivers": (lambda d: bent(*halves(d, (2, 4, 2), 2, glued=True)), OVERLAP),
    "curved, with other nodes": (lambda d: bent(*halves(d, 3, 5)), OVERLAP),
    "across": (lambda d: beside(box(d, 0, 1, 2), box(d, 0.9, 2, 3)), OVERLAP),
    "across, along the grid": (lambda d: beside(box(d, 0, 2, 2), box(d, 1, 3, 2)), OVERLAP),
    "a thin cross": (
        lambda d: beside(box(d, (0, 0.2), (9, 0.3), 1), box(d, (1, -3), (1.1, 8), 1)),
        OVERLAP,
    ),
    "inside one cell": (lambda d: beside(box(d, 0, 1, 1), box(d, 0.3, 0.301, 2)), OVERLAP),
    "twice": (lambda d: beside(box(d, 0, 1, 2), box(d, 0, 1, 2)), OVERLAP),
    "folded": (folded, OVERLAP),
    "spiral": (spiral, OVERLAP),
}
SOUND = {
    "apart": lambda d: halves(d, 3, 5, gap=1e-3),
    "touching at a point": lambda d: beside(box(d, 0, 1, 2), box(d, 1, 2, 3)),
    "sharing a node": lambda d: beside(box(d, 0, 1, 2), box(d, 1, 2, 3), glued=True),
    "an edge on a facet": lambda d: on_its_edge(d, 1),
    "a tip on a facet": lambda d: on_its_edge(d, 2),
    "in a cavity": lambda d: beside(hollow(d), box(d, 0.3, 0.7, 3)),
    "wedge": wedge,
    "curved": lambda d: bent(*halves(d, 3, 3, glued=True)),
    "crack": lambda d: halves(d, 2, 2),
    "curved crack": lambda d: bent(*halves(d, 3, 3)),
    "rounded crack": lambda d: noisy(*halves(d, 2, 2)),
}


def gathered(x, cells):
    used, cells = np.unique(cells, return_inverse=True)
    return initial_mesh(from_arrays(x[used], cells))


def moved(x, cells, seed):
    """The mesh turned, scaled, far from the origin and renumbered."""
    rng, dim = np.random.default_rng(seed), x.shape[1]
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    order = rng.permutation(len(x))
    x = (x @ turn + 1e3 * rng.normal(size=dim)) * 10.0 ** rng.integers(-6, 6)
    return x[order], rng.permuted(np.argsort(order)[rng.permutation(cells)], axis=1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_refused(name, dim):
    make, message = FAULTS[name]
    for arrays in (make(dim), moved(*make(dim), 1), moved(*make(dim), 2)):
        with pytest.raises(InputError, match=rf"^mesh: {message} \(.*(BooleanFragments|folded)"):
            gathered(*arrays)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", SOUND)
def test_sound_meshes_pass(name, dim, caplog):
    for arrays in (SOUND[name](dim), moved(*SOUND[name](dim), 1), moved(*SOUND[name](dim), 2)):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "goafem_dolfinx"):
            gathered(*arrays)
        assert ("merge = true" in caplog.text) == ("crack" in name and MPI.COMM_WORLD.rank == 0)


@pytest.mark.parametrize("warp", [0, 0.1, -0.1])
def test_a_face_split_by_both_diagonals(warp):
    with pytest.raises(InputError, match="do not match"):
        gathered(*other_diagonals(warp))


def test_a_hanging_node_just_off_one_face():
    x = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.3, 0.3, 0.02), (0, 0, -1), (0.3, 0.3, 1)])
    with pytest.raises(InputError, match="hanging node"):
        gathered(x, [(0, 1, 2, 4), (0, 1, 3, 5), (1, 2, 3, 5), (0, 2, 3, 5)])


def test_an_open_notch_is_no_hanging_node():
    # A flat tetrahedron on the first four points is missing, with cells on three of its faces.
    x = np.array([(0, 0, 0.1), (1, 0, 0), (1, 1, 0.1), (0, 1, 0), (0.5, 0.5, 1), (0.3, 0.3, -1)])
    assert len(gathered(x, [(0, 1, 2, 4), (0, 2, 3, 4), (0, 1, 3, 5)]).cells) == 3


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("stretch", [(1e-5, 1, 1), (1, 1e-5, 1)])
def test_stretching_changes_nothing(dim, stretch):
    def stretched(x, cells):
        return moved(x * stretch[:dim], cells, 3)

    gathered(*stretched(*halves(dim, 3, 5, gap=0.01)))
    gathered(*stretched(*halves(dim, 3, 3)))
    gathered(*stretched(*hollow(dim)))
    with pytest.raises(InputError, match="do not match"):
        gathered(*stretched(*halves(dim, 3, 5)))


@pytest.mark.parametrize("dim", [2, 3])
def test_graded_random_meshes_pass(dim):
    rng = np.random.default_rng(dim)
    x = rng.normal(size=(400, dim)) * 10 ** rng.uniform(-3, 0, (400, 1))
    cells = Delaunay(x).simplices
    assert len(gathered(x, cells).cells) == len(cells)


@pytest.mark.parametrize("divisions", [2, 64])
def test_the_slit_is_no_crack(divisions, caplog):
    initial_mesh(builtin_domain("slit", divisions))
    assert not caplog.text


@pytest.mark.parametrize("dim", [2, 3])
def test_the_message_says_where(dim):
    with pytest.raises(InputError) as caught:
        gathered(*beside(box(dim, 10, 11, 3), box(dim, (11, 10.4), (11.1, 10.5), 1)))
    at = np.array(re.search(r"\((.*?)\)", str(caught.value))[1].split(","), dtype=float)
    assert at[0] == 11
    assert ((at[1:] >= 10.4) & (at[1:] <= 10.5)).all()


def test_a_stored_mesh_is_taken_as_it_is():
    x, cells = halves(2, 2, 4, glued=True)
    cells = np.sort(cells, axis=1)
    facets = boundary_facets(x, cells, "mesh")
    parts = {"boundary": np.ones(len(facets), dtype=bool)}
    stored = InitialMesh(MPI.COMM_WORLD, x, cells, np.zeros(len(cells)), facets, parts=parts)
    assert initial_mesh(domain_of(stored)).volumes.sum() == pytest.approx(2)


@pytest.mark.parametrize("dim", [2, 3])
def test_collisions_agree_with_linear_programming(dim):
    rng = np.random.default_rng(dim)
    cells = rng.random((6, 1, dim)) + 0.3 * rng.normal(size=(6, dim + 1, dim))
    probes = rng.random((25, 1, dim)) + 0.3 * rng.normal(size=(25, dim, dim))
    owners = rng.integers(6, size=25)
    sums = np.repeat(np.eye(2), [dim + 1, dim], axis=1)

    def meets(cell, probe):
        equations = np.vstack([np.vstack([cell, -probe]).T, sums])
        return linprog(np.zeros(2 * dim + 1), A_eq=equations, b_eq=[0] * dim + [1, 1]).success

    met = cells_met(cells, probes, owners)
    assert 3 < (met >= 0).sum() < 22
    for probe, owner, found in zip(probes, owners, met, strict=True):
        expected = [c for c, cell in enumerate(cells) if c != owner and meets(cell, probe)]
        assert found in (expected or [-1])


@pytest.mark.parametrize("name", ["square", "cube"])
def test_a_full_box_needs_no_search(name, monkeypatch):
    monkeypatch.delattr("goafem_dolfinx.meshes.conformity.cells_met")
    assert initial_mesh(builtin_domain(name, 3, size=0.3)).x.max() == 0.3
