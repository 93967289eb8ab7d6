"""Lognormal fields as data: their moments, their samples and their limit."""

import itertools
import math

import numpy as np
import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError, LognormalField, Parameter
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.fields.named import declared
from goafem_dolfinx.problem.binding import bind
from tests.support.field_meshes import layers, scatter

NAMED = declared(
    {
        "k": Parameter("uniform", range=(1, 3)),
        "silt": Parameter("lognormal", median=0.1, log_std=0.3),
    }
)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("first", ["0.8*cos(pi*x)", "0.8*(y > 0.3)", 0.8])
def test_modes_are_the_moments_of_samples(dim, first):
    mesh = layers(dim)
    field = LognormalField({"clay": "silt", "sand": "k"}, [first, {"clay": 0.4}])
    bound, (x, cells) = field.bind(mesh, named=NAMED), scatter(mesh, 20)
    rules = [bound.distribution(m).gauss(n) for m, n in enumerate((2, 8, 16, 12))]
    y = np.array(list(itertools.product(*(nodes for nodes, _ in rules)))).T
    weights = np.prod(list(itertools.product(*(w for _, w in rules))), axis=1)
    g = bound.exponents([2, 3], x, cells)
    median = np.where(x[0] < 0.5, 0.1 * np.exp(0.3 * y[1, :, None]), 2 + y[0, :, None])
    a = median * np.exp(y[2:].T @ g)
    np.testing.assert_allclose(g[1], 0.4 * (x[0] < 0.5))
    np.testing.assert_allclose(bound.sample(range(4), y, x, cells), a)
    np.testing.assert_allclose(bound.expected(x, cells), weights @ a)
    # Parameters that are left out are averaged over.
    np.testing.assert_allclose(weights @ bound.sample([3, 0], y[[3, 0]], x, cells), weights @ a)
    for m, values in enumerate(bound.evaluate(range(4), x, cells)):
        law = bound.distribution(m)
        moment = (weights * (law.multiplier(y[m]) - law.mean)) @ a / law.variance
        for found in (values, bound.mode(m)(x, cells), bound.mode(m).formula.evaluate(x, cells)):
            np.testing.assert_allclose(found, moment, atol=1e-9)
    assert (bound.terms, bound.exponential, bound.lower_bound) == (4, range(2, 4), 0)
    assert bound.log_std == pytest.approx(math.hypot(0.8, 0.4, 0.3))
    assert bound.mode(4).is_zero and bound.exponent(1).is_zero
    units = Indices(np.vstack([np.zeros(4, int), np.eye(4, dtype=int)]))
    assert set(bound.couplings(units, units).parameter) == {0, 1}
    if first == 0.8:
        assert bound.expected.per_cell is not None
        np.testing.assert_allclose(bound.variation[cells], weights @ a**2 / (weights @ a) ** 2 - 1)


def test_the_expansion_has_the_covariance_of_the_logarithm():
    mesh, spread = layers(), {"clay": 0.2, "sand": 0.5}
    field = LognormalField(1e-4, covariance="gaussian", log10_std=spread, length=0.8, terms=21)
    bound, (x, cells) = field.bind(mesh), scatter(mesh, 30)
    g, std = bound.exponents(range(21), x, cells), np.log(10) * np.where(x[0] < 0.5, 0.2, 0.5)
    correlation = np.exp(-np.square(x[:, None] - x[:, :, None]).sum(axis=0) / 2 / 0.8**2)
    np.testing.assert_allclose(g.T @ g, np.outer(std, std) * correlation, rtol=1e-3)
    np.testing.assert_allclose(bound.expected(x, cells), 1e-4 * np.exp(std**2 / 2), rtol=1e-3)
    assert bound.log_std == pytest.approx(std.max(), rel=1e-3)
    assert bound.expected.formula.is_plain


def test_only_a_spread_that_could_overflow_is_refused(caplog):
    def bound(coefficient, log_std=1.0):
        named = {"k": Parameter("lognormal", median=1, log_std=log_std)}
        return bind(goafem.Problem(layers().origin.mesh, coefficient, "k", parameters=named))

    assert bound("k", 3.0).field.log_std == 3
    assert bound(1.0, 3.0).field.log_std == 0
    assert bound(LognormalField("k", ["3*x"])).field.log_std > 3 and not caplog.messages
    for mode in (4.1, 1e200, "40*x", "40*(hypot(x - 0.31, y - 0.42) < 1e-4)"):
        with pytest.raises(InputError, match=r"^coefficient: .*overflow"):
            bound(LognormalField(1, [mode]))


EXPANSION = {"covariance": "gaussian", "length": 1, "terms": 2}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "modes: this is missing"),
        ({"modes": [1], "log_std": 1}, "log_std: .*beside modes"),
        ({"modes": ["k"]}, r"modes\[1\]: .*cannot name k"),
        ({"modes": [1], "median": -4}, "median: .*its median is -4"),
        ({"modes": [1], "median": "k - 2"}, "median: .*when k = 1"),
        (EXPANSION, "log_std: give either"),
        (EXPANSION | {"log_std": 1, "log10_std": 1}, "log_std: give either"),
        (EXPANSION | {"log10_std": -1}, "log10_std: it is -1"),
        ({"covariance": "matern", "log_std": 1}, "length: this is missing"),
    ],
)
def test_refused(keywords, message):
    with pytest.raises(InputError, match=f"^coefficient.{message}"):
        LognormalField(**keywords).bind(layers(), named=NAMED)
