"""The initial mesh is cut along the interfaces of the coefficient and of Dirichlet values."""

import dataclasses
import math

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.fields.data import bind_value
from goafem_dolfinx.fitting.fitted_mesh import fitted
from goafem_dolfinx.fitting.interfaces import interfaces
from goafem_dolfinx.meshes.conformity import require_conforming
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.simplices import facet_corners, facet_normals
from goafem_dolfinx.output.stored_mesh import domain_of
from goafem_dolfinx.problem.binding import bind

FAULT = """
[mesh]
domain = "square"
divisions = 3
[coefficient]
mean = "where(abs(x - 0.41) < 0.001, 0.001, 1)"
modes = ["where(abs(x - 0.41) < 0.001, 0.0003, 0)"]
[boundary]
dirichlet = { left = 1, right = 0 }
[goal]
outflow = "right"
"""


def cut(dim, condition, divisions=3, comm=MPI.COMM_WORLD, **keywords):
    domain = goafem.builtin_domain(("square", "cube")[dim - 2], divisions, comm)
    mean = parse(f"where({condition}, 2, 1)", "xyz", "mean")
    return bind(goafem.Problem(domain, mean, **keywords), cut=True)


def measures(mesh):
    return np.linalg.norm(facet_normals(mesh.x[mesh.facet_vertices]), axis=1)


@pytest.mark.parametrize(
    ("dim", "condition", "volume"),
    [
        (2, "abs(x - 0.3 - 0.2*y) < 1e-4", 2e-4),
        (2, "(x - 0.41)^2 < 1e-6", 2e-3),
        (2, "abs(x - 0.3) + abs(y - 0.4) < 0.01", 2e-4),
        (2, "y < where(x < 0.45, 0.3, 0.4)", 0.355),
        (2, "mod(y, 0.2) < 0.03", 0.15),
        (2, "sin(7*pi*y) > 0", 4 / 7),
        (2, "(x - 0.4) * (y - 0.3) > 0", 0.54),
        (3, "abs(x - 0.3 - 0.2*y + 0.1*z) < 1e-3", 2e-3),
        (3, "max(abs(x - 0.4), abs(y - 0.3), abs(z - 0.8)) < 0.05", 1e-3),
    ],
)
def test_flat_interfaces_become_facets(dim, condition, volume):
    bound = cut(dim, condition)
    mesh = bound.mesh
    assert (bound.field.mean.per_cell - 1) @ mesh.volumes == pytest.approx(volume, rel=1e-9)
    assert mesh.volumes.sum() == pytest.approx(1)
    assert not len(require_conforming(mesh))
    assert measures(mesh).sum() == pytest.approx(2 * dim)
    assert measures(mesh)[mesh.parts["left"]].sum() == pytest.approx(1)
    assert not mesh.x[mesh.facet_vertices[mesh.parts["left"]], 0].any()
    for other in (cut(dim, condition, comm=MPI.COMM_SELF).mesh, initial_mesh(domain_of(mesh))):
        for name in ("x", "cells", "facets"):
            assert np.array_equal(getattr(mesh, name), getattr(other, name))


@pytest.mark.parametrize("condition", ["x < 1/3", "x < 0.333333333333", "x < 0.3333333", "x < 7"])
def test_no_slivers_are_cut(condition):
    assert cut(2, condition).uncut is None


def test_a_small_box_cuts_only_the_cells_around_it():
    bound = cut(2, "abs(x - 0.41) < 0.001 and abs(y - 0.62) < 0.001", 16)
    assert len(bound.mesh.cells) - len(bound.uncut.cells) <= 30


def test_a_circle_lies_between_two_close_polygons():
    mesh = cut(2, "hypot(x - 0.4, y - 0.61) < 0.01").mesh
    points = np.random.default_rng(0).dirichlet(np.full(3, 0.3), 200) @ mesh.x[mesh.cells]
    inside = np.linalg.norm(points - [0.4, 0.61], axis=2) < 0.01
    for cells in (inside.all(axis=1), inside.any(axis=1)):
        assert mesh.volumes[cells].sum() == pytest.approx(math.pi * 1e-4, rel=0.004)
    assert len(mesh.cells) < 2500
    assert not len(require_conforming(mesh))


@pytest.mark.acceptance
def test_folded_strata_lie_between_close_polygons():
    mesh = cut(2, "mod(y + 0.1*sin(5*x), 0.25) < 0.1").mesh
    x = np.random.default_rng(0).dirichlet(np.full(3, 0.3), 200) @ mesh.x[mesh.cells]
    inside = (x[..., 1] + 0.1 * np.sin(5 * x[..., 0])) % 0.25 < 0.1
    for cells in (inside.all(axis=1), inside.any(axis=1)):
        assert mesh.volumes[cells].sum() == pytest.approx(0.4, rel=0.02)
    assert len(mesh.cells) < 5000


def test_a_gaussian_ridge_is_resolved_across():
    problem = goafem.Problem(
        goafem.builtin_domain("square", 3), lambda x: 1 + np.exp(-(((x[0] - 0.41) / 1e-3) ** 2))
    )
    x = np.unique(bind(problem, cut=True).mesh.x[:, 0].round(9))
    assert x[abs(x - 0.41) < 0.01] == pytest.approx(0.41 + 5e-4 * np.arange(-7, 8))


def test_jumps_of_dirichlet_values_get_vertices_and_sources_do_not():
    def patch(x):
        return 1.0 * (abs(x[1] - 0.413) < 5e-4)

    mesh = cut(2, "x < 7", dirichlet={"left": patch}, source=patch).mesh
    assert mesh.x[abs(mesh.x[:, 1] - 0.413) < 0.01] == pytest.approx(
        np.array([[0, 0.4125], [0, 0.4135]])
    )


def test_a_function_on_the_given_mesh_keeps_its_values():
    domain = goafem.builtin_domain("square", 3)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 2)))
    source.interpolate(lambda x: x[0] * x[1])
    bound = bind(goafem.Problem(domain, lambda x: 1 + (x[0] < 0.4), source), cut=True)
    x = np.pad(bound.mesh.x[bound.mesh.cells].mean(axis=1).T, ((0, 1), (0, 0)))
    assert bound.source(x, np.arange(x.shape[1])) == pytest.approx(x[0] * x[1])


def test_materials_inner_parts_and_data_carry_over():
    old = initial_mesh(goafem.builtin_domain("square", 4))
    west = old.x[old.cells, 0].mean(axis=1) < 0.5
    sides = np.argwhere((old.x[old.cells[:, facet_corners(2)], 0] == 0.5).all(axis=2))
    old = dataclasses.replace(
        old,
        cell_tags=west.astype(np.int32),
        facets=np.concatenate([old.facets, sides], dtype=np.int32),
        materials={"east": (0,), "west": (1,)},
        parts={"river": np.arange(len(old.facets) + len(sides)) >= len(old.facets)},
        cell_data={"k": 1.0 + west},
        point_data={"h": old.x @ [1, 2]},
    )
    value = bind_value({"west": lambda x: 1 + (x[1] < 0.3 + 0.2 * x[0]), "east": 5}, old, "value")
    mesh = fitted(old, list(interfaces(old, value.formula)))
    west = mesh.x[mesh.cells, 0].mean(axis=1) < 0.5
    assert (~west).sum() == 17 < west.sum()
    assert np.array_equal(mesh.material("west", "key"), west)
    assert np.array_equal(mesh.cell_data["k"], 1.0 + west)
    assert mesh.point_data["h"] == pytest.approx(mesh.x @ [1, 2])
    assert np.array_equal(mesh.parts["river"], mesh.inner)
    assert measures(mesh)[mesh.inner].sum() == pytest.approx(2)


def test_growth_is_bounded(monkeypatch, caplog):
    monkeypatch.setattr("goafem_dolfinx.fitting.fitted_mesh._GROWTH", 100)
    monkeypatch.setattr("goafem_dolfinx.fitting.fitted_mesh._LAYERS", 100)
    mesh = cut(2, "mod(y, 0.02) < 0.01 or x < 0.1", comm=MPI.COMM_SELF).mesh
    assert 18 < len(mesh.cells) <= 118
    assert "some stay inside cells" in caplog.text


@pytest.mark.parametrize(
    ("dim", "condition", "curved"),
    [
        (3, "(x - 0.5)**2 + (y - 0.5)**2 + (z - 0.5)**2 < 0.08", True),
        (3, "hypot(x - 0.4, y - 0.5) < 0.2", True),
        (3, "max(abs(x - 0.4), abs(z - 0.5)) < 0.2", False),
        (3, "(x + y)**2 < 0.3", False),
        (2, "hypot(x - 0.4, y - 0.5) < 0.2", True),
    ],
)
def test_only_curved_interfaces_have_finer_fits(dim, condition, curved):
    assert (cut(dim, condition).curves is not None) == curved


@pytest.fixture
def fault(shared_path):
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "fault.toml").write_text(FAULT)
    MPI.COMM_WORLD.barrier()
    return goafem.read_problem(shared_path / "fault.toml")


def test_thin_fault_is_solved_stored_resumed_and_validated(fault, shared_path):
    y, weights = np.polynomial.legendre.leggauss(20)
    exact = weights @ (0.5 / (0.998 + 2 / (1 + 0.3 * y)))
    goafem.solve(fault, rtol=0.05, output=shared_path / "run", fields=False)
    result = goafem.solve(fault, rtol=1e-4, output=shared_path / "run", resume=True, fields=False)
    assert abs(result.goal - exact) <= result.estimate <= 1e-4 * exact
    assert goafem.load(shared_path / "run").goal == result.goal
    for problem in (None, fault):
        assert goafem.validate(shared_path / "run", monte_carlo=False, problem=problem).reference


@pytest.mark.acceptance
def test_a_result_on_the_uncut_mesh_stays_on_it(fault, shared_path, monkeypatch):
    keywords = {"output": shared_path / "run", "fields": False, "rtol": 1e-9}
    with monkeypatch.context() as patch:
        patch.setattr("goafem_dolfinx.problem.binding.fitted", lambda mesh, _: mesh)
        goafem.solve(fault, max_dofs=20, **keywords)
    result = goafem.solve(fault, max_dofs=60, resume=True, **keywords)
    assert len(result._solution.dofmap.forest.mesh.cells) == 18
    assert goafem.validate(shared_path / "run", monte_carlo=False, problem=fault).reference
