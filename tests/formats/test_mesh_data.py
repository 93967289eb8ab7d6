"""Values from the cell and point data of a mesh file, and the keys that go with such a file."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.fields.data import bind_value
from goafem_dolfinx.meshes.arrays import Rows
from goafem_dolfinx.meshes.distribute import MeshArrays, distribute
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.problem.file.reading import build
from goafem_dolfinx.problem.statement import ProblemFile
from tests.support.mesh_writers import gmsh_bytes, once, two_layers

WORLD = MPI.COMM_WORLD
NO_FACETS = np.zeros(0, dtype=int)


def linear(x):
    return 1 + x @ [1.0, 2.0, 4.0][: x.shape[1]]


def shuffled(dim):
    """A grid of the unit square or cube, with its nodes and cells in a random order."""
    grid = initial_mesh(goafem.builtin_domain(("square", "cube")[dim - 2], 4, MPI.COMM_SELF))
    rng = np.random.default_rng(dim)
    order = rng.permutation(len(grid.x))
    return grid.x[order], np.argsort(order)[rng.permutation(grid.cells)]


def with_data(dim=2, **more):
    """The array "k" is linear at the cells' middles and "head" at the points. Tag 1 is x < 1/2."""
    x, cells = shuffled(dim)
    middles = x[cells].mean(axis=1)
    fields = {
        "materials": {"clay": (1,), "sand": (2,)},
        "cell_data": {"k": linear(middles), "x": linear(middles), "velocity": middles},
        "point_data": {"head": linear(x), "k": -linear(x)},
    }
    tags = 1 + (middles[:, 0] > 0.5)
    return distribute(WORLD, MeshArrays(x, cells, tags, NO_FACETS, NO_FACETS, **fields | more))


def off_centre(mesh, value):
    """A value at a point in each cell, and the linear function there and at the cell's middle."""
    corners, weights = mesh.x[mesh.cells], np.arange(1, mesh.dim + 2)
    x = weights / weights.sum() @ corners
    found = value(np.pad(x.T, ((0, 3 - mesh.dim), (0, 0))), np.arange(len(x)))
    return found, linear(x), linear(corners.mean(axis=1))


def stated(text, domain, path):
    return bind(build(ProblemFile(path / "a.toml", text), WORLD, domain))


@pytest.mark.parametrize("dim", [2, 3])
def test_arrays_land_on_their_cells_and_points(dim):
    domain = with_data(dim)
    mesh = initial_mesh(domain)
    found, _, middles = off_centre(mesh, bind_value(domain.data["k"], mesh, "key"))
    np.testing.assert_allclose(found, middles)
    for name, sign in (("head", 1), ("k (points)", -1)):
        found, exact, _ = off_centre(mesh, bind_value(domain.data[name], mesh, "key"))
        np.testing.assert_allclose(found, sign * exact)
    velocity = domain.data["velocity"]
    at = velocity.function_space.tabulate_dof_coordinates()[:, :dim]
    np.testing.assert_allclose(velocity.x.array.reshape(-1, dim), at)


@pytest.mark.parametrize("dim", [2, 3])
def test_own_arrays_follow_the_rows_of_the_file(dim):
    x, cells = shuffled(dim)
    rng, own = np.random.default_rng(0), []
    for at in (x[cells].mean(axis=1), x):
        rows = Rows(rng.permutation(len(at) + 3)[: len(at)], len(at) + 3)
        own.append((rows, np.full(rows.length, np.nan)))
        own[-1][1][rows.numbers] = linear(at)
    (cell_rows, by_cell), (point_rows, by_point) = own
    domain = with_data(dim, cell_rows=cell_rows, point_rows=point_rows)
    np.testing.assert_allclose(domain.cell_function(by_cell).x.array, domain.data["k"].x.array)
    np.testing.assert_allclose(domain.point_function(by_point).x.array, domain.data["head"].x.array)
    mesh = initial_mesh(domain)
    np.testing.assert_allclose(*off_centre(mesh, bind_value(domain.data["head"], mesh, "key"))[:2])
    with pytest.raises(goafem.InputError, match=f"^cell_function: give {len(by_cell)} real"):
        domain.cell_function(by_cell[3:])
    with pytest.raises(goafem.InputError, match=r"^point_function: .*cannot be traced"):
        with_data(dim).point_function(linear(x))
    with pytest.raises(goafem.InputError, match=r"^key: an array is not a value.*cell_function"):
        bind_value(by_cell, mesh, "key")


@pytest.mark.parametrize("shape", ["triangle", "quad", "tetra", "both"])
def test_own_arrays_on_a_file(shape, shared_path):
    x, cells = shuffled(3 if shape == "tetra" else 2)
    if shape in ("quad", "both"):
        grid = np.lexsort(x.T).reshape(5, 5)
        cells = np.stack([grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]], axis=2)
        cells = np.random.default_rng(0).permutation(cells.reshape(-1, 4))
    x, cells = np.pad(x, ((1, 1), (0, 3 - x.shape[1]))), cells + 1  # Two nodes are in no cell.
    blocks = [(shape, cells)]
    if shape == "both":
        blocks = [("triangle", cells[0, [[0, 1, 2], [0, 2, 3]]]), ("quad", cells[1:])]
    own = [linear(x[nodes].mean(axis=1)) for _, nodes in blocks]
    once(meshio.Mesh(x, blocks, {"head": linear(x)}, {"k": own}).write, shared_path / "a.vtu")
    domain = goafem.read_mesh(shared_path / "a.vtu")
    assert set(domain.data) == {"head", "k"}
    at = domain.data["head"].function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(domain.point_function(linear(x)).x.array, linear(at))
    placed = domain.cell_function(np.concatenate(own))
    np.testing.assert_allclose(placed.x.array, domain.data["k"].x.array)


def test_an_array_is_a_value_everywhere(tmp_path):
    text = """
        coefficient.mean = { data = "K" }
        coefficient.modes = [{ clay = 0.5 }]
        source.value = { clay = { data = "head" }, sand = "1 + x + 2*y" }
        source.flux = [{ data = "head" }, 0]
        source.modes = [{ Data = "head" }]
        boundary.dirichlet = { data = "head" }
    """
    bound = stated(text, with_data(), tmp_path)
    found, _, middles = off_centre(bound.mesh, bound.field.mean)
    np.testing.assert_allclose(found, middles)
    for value in (bound.source, bound.flux[0], bound.source_modes[0], bound.dirichlet[0][1]):
        np.testing.assert_allclose(*off_centre(bound.mesh, value)[:2])
    assert (list(bound.mesh.cell_data), list(bound.mesh.point_data)) == (["k"], ["head"])


@pytest.mark.parametrize(
    ("value", "mean"),
    [("3", 3), ('"3"', 3), ('"x"', 0.5), ('"k"', 2.5), ('{ data = "x" }', 2.5)],
)
def test_a_material_called_data(value, mean, tmp_path):
    domain = with_data(materials={"data": (1, 2)})
    bound = stated(f"source.value = {{ data = {value} }}", domain, tmp_path)
    middles = np.pad(bound.mesh.x[bound.mesh.cells].mean(axis=1).T, ((0, 1), (0, 0)))
    assert bound.source(middles, np.arange(32)).mean() == pytest.approx(mean)


def test_a_part_called_data(shared_path):
    text = 'mesh.domain = "square"\n[boundary]\nparts.data = "x == 0"\ndirichlet.data = "y"'
    once((shared_path / "a.toml").write_text, text)
    assert bind(goafem.read_problem(shared_path / "a.toml")).dirichlet[0][0].sum() == 16


@pytest.mark.parametrize(
    ("name", "more", "message"),
    [
        ("haed", {}, "Did you mean 'head'"),
        ("velocity", {}, "has 2 components"),
        ("k", {"cell_data": {}, "point_data": {}}, "has no cell or point data"),
        ("k", {"cell_data": {"k": np.full(32, np.nan)}}, "not finite in the cell around"),
    ],
)
def test_bad_arrays(name, more, message, tmp_path):
    with pytest.raises(goafem.InputError, match=rf"^source\.value: .*{message}"):
        stated(f'source.value = {{ data = "{name}" }}', with_data(**more), tmp_path)


@pytest.mark.acceptance
def test_a_result_outlives_its_mesh_file(shared_path):
    # Two layers in series lie between the river at x = 1/2, where the head is 3/2, and x = 1.
    x, cells = shuffled(2)
    river = np.flatnonzero(x[:, 0] == 0.5)
    river = river[np.argsort(x[river, 1])]
    lines = np.column_stack([river[:-1], river[1:]])
    mesh = meshio.Mesh(
        np.pad(x, ((0, 0), (0, 1))),
        [("triangle", cells), ("line", lines)],
        point_data={"head": 1 + x[:, 0]},
        cell_data={
            "k": [np.where(x[cells, 0].mean(axis=1) > 0.75, 3.0, 1.0), np.zeros(4)],
            "MaterialIDs": [np.ones(32, dtype=int), np.full(4, 7)],
        },
    )
    text = """
        mesh.file = "a.vtu"
        coefficient.mean = { data = "k" }
        source.modes = [1]
        boundary.parts.right = "x == 1"
        boundary.dirichlet = { 7 = { data = "head" }, right = { data = "head" } }
        goal.outflow = 7
    """
    file, folder = shared_path / "a.toml", shared_path / "run"
    once(mesh.write, shared_path / "a.vtu")
    once(file.write_text, text)
    goafem.solve(goafem.read_problem(file), rtol=1e-12, max_levels=1, output=folder)
    goafem.solve(goafem.read_problem(file), rtol=1e-12, max_levels=2, output=folder, resume=True)
    once((shared_path / "a.vtu").unlink)

    exact = 0.5 / (0.25 / 1 + 0.25 / 3)
    assert goafem.load(folder).goal == pytest.approx(exact)
    assert goafem.validate(folder, monte_carlo=False).reference.goal == pytest.approx(exact)


def test_merge_and_facets(shared_path):
    x, lower, upper, inlet = two_layers(2)
    bodies = [(2, lower, [1]), (2, upper + len(x), [2])]
    once((shared_path / "a.msh").write_bytes, gmsh_bytes(np.tile(x, (2, 1)), bodies))
    once((shared_path / "b.msh").write_bytes, gmsh_bytes(x, [(1, inlet, [5])]))

    def bound(keys):
        once((shared_path / "a.toml").write_text, f"[mesh]\n{keys}")
        return bind(goafem.read_problem(shared_path / "a.toml"))

    assert len(bound('file = "a.msh"').mesh.x) == len(x) + 3
    glued = bound('file = "a.msh"\nmerge = true\nfacets = "b.msh"').mesh
    assert (len(glued.x), glued.part(5, "key").sum()) == (len(x), 2)
    for keys, message in {
        'file = "a.msh"\nmerge = 2': "merge: give true or false",
        'file = "a.msh"\nfacets = 2': "facets: give a path",
        'file = "a.msh"\nfacets = "c.msh"': "facets: .*does not exist",
        'domain = "square"\nmerge = true': "merge: this has no meaning",
    }.items():
        with pytest.raises(goafem.InputError, match=rf"mesh\.{message}"):
            bound(keys)
