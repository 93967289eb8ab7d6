"""How the inverse of an affine coefficient couples the polynomials."""

from functools import cache

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.chaos.indices import Distributions, Indices

_STEP = 0.6  # Of the trapezoidal rule in t, which then has a relative error of 1e-4.


class Resolvent:
    """E[P_nu P_mu / a] and E[P_nu P_mu / a²], for a = 1 + the sum of s_m (y_m - E y_m).

    1 / a^k is the integral of t^(k-1) exp(-t a) over t > 0, and exp(-t a) is a product over the
    parameters. So each entry is an integral of products of one-dimensional Gauss sums.

    Args:
        distributions: The law of each parameter. Those of the modes must be bounded and affine.
        modes: The parameters m that a depends on.
        strengths: The s_m of several coefficients, which are positive; shape (coefficients, modes).
    """

    def __init__(
        self, distributions: Distributions, modes: np.ndarray, strengths: np.ndarray
    ) -> None:
        self._laws = [distributions(m) for m in modes.tolist()]
        self._modes, self._strengths = modes, strengths
        self._dips = np.abs(strengths) + strengths * [law.mean for law in self._laws]
        self._least = 1 - self._dips.sum(axis=1)
        # The substitution t = exp(x - exp(-x)) makes the integrand decay doubly exponentially.
        x = np.arange(-2.4, np.log(14 / self._least.min()) + _STEP, _STEP)
        self._t = np.exp(x - np.exp(-x))
        self._weights = _STEP * self._t * (1 + np.exp(-x))
        self._factor = cache(self._gauss_sums)

    def moments(self, indices: Indices) -> np.ndarray:
        """E[P_nu P_mu / a^k] for k = 1, 2 and some indices.

        The shape is (2, coefficients, indices, indices).
        """
        degrees, t = indices.padded(self._modes.max(initial=-1) + 1), self._t
        in_modes, rest = degrees[:, self._modes], np.delete(degrees, self._modes, axis=1)
        tops = in_modes.max(axis=0)
        logarithms, tables = zip(*map(self._factor, range(len(tops)), tops.tolist()), strict=True)
        weights = self._weights * np.exp(sum(logarithms) - t)
        used, starts = np.flatnonzero(tops), np.cumsum([0, *map(len, tables)])
        factors = starts[used], tops[used] + 1, np.concatenate(tables)
        result = _integrals(in_modes[:, used].copy(), *factors, weights, t)
        return result * (rest[:, None] == rest).all(axis=2)

    def _gauss_sums(self, j: int, top: int) -> tuple[np.ndarray, np.ndarray]:
        """With w = exp(-t s (y - E y)) for mode j: ln E[w], and E[P_k P_l w] / E[w] in rows."""
        law, t = self._laws[j], self._t
        y, weights = law.gauss(top + 2 + int(4 * np.sqrt((self._dips[:, j] / self._least).max())))
        changes = self._strengths[:, j, None] * (y - law.mean)
        floor = changes.min(axis=1, keepdims=True)
        terms = weights * np.exp(-t[:, None] * (changes - floor)[:, None]) + 1e-300
        sums, p = terms.sum(axis=2), law.polynomials(top, y)
        table = (p[:, None] * p) @ (terms / sums[..., None]).reshape(-1, len(y)).T
        return np.log(sums) - floor * t, table.reshape((top + 1) ** 2, -1)


@kernel
def _integrals(
    degrees: np.ndarray,
    starts: np.ndarray,
    sizes: np.ndarray,
    tables: np.ndarray,
    weights: np.ndarray,
    t: np.ndarray,
) -> np.ndarray:
    """Only the few modes that one of two indices has give a factor other than one."""
    count, flat = len(degrees), weights.reshape(-1)
    result, product = np.empty((2, len(weights), count, count)), np.empty(weights.size)
    for a in range(count):
        for b in range(a + 1):
            for k in range(len(product)):
                product[k] = flat[k]
            for m in range(len(starts)):
                row = degrees[a, m] * sizes[m] + degrees[b, m]
                if row:
                    for k in range(len(product)):
                        product[k] *= tables[starts[m] + row, k]
            for c in range(len(weights)):
                first, second = 0.0, 0.0
                for k in range(len(t)):
                    first += product[c * len(t) + k]
                    second += product[c * len(t) + k] * t[k]
                result[0, c, a, b] = result[0, c, b, a] = first
                result[1, c, a, b] = result[1, c, b, a] = second
    return result
