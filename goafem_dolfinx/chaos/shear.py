"""A change of coordinates that straightens a thin and curved cloud of points.

Along the cloud's principal axes, from the widest on, each coordinate loses what a polynomial in
the earlier ones predicts of it. Such a triangular map keeps volumes, and is easy to invert.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

#: The polynomials are in so many of the widest coordinates, and are constant past so many spreads.
_WIDEST, _REACH = 8, 4.5
_POINTS = 40  # A cubic takes so many points for each of its terms. Otherwise it is a quadratic.


@dataclass(frozen=True, eq=False)
class Shear:
    """Takes x to w = ``matrix`` (x - ``centre``), and that to w - ``coefficients`` @ monomials(w).

    Attributes:
        monomials: The coordinates in each, ascending, with -1 for none.
    """

    centre: np.ndarray
    matrix: np.ndarray
    monomials: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fitted(cls, x: np.ndarray) -> "Shear":
        """The shear of some columns, by least squares. Terms that are mere noise are left out."""
        centre, (size, count) = x.mean(axis=1), x.shape
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(x)))
        matrix = (axes / np.sqrt(variances.clip(1e-15 * variances.max() + 1e-28))).T[::-1].copy()
        w, monomials = matrix @ (x - centre[:, None]), _monomials(min(size - 1, _WIDEST), 3)
        monomials = (
            monomials
            if count >= _POINTS * len(monomials)
            else _monomials(min(size - 1, _WIDEST), 2)
        )
        terms, coefficients = _terms(w, monomials), np.zeros((size, len(monomials)))
        gram, loads = terms @ terms.T / count, terms @ w.T / count
        for k in range(1, size):
            used = np.flatnonzero(monomials[:, -1] < k)
            ridge = 1e-9 * np.eye(len(used))
            fit = np.linalg.solve(gram[np.ix_(used, used)] + ridge, loads[used, k])
            if fit @ loads[used, k] > 8 * len(used) / count:
                coefficients[k, used] = fit
        return cls(centre, matrix, monomials, coefficients)

    @property
    def log_determinant(self) -> float:
        """That of the map's Jacobian."""
        return float(np.linalg.slogdet(self.matrix)[1])

    def forward(self, x: np.ndarray) -> np.ndarray:
        """The images of some columns."""
        w = self.matrix @ (x - self.centre[:, None])
        return w - self.coefficients @ _terms(w, self.monomials)

    def backward(self, images: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`forward`."""
        w, last = images.copy(), self.monomials[:, -1]
        for k in np.unique(last):  # Coordinate k is final once the terms before it are added.
            w += self.coefficients[:, last == k] @ _terms(w, self.monomials[last == k])
        return self.centre[:, None] + np.linalg.solve(self.matrix, w)


@cache
def _monomials(count: int, degree: int) -> np.ndarray:
    return np.array(list(combinations_with_replacement(range(-1, count), degree)))


def _terms(w: np.ndarray, monomials: np.ndarray) -> np.ndarray:
    factors = np.vstack([w[:_WIDEST].clip(-_REACH, _REACH), np.ones(w.shape[1])])
    result = factors[monomials[:, 0]]
    for column in monomials.T[1:]:
        result *= factors[column]
    return result
