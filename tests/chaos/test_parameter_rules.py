"""Quadrature in the parameters for what is not smooth, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

import goafem_dolfinx as goafem
from goafem_dolfinx.chaos import proposals
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.quadrature import Rule, rule_error
from goafem_dolfinx.chaos.raking import Additive
from goafem_dolfinx.chaos.resolvent import Resolvent
from goafem_dolfinx.chaos.scores import Proposal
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


@pytest.mark.parametrize("widths", [[[1, 1], [0.8, 2.0]], [1, 1.5]], ids=["by axis", "as stored"])
def test_weights_of_a_proposal_are_a_ratio_of_densities(widths):
    centres, shares = np.array([[0, 0], [1.5, -2.0]]), np.array([0.25, 0.75])
    proposal = Proposal(centres, np.array(widths, dtype=float), shares)
    scores = proposal.random(50, np.random.default_rng(0))
    parts = [
        stats.norm(*pair).pdf(scores.T).prod(axis=1) for pair in zip(centres, widths, strict=True)
    ]
    exact = stats.norm.pdf(scores).prod(axis=0) / (shares @ parts)
    assert proposal.weights(scores) == pytest.approx(exact, rel=1e-12)
    rule = Rule.importance(lambda _: Normal(), np.arange(2), proposal, 14)
    assert rule.y**2 @ rule.weights == pytest.approx([1, 1], rel=5e-3)


def test_proposal_narrows_toward_a_corner_of_many_parameters():
    count, exact = 12, stats.irwinhall(12).cdf(1.5)

    def margin(scores):
        return 1.5 - special.ndtr(-scores).sum(axis=0, keepdims=True)

    def judge(values, _):
        return proposals.Judged(1.0 * (values[0] > 0), [values[0]])

    laws, rng = [goafem.Uniform()] * count, np.random.default_rng(0)
    proposal = proposals.fit(margin, judge, laws, None, rng, 2**17).proposal
    scores = proposal.random(2**16, rng)
    terms = (margin(scores)[0] > 0) * proposal.weights(scores) / exact
    assert terms.mean() == pytest.approx(1, rel=0.05)
    assert terms.var() < 20 and proposal.widths.min() < 1


def test_proposal_covers_the_tail_of_every_axis():
    def total(scores):
        return np.exp(2.5 * scores).sum(axis=0, keepdims=True)

    laws, rng = [Normal()] * 30, np.random.default_rng(0)
    proposal = proposals.fit(total, lambda v, _: proposals.Judged(v[0]), laws, None, rng).proposal
    assert proposal.centres.max(axis=0).min() > 1.5
    assert proposal.shares[0] >= 0.25 and proposal.shares.sum() == 1


@pytest.mark.parametrize("rate", [1.7, 2, 3, -2])
def test_error_of_a_rule_covers_the_rest_of_a_geometric_series(rate):
    values = 5 + float(rate) ** -np.arange(6)
    assert 1 <= rule_error(values.tolist(), 4) / abs(values[-1] - 5) <= 5
