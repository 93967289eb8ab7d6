"""Neighbours of multi-indices by enumeration, and their couplings by quadrature."""

import itertools

import numpy as np
import pytest

import goafem_dolfinx as goafem
from tests.support.internals import links, neighbours
from tests.support.tensor_rules import moments

MIXED = [goafem.Beta(2, 5), goafem.Uniform(), goafem.TruncatedNormal(0.4)]


def trimmed(index):
    return tuple(np.trim_zeros(list(index), "b"))


def random_indices(seed, count):
    every = list(itertools.product(range(4), repeat=3))
    return [trimmed(every[i]) for i in np.random.default_rng(seed).permutation(64)[:count]]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("parameters", [[0], [0, 1, 2], [1, 4]])
def test_neighbours_are_one_step_up_or_down(seed, parameters):
    indices, expected = random_indices(seed, 12), set()
    for index, m, step in itertools.product(indices, parameters, (-1, 1)):
        degrees = [*index, *[0] * 5]
        degrees[m] += step
        if degrees[m] >= 0:
            expected.add(trimmed(degrees))
    assert sorted(neighbours(indices, parameters)) == sorted(expected - set(indices))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("distributions", [[goafem.Uniform()] * 3, MIXED], ids=["uniform", "mixed"])
def test_links_are_the_moments_of_centred_parameters(seed, distributions):
    tests, trials = random_indices(seed, 30), random_indices(seed + 10, 25)
    G, means = moments(distributions, tests, trials), moments(distributions, [()], [()])
    expected = G[1:] - means[1:] * G[0]
    assert np.abs(expected).max(axis=(1, 2)).min() > 0.1
    assert np.allclose(links(distributions, tests, trials), expected, rtol=0, atol=1e-12)


def test_uniform_links_have_their_closed_form():
    n, indices = np.arange(1, 31), [trimmed([k]) for k in range(31)]
    above = np.diag(n / np.sqrt(4 * n**2 - 1), 1)
    assert np.allclose(links([goafem.Uniform()], indices, indices)[0], above + above.T, atol=1e-14)
