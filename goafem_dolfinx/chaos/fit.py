"""The expansion of a smooth function of a solution, from few samples."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.gaussian import induced_rule
from goafem_dolfinx.chaos.indices import Distributions, Indices
from goafem_dolfinx.chaos.quadrature import Rule
from goafem_dolfinx.chaos.tails import Cube, Tilt

_MOST_SAMPLES = 2**14
_MOST_EFFORT = 10
_MOST_EXTRA = 400  # Polynomials beyond twice the solution's.


class Fit:
    """Least squares on the solution's polynomials and the likeliest others.

    The values of the solution's polynomials are adjusted so that the rule finds them exactly
    orthonormal. The mean of any function that is quadratic in the solution is then exact, however
    many parameters there are, and only the higher-order rest has a quadrature error. That is
    for bounded, affine germs only: the adjustment would spread the heavy tails of others to all
    samples.

    Args:
        distributions: Those of the parameters.
        active: The solution's indices.
        parameters: The active parameters, and any others that the function depends on.
        effort: Each step about doubles the number of samples.
        tilts: For a function that is not smooth: where to look closely. Nothing is adjusted then,
            as that would move the corners.

    Attributes:
        indices: The active indices, those of degree one in the other parameters, and the rest.
        basis: Their polynomials' values, shape (indices, samples).
        improvable: Whether more effort is both useful and affordable.
        is_random: Whether the samples are Sobol points.
    """

    def __init__(
        self,
        distributions: Distributions,
        active: Indices,
        parameters: np.ndarray,
        effort: int,
        tilts: Sequence[Tilt] | None = None,
    ) -> None:
        given = active.joined(Indices.units(parameters))
        count = min(int(1.5 * len(given) * 2**effort), 2 * len(given) + _MOST_EXTRA)
        sizes = given.degrees[:, parameters].max(axis=0, initial=0) + 2.0
        laws, is_smooth = [distributions(m) for m in parameters], tilts is None
        is_tensor = is_smooth and sizes.prod() <= max(128, 8 * len(given))
        fewest = 32 if is_smooth else max(128, sizes.max(initial=0) ** 2)
        log2_size = int(np.ceil(np.log2(max(fewest, 4 * len(given))))) + effort
        if is_tensor:
            sizes += effort * (1 + effort // 2)
        else:
            sizes = np.maximum(sizes, np.inf if is_smooth else 2 ** (log2_size / 2 - 1))
        self.indices = _extended(given, parameters, count, sizes)

        if is_tensor:
            self.rule = Rule.gauss(distributions, parameters, sizes)
        elif not all(law.bounded for law in laws):
            self.rule = induced_rule(distributions, parameters, self.indices, log2_size)
        elif tilts is None:
            self.rule = Rule.sobol(distributions, parameters, log2_size, mirrored=True)
        else:
            self.rule = Cube(distributions, parameters).rule(tilts, log2_size)
        self._weights, self.is_random = self.rule.weights, not is_tensor
        self.improvable = 1 < len(self._weights) < _MOST_SAMPLES and effort < _MOST_EFFORT

        self.basis = self.rule.basis(self.indices)
        if is_smooth and all(law.bounded and law.affine for law in laws):
            head, rest = self.basis[: len(given)], self.basis[len(given) :]
            head[:] = scipy.linalg.solve_triangular(self._cholesky(head), head, lower=True)
            rest -= (rest @ self._weights)[:, None]
        self._gram = self._cholesky(self.basis), True

    def _cholesky(self, values: np.ndarray) -> np.ndarray:
        scaled = values * np.sqrt(self._weights)
        gram = scaled @ scaled.T
        gram[np.diag_indices_from(gram)] *= 1 + 1e-15 * len(gram)
        return np.linalg.cholesky(gram)

    def centred(self, parameters: list[int]) -> np.ndarray:
        """y_m - E[y_m] at the samples, for some of the parameters."""
        rows = self.indices.find(Indices.units(np.array(parameters, dtype=int)).keys)
        stds = np.array([self.rule.distributions(m).recurrence(1)[1][1] for m in parameters])
        return stds[:, None] * self.basis[rows]

    def germs(self, parameters: list[int]) -> np.ndarray:
        """y_m at the samples, for some of the parameters."""
        means = np.array([self.rule.distributions(m).recurrence(0)[0][0] for m in parameters])
        return means[:, None] + self.centred(parameters)

    def expansion(self, samples: np.ndarray) -> Expansion:
        """The fit. A constant is subtracted first, so that it is reproduced exactly."""
        constant = samples[self._weights.argmax()]
        rhs = self.basis @ (self._weights * (samples - constant))
        coefficients = scipy.linalg.cho_solve(self._gram, rhs)
        coefficients[0] += constant
        return Expansion(self.indices, coefficients)

    def misfit(self, samples: np.ndarray, expansion: Expansion) -> float:
        """The root mean square of what a fit leaves of its samples."""
        return float(np.sqrt((samples - expansion.coefficients @ self.basis) ** 2 @ self._weights))

    def weights(self, c: Expansion) -> np.ndarray:
        """The weights that take samples to E[c × their fit]."""
        return self._weights * (scipy.linalg.cho_solve(self._gram, c.at(self.indices)) @ self.basis)


def _extended(indices: Indices, parameters: np.ndarray, count: int, limits: np.ndarray) -> Indices:
    """Up to so many indices in all, with degrees below some limits."""
    # A degree in a parameter is the dearer, the less the solution depends on it.
    prices = np.maximum(0.3, np.log(2 * len(indices) / indices.degrees[:, parameters].sum(axis=0)))
    while len(indices) < count:
        new = indices.neighbours(parameters)
        new = new[(new.degrees[:, parameters] < limits).all(axis=1)]
        if not len(new):
            break
        cheapest = np.argsort((new.degrees[:, parameters] @ prices).round(9), kind="stable")
        indices = indices.joined(new[cheapest[: min(count - len(indices), len(new) // 2 + 1)]])
    return indices
