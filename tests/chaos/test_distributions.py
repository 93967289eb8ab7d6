"""Distributions and their polynomials, against SciPy's densities and classical recurrences."""

import json

import numpy as np
import pytest
from scipy import special

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.distributions import Beta, Distribution, TruncatedNormal, Uniform

RANDOM = np.random.default_rng(1)
ALL = [
    Uniform(),
    *(Beta(*shape) for shape in [(2, 5), (0.5, 0.5), (0.3, 0.7), (1, 1), (1.5, 0.5), (40, 3)]),
    *(Beta(*shape) for shape in np.exp(RANDOM.uniform(-1, 2, (3, 2))).round(2)),
    *(TruncatedNormal(sigma) for sigma in (0.01, 0.07, 0.3, 1, 100)),
]


def reference_rule(distribution):
    if isinstance(distribution, Beta):
        with np.errstate(invalid="ignore"):
            y, w = special.roots_jacobi(60, distribution.beta - 1, distribution.alpha - 1)
    else:
        nodes, weights = special.roots_legendre(40)
        y = (np.arange(-49, 50, 2)[:, None] + nodes).ravel() / 50
        w = np.tile(weights, 50) * np.exp(-((y / getattr(distribution, "sigma", np.inf)) ** 2) / 2)
    return y, w / w.sum()


@pytest.mark.parametrize("distribution", ALL, ids=str)
def test_polynomials_are_orthonormal_and_gauss_rules_exact(distribution):
    y, w = reference_rule(distribution)
    P = distribution.polynomials(30, y)
    np.testing.assert_allclose((P * w) @ P.T, np.eye(31), atol=1e-10)
    assert distribution.mean == pytest.approx(w @ y, abs=1e-12)
    assert distribution.variance == pytest.approx(w @ y**2 - (w @ y) ** 2, rel=1e-10)
    for n in (1, 2, 9):
        nodes, weights = distribution.gauss(n)
        for power in range(2 * n):
            error = weights @ nodes**power - w @ y**power
            assert abs(error) <= 1e-10 * (w @ np.abs(y) ** power)


@pytest.mark.parametrize("distribution", ALL, ids=str)
def test_quantile_inverts_the_distribution_function(distribution):
    p = np.linspace(0, 1, 21)
    y = distribution.quantile(p)
    if isinstance(distribution, TruncatedNormal):
        below = special.ndtr(y / distribution.sigma) - special.ndtr(-1 / distribution.sigma)
        below /= below[-1]
    else:
        shape = (distribution.alpha, distribution.beta) if distribution != Uniform() else (1, 1)
        below = special.betainc(*shape, (1 + y) / 2)
    np.testing.assert_allclose(below, p, atol=1e-10)
    np.testing.assert_allclose(y[[0, -1]], [-1, 1])


def test_high_degrees_meet_their_classical_limits():
    k = np.arange(301)
    hermite, legendre = 0.01 * np.sqrt(k), k / np.sqrt(np.abs(4 * k**2 - 1))
    np.testing.assert_allclose(TruncatedNormal(0.01).recurrence(300)[1], hermite, rtol=1e-12)
    np.testing.assert_allclose(TruncatedNormal(1e6).recurrence(300)[1], legendre, rtol=1e-11)
    np.testing.assert_allclose(Beta(0.5, 0.5).recurrence(300)[1][2:], 0.5, rtol=1e-14)


@pytest.mark.parametrize("distribution", [Uniform(), Beta(0.3, 0.3), TruncatedNormal(0.07)])
def test_symmetry_is_exact_and_longer_recurrences_extend_shorter(distribution):
    alpha, beta = distribution.recurrence(200)
    assert len(alpha) == len(beta) == 201
    assert not alpha.any() and beta[0] == 0
    np.testing.assert_array_equal(beta[:6], distribution.recurrence(5)[1])


def test_distributions_survive_json():
    copies = [Distribution.from_dict(json.loads(json.dumps(d.to_dict()))) for d in ALL]
    assert copies == ALL and set(copies) == set(ALL)
    with pytest.raises(InputError, match="name, alpha, beta"):
        Distribution.from_dict({"name": "beta", "alpha": 1})


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, "2", True, None, 1j])
def test_bad_parameters(bad):
    with pytest.raises(InputError, match=r"^coefficient\.distribution\.beta: give a positive"):
        Beta(1, bad)
    with pytest.raises(InputError, match=r"^coefficient\.distribution\.sigma"):
        TruncatedNormal(bad)
