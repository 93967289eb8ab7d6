"""Affine and Fourier fields, and the check that they are positive."""

import itertools
import re

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from scipy.special import zeta

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.distributions import Beta, TruncatedNormal, Uniform
from goafem_dolfinx.fields.affine import AffineField
from goafem_dolfinx.fields.fourier import FourierField
from tests.support.field_meshes import box, layers, scatter


def paper_frequencies(m):
    k = np.floor(-0.5 + np.sqrt(0.25 + 2 * m))
    return m - k * (k + 1) / 2, k - (m - k * (k + 1) / 2)


def test_fourier_modes_follow_the_formula():
    mesh = box((7, 5), (2, 2), low=-3)
    x, cells = scatter(mesh, 700)
    field = FourierField(1.5).bind(mesh)
    modes = np.append(np.random.default_rng(0).permutation(300), 20_000)
    m = modes[:, None] + 1
    i, j = paper_frequencies(m)
    expected = np.cos(2 * np.pi * i * x[0]) * np.cos(2 * np.pi * j * x[1])
    values = field.evaluate(modes, x, cells)
    np.testing.assert_allclose(values * m**1.5 * zeta(1.5) / 0.9, expected, atol=1e-10)
    np.testing.assert_array_equal(field.mode(int(modes[3]))(x, cells), values[3])
    assert field.terms is None and field.expected is field.mean


def test_fourier_modes_in_3d_and_beyond_the_last():
    mesh = layers(3)
    x, cells = scatter(mesh)
    field = FourierField(1, 0.1, terms=40).bind(mesh)
    triples = np.array(sorted(itertools.product(range(6), repeat=3), key=sum)[1:41])
    expected = 0.1 / np.arange(1, 41)[:, None] * np.cos(2 * np.pi * triples[..., None] * x).prod(1)
    values = field.evaluate(range(42), x, cells)
    np.testing.assert_allclose(values[:40], expected, atol=1e-14)
    assert not values[40:].any() and field.mode(40).is_zero and field.tail_variance(0) == 0
    assert field.lower_bound == pytest.approx(1 - (0.1 / np.arange(1, 41)).sum())


@pytest.mark.parametrize("decay", [4 / 3, 2, 4])
def test_fourier_bound_and_tail(decay):
    field = FourierField(decay).bind(box((1, 1), (1, 1)))
    assert field.lower_bound == pytest.approx(0.1, abs=1e-13)
    m = np.arange(1, 300_000)
    squares = np.where(np.prod(paper_frequencies(m), axis=0) == 0, 1 / 2, 1 / 4)
    variances = (0.9 / zeta(decay) * m ** -float(decay)) ** 2 * squares / 3
    for first in (0, 7, 200):
        assert field.tail_variance(first) == pytest.approx(variances[first:].sum(), rel=1e-4, abs=0)
    assert field.variation.mean() == pytest.approx(variances.sum(), rel=1e-6)


def test_fourier_peaks_are_found_between_samples():
    field = FourierField(2).bind(box((1234.567, 345.678), (3, 2), low=0.1234))
    assert field.lower_bound == pytest.approx(0.1, abs=1e-9)


def test_skewed_parameters_shift_the_expected_value():
    mesh, skewed = layers(), Beta(2, 6)  # Its mean is -1/2, and its variance 1/12.
    x, cells = scatter(mesh)
    field = AffineField(2, [{"clay": 0.8}, 0.3], [skewed, Uniform(), skewed]).bind(mesh, 3)
    clay = mesh.material("clay", "key")
    expected = 2 - 0.4 * clay
    np.testing.assert_allclose(field.expected.per_cell, expected)
    np.testing.assert_allclose(field.spread, (1.2 * clay + 0.3) / expected)
    np.testing.assert_allclose(field.variation, (0.64 / 12 * clay + 0.03) / expected**2)
    assert field.lower_bound == pytest.approx(0.9)
    assert field.terms == 2 and field.distribution(2) == skewed and field.mode(2).is_zero
    varying = AffineField(2, [lambda x: x[1], 0.2], skewed).bind(mesh)
    np.testing.assert_allclose(varying.expected(x, cells), 1.9 - x[1] / 2)
    assert varying.expected.per_cell is None


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_worst_point_is_found_inside_coarse_cells(dim, seed):
    centre = np.append(np.random.default_rng(seed).uniform(0.1, 0.9, dim), [0] * (3 - dim))
    mesh = box((1,) * dim, (1,) * dim)

    def field(height):
        return AffineField(1, [lambda x: height * np.exp(-400 * ((x.T - centre) ** 2).sum(1)), 0.2])

    assert field(0.799).bind(mesh).lower_bound == pytest.approx(0.001, abs=1e-9)
    with pytest.raises(InputError, match=r"^coefficient\.modes: .*less than 0\.999") as caught:
        field(0.801).bind(mesh)
    where = re.search(r"at \((.*?)\)", str(caught.value))[1].split(",")
    np.testing.assert_allclose(np.array(where, dtype=float), centre[:dim], atol=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_materials_are_judged_each_by_its_own_mean(dim):
    mean = {"clay": 1e-12, "sand": 1.0}
    for mode in ({"sand": 0.9}, lambda x: 0.9 * (x[0] >= 0.5), lambda x: 0.9 * (x[0] > 0.5)):
        assert AffineField(mean, [mode]).bind(layers(dim)).lower_bound == 1e-12
    with pytest.raises(InputError, match=r"in the material 'clay'.* less than 0\.25,"):
        AffineField(mean, [{"clay": 4e-12, "sand": 2.0}]).bind(layers(dim))


def test_jumps_along_facets_far_from_the_origin():
    mesh = box((0.01, 0.01), (2, 2), low=1e6)
    jump = np.unique(mesh.x[:, 0])[1]
    field = AffineField(lambda x: np.where(x[0] < jump, 1, 100), [lambda x: 0.5]).bind(mesh)
    left = mesh.x[mesh.cells, 0].mean(axis=1) < jump
    np.testing.assert_allclose(field.spread, np.where(left, 0.5, 0.005))


def test_results_do_not_depend_on_the_ranks():
    field = FourierField(2, terms=30, mean=lambda x: 1 + x[0], distribution=Beta(2, 3))
    shared, alone = (field.bind(box((2, 1), (9, 7), alone=alone)) for alone in (False, True))
    for name in ("lower_bound", "spread", "variation"):
        np.testing.assert_array_equal(getattr(shared, name), getattr(alone, name))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AffineField(0), "mean: .* is 0 at"),
        (lambda: AffineField(lambda x: x[0]), r"mean: .* is 0 at \(0, "),
        (lambda: AffineField(lambda x: 1.99 - x[0] - x[1]), r"mean: .* is -0.01 at \(1, 1\)"),
        (lambda: AffineField(1, [lambda x: x[0]]), "modes: .* fall to 0 at"),
        (lambda: AffineField(1, [0.5, 0.5], TruncatedNormal(0.1)), "modes: .* fall to 0 at"),
        (lambda: AffineField(1, [0, lambda x: np.sqrt(1.99 - x[0] - x[1])]), r"modes\[2\]: .* nan"),
        (lambda: AffineField(1, 0.5), "modes: give a list"),
        (lambda: AffineField(1, [0.1], 0.5), "distribution: 0.5 is not"),
        (lambda: AffineField(1, [0.1], [Uniform()]), "distribution: .* List 2"),
        (lambda: FourierField(2, 0.7), r"amplitude: .* below 0\.607"),
        (lambda: FourierField(1), "decay: .* diverges"),
        (lambda: FourierField(np.nan), "decay: give a finite"),
        (lambda: FourierField(2, terms=2.5), "terms: give a whole"),
        (lambda: FourierField(2, distribution=Beta(2, 3)), r"distribution: .*coefficient\.terms"),
        (lambda: FourierField(2, distribution=[Uniform()]), r"distribution: .*coefficient\.terms"),
    ],
)
def test_bad_fields(make, message):
    with pytest.raises(InputError, match=rf"^coefficient\.{message}"):
        make().bind(layers(), parameters=2)
