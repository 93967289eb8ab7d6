"""The distributions of scipy.stats, lists of values, truncation and correlation."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats._distr_params import distcont

from goafem_dolfinx import InputError, Parameter
from goafem_dolfinx.chaos.joint import JointLaw, germs_at, independent
from goafem_dolfinx.fields.named import declared
from goafem_dolfinx.results.inputs import GermLaws, Inputs
from goafem_dolfinx.sampling.moments import SampleMoments

SCORES = np.array([-4.3, -3.1, -1.37, -0.2, 0.11, 0.93, 2.6, 4.1])
#: SciPy integrates numerically for each value of their distribution functions.
SLOW = {"levy_stable", "studentized_range", "kstwo", "gausshyper", "geninvgauss", "norminvgauss"}
COMMON = {"weibull_min", "gumbel_r", "gamma", "t", "pareto", "laplace", "trapezoid", "exponnorm"}


def assert_agrees(parameter, law):
    values = parameter.value(parameter.germ.at_scores(SCORES))
    tails = np.where(SCORES < 0, law.cdf(values), law.sf(values))
    np.testing.assert_allclose(tails, special.ndtr(-np.abs(SCORES)), rtol=1e-5)
    np.testing.assert_allclose(parameter.value(parameter.standardised(values)), values, 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        pytest.param(name, shapes, marks=() if name in COMMON else pytest.mark.acceptance, id=name)
        for name, shapes in distcont
        if name not in SLOW - {"gausshyper"}
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_each_distribution_agrees_with_scipy(name, shapes):
    law = getattr(stats, name)(*shapes, loc=0.25, scale=3)
    parameter = Parameter(law)
    assert_agrees(parameter, law)
    assert Parameter(**json.loads(json.dumps(parameter.to_dict()))) == parameter


def test_a_name_takes_scipys_keywords():
    named = Parameter("Weibull-Min", C=2, scale=6, unit="m/s")
    assert named == Parameter(stats.weibull_min(2, scale=6), unit="m/s")
    assert named.to_dict() == {"distribution": "weibull_min", "unit": "m/s", "c": 2, "scale": 6}
    assert dataclasses.replace(named, unit=None) == Parameter(stats.weibull_min(c=2, scale=6))
    assert_agrees(pickle.loads(pickle.dumps(named)), stats.weibull_min(2, scale=6))
    assert_agrees(Parameter("gennorm", beta=1.5), stats.gennorm(1.5))


def test_scipys_namesakes_of_our_distributions_keep_their_polynomials():
    assert Parameter(stats.uniform(1, 2)) == Parameter("uniform", range=(1, 3))
    assert Parameter(stats.norm(1, 2)) == Parameter("normal", mean=1, std=2)
    assert Parameter(stats.beta(2, 3, scale=4)) == Parameter("beta", range=(0, 4), alpha=2, beta=3)


def test_a_distribution_without_a_name_is_kept_as_its_table():
    histogram = stats.rv_histogram(([1, 0, 3, 2], [0.0, 1, 2, 3, 4]), density=False)
    for law in (histogram, histogram()):
        assert_agrees(Parameter(**Parameter(law).to_dict()), histogram)
    assert_agrees(Parameter(stats.Normal(mu=3, sigma=2)), stats.norm(3, 2))


def test_a_lognormal_by_its_mean_and_std():
    parameter = Parameter("lognormal", mean=5, std=4)
    assert parameter.scale * parameter.germ.mean == pytest.approx(5)
    assert parameter.scale * np.sqrt(parameter.germ.variance) == pytest.approx(4)


@pytest.mark.parametrize("ends", [(1, 50), (0, 3), (4000, 9000)])
def test_a_range_truncates(ends):
    parameter = Parameter("lognormal", median=10, log_std=1, range=ends)
    with np.errstate(divide="ignore"):
        exact = stats.truncnorm(*np.log(np.array(ends) / 10))
    values = parameter.value(SCORES)
    np.testing.assert_allclose(values, 10 * np.exp(exact.ppf(special.ndtr(SCORES))), rtol=1e-7)
    assert parameter.limits == ends
    normal = Parameter("normal", mean=10, std=3000, range=ends)
    assert_agrees(normal, stats.truncnorm(*(np.array(ends) - 10) / 3000, 10, 3000))


def test_each_empirical_value_is_equally_likely():
    parameter = Parameter(np.array([9, 13, 8, 9]))
    values = parameter.value(parameter.germ.quantile((np.arange(400) + 0.5) / 400))
    assert dict(zip(*np.unique(values, return_counts=True), strict=True)) == {
        8: 100,
        9: 200,
        13: 100,
    }
    polynomials = parameter.germ.polynomials(4, values)
    np.testing.assert_allclose(
        polynomials @ polynomials.T / 400, np.diag([1, 1, 1, 0, 0]), atol=1e-12
    )


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"distribution": "poisson", "mu": 2}, "poisson is discrete"),
        (stats.binom(4, 0.5), "is discrete"),
        ({"distribution": "weibul", "c": 2}, "Did you mean 'weibull_min'"),
        ({"distribution": "gamma"}, r"k\.a: this is missing"),
        ({"distribution": "gamma", "a": 2, "shape": 1}, "only the keys a, and if wanted loc"),
        ({"distribution": "gamma", "a": -2}, "does not define gamma with a = -2"),
        ({"distribution": "expon", "range": [-3, -1]}, "no probability in this range"),
        ({"distribution": "lognormal", "median": 2, "std": 1}, "Or give the mean and the std"),
        ({"distribution": "empirical", "values": [2, 2]}, "at least two different values"),
        ({"distribution": "empirical", "values": [2, np.nan]}, r"values\[2\]: give a finite"),
        (stats.gamma, "call gamma with its a"),
        ([1, 2], "give a table such as"),
    ],
)
def test_a_bad_distribution_is_refused_with_the_cause(entry, words):
    with pytest.raises(InputError, match=f"^parameters.*{words}"):
        declared({"k": entry})


MIXED = {"p": stats.norm(), "s": stats.gamma(2), "t": Parameter("log-uniform", range=(1, 100))}
PAIRS = {("p", "s"): 0.7, "s.t": -0.4, "t": {"p": 0.1}}


def joint(parameters, pairs):
    named = declared(parameters, pairs)
    return JointLaw(tuple(named.germs), dict(named), [], named.correlation)


def test_a_correlated_sample_has_the_stated_correlation():
    law, random = joint(MIXED, PAIRS), np.random.default_rng(0)
    inputs = Inputs(law.named, GermLaws(law.germs), 3, law.correlation.tolist())
    y = germs_at(law, random.standard_normal((3, 100_000)))
    for p, s, t in (
        [inputs.value(m, y[m]) for m in range(3)],
        inputs.drawn(random.random((100_000, 3))).T,
    ):
        scores = p, special.ndtri(stats.gamma(2).cdf(s)), special.ndtri(np.log10(t) / 2)
        expected = [[1, 0.7, 0.1], [0.7, 1, -0.4], [0.1, -0.4, 1]]
        np.testing.assert_allclose(np.cov(scores), expected, atol=0.015)
    np.testing.assert_allclose(np.corrcoef(independent(law, y)), np.eye(3), atol=0.015)


def test_sobol_indices_of_correlated_inputs_match_their_closed_form():
    """For q = p + s + t, Var E[q | p] = Cov(q, p)², and E Var(q | s, t) = 1 - ρ²."""
    law = joint(dict.fromkeys("pst", stats.norm()), {"p.s": 0.6})
    parts = SampleMoments(lambda y: y.sum(axis=0)[None], law, 12).decomposition(14)
    assert [parts.first_order(m).mean() for m in range(3)] == pytest.approx([2.56, 2.56, 1], 0.02)
    assert [parts.total(m).mean() for m in range(3)] == pytest.approx([0.64, 0.64, 1], 0.02)


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ({"p.s": 0.9, "s.t": 0.9}, "not positive definite, since the correlations among p, s, t "),
        ({"p.s": 70}, "between -1 and 1"),
        ({"p.s": 1}, "one of the two fixes the other"),
        ({"p.p": 0.5}, "two different parameters"),
        ({"p.s": 0.5, "s.p": 0.4}, "also given as 0.5"),
        ({"p.ss": 0.5}, "Did you mean 's'"),
        ({"p": 0.5}, "name two parameters"),
    ],
)
def test_a_bad_correlation_is_refused_with_the_cause(pairs, words):
    with pytest.raises(InputError, match=f"^correlation.*{words}"):
        declared({"w": stats.norm(), **MIXED}, pairs)


def test_a_fixed_value_switches_its_correlations_off():
    assert declared(MIXED | {"p": 3}, {"p.s": 0.7}).correlation is None
