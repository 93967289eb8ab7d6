"""Polynomials on a simplex, as sums of monomials in its barycentric coordinates.

The monomials λ^alpha with |alpha| = n span all polynomials up to degree n: they are Bernstein's,
without the binomial factors. A product of two is another, so a function's *moments*, its integrals
against them, give all its weighted mass matrices. Bisection acts on them by fixed sparse matrices.
"""

import math
from functools import cache
from itertools import combinations, product

import numpy as np


@cache
def exponents(dim: int, degree: int) -> np.ndarray:
    """All alpha with |alpha| = degree, in the order of the Lagrange points alpha / degree.

    Vertices come first, then edges, faces and the interior, each kind in DOLFINx's order. Stored
    results need this order.
    """
    corners = range(dim + 1)
    entities = [(), *combinations(corners, 1)]
    for size in range(2, dim + 2):
        entities += list(combinations(corners, size))[::-1]
    rows = [row for row in product(range(degree, -1, -1), repeat=dim + 1) if sum(row) == degree]
    rows.sort(key=lambda row: entities.index(tuple(i for i in corners if row[i])))
    return np.array(rows)


def size(dim: int, degree: int) -> int:
    """The number of monomials of a degree, which is also that of the Lagrange points."""
    return math.comb(dim + degree, dim)


def positions(rows: np.ndarray) -> np.ndarray:
    """The row in :func:`exponents` of each alpha, which lies along the last axis."""
    known = exponents(rows.shape[-1] - 1, int(rows.sum(axis=-1).max()))
    return (rows[..., None, :] == known).all(axis=-1).argmax(axis=-1)


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """All λ^alpha of a degree at points λ of shape (..., dim + 1), along a new last axis."""
    if degree <= 1:
        return points if degree else np.ones((*points.shape[:-1], 1))
    lower, corners = _factors(points.shape[-1] - 1, degree)
    return monomials(points, degree - 1).take(lower, axis=-1) * points.take(corners, axis=-1)


@cache
def _factors(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    corners = exponents(dim, degree).argmax(axis=1)
    return positions(exponents(dim, degree) - np.eye(dim + 1, dtype=int)[corners]), corners


@cache
def lattice(dim: int, degree: int) -> np.ndarray:
    """The barycentric coordinates of the equispaced Lagrange points of a degree from one."""
    return exponents(dim, degree) / degree


@cache
def lagrange(dim: int, degree: int) -> np.ndarray:
    """The monomial coefficients of each Lagrange polynomial, in rows. Zeros are exact."""
    result = np.linalg.inv(monomials(lattice(dim, degree), degree).T)
    return np.ascontiguousarray(np.where(np.abs(result) < 1e-9, 0.0, result))


@cache
def products(dim: int, first: int, second: int) -> np.ndarray:
    """The number of the product of each monomial of one degree with each of another."""
    return positions(exponents(dim, first)[:, None] + exponents(dim, second)).astype(np.uint32)


@cache
def raising(dim: int, degree: int, higher: int) -> np.ndarray:
    """Row alpha holds λ^alpha (Σ λ_i)^k = λ^alpha in the monomials of a degree higher by k.

    The same matrix takes moments of the higher degree to those of the lower.
    """
    result = np.zeros((size(dim, degree), size(dim, higher)))
    multinomials = math.factorial(higher - degree) / _factorials(dim, higher - degree)
    np.put_along_axis(result, products(dim, degree, higher - degree), multinomials[None], axis=1)
    return result


@cache
def means(dim: int, degree: int) -> np.ndarray:
    """The mean of each monomial over the simplex: dim! alpha! / (dim + degree)!."""
    return _factorials(dim, degree) * math.factorial(dim) / math.factorial(dim + degree)


@cache
def facet_means(dim: int, degree: int) -> np.ndarray:
    """The mean of each monomial over the facet opposite each vertex: (dim + 1, monomials)."""
    return means(dim, degree) * (dim + degree) / dim * (exponents(dim, degree).T == 0)


@cache
def mass(dim: int, degree: int) -> np.ndarray:
    """The means of the products of two monomials."""
    return means(dim, 2 * degree)[products(dim, degree, degree)]


@cache
def inverse_facet_masses(dim: int, degree: int) -> np.ndarray:
    """For each facet, the map from a function's means there times monomials to its projection."""
    masses = facet_means(dim, 2 * degree)[:, products(dim, degree, degree)]
    return np.linalg.pinv(masses, hermitian=True)


@cache
def derivatives(dim: int, degree: int) -> np.ndarray:
    """Each monomial's derivatives along the edges from vertex 0, shape (monomials, dim, lower)."""
    rows, corners = np.nonzero(alpha := exponents(dim, degree))
    lower = positions(alpha[rows] - np.eye(dim + 1, dtype=int)[corners])
    result = np.zeros((len(alpha), dim + 1, size(dim, degree - 1)))
    result[rows, corners, lower] = alpha[rows, corners]
    return result[:, 1:] - result[:, :1]


@cache
def bisections(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prolongations from a cell's coefficients to a child's, as rows, columns and values.

    The first axis is 4 r + s for the child that has the midpoint of edge (r, s) in the place of
    vertex r. In the child's coordinates μ, the cell's are λ_r = μ_r / 2, λ_s = μ_s + μ_r / 2, and
    λ_i = μ_i otherwise. So by the binomial theorem

        λ^alpha = Σ_k C(alpha_s, k) 2^-(alpha_r + k) μ^(alpha + k e_r - k e_s).
    """
    alpha, unit = exponents(dim, degree), np.eye(dim + 1, dtype=int)
    count = size(dim + 1, degree)
    (rows, columns), values = np.zeros((2, 16, count), np.uint32), np.zeros((16, count))
    binomials = np.array([[math.comb(n, k) for k in range(degree + 1)] for n in range(degree + 1)])
    for r, s in product(range(dim + 1), repeat=2):
        if r != s:
            old, k = np.nonzero(binomials[alpha[:, s]])
            rows[4 * r + s] = positions(alpha[old] + k[:, None] * (unit[r] - unit[s]))
            columns[4 * r + s] = old
            values[4 * r + s] = binomials[alpha[old, s], k] * 0.5 ** (alpha[old, r] + k)
    return rows, columns, values


def _factorials(dim: int, degree: int) -> np.ndarray:
    table = np.array([float(math.factorial(k)) for k in range(degree + 1)])
    return table[exponents(dim, degree)].prod(axis=1)
