"""The patches on which the reduced model takes a lognormal field to be linear."""

import numpy as np
import pytest

from goafem_dolfinx.reduced.patches import linear_patches

X = np.random.default_rng(0).random((2, 20_000))
WEIGHTS = np.full(X.shape[1], 1 / X.shape[1])


def fitted(exponents, y, count):
    patches, labels, shapes = linear_patches(WEIGHTS, exponents, 0, count, 2)
    factors = patches.factors(y[:, None]).reshape(-1, len(shapes))
    return patches, (factors[labels].T * shapes).sum(axis=0)


@pytest.mark.parametrize("modes", [1, 5, 40])
def test_a_steep_field_that_varies_in_one_direction_gets_layers(modes):
    """a spans ten decades. Square patches would miss its harmonic mean by over a tenth."""
    m = np.arange(1, modes + 1)
    exponents, y = np.cos(np.pi * m[:, None] * (X[0] + X[1]) / 2), 12.0 / m**3
    a = fitted(exponents, y, 128)[1]
    exact = np.exp(y @ exponents)
    assert (a / exact**2).mean() == pytest.approx((1 / exact).mean(), rel=1e-3)


def test_zones_are_found_and_are_exact():
    exponents = np.array([X[0] < 0.3, X[1] < X[0] ** 2], dtype=float)
    patches, a = fitted(exponents, np.array([5.0, -7.0]), 128)
    assert len(patches.radii) == 4 and not patches.radii.any()
    assert a == pytest.approx(np.exp([5.0, -7.0] @ exponents))


def test_the_fit_stays_positive_however_steep_the_field_is():
    rng = np.random.default_rng(1)
    exponents = np.sin(rng.normal(0, 6, (30, 2)) @ X)
    assert fitted(exponents, rng.normal(0, 3, 30), 16)[1].min() >= -1e-12
