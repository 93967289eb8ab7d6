"""Quadrature and orthonormal polynomials in the parameters, from SciPy alone."""

import functools
import itertools

import numpy as np
from scipy import linalg, special


def rule(distribution, n):
    """The Gauss rule of a distribution; only its name and its numbers are read."""
    if distribution.name != "truncated-normal":
        alpha, beta = getattr(distribution, "alpha", 1), getattr(distribution, "beta", 1)
        nodes, weights = special.roots_jacobi(n, beta - 1, alpha - 1)
        return nodes, weights / weights.sum()
    y, w = special.roots_legendre(200)
    root = np.sqrt(w * np.exp(-((y / distribution.sigma) ** 2) / 2))
    basis = np.linalg.qr(root[:, None] * np.polynomial.legendre.legvander(y, n - 1))[0]
    nodes, vectors = linalg.eigh(basis.T @ (y[:, None] * basis))
    return nodes, vectors[0] ** 2


def tensor_rule(distributions, n):
    """Nodes as rows, and their probabilities."""
    nodes, weights = zip(*(rule(distribution, n) for distribution in distributions), strict=True)
    product = functools.reduce(np.multiply.outer, weights)
    return np.array(list(itertools.product(*nodes))), product.ravel()


def polynomials(distributions, indices, y):
    """The orthonormal polynomial of each index at the rows of y, shape (indices, rows)."""
    degrees = np.array([[*nu, *[0] * (len(distributions) - len(nu))] for nu in indices])
    result, top = np.ones((len(degrees), len(y))), degrees.max()
    for m, distribution in enumerate(distributions):
        nodes, weights = rule(distribution, top + 1)
        basis = np.polynomial.legendre.legvander(nodes, top)
        factor = linalg.cholesky(basis.T @ (weights[:, None] * basis), lower=True)
        values = linalg.solve(factor, np.polynomial.legendre.legvander(y[:, m], top).T)
        result *= values[degrees[:, m]]
    return result


def moments(distributions, tests, trials):
    """E[P_test P_trial] and then E[y_m P_test P_trial], shape (1 + parameters, tests, trials)."""
    top = max(max(nu, default=0) for nu in [*tests, *trials])
    y, weights = tensor_rule(distributions, top + 2)
    left, right = (polynomials(distributions, indices, y) for indices in (tests, trials))
    return np.einsum("q,qm,iq,jq->mij", weights, np.insert(y, 0, 1, axis=1), left, right)
