"""Named parameters and their germs, against scipy.stats and brute force."""

import itertools
import json

import numpy as np
import pytest
from scipy import special, stats

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.germs import LogNormal, LogUniform, SkewedNormal
from goafem_dolfinx.chaos.indices import Indices, coupling_matrices
from goafem_dolfinx.chaos.joint import germ_from_dict
from goafem_dolfinx.chaos.parameters import Parameter


def truncated(low, high, mean, std):
    law = stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
    return Parameter("truncated-normal", range=(low, high), mean=mean, std=std), law


def triangular(mode):
    return Parameter("triangular", range=(10, 40), mode=mode), stats.triang(
        (mode - 10) / 30, 10, 30
    )


PAIRS = [
    (Parameter("uniform", range=(0.5, 0.9), unit="W/(m K)"), stats.uniform(0.5, 0.4)),
    (Parameter("log-uniform", range=(0.02, 0.08)), stats.loguniform(0.02, 0.08)),
    (Parameter("log-uniform", range=(1e-9, 1e-3)), stats.loguniform(1e-9, 1e-3)),
    (Parameter("beta", range=(-3, 1), alpha=2, beta=5), stats.beta(2, 5, -3, 4)),
    *map(triangular, (10, 10.001, 17, 25, 40)),
    truncated(0.1, 0.2, 0.15, 0.02),
    truncated(0, 10, 1, 0.5),
    truncated(0, 10, 9, 0.05),
    truncated(1, 2, -29, 1),
    truncated(1, 2, 4, 0.1),
    truncated(1, 2, 1.2, 30),
    (Parameter("normal", mean=-5, std=4), stats.norm(-5, 4)),
    (Parameter("lognormal", median=1e-4, log_std=0.7), stats.lognorm(0.7, scale=1e-4)),
    (Parameter("lognormal", median=3, log10_std=0.5), stats.lognorm(np.log(10) / 2, scale=3)),
]
EACH = pytest.mark.parametrize(("parameter", "law"), PAIRS, ids=[str(p.germ) for p, _ in PAIRS])


def fine_rule(germ):
    """Composite Gauss-Legendre, with the density that the first test checks."""
    ends = np.linspace(-1, 1, 801) * (1 if germ.bounded else 30)
    ends = np.union1d(ends, [getattr(germ, "mode", 0)])
    nodes, weights = special.roots_legendre(24)
    halves = np.diff(ends)[:, None] / 2
    y = (ends[:-1, None] + halves * (1 + nodes)).ravel()
    return y, (halves * weights).ravel() * germ.density(y)


@EACH
def test_values_have_the_stated_distribution(parameter, law):
    germ, p = parameter.germ, np.array([1e-6, 0.01, 0.2, 0.5, 0.77, 0.999])
    y = germ.quantile(p)
    values = parameter.value(y)
    np.testing.assert_allclose(law.cdf(values), p, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(germ.cdf(y), p, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(parameter.standardised(values), y, atol=1e-12)
    np.testing.assert_allclose(parameter.offset + parameter.scale * germ.multiplier(y), values)
    slope = (parameter.value(y + 1e-6) - parameter.value(y - 1e-6)) / 2e-6
    np.testing.assert_allclose(germ.density(y), law.pdf(values) * slope, rtol=1e-6)
    assert parameter.offset + parameter.scale * germ.mean == pytest.approx(law.mean(), rel=1e-9)
    assert parameter.scale**2 * germ.variance == pytest.approx(law.var(), rel=1e-6)
    assert parameter.limits == pytest.approx(law.support())
    assert np.isfinite(germ.quantile([0, 1])).all()
    if germ.bounded:
        assert parameter.standardised(parameter.limits).tolist() == [-1, 1]
        assert tuple(parameter.value([-1, 1])) == parameter.limits
        assert germ.cdf(np.array([-1.0, 1.0])).tolist() == [0, 1]


@EACH
def test_polynomials_rules_and_matrices(parameter, law):
    germ = parameter.germ
    y, w = fine_rule(germ)
    P = germ.polynomials(70, y)
    np.testing.assert_allclose((P * w) @ P.T, np.eye(71), atol=1e-9)
    exact = (P[:21] * w * germ.multiplier(y)) @ P[:21].T
    np.testing.assert_allclose(germ.matrix(20), exact, rtol=1e-10, atol=1e-11)
    np.testing.assert_array_equal(germ.matrix(20)[:6, :6], germ.matrix(5))
    nodes, weights = germ.gauss(12)
    np.testing.assert_allclose(germ.polynomials(23, nodes) @ weights, np.eye(24)[0], atol=1e-9)
    series = germ.coefficients @ germ.polynomials(len(germ.coefficients) - 1, nodes)
    np.testing.assert_allclose(series, germ.multiplier(nodes), rtol=1e-9, atol=1e-13)


def test_a_far_flank_has_the_polynomials_of_laguerre_and_a_narrow_peak_those_of_hermite():
    k, width = np.arange(256), 1e-3**2 / 1
    alpha, beta = SkewedNormal(-2, 1e-3).recurrence(255)
    np.testing.assert_allclose((alpha + 1) / width, 2 * k + 1, rtol=2e-3)
    np.testing.assert_allclose(beta / width, k, rtol=2e-3)
    alpha, beta = SkewedNormal(0.4, 1e-3).recurrence(255)
    np.testing.assert_allclose(alpha, 0.4, rtol=1e-13)
    np.testing.assert_allclose(beta, 1e-3 * np.sqrt(k), rtol=1e-11)


def test_matrices_keep_the_coefficient_positive():
    assert np.abs(np.linalg.eigvalsh(LogUniform(7).matrix(60))).max() < 1
    assert np.linalg.cholesky(LogNormal(1.5).matrix(20)).diagonal().min() > 0


def test_the_middle_of_a_range_is_exactly_symmetric():
    assert not Parameter("triangular", range=(0.1, 0.2), mode=0.15).germ.recurrence(9)[0].any()
    assert not truncated(0.1, 0.2, 0.15, 0.02)[0].germ.recurrence(9)[0].any()


def test_parameters_and_germs_survive_json():
    for parameter, _ in PAIRS:
        entry, germ = json.loads(json.dumps([parameter.to_dict(), parameter.germ.to_dict()]))
        assert {Parameter.from_dict(entry, "parameters.k")} == {parameter}
        assert germ_from_dict(germ) == parameter.germ
    with pytest.raises(InputError, match="no distribution 'normal'"):
        Distribution.from_dict({"name": "normal"})


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        (None, {"range": [1, 2]}, r"\.distribution: this is missing"),
        ("log-unifrom", {"range": [1, 2]}, r"\.distribution: .* Did you mean 'log-uniform'"),
        ("uniform", {"rnage": [1, 2]}, r"\.rnage: .* Did you mean 'range'"),
        ("uniform", {}, r"\.range: this is missing"),
        ("uniform", {"range": 3}, r"\.range: give the least and the greatest"),
        ("uniform", {"range": [2, 1]}, r"\.range: give the least value first"),
        ("uniform", {"range": [2, 2]}, r"\.range: it has no width"),
        ("uniform", {"range": [0, np.inf]}, r"\.range: give a finite number"),
        ("uniform", {"range": [0, "1"]}, r"\.range: give a finite number"),
        ("uniform", {"range": [0, 1], "unit": 3}, r"\.unit: give a text"),
        ("log-uniform", {"range": [-5, -3]}, r"\.range: .* not their logarithms"),
        ("log-uniform", {"range": [1e-20, 1]}, r"\.range: .* 12 powers"),
        ("triangular", {"range": [1, 2], "mode": 3}, r"\.mode: .* within the range"),
        ("beta", {"range": [1, 2], "alpha": 0, "beta": 1}, r"\.alpha: give a positive"),
        ("normal", {"mean": 1, "std": -1}, r"\.std: give a positive"),
        ("normal", {"mean": np.nan, "std": 1}, r"\.mean: give a finite"),
        ("normal", {"mean": 1, "std": 1, "mode": 0}, r"\.mode: .* only the keys mean, std"),
        ("truncated-normal", {"mean": 9e3, "std": 1, "range": [0, 2]}, r"\.mean: give a number"),
        ("lognormal", {"mean": 1, "log_std": 1}, ": .*Or give the mean and the std"),
        ("lognormal", {"median": 1}, ": .* either log_std"),
        ("lognormal", {"median": 1, "log_std": 1, "log10_std": 1}, ": .* either log_std"),
        ("lognormal", {"median": 1, "log10_std": 3}, r"\.log10_std: .* to 1\.737"),
    ],
)
def test_bad_parameters_name_their_key(kind, keys, message):
    with pytest.raises(InputError, match=rf"^parameters\.wool{message}"):
        Parameter.from_dict({"distribution": kind, **keys}, "parameters.wool")


def random_indices(rng, count):
    return Indices(np.unique(rng.integers(0, 4, (count, 4)), axis=0).astype(np.int16))


@pytest.mark.parametrize("seed", range(4))
def test_links_are_the_expectations_of_the_centred_multipliers(seed):
    rng = np.random.default_rng(seed)
    germs = rng.permutation([PAIRS[k][0].germ for k in (1, 6, -3, -2)])
    test, trial = random_indices(rng, 40), Indices(random_indices(rng, 40).closure().degrees[::3])
    rules = [germ.gauss(5 if germ.affine else 20) for germ in germs]
    y = np.array(list(itertools.product(*(nodes for nodes, _ in rules)))).T
    w = np.prod(list(itertools.product(*(weights for _, weights in rules))), axis=1)
    left, right = (basis(indices, germs.__getitem__, np.arange(4), y) for indices in (test, trial))
    found = np.zeros((4, len(test), len(trial)))
    linked = coupling_matrices(test, trial, germs.__getitem__)
    np.add.at(found, (linked.parameter, linked.test, linked.trial), linked.weight)
    for m, germ in enumerate(germs):
        exact = (left * w * (germ.multiplier(y[m]) - germ.mean)) @ right.T
        np.testing.assert_allclose(found[m], exact, atol=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_closure(seed):
    def below(indices):
        return {low for top in indices for low in itertools.product(*(range(d + 1) for d in top))}

    def rows(indices):
        return list(map(tuple, indices.padded(5).tolist()))

    given = random_indices(np.random.default_rng(seed), 3)
    closed = given.closure()
    assert rows(closed)[: len(given)] == rows(given)
    assert sorted(rows(closed)) == sorted(below(rows(given)))
