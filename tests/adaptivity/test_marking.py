"""Dörfler sets against sorting."""

from mpi4py import MPI

import numpy as np
import pytest

from tests.support.internals import marked


def by_sorting(eta2, theta):
    order = np.argsort(-eta2)
    count = np.searchsorted(np.cumsum(eta2[order]), theta * eta2.sum()) + 1
    return np.isin(np.arange(len(eta2)), order[:count])


@pytest.mark.parametrize("theta", [1e-6, 0.3, 0.5, 0.99])
@pytest.mark.parametrize("size", [1, 2, 1000])
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_set_is_the_smallest_with_the_share(theta, size, unit):
    eta2 = unit * np.random.default_rng(size).lognormal(0, 3, size)
    assert np.array_equal(marked(eta2, theta), by_sorting(eta2, theta))


def test_zeros_are_never_marked():
    eta2 = np.array([0, 3, 0, 1e-3, 2.0])
    assert np.array_equal(marked(eta2, 1.0), eta2 > 0)
    assert not marked(np.zeros(5), 0.5).any()


@pytest.mark.parametrize("seed", range(5))
def test_ties_break_alike_under_rounding_order_and_ranks(seed):
    rng = np.random.default_rng(seed)
    eta2, keys = np.repeat([4.0, 2.0, 1.0], [5, 40, 20]), rng.integers(2**62, size=65)
    exact = marked(eta2, 0.5, keys=keys, comm=MPI.COMM_SELF)
    assert (exact[:5].sum(), exact[5:45].sum(), exact[45:].sum()) == (5, 20, 0)
    order, noisy = rng.permutation(65), eta2 * (1 + 1e-12 * rng.normal(size=65))
    assert np.array_equal(marked(noisy[order], 0.5, keys=keys[order]), exact[order])


@pytest.mark.parametrize("spreads", [(1, 3), (3, 0.1)])
def test_smaller_set_is_chosen_and_enlarged_by_the_other(spreads):
    rng = np.random.default_rng(0)
    primal2, dual2 = (values / values.sum() for values in rng.lognormal(0, spreads, (300, 2)).T)
    pair = primal2, primal2 + dual2
    sets = [by_sorting(eta2, 0.5) for eta2 in pair]
    choice = int(sets[1].sum() < sets[0].sum())
    assert choice == (spreads[1] > spreads[0])
    expected = sets[choice]
    assert np.array_equal(marked(primal2, 0.5, pair[1]), expected)
    expected[np.argsort(-pair[1 - choice])[: expected.sum()]] = True
    assert np.array_equal(marked(primal2, 0.5, pair[1], enlarged=True), expected)
