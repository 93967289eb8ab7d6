"""Karhunen-Loève fields, against closed forms and brute force."""

import dataclasses

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from scipy import optimize, special

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.distributions import Beta, TruncatedNormal, Uniform
from goafem_dolfinx.fields.covariance import mixture
from goafem_dolfinx.fields.karhunen_loeve import KarhunenLoeveField
from goafem_dolfinx.meshes.builtin import builtin_domain
from goafem_dolfinx.meshes.gather import initial_mesh
from tests.support.field_meshes import box, layers, scatter

pytestmark = pytest.mark.long

STD = 0.01


def scaled_modes(field, x, cells=None):
    """The modes, times their parameters' standard deviations."""
    cells = np.zeros(x.shape[1], dtype=int) if cells is None else cells
    deviations = np.sqrt([field.distribution(m).variance for m in range(field.terms)])
    return field.evaluate(range(field.terms), x, cells) * deviations[:, None]


def matern(r, nu):
    s = np.sqrt(2 * nu) * np.maximum(r, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)


def interval_eigenpairs(length, terms, t):
    """The eigenvalues of exp(-|s - t| / length) on (0, 1), and its eigenfunctions at t."""

    def phase(w, k):
        return w + 2 * np.arctan(w * length) - k * np.pi

    w = np.array([optimize.brentq(phase, 0, 1e3, args=(k + 1,)) for k in range(terms)])[:, None]
    values = 2 * length / (1 + (w * length) ** 2)
    return values[:, 0], np.cos(w * t - np.arctan2(1, w * length)) / np.sqrt((1 + values) / 2)


@pytest.mark.parametrize("nu", [0.1, 0.5, 1, 2.5, 30])
def test_mixtures_of_gaussians_equal_the_bessel_form(nu):
    r = np.geomspace(1e-4, 30, 50)
    rates, weights = mixture(nu)
    np.testing.assert_allclose(np.exp(-np.outer(r**2, rates)) @ weights, matern(r, nu), atol=1e-8)


@pytest.mark.parametrize(
    ("sides", "lengths"), [((1, 1e-5), 0.3), ((120e3, 7.5e3), (36e3, 1e12)), ((1e-6, 1e-11), 3e-7)]
)
def test_exponential_covariance_on_an_interval(sides, lengths):
    mesh = box(sides, (1, 1))
    field = KarhunenLoeveField(1, "exponential", STD, lengths, captured=0.95).bind(mesh)
    x, cells = scatter(mesh)
    values, functions = interval_eigenpairs(0.3, field.terms, x[0] / sides[0])
    assert values[:-1].sum() < 0.95 < values.sum()
    assert field.captured == pytest.approx(values.sum(), rel=1e-5)
    modes = scaled_modes(field, x, cells) / STD / np.sqrt(values)[:, None]
    signs = np.sign((modes * functions).sum(axis=1, keepdims=True))
    np.testing.assert_allclose(signs * modes, functions, atol=3e-3)


def test_a_slanted_strip_is_resolved_although_it_fills_little_of_its_box():
    mesh = box((1, 1e-4), (1, 1))
    mesh = dataclasses.replace(mesh, x=mesh.x @ np.array([[0.8, 0.6], [-0.6, 0.8]]))
    field = KarhunenLoeveField(1, "exponential", STD, 0.3, terms=20).bind(mesh)
    x, cells = scatter(mesh)
    values, functions = interval_eigenpairs(0.3, 20, 0.8 * x[0] + 0.6 * x[1])
    modes = scaled_modes(field, x, cells) / STD
    np.testing.assert_allclose(modes.T @ modes, functions.T * values @ functions, atol=3e-3)


@pytest.mark.parametrize(
    ("domain", "covariance", "lengths", "nu", "tolerance"),
    [
        ("lshape", "gaussian", (0.9, 0.6), None, 1e-5),
        ("lshape", "matern", 1.5, None, 3e-3),
        ("square", "matern", 0.7, 4, 1e-4),
        ("cube", "gaussian", (1, 2, 0.8), None, 1e-4),
    ],
)
def test_modes_reproduce_the_covariance(domain, covariance, lengths, nu, tolerance):
    mesh = initial_mesh(builtin_domain(domain, 2))
    distributions = [Uniform(), Beta(2, 5), TruncatedNormal(0.4)] * 30
    field = KarhunenLoeveField(1, covariance, STD, lengths, 90, None, nu, distributions).bind(mesh)
    x, cells = scatter(mesh)
    scaled = x[: mesh.dim].T / lengths
    r = np.linalg.norm(scaled[:, None] - scaled, axis=2)
    expected = np.exp(-(r**2) / 2) if covariance == "gaussian" else matern(r, nu or 1.5)
    modes = scaled_modes(field, x, cells) / STD
    np.testing.assert_allclose(modes.T @ modes, expected, atol=tolerance)
    assert 1 - tolerance < field.captured <= 1


def test_exponential_covariance_on_an_lshape_against_the_midpoint_rule():
    field = KarhunenLoeveField(1, "exponential", STD, 1, 6).bind(
        initial_mesh(builtin_domain("lshape", 2))
    )
    x = (np.indices((32, 32)).reshape(2, -1) + 0.5) / 16 - 1
    x = x[:, (x > 0).any(axis=0)]
    matrix = np.exp(-np.linalg.norm(x[:, :, None] - x[:, None], axis=0)) / x.shape[1]
    values = np.linalg.eigvalsh(matrix)[:-7:-1]
    modes = scaled_modes(field, np.vstack([x, 0 * x[0]])) / STD
    np.testing.assert_allclose(modes @ modes.T / x.shape[1], np.diag(values), atol=2e-4)


def test_modes_depend_on_neither_the_mesh_nor_the_ranks():
    # The cut falls inside a double eigenvalue.
    field = KarhunenLoeveField(1, "exponential", STD, 0.4, terms=7)
    x, _ = scatter(layers())
    meshes = box((1, 1), (1, 1)), box((1, 1), (1, 1), alone=True), box((1, 1), (71, 53))
    coarse, alone, fine = (scaled_modes(field.bind(mesh), x) / STD for mesh in meshes)
    np.testing.assert_array_equal(alone, coarse)
    np.testing.assert_allclose(fine, coarse, atol=1e-4)


def test_mean_and_std_by_material_under_a_skewed_distribution():
    mesh, skewed = layers(), Beta(2, 6)  # Its mean is -1/2, and its variance 1/12.
    mean, std = {"clay": 1e-9, "sand": 1.0}, {"clay": 1e-10, "sand": lambda x: 0.05 * x[1]}
    field = KarhunenLoeveField(mean, "gaussian", std, 2, 150, distribution=skewed).bind(mesh)
    x, cells = scatter(mesh, 2000)
    a0, modes, clay = field.mean(x, cells), field.evaluate(range(150), x, cells), x[0] < 0.5
    np.testing.assert_allclose(a0 - modes.sum(axis=0) / 2, np.where(clay, 1e-9, 1), rtol=1e-12)
    np.testing.assert_array_equal(field.expected.per_cell[cells], np.where(clay, 1e-9, 1))
    deviation = np.sqrt((modes**2).sum(axis=0) / 12)
    np.testing.assert_allclose(deviation, np.where(clay, 1e-10, 0.05 * x[1]), rtol=1e-6)
    sampled = (a0 - np.abs(modes).sum(axis=0)).min()
    assert 0.8 * sampled < field.lower_bound <= sampled

    # Points in one box of the grid take another path through the kernel, with the same result.
    order = np.lexsort((np.floor(27 * x[1]), np.floor(27 * x[0]))).repeat(4)
    grouped = field.evaluate(range(5), x[:, order], cells[order])
    np.testing.assert_array_equal(grouped, modes[:5, order])


def test_the_advised_std_is_the_largest_that_works():
    field = KarhunenLoeveField(1, "exponential", 0.5, 0.3, terms=10)
    with pytest.raises(InputError, match=r"^coefficient\.std: .* to below") as caught:
        field.bind(layers())
    limit = float(str(caught.value).split("to below ")[1].split(",")[0])
    assert 0 < dataclasses.replace(field, std=limit).bind(layers()).lower_bound < 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": "gauss"}, "covariance: .* Did you mean 'gaussian'"),
        ({"length": 0}, "length: give positive"),
        ({"length": (1, 1, 1)}, "length: give one number, or 2"),
        ({"length": 1e-9}, "length: .* units of the mesh"),
        ({"terms": None}, "terms: say where"),
        ({"captured": 0.9}, "terms: .* not both"),
        ({"terms": 301}, "terms: .* 1 to 300"),
        ({"terms": None, "captured": 95}, "captured: give a share"),
        ({"terms": None, "captured": 0.9, "length": 0.01}, "captured: .* more than the 300"),
        ({"smoothness": 2}, "smoothness: the exponential covariance has none"),
        ({"covariance": "matern", "smoothness": 0}, "smoothness: give a number"),
        ({"std": -0.1}, "std: it is -0.1"),
        ({"distribution": [Uniform()]}, "distribution: .* List 3"),
    ],
)
def test_bad_input(change, message):
    given = {"mean": 1, "covariance": "exponential", "std": STD, "length": 1, "terms": 3}
    with pytest.raises(InputError, match=rf"^coefficient\.{message}"):
        KarhunenLoeveField(**given | change).bind(layers())
