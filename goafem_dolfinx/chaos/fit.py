"""The expansion of a smooth function of a solution, from few samples."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Distributions, Indices
from goafem_dolfinx.chaos.quadrature import Rule
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.chaos.tails import Cube, Tilt

_MOST_EXTRA = 400  # Polynomials beyond twice the solution's. The Gram matrix costs their square.


class Fit:
    """Least squares on the solution's polynomials and the likeliest others.

    The values of the solution's polynomials are adjusted so that the rule finds them exactly
    orthonormal. The mean of any function that is quadratic in the solution is then exact, however
    many parameters there are, and only the higher-order rest has a quadrature error. That is
    for bounded, affine germs only: the adjustment would spread the heavy tails of others to all
    samples.

    Args:
        distributions: The distribution of each parameter.
        active: The solution's indices.
        parameters: The active parameters, and any others that the function depends on.
        level: The quadrature level. Each step about doubles the number of samples.
        tilts: For a function that is not smooth: where to look closely. Nothing is adjusted then,
            as that would move the corners.

    Attributes:
        indices: The active indices, those of degree one in the other parameters, and the rest.
        basis: Their polynomials' values, shape (indices, samples).
        improvable: Whether a higher level is both useful and affordable.
        rule: The samples' nodes and weights.
    """

    def __init__(
        self,
        distributions: Distributions,
        active: Indices,
        parameters: np.ndarray,
        level: int,
        tilts: Sequence[Tilt] | None = None,
    ) -> None:
        given = active.joined(Indices.units(parameters))
        count = min(int(1.5 * len(given) * 2**level), 2 * len(given) + _MOST_EXTRA)
        sizes = given.degrees[:, parameters].max(axis=0, initial=0) + 2.0
        laws, is_smooth = [distributions(m) for m in parameters], tilts is None
        is_tensor = is_smooth and sizes.prod() <= max(128, 8 * len(given))
        fewest = 32 if is_smooth else max(128, sizes.max(initial=0) ** 2)
        log2_size = int(np.ceil(np.log2(max(fewest, 4 * len(given))))) + level
        if is_tensor:
            sizes += level * (1 + level // 2)
        else:
            sizes = np.maximum(sizes, np.inf if is_smooth else 2 ** (log2_size / 2 - 1))
        self.indices = _extended(given, parameters, count, sizes)

        if is_tensor:
            self.rule = Rule.gauss(distributions, parameters, sizes)
        elif not all(law.bounded for law in laws):
            proposal = _induced(self.indices, parameters, [law.bounded for law in laws])
            self.rule = Rule.importance(distributions, parameters, proposal, log2_size + 1)
        elif tilts is None:
            self.rule = Rule.sobol(distributions, parameters, log2_size, mirrored=True)
        else:
            self.rule = Cube(distributions, parameters).rule(tilts, log2_size)
        self._weights, limits = self.rule.weights, CALIBRATION.goals
        self.improvable = 1 < len(self._weights) < limits.most_samples and level < limits.most_level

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

    def germs(self, parameters: list[int]) -> np.ndarray:
        """y_m = E[y_m] + std(y_m) P_1(y_m) at the samples, for some of the parameters."""
        rows = self.indices.find(Indices.units(np.array(parameters, dtype=int)).keys)
        recurrences = [self.rule.distributions(m).recurrence(1) for m in parameters]
        means, stds = np.reshape([(a[0], b[1]) for a, b in recurrences], (-1, 2)).T
        return means[:, None] + stds[:, None] * self.basis[rows]

    def expansion(self, samples: np.ndarray) -> Expansion:
        """The fit to some samples. A constant is subtracted first, so that it is fitted exactly."""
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


def _induced(indices: Indices, parameters: np.ndarray, bounded: list[bool]) -> Proposal:
    """Half plain points, and half where the polynomials of normal germs have their weight.

    The best density for a fit is the mean of the polynomials' squares times the germs' own. Under
    the square of the polynomial of degree n, a normal germ has the variance 2n + 1.
    """
    degrees = indices.padded(parameters.max() + 1)[:, parameters] * ~np.array(bounded)
    widths = np.sqrt(2.0 * np.unique(degrees, axis=0) + 1)
    shares = np.full(len(widths), 0.5 / len(widths))
    shares[0] += 0.5  # The first row is that of the index zero.
    return Proposal(np.zeros(widths.shape), widths, shares)


def _extended(indices: Indices, parameters: np.ndarray, count: int, limits: np.ndarray) -> Indices:
    """Some indices and their likeliest neighbours: up to so many, below limits on the degrees."""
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
