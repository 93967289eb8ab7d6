"""The patches on which the reduced model takes a lognormal field to be linear."""

from types import SimpleNamespace

import numpy as np
import pytest

from goafem_dolfinx.reduced.patches import linear_patches

X = np.random.default_rng(0).random((2, 30_000))
RULE = SimpleNamespace(
    x=X,
    weights=np.full(X.shape[1], 1 / X.shape[1]),
    cells=np.ravel_multi_index((32 * X).astype(int), (32, 32)),
    leaf_meshes=SimpleNamespace(forest=SimpleNamespace(dim=2)),
)


def fitted(exponents, y, count):
    patches, labels, shapes = linear_patches(RULE, exponents, 0, count)
    return (patches.factors(y[:, None]).reshape(-1, len(shapes))[labels].T * shapes).sum(axis=0)


def energy_error(exponents, y, count=128):
    """That of a flow across the layers of the field, whose gradient is 1 / a."""
    exact = np.exp(y @ exponents)
    return abs((fitted(exponents, y, count) / exact**2).mean() / (1 / exact).mean() - 1)


@pytest.mark.parametrize("modes", [1, 5, 40])
def test_a_steep_field_that_varies_in_one_direction_gets_layers(modes):
    """a spans ten decades. Square patches would err by over a tenth."""
    m = np.arange(1, modes + 1)[:, None]
    exponents = np.cos(np.pi * m * (X[0] + X[1]) / 2) / m**3
    assert energy_error(exponents, np.full(modes, 12.0)) < 1e-3


def test_the_error_falls_like_the_fourth_power_of_the_size():
    rng = np.random.default_rng(1)
    exponents, y = np.sin(rng.normal(0, 3, (30, 2)) @ X) / 4, rng.standard_normal(30)
    assert energy_error(exponents, y, 512) < energy_error(exponents, y, 32) / 64


def test_a_field_that_jumps_between_cells_is_divided_too():
    exponents, y = np.floor(8 * X) / 4, np.array([1.0, -1.5])
    assert energy_error(exponents, y, 512) < energy_error(exponents, y, 2) / 8


def test_the_fit_stays_positive_however_steep_the_field_is():
    rng = np.random.default_rng(1)
    exponents = np.sin(rng.normal(0, 6, (30, 2)) @ X)
    assert fitted(exponents, rng.normal(0, 3, 30), 16).min() >= -1e-12
