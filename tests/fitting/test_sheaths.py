"""The finer fits of a mesh to curved interfaces are subdivisions that hold those in thin cells."""

import dataclasses
import math

import dolfinx
import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.fields.data import bind_value
from goafem_dolfinx.fitting.splitting import Subdivision
from goafem_dolfinx.meshes.conformity import require_conforming
from goafem_dolfinx.problem.binding import bind, rebind
from goafem_dolfinx.quadrature.adaptive import Resolution, adapted_rule
from tests.fitting.test_cut_meshes import cut, measures

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ball(centre, radius):
    x, y, z = centre
    return f"sqrt((x - {x})^2 + (y - {y})^2 + (z - {z})^2) < {radius}"


def random_ball(seed):
    """It may be tiny, and may cross the boundary."""
    rng = np.random.default_rng(seed)
    return ball(rng.uniform(0, 1, 3).round(2), round(10 ** rng.uniform(-2.5, -0.3), 3))


def shares(bound, mesh):
    """The volume of the cells that hold both materials, over that of the second."""
    points = np.random.default_rng(0).dirichlet(np.full(mesh.dim + 1, 0.7), 40) @ mesh.x[mesh.cells]
    x = np.pad(points.reshape(-1, mesh.dim).T, ((0, 3 - mesh.dim), (0, 0)))
    inside = bound.field.mean(x, np.zeros(x.shape[1], int)).reshape(-1, 40) - 1
    return mesh.volumes @ np.ptp(inside, axis=1) / (mesh.volumes @ inside.mean(axis=1))


@pytest.mark.parametrize(
    "condition",
    [
        *map(random_ball, range(4)),
        ball((0.5, 0.5, 0.5), 0.5),
        ball((0, 0, 0), 2 / 3),
        f"{ball((0.4, 0.4, 0.4), 0.2)} or {ball((0.6, 0.5, 0.5), 0.2)}",
        "hypot(x - 0.43, y - 0.52) < 0.2 or abs(z - 0.41) < 0.02",
        "z < 0.45 + 0.1*sin(5*x)*cos(4*y)",
        "z - 0.5 < (x - 0.5) * (y - 0.5)",
        "log(x*y) > -3*z",
        "mod(z + 0.2*x^2, 0.5) < 0.3",
    ],
)
@pytest.mark.acceptance
def test_a_fit_is_a_conforming_subdivision_with_the_surface_in_thin_cells(condition):
    bound = cut(3, condition)
    mesh = bound.curves.finer(0, 1e5)
    assert not len(require_conforming(mesh))
    assert mesh.volumes.sum() == pytest.approx(1, rel=1e-12)
    assert measures(mesh).sum() == pytest.approx(6)
    assert measures(mesh)[mesh.parts["left"]].sum() == pytest.approx(1)
    assert abs(mesh.x[mesh.facet_vertices[mesh.parts["left"]], 0]).max() < 1e-14
    assert shares(bound, mesh) < 0.12
    again = Subdivision.matching(bound.curves.given, mesh).as_mesh()
    assert again.has_cells_of(mesh)
    assert np.array_equal(again.facets, mesh.facets)
    assert np.array_equal(again.parts["left"], mesh.parts["left"])


@pytest.mark.parametrize(
    ("dim", "condition"), [(2, "hypot(x - 0.4, y - 0.5) < 0.3"), (3, ball((0.45, 0.5, 0.55), 0.3))]
)
def test_the_layer_thins_with_the_square_of_the_cells_size(dim, condition):
    bound = cut(dim, condition)
    first = bound.curves.finer(0, 1e5)
    second = bound.curves.finer(len(first.cells) + 1, 1e5)
    assert len(second.cells) < 6 * len(first.cells)
    assert shares(bound, second) < shares(bound, first) / (8 if dim == 2 else 3)
    assert bound.curves.finer(len(first.cells) + 1, len(second.cells) - 1) is None


@pytest.mark.acceptance
def test_quadrature_in_a_sheath_is_cheap_and_within_its_error():
    bound = cut(3, ball((0.45, 0.5, 0.55), 0.3))
    bound = rebind(bound.curves, bound.curves.finer(0, 1e5))
    mesh, total, error, pieces = bound.mesh, 0.0, 0.0, 0
    cells = np.arange(len(mesh.cells))
    given = mesh.x[mesh.cells], cells, 1.0 + 0 * cells, Resolution.of(mesh)
    for batch in adapted_rule(bound.field.mean, *given, degree=1):
        total += mesh.volumes[batch.owners] @ (batch.weights * batch.values).sum(axis=1)
        error += mesh.volumes[batch.owners] @ batch.error
        pieces += len(batch.owners)
    volume = 4 / 3 * math.pi * 0.3**3
    assert abs(total - 1 - volume) < error < 2e-3 * volume
    plain = adapted_rule(bound.field.mean, *given[:3], Resolution(given[3].length), degree=1)
    assert pieces < sum(len(batch.owners) for batch in plain) / 1.5


def test_a_circle_across_a_thin_layer_is_integrated_as_closely_as_elsewhere():
    mesh, errors = cut(2, "abs(y - 0.41) < 0.001").mesh, []
    disc = bind_value(parse("hypot(x - 0.4, y - 0.41) < 0.003", "xy", "region"), mesh, "region")
    cells, survey = np.arange(len(mesh.cells)), Resolution.of(mesh)
    for own in (survey, Resolution(survey.length)):
        rule = adapted_rule(disc, mesh.x[mesh.cells], cells, 1.0 + 0 * cells, own, degree=1)
        errors.append(sum(mesh.volumes[batch.owners] @ batch.error for batch in rule))
    assert mesh.slimness.max() > 50
    assert 0 < errors[0] < 3 * errors[1]


def test_the_data_of_the_given_mesh_carry_over():
    domain = goafem.builtin_domain("cube", 3)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
    source.interpolate(lambda x: abs(x[0] - 1 / 3) + x[1])
    mean = parse(f"where({ball((0.4, 0.5, 0.5), 0.3)}, 2, 1)", "xyz", "mean")
    curves = bind(goafem.Problem(domain, mean, source), cut=True).curves
    x = curves.given.x
    given = dataclasses.replace(curves.given, point_data={"h": abs(x[:, 0] - 1 / 3) + x[:, 1]})
    mesh = dataclasses.replace(curves, given=given).finer(0, 1e5)
    for own in (mesh, Subdivision.matching(given, mesh).as_mesh()):
        assert own.point_data["h"] == pytest.approx(abs(mesh.x[:, 0] - 1 / 3) + mesh.x[:, 1])
    x = mesh.x[mesh.cells].mean(axis=1).T
    values = rebind(curves, mesh).source(x, np.arange(x.shape[1]))
    assert values == pytest.approx(abs(x[0] - 1 / 3) + x[1])


@pytest.mark.parametrize(("dim", "divisions"), [(2, 4), (3, 4), (3, 2)])
def test_another_mesh_is_no_subdivision(dim, divisions):
    assert Subdivision.matching(cut(3, "x < 7").mesh, cut(dim, "x < 7", divisions).mesh) is None
