"""Model domains, and the initial mesh that every rank holds."""

import logging

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx.mesh import CellType, GhostMode

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.meshes.builtin import builtin_domain
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.simplices import hilbert_order

WORLD = MPI.COMM_WORLD


def serial_mesh(x, cells, cell="triangle", degree=1):
    x = np.array(x, dtype=float)
    element = basix.ufl.element("Lagrange", cell, degree, shape=(x.shape[1],))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.array(cells), element, x)


def part_size(mesh, name):
    corners = mesh.x[mesh.facet_vertices[mesh.part(name, "key")]]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / (mesh.dim - 1)


def assert_same(first, second):
    for name in ("x", "cells", "cell_tags", "facets"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize(
    ("name", "cells", "vertices", "unknowns", "measure"),
    [
        ("square", 512, 289, 225, 1),
        ("lshape", 384, 225, 161, 3),
        ("slit", 512, 297, 217, 4 - 0.005),
        ("cube", 384, 125, 27, 1),
    ],
)
def test_model_domains(name, cells, vertices, unknowns, measure):
    mesh = initial_mesh(builtin_domain(name))
    assert (len(mesh.cells), len(mesh.x)) == (cells, vertices)
    assert vertices - len(np.unique(mesh.facet_vertices)) == unknowns
    assert mesh.volumes.sum() == pytest.approx(measure, rel=1e-13)
    sides = [mask for part, mask in mesh.parts.items() if isinstance(part, str)]
    assert (np.sum(sides, axis=0) == 2).all()  # one side, and the whole boundary
    assert_same(mesh, initial_mesh(builtin_domain(name, comm=MPI.COMM_SELF)))


def test_diagonals_join_even_corners():
    mesh = initial_mesh(builtin_domain("square", 4))
    even = np.rint(4 * mesh.x).sum(axis=1) % 2 == 0
    assert (even[mesh.cells].sum(axis=1) == 2).all()


@pytest.mark.parametrize(
    ("name", "axis", "value"),
    [("left", 0, 0), ("right", 0, 1), ("front", 1, 0), ("back", 1, 1), ("top", 2, 1)],
)
def test_sides_of_the_cube(name, axis, value):
    mesh = initial_mesh(builtin_domain("cube", 1))
    assert (mesh.x[mesh.facet_vertices[mesh.part(name, "key")], axis] == value).all()
    assert part_size(mesh, name) == pytest.approx(1)


def test_more_ranks_than_cells():
    mesh = initial_mesh(builtin_domain("square", 1))
    assert len(mesh.cells) == 2
    assert part_size(mesh, "TOP") == pytest.approx(1)


@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_order_depends_on_geometry_alone(ghosts, dtype):
    msh = dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 2, ghost_mode=ghosts, dtype=dtype)
    assert_same(initial_mesh(msh), initial_mesh(builtin_domain("cube", 2)))


def test_order_on_a_closed_crack():
    slit = initial_mesh(builtin_domain("slit", 4))
    x = np.round(slit.x, 1)
    rng = np.random.default_rng(0)
    meshes = []
    for _ in range(4):
        order = rng.permutation(len(x))
        cells = rng.permuted(np.argsort(order)[rng.permutation(slit.cells)], axis=1)
        meshes.append(initial_mesh(serial_mesh(x[order], cells)))
        assert_same(meshes[0], meshes[-1])


@pytest.mark.parametrize("dim", [2, 3])
def test_hilbert_curve_steps_to_neighbours(dim):
    points = np.indices((8,) * dim).reshape(dim, -1).T.astype(float)
    steps = np.diff(points[hilbert_order(points)], axis=0)
    assert (np.abs(steps).sum(axis=1) == 1).all()


def test_tags_and_names():
    msh = dolfinx.mesh.create_unit_square(WORLD, 4, 4, ghost_mode=GhostMode.shared_facet)
    cells = dolfinx.mesh.locate_entities(msh, 2, lambda x: x[0] < 0.26)
    lines = [dolfinx.mesh.locate_entities(msh, 1, lambda x, c=c: x[0] == c) for c in (0, 0.5)]
    facets, values = np.concatenate(lines), np.repeat([1, 2], [len(line) for line in lines])
    order = np.argsort(facets)
    mesh = initial_mesh(
        Domain(
            msh,
            dolfinx.mesh.meshtags(msh, 2, cells, 7),
            dolfinx.mesh.meshtags(msh, 1, facets[order], values[order]),
            materials={"Clay": 7, "soil": (0, 7), "void": 9},
            boundaries={"inlet": 1, "fault": 2, "unused": 3},
        )
    )
    for name, area in {"clay": 0.25, 7: 0.25, "7": 0.25, 0: 0.75, "soil": 1}.items():
        assert mesh.volumes[mesh.material(name, "key")].sum() == pytest.approx(area)
    assert (mesh.x[mesh.cells[mesh.material(7, "key")], 0] <= 0.25).all()
    assert [part_size(mesh, name) for name in ("inlet", 1, "boundary")] == [1, 1, 4]
    with pytest.raises(InputError, match=r"^key: .*Did you mean 'Clay'.*soil"):
        mesh.material("cley", "key")
    with pytest.raises(InputError, match=r"^key: .*no cells"):
        mesh.material("void", "key")
    with pytest.raises(InputError, match=r"^key: .*inside the domain"):
        mesh.part("fault", "key")
    with pytest.raises(InputError, match=r"^key: .*no facets"):
        mesh.part("unused", "key")


@pytest.mark.parametrize("noise", [0, 1e-12, 5e-8])
@pytest.mark.parametrize(
    ("condition", "size"),
    [
        (lambda x: x[0] == 1, 1),
        (lambda x: x[0] > 0.999, 1),
        (lambda x: x[0] < 1, 3),
        (lambda x: (x[1] == 0) & (x[0] < 0.3), 0.3),
        (lambda x: (x[1] == 0) & (x[0] >= 0.3), 0.7),
        (lambda x: (x[0] == 0) | (x[0] == 1), 2),
    ],
)
def test_parts_by_condition(condition, size, noise):
    square = initial_mesh(builtin_domain("square", 10, MPI.COMM_SELF))
    x = square.x + noise * np.random.default_rng(1).uniform(-1, 1, square.x.shape)
    mesh = initial_mesh(serial_mesh(x, square.cells), {"part": condition})
    assert part_size(mesh, "part") == pytest.approx(size, rel=1e-5)


@pytest.mark.parametrize("name", ["square", "cube"])
def test_a_facet_between_two_sides_is_in_neither(name):
    parts = {"ends": lambda x: (x[0] == 0) | (x[0] == 1)}
    assert part_size(initial_mesh(builtin_domain(name, 1), parts), "ends") == pytest.approx(2)


def test_chords_of_a_circle():
    angles = np.linspace(0, 2 * np.pi, 6, endpoint=False)
    x = [*np.column_stack([np.cos(angles), np.sin(angles)]), (0, 0)]
    msh = serial_mesh(x, [(i, (i + 1) % 6, 6) for i in range(6)])
    mesh = initial_mesh(msh, {"rim": lambda x: np.isclose(np.hypot(x[0], x[1]), 1)})
    assert part_size(mesh, "rim") == pytest.approx(6)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"far": lambda x: x[0] == 2}, "no whole boundary facet"),
        ({"left": lambda x: x[0] == 0}, "already has"),
        ({"number": lambda x: x[0]}, "truth value"),
        ({"text": "x == 0"}, "give a condition"),
    ],
)
def test_bad_parts(parts, message):
    with pytest.raises(InputError, match=rf"^boundary\.parts\.\w+: .*{message}"):
        initial_mesh(builtin_domain("square", 2), parts)


def test_contains():
    mesh = initial_mesh(builtin_domain("lshape", 4))
    assert all(map(mesh.contains, [(0.3, 0.4), (0, 0), (1, 1), (-0.3, 0, 0)]))
    assert not any(map(mesh.contains, [(-0.1, -0.1), (1.001, 0), (np.nan, 0)]))


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
def test_gather_a_function(family):
    msh = dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 1)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(msh, (family, 3)))
    function.interpolate(lambda x: x[0] ** 3 + x[0] * x[1] * x[2])
    element, values, corners = initial_mesh(msh).gather(function)
    weights = np.array([0.1, 0.2, 0.3, 0.4])
    x = (weights @ corners).T
    basis = element.tabulate(0, weights[None, 1:])[0, 0, :, 0]
    np.testing.assert_allclose(values @ basis, x[0] ** 3 + x[0] * x[1] * x[2], atol=1e-13)
    with pytest.raises(InputError, match="another mesh"):
        initial_mesh(builtin_domain("cube", 1)).gather(function)


def test_curved_cells_are_kept(caplog):
    x = [(0, 0), (1, 0), (0, 1), (0.6, 0.6), (0, 0.5), (0.5, 0)]
    with caplog.at_level(logging.WARNING, "goafem_dolfinx"):
        mesh = initial_mesh(serial_mesh(x, [range(6)], degree=2))
    assert mesh.volumes.tolist() == [0.5]
    assert mesh.contains([0.59, 0.59]) and not mesh.contains([0.63, 0.63])
    assert "straightened" not in caplog.text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dolfinx.mesh.create_unit_interval(WORLD, 9), "interval"),
        (lambda: dolfinx.mesh.create_unit_square(WORLD, 3, 3, CellType.quadrilateral), "quadri"),
        (lambda: serial_mesh([(0, 0), (1, 1), (2, 2)], [(0, 1, 2)]), "degenerate"),
        (lambda: "square", "not a DOLFINx mesh"),
    ],
)
def test_meshes_that_are_refused(make, message):
    with pytest.raises(InputError, match=f"^mesh: .*{message}"):
        initial_mesh(make())
