"""Quadrature in the parameters for what is not smooth, against SciPy."""

import numpy as np
import pytest
from scipy import stats

import goafem_dolfinx as goafem
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.raking import Additive
from goafem_dolfinx.chaos.resolvent import Resolvent
from goafem_dolfinx.chaos.tails import Cube
from tests.support.tensor_rules import polynomials, tensor_rule


def uniform(_):
    return goafem.Uniform()


@pytest.mark.parametrize(
    ("law", "known"),
    [
        (goafem.Uniform(), stats.uniform(-1, 2)),
        (goafem.Beta(0.4, 3), stats.beta(0.4, 3, -1, 2)),
        (goafem.TruncatedNormal(0.2), stats.truncnorm(-5, 5, 0, 0.2)),
    ],
)
def test_distribution_function_and_density(law, known):
    y = np.linspace(-0.999, 0.999, 21)
    assert law.cdf(y) == pytest.approx(known.cdf(y), rel=1e-9)
    assert law.density(y) == pytest.approx(known.pdf(y), rel=1e-9)


def test_moments_of_the_inverse_are_those_of_a_tensor_rule():
    laws, indices = [goafem.Beta(2, 3), goafem.Uniform()], [(), (1,), (0, 1), (2, 1), (5,), (0, 4)]
    strengths, (y, weights) = np.array([[0.5, -0.55], [0.0, 0.98]]), tensor_rule(laws, 80)
    found = Resolvent(laws.__getitem__, np.arange(2), strengths).moments(Indices.of(indices))
    p, a = polynomials(laws, indices, y), 1 + strengths @ (y - [-0.2, 0]).T
    exact = np.einsum("is,js,kzs,s->kzij", p, p, [1 / a, 1 / a**2], weights)
    assert found == pytest.approx(exact, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_tilted_rule_finds_a_small_corner(seed):
    slopes = np.random.default_rng(seed).uniform(0.3, 1, 4) * [1, -1, -1, 1]
    cube = Cube(uniform, np.arange(4))

    def event(y):
        return slopes @ y - np.abs(slopes).sum() + 0.01

    peak = cube.peak(event)
    assert peak.y.ravel() == pytest.approx(np.sign(slopes))
    rule = cube.rule(peak.tilts, 12)
    simplex = 0.01**4 / 24 / np.prod(2 * np.abs(slopes))
    assert (event(rule.y) > 0) @ rule.weights == pytest.approx(simplex, rel=0.05)


def test_raked_rule_has_the_distribution_of_a_sum():
    parameters = np.arange(20)
    q = Expansion(Indices.units(parameters), np.full(20, 1 / np.sqrt(3)))
    rule = Additive.of(q, uniform, parameters).raked(Cube(uniform, parameters).rule([], 12))
    exact = stats.irwinhall(20, -20, 2).expect(lambda s: np.tanh(s - 3), epsabs=1e-6)
    assert np.tanh(rule.y.sum(axis=0) - 3) @ rule.weights == pytest.approx(exact, abs=3e-4)
