"""Many layers cost in proportion to their number, and zones that the mesh follows cost little."""

from mpi4py import MPI

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.fields.data import bind_value, combined
from goafem_dolfinx.fitting.slicing import sliced
from goafem_dolfinx.fitting.splitting import Subdivision
from goafem_dolfinx.meshes.conformity import require_conforming
from goafem_dolfinx.meshes.gather import initial_mesh
from goafem_dolfinx.meshes.simplices import facet_normals
from goafem_dolfinx.problem.binding import bind
from goafem_dolfinx.quadrature.rules import physical


def box(dim, divisions=4):
    return goafem.builtin_domain(("square", "cube")[dim - 2], divisions)


def layers(values, level="y"):
    """Layers of one thickness between the levels 0 and 1, as nested ``where``."""
    text = str(values[-1])
    for k in range(len(values) - 1, 0, -1):
        text = f"where({level} < {k / len(values)}, {values[k - 1]}, {text})"
    return text


def inner_points(mesh):
    weights = np.random.default_rng(1).dirichlet(np.ones(mesh.dim + 1), (len(mesh.cells), 1))
    return physical(weights @ mesh.x[mesh.cells]), np.arange(len(mesh.cells))


@pytest.mark.parametrize(("dim", "level"), [(2, "y"), (2, "0.7*y + 0.3*x"), (3, "z")])
def test_cells_grow_in_proportion_to_the_layers(dim, level):
    counts = []
    for n in (6, 60):
        values = 1.0 + np.arange(n) % 7
        bound = bind(goafem.Problem(box(dim), layers(values, level)), cut=True)
        expected = values[(n * parse(level, "xyz", "")(inner_points(bound.mesh)[0])).astype(int)]
        assert np.array_equal(bound.field.mean.per_cell, expected)
        counts.append(len(bound.mesh.cells))
    assert counts[1] < 14 * counts[0]  # 56 planes cross cells, against 4.


def test_sixty_layers_in_series_have_their_harmonic_mean():
    values = 1.0 + np.arange(60) % 7
    ends, goal = {"bottom": 1, "top": 0}, goafem.Outflow("top")
    result = goafem.solve(goafem.Problem(box(2), layers(values), dirichlet=ends, goal=goal))
    assert result.goal == pytest.approx(1 / np.mean(1 / values), rel=1e-8)
    assert result.dofs < 10 * 60


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("normal", [(1, 0, 0), (1, 1, 1), (1, -1, 0), (0.31, 0.77, -0.5)])
def test_slices_fit_together_also_where_planes_meet_vertices(dim, normal):
    state, normal = Subdivision.of(initial_mesh(box(dim, 2))), np.array(normal[:dim])
    planes = np.arange(-16, 25) / 8
    for direction in (normal, np.roll(normal, 1)):
        state = sliced(state, state.x @ direction, planes, 1e-9)
    mesh = state.as_mesh()
    assert not len(require_conforming(mesh))
    assert mesh.volumes.sum() == pytest.approx(1) and mesh.volumes.min() > 1e-12
    for direction in (normal, np.roll(normal, 1)):
        levels = 8 * (mesh.x @ direction)[mesh.cells]
        assert (np.ceil(levels.max(axis=1) - 1e-6) - np.floor(levels.min(axis=1) + 1e-6) == 1).all()
    areas = np.linalg.norm(facet_normals(mesh.x[mesh.facet_vertices]), axis=1)
    assert areas.sum() == pytest.approx(2 * dim)
    assert areas[mesh.parts["left"]].sum() == pytest.approx(1)


def test_a_small_laminate_is_not_sliced_from_end_to_end():
    value = "where(abs(x - 0.51) < 0.005 and abs(y - 0.51) < 0.005, 2 + sign(sin(2000*y)), 1)"
    mesh = bind(goafem.Problem(box(2, 32), value), cut=True).mesh
    assert 2048 < len(mesh.cells) < 2048 + 7 * 64  # What its seven planes would add.


@pytest.mark.acceptance
def test_a_result_that_was_cut_plane_by_plane_resumes_on_its_mesh(shared_path, monkeypatch):
    values = 1.0 + np.arange(15) % 7
    ends, goal = {"bottom": 1, "top": 0}, goafem.Outflow("top")
    problem = goafem.Problem(box(2, 2), layers(values), dirichlet=ends, goal=goal)
    with monkeypatch.context() as patch:
        patch.setattr("goafem_dolfinx.fitting.fitted_mesh._LAYERS", 0)
        stored = goafem.solve(problem, output=shared_path / "run")
    resumed = goafem.solve(problem, output=shared_path / "run", resume=True)
    assert resumed.dofs == stored.dofs > goafem.solve(problem).dofs
    assert resumed.goal == pytest.approx(1 / np.mean(1 / values), rel=1e-8)


@pytest.mark.parametrize(
    ("text", "factors"),
    [
        ("where(x < 0.5 and y < 0.25, 3, 1 + (y > 0.75))", 1),
        ("where(x < 0.5, 3, 7) * (1 + y) * exp(x)", 1),
        ("where(x < 0.5, 2 * exp(y), where(y < 0.5, 5 * exp(y), 0))", 1),
        ("where(x > 0.5, log(x - 0.5), 1) + y", 3),
        ("floor(4*x) * sin(y) + max(x, 0.25)", 3),
        ("abs(x - 0.5) / where(y < 0.5, 2, 4)", 1),
        ("where(x < 2 or y < 0.3, 1, 5) * y", 1),
        ("max(x > 2, 0) + min(y < 2, 1) * y", 1),
    ],
)
def test_conditions_that_the_mesh_follows_become_tables(text, factors):
    mesh, function = initial_mesh(box(2)), parse(text, "xy", "value")
    found, (x, cells) = bind_value(function, mesh, "value"), inner_points(mesh)
    assert len(found.terms) == factors and not found.formula.discontinuities
    for values in (found(x, cells), found.formula.evaluate(x, cells)):
        assert values == pytest.approx(function(x), rel=1e-13)


@pytest.mark.parametrize("text", ["where(x < 0.5, 1, 2 + (y > 0.3))", "exp(abs(x - 0.3))"])
def test_a_condition_inside_cells_is_kept(text):
    found = bind_value(parse(text, "xy", "value"), initial_mesh(box(2)), "value")
    assert found.terms is None and found.formula.discontinuities


def test_a_function_that_rounds_better_than_its_formula_keeps_its_values():
    def function(x):
        return np.where(x[0] < 0.5, 1e20, 2e20) * np.expm1(1e-20 * x[1])

    mesh = initial_mesh(box(2))
    x, cells = inner_points(mesh)
    assert np.array_equal(bind_value(function, mesh, "value")(x, cells), function(x))


def test_a_zone_without_finite_values_is_refused():
    problem = goafem.Problem(box(2), source="where(x < 0.5, 1, log(y - 0.5))")
    with pytest.raises(goafem.InputError, match=r"source.value: the value at .* is nan"):
        bind(problem)


@pytest.mark.parametrize("in_python", [False, True])
def test_named_zones_share_one_smooth_factor(in_python):
    names = [f"k{i}" for i in range(12)]

    def function(x, **k):
        below = [x[1] < (i + 1) / 12 for i in range(11)]
        return np.select(below, [k[name] for name in names[:-1]], k["k11"]) * np.exp(x[0])

    value = function if in_python else f"{layers(names)} * exp(x)"
    parameters = {name: {"distribution": "uniform", "range": [1, 3]} for name in names}
    domain = goafem.builtin_domain("square", [2, 12], MPI.COMM_WORLD)
    bound = bind(goafem.Problem(domain, value, parameters=parameters), cut=True)
    parts, xi = [part for _, part in bound.field.separated(12)], np.linspace(-1, 1, 12)
    frozen, (x, cells) = combined(parts, [1, *xi], bound.mesh, None), inner_points(bound.mesh)
    assert len(frozen.terms) == 1 and len(frozen.formula.nodes) < 6
    assert frozen(x, cells) == pytest.approx((2 + xi)[(12 * x[1]).astype(int)] * np.exp(x[0]))
