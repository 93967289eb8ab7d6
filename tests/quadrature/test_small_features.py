"""Nothing in the data hides: integrals of small features, and solves with closed forms."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem
from goafem_dolfinx.expressions.text import parse
from goafem_dolfinx.fields.data import bind_value
from goafem_dolfinx.galerkin.coefficient import EXPECTED, CoefficientTables
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.partition import Partition
from goafem_dolfinx.meshes.polynomials import monomials
from goafem_dolfinx.meshes.skeleton import Skeleton
from goafem_dolfinx.quadrature.adaptive import Resolution, adapted_rule
from goafem_dolfinx.quadrature.moments import cell_moments
from goafem_dolfinx.quadrature.nodes import NodeQuadrature
from goafem_dolfinx.quadrature.rules import evaluate, gauss
from tests.support.field_meshes import box

PI, R2, R3 = math.pi, "((x-.4)^2 + (y-.61)^2)", "((x-.4)^2 + (y-.61)^2 + (z-.33)^2)"
#: The mean of 1 / (1 + 0.3 y).
RESISTANCE = math.atanh(0.3) / 0.3


def integral(f, mesh):
    cells, value, error = np.arange(len(mesh.cells)), 0.0, 0.0
    for batch in adapted_rule(
        f, mesh.x[mesh.cells], cells, 0.0 * cells, Resolution.of(mesh), degree=1
    ):
        assert batch.weights.min() > 0
        value += mesh.volumes[batch.owners] @ (batch.weights * batch.values).sum(axis=1)
        error += mesh.volumes[batch.owners] @ batch.error
    return value, error


@pytest.mark.parametrize(
    ("dim", "text", "exact", "accuracy"),
    [
        (2, "hypot(x-.4, y-.61) < 1e-6", PI * 1e-12, 2e-6),
        (2, "((x-.4)/.03)^2 + ((y-.6)/.001)^2 < 1", PI * 3e-5, 2e-6),
        (
            2,
            "((x-.4)/1e-4)^8 + ((y-.6)/1e-4)^8 < 1",
            4e-8 * math.gamma(9 / 8) ** 2 / math.gamma(1.25),
            1e-5,
        ),
        (2, "abs(hypot(x-.4, y-.61) - .2) < 1e-5", 8e-6 * PI, 1e-2),
        (2, f"where({R2} < 1e-4, sqrt(1e-4 - {R2}), 0)", 2e-6 * PI / 3, 1e-4),
        (2, f"exp(-{R2} / 1e-8)", PI * 1e-8, 1e-4),
        (2, f"1e-12 / (1e-6 + {R2})^3", PI / 2, 1e-4),
        (2, "exp(-((x - .3 - .2*y) / 1e-4)^2)", PI**0.5 * 1e-4, 1e-4),
        (2, "abs(x-.3) + abs(y-.4) < .001", 2e-6, 0),
        (2, "max(0, 1 - abs(x-.41) / .001)", 0.001, 0),
        (2, "mod(y, .2) < .003", 0.015, 0),
        (3, "abs(x - .3 - .2*y + .1*z) < 1e-6", 2e-6, 0),
        (3, f"{R3} < 1e-6", 4e-9 * PI / 3, 2e-3),
        (3, "hypot(x-.4, y-.61) < .0005", PI * 0.0005**2, 2e-3),
        (3, "where(hypot(x - .4 - .2*z, y - .61) < .01 and z < .7, z, 0)", PI * 1e-4 * 0.245, 2e-3),
        (3, "hypot(x - 1/3, y - .5) < .2", PI * 0.04, 2e-3),
        (3, f"exp(-{R3} / 1e-6)", PI**1.5 * 1e-9, 1e-3),
    ],
)
def test_integral_is_right_for_the_size_of_its_feature(dim, text, exact, accuracy):
    mesh = box((1,) * dim, (3, 2, 1)[:dim])
    value, error = integral(bind_value(parse(text, "xyz", "value"), mesh, "value"), mesh)
    assert abs(value - exact) <= error + 1e-9 * exact
    assert error <= accuracy * exact


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_error_covers_random_ellipsoids_and_gaussians(dim, seed):
    rng, mesh = np.random.default_rng(seed), box((1,) * dim, (1 + seed,) * dim)
    centre, axes = rng.uniform(0.35, 0.65, (dim, 1)), np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    radii = 10 ** rng.uniform(-4, -1.5) * rng.uniform(0.3, 2, (dim, 1))

    def square(x):
        return ((axes @ (x[:dim] - centre) / radii) ** 2).sum(axis=0)

    for f, measure in (
        (lambda x: square(x) < 1, PI if dim == 2 else 4 * PI / 3),
        (lambda x: np.exp(-square(x)), PI ** (dim / 2)),
    ):
        value, error = np.array(integral(bind_value(f, mesh, "f"), mesh)) / (measure * radii.prod())
        assert abs(value - 1) <= error <= {2: 1e-4, 3: 2e-3}[dim]


def test_many_features_at_once():
    mesh, centres = box((1, 1), (5, 5)), np.random.default_rng(0).uniform(0.1, 0.9, (8, 2))

    def f(x):
        wells = sum(np.hypot(x[0] - a, x[1] - b) < 1e-3 for a, b in centres)
        return wells * x[0] + 1e-6 * np.maximum(abs(x[0] - 0.5), 0.25)

    exact = 1e-6 * (PI * centres[:, 0].sum() + 0.3125)
    assert integral(bind_value(f, mesh, "f"), mesh)[0] == pytest.approx(exact, rel=1e-6)


def test_a_function_of_a_datum_is_guided_too():
    mesh = box((1, 1), (3, 2))
    a = bind_value(lambda x: np.where(np.hypot(x[0] - 0.4, x[1] - 0.6) < 1e-4, 1e-8, 1), mesh, "a")
    assert integral(lambda x, cells: 1 / a(x, cells), mesh)[0] == pytest.approx(1 + PI, rel=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("k", [1, 5, 12])
def test_moments_of_smooth_data_on_coarse_cells(dim, k):
    mesh = box((1,) * dim, (4,) * dim, alone=True)
    f = bind_value(lambda x: np.cos(k * x[0] + 1) * np.exp(x[1]), mesh, "f")
    forest, nodes = Forest(Partition(Skeleton(mesh))), np.arange(12, dtype=np.int32)
    rules = NodeQuadrature(forest, np.ones(len(mesh.cells)), Resolution.of(mesh, precise=True))
    found = cell_moments(rules, nodes, lambda _, x, c: f(x, c)[None], [0], 3)
    points, weights = gauss(dim, 31)
    exact = evaluate(f, points @ forest.corners(nodes), nodes) * weights @ monomials(points, 3)
    assert found.values[0] == pytest.approx(exact, abs=2e-9)


@pytest.mark.parametrize(
    "mode",
    [
        lambda x: np.where(np.hypot(x[0] - 0.4, x[1] - 0.61) < 1e-5, 1.1, 0.1),
        lambda x: 1.1 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.61) ** 2) / 1e-8),
    ],
)
def test_a_tiny_negative_spot_is_refused(mode):
    with pytest.raises(goafem.InputError, match=r"can fall to -0\.1 at \(0\.[34]"):
        goafem.AffineField(1, [mode]).bind(box((1, 1), (3, 2)))


def solved(quantity, **keywords):
    domain = goafem.builtin_domain("square", 4)
    problem = goafem.Problem(domain, goafem.AffineField(1, [0.3]), goal=quantity, **keywords)
    return goafem.solve(problem, rtol=0.02)


def spot(x):
    return np.hypot(x[0] - 0.4, x[1] - 0.61) < 5e-4


def test_small_well():
    result = solved(
        goafem.Integral(lambda u, x: u),
        source=lambda x: 1 + spot(x) / (PI * 5e-4**2),
        dirichlet={"left": 0, "right": 0},
    )
    assert abs(result.goal - RESISTANCE * (1 / 12 + 0.4 * 0.6 / 2)) <= result.estimate


@pytest.mark.parametrize("power", [1, 3])
def test_small_region(power):
    quantity = goafem.Integral(lambda u, x: u**power, region=spot, average=True)
    result = solved(quantity, dirichlet={"left": 0, "right": 1})
    assert result.goal == pytest.approx(0.4**power, rel=1e-5)


def test_small_feature_in_an_integrand():
    def integrand(u, x):
        return u * ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.61) ** 2) / 1e-8)

    result = solved(goafem.Integral(integrand), dirichlet={"left": 0, "right": 1})
    assert result.goal == pytest.approx(0.4 * PI * 1e-8, rel=1e-5)


def test_inflow_patch():
    result = solved(
        goafem.Integral(lambda u, x: u),
        dirichlet={"right": 0},
        neumann={"left": lambda x: 1 + 1000 * (abs(x[1] - 0.413) < 5e-4)},
    )
    assert abs(result.goal - RESISTANCE) <= result.estimate


@pytest.mark.parametrize("width", [1e-3, 4e-3])
def test_sampled_terms_of_a_coefficient_see_the_same_features(width):
    def channel(x):
        return np.digitize(x[1], [0.41 - width, 0.41 + width]) == 1

    field = goafem.AffineField(lambda x: 1 + 1000 * channel(x), [lambda x: 900 * channel(x)])
    mesh = box((1, 1), (4, 4), alone=True)
    forest = Forest(Partition(Skeleton(mesh)))
    coefficient = CoefficientTables(field.bind(mesh), forest, Resolution.of(mesh), 0, None)
    coefficient.update([0])
    mean, mode = (coefficient.table(m).values[:32] for m in (EXPECTED, 0))
    assert mode.any() and mode == pytest.approx(0.9 * (mean - 1), abs=1e-9)


def test_the_user_is_told_once_what_is_only_sampled(caplog):
    result = solved(goafem.Integral(lambda u, x: u), source=lambda x: np.vectorize(math.exp)(x[0]))
    notices = [record.message for record in caplog.records if "sampled" in record.message]
    assert len(notices) == (MPI.COMM_WORLD.rank == 0)
    line = dict(result._record.description.facts)["Sampled data"]
    assert line.startswith("source.value: sampled at points about 0.011 apart")
