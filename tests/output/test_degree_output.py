"""What follows a solve at degrees 2 and 3: DOLFINx functions, files, pictures and checkpoints."""

import re
from functools import cache

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.api import solving
from goafem_dolfinx.cli.main import main
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.polynomials import exponents
from goafem_dolfinx.output import pictures, xdmf
from goafem_dolfinx.output.grid import Gatherer
from goafem_dolfinx.output.section import Section
from tests.support.closed_form import anova, rule
from tests.support.paths import DATA, ROOT
from tests.support.pictures import unrendered  # noqa: F401
from tests.support.stored_runs import assert_same_history

COMM = MPI.COMM_WORLD
each = pytest.mark.parametrize(
    ("dim", "degree"), [(2, 2), (2, 3), (3, 2), pytest.param(3, 3, marks=pytest.mark.acceptance)]
)
LAWS = [goafem.Uniform(), goafem.Beta(2, 4)]


def problem(dim):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    return goafem.Problem(
        create(COMM, *[4 - dim] * dim),
        goafem.AffineField(1.0, [lambda x: 0.4 * x[0], lambda x: 0.3 * x[1]], LAWS),
        source=1.0,
        goal=goafem.Variance(goafem.Integral(lambda u, x: u)),
    )


@cache
def solved(dim, degree):
    """The first level with both parameters and three different meshes."""
    for result in goafem.iterate(problem(dim), degree=degree, rtol=1e-9):
        if len(set(result._record.dofs)) > 2 and result.history[-1].parameters == 2:
            return result


def polynomial(x, degree, k):
    """One with every monomial and no symmetry, for each k. Rows of x are points."""
    slopes = np.sin(k + np.array([[1, 2, 4], [3, 7, 12]]))[:, : x.shape[1]]
    return (0.3 + x @ slopes[0]) ** degree + (x @ slopes[1]) ** (degree - 1)


@cache
def planted(dim, degree):
    """That run's meshes, on which mode k of u is polynomial k, and of z is polynomial k + 100."""
    result = solved(dim, degree)
    points = result._solution.dofmap
    x, values = points.coordinates(), np.empty((len(points), 2))
    for k in range(len(result.indices)):
        own = points.of_mesh(k)
        values[own] = np.transpose([polynomial(x[own], degree, k + j) for j in (0, 100)])
    kept = result._solution
    surrogate = type(kept)(kept.indices, points, values, kept.inputs)
    return goafem.Result(surrogate, result._record, result._deferred)


def variance_of(result, x, degree):
    return sum(polynomial(x, degree, k) ** 2 for k in range(1, len(result.indices)))


def nodes(function):
    V = function.function_space
    return V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]


@each
def test_functions_are_the_polynomials_that_a_result_holds(dim, degree, shared_path):
    planted(dim, degree).write(shared_path, fields=False)
    for result in planted(dim, degree), goafem.load(shared_path):
        last = len(result.indices) - 1
        modes = result.mean(), result.mode(result.indices[last]), result.dual(result.indices[1])
        for function, k in zip(modes, (0, last, 101), strict=True):
            assert function.function_space.ufl_element().degree == degree
            exact = polynomial(nodes(function), degree, k)
            np.testing.assert_allclose(function.x.array, exact, atol=1e-11)
        variance = result.variance()
        assert variance.function_space.ufl_element().degree == 2 * degree
        exact = variance_of(result, nodes(variance), degree)
        np.testing.assert_allclose(variance.x.array, exact, atol=1e-9)


def test_a_stored_cubic_keeps_its_meaning():
    """The folder holds ``planted(3, 3)``, as format 2 first wrote it. Never write it again."""
    result = goafem.load(DATA / "format-2-cubic")
    assert len(set(result._record.dofs)) > 2
    for k, index in enumerate(result.indices):
        for function, j in (result.mode(index), k), (result.dual(index), k + 100):
            exact = polynomial(nodes(function), 3, j)
            np.testing.assert_allclose(function.x.array, exact, atol=1e-11)


def test_points_are_stored_in_the_order_that_the_manual_gives():
    page = (ROOT / "docs" / "internals" / "stored-formats.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| (Triangle|Tetrahedron) \| (\d) \| `(.*)`", page)
    assert len(rows) == 6
    for cell, degree, points in rows:
        dim = 2 if cell == "Triangle" else 3
        listed = [[point.count(str(i)) for i in range(dim + 1)] for point in points.split()]
        assert exponents(dim, int(degree)).tolist() == listed


@each
def test_sobol_fields_are_those_of_quadrature_over_samples(dim, degree):
    result = solved(dim, degree)
    y, w1, w2 = rule(max(map(max, result.indices[1:])) + 1)
    samples = np.transpose([result.sample(point).x.array for point in y.reshape(-1, 2)])
    _, *shares = anova(samples.reshape(-1, *y.shape[:2]), w1, w2)
    for fields, exact in zip(result.sobol_fields(), shares, strict=True):
        for field, share in zip(fields, exact, strict=True):
            inside = np.minimum(x := nodes(field), 1 - x).min(axis=1) > 1e-12
            assert np.array_equal(np.isnan(field.x.array), ~inside)
            np.testing.assert_allclose(field.x.array[inside], share[inside], atol=1e-7)


@each
def test_sampling_at_a_point_gives_what_dolfinx_evaluates(dim, degree, shared_path):
    solved(dim, degree).write(shared_path, fields=False)
    point, table = [0.31, 0.58, 0.43][:dim], shared_path / "u.csv"
    words = ["--at", "0.5", "-0.25", "--point", *map(str, point), "-o", str(table)]
    assert main(["sample", str(shared_path), *words]) == 0
    u = goafem.load(shared_path, MPI.COMM_SELF).sample([0.5, -0.25])
    msh, x = u.function_space.mesh, np.pad([point], ((0, 0), (0, 3 - dim)))
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(msh, dim), x)
    cell = dolfinx.geometry.compute_colliding_cells(msh, near, x).links(0)[:1]
    found = np.loadtxt(table, delimiter=",", skiprows=1)[-1]
    assert found == pytest.approx(u.eval(x, cell).item(), rel=1e-9)


@each
def test_files_have_the_value_at_every_lagrange_point(dim, degree, shared_path):
    result = planted(dim, degree)
    names = xdmf.write_fields(result._solution, shared_path)
    mesh, V = meshio.read(shared_path / names[1]), result.mode(result.indices[1]).function_space
    assert len(mesh.points) == V.dofmap.index_map.size_global == len(np.unique(mesh.cells[0].data))
    np.testing.assert_allclose(mesh.point_data["z"], polynomial(mesh.points, degree, 101))
    corners = mesh.points[mesh.cells[0].data[:, : dim + 1]]
    sizes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    assert sizes.min() > 0 and sizes.sum() == pytest.approx(dim * (dim - 1))
    cells = mesh.cell_data["cell"][0] if degree == 3 else np.arange(len(sizes))
    assert len(set(cells)) == V.mesh.topology.index_map(dim).size_global

    mesh = meshio.read(shared_path / "statistics.xdmf")
    exact = polynomial(mesh.points, degree, 0), variance_of(result, mesh.points, degree)
    np.testing.assert_allclose([mesh.point_data[f] for f in ("mean", "variance")], exact, atol=1e-9)


@each
def test_vtk_sees_conforming_cells_and_interpolates_quadratics_exactly(dim, degree, shared_path):
    xdmf.write_fields(planted(dim, degree)._solution, shared_path)
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    reader.SetFileName(str(shared_path / "modes.xdmf"))
    reader.Update()
    grid = reader.GetOutputDataObject(0).GetBlock(1)
    x, u = np.array(grid.GetPoints().GetData()), np.array(grid.GetPointData().GetArray("u"))
    facets = {}
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        ids = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        for facet in (frozenset(ids[: dim + 1]) - {i} for i in ids[: dim + 1]):
            facets[facet] = facets.get(facet, 0) + 1
        if degree == 2:
            cell.InterpolateFunctions([0.1, 0.25, 0.35], weights := [0.0] * len(ids))
            exact = polynomial(weights @ x[None, ids, :dim], degree, 1)
            assert weights @ u[ids] == pytest.approx(exact.item(), abs=1e-12)
    for facet, count in facets.items():
        on_a_side = np.isin(x[list(facet), :dim].mean(axis=0).round(12), [0, 1]).any()
        assert count == 2 - on_a_side


@each
def test_pictures_show_the_true_cells_and_curved_fields(dim, degree):
    result = planted(dim, degree)
    scene = pictures.scene(result, False)
    vertices = Gatherer(DofMap(result._solution.dofmap.leaf_meshes)).grid()
    if COMM.rank > 0:
        return
    plane = scene.planes[0]
    assert len(scene.meshes[0][1].polygons) == len(Section.of(vertices, plane).polygons)
    section = Section.of(scene.common, plane)
    corners = section.x[section.triangles]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(2)
    centres = corners.mean(axis=1)
    x = np.insert(centres, plane.axis, plane.level, axis=1) if plane else centres
    drawn = section.values(scene.mean)[section.triangles].mean(axis=1)
    np.testing.assert_allclose(drawn, polynomial(x, degree, 0), atol=0.005 * np.ptp(drawn))


@pytest.mark.usefixtures("unrendered")
def test_a_run_writes_a_report_that_states_its_degree(shared_path):
    solved(2, 2).write(shared_path)
    assert "elements have degree 2" in (shared_path / "report.html").read_text(encoding="utf-8")


@each
def test_one_ranks_run_resumes_on_all_but_not_at_another_degree(dim, degree, shared_path):
    whole = solved(dim, degree)
    settings = {"degree": degree, "rtol": 1e-9, "fields": False}
    goafem.solve(problem(dim), max_levels=whole.level, output=shared_path / "all", **settings)
    if COMM.rank == 0:
        goafem.load(shared_path / "all", MPI.COMM_SELF).write(shared_path / "one", fields=False)
    settings |= {"output": shared_path / "one", "resume": True, "max_levels": whole.level + 1}
    with pytest.raises(goafem.InputError, match=f"degree has changed from {degree} to 1"):
        goafem.solve(problem(dim), **settings | {"degree": 1})
    assert_same_history(goafem.solve(problem(dim), **settings).history, whole.history)


@pytest.mark.parametrize(
    ("settings", "count"),
    [({}, 1), ({"rtol": 1e-2}, 0), ({"degree": 2}, 0), ({"estimator": "paper"}, 0)],
)
def test_a_long_run_at_degree_1_recommends_degree_2_once(settings, count, caplog, monkeypatch):
    monkeypatch.setattr(solving, "_SETTLED", 30)
    result = goafem.solve(problem(2), **{"rtol": 1e-8, "max_dofs": 300, "theta": 0.5} | settings)
    assert result.history[-3].dofs > 30
    assert COMM.allreduce(caplog.text.count("--degree 2")) == count
