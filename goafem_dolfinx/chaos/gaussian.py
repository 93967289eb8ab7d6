"""Samples for least squares in normal germs, whose polynomials have their weight in the tails."""

import numpy as np

from goafem_dolfinx.chaos.indices import Distributions, Indices
from goafem_dolfinx.chaos.quadrature import Rule, sobol_points


def induced_rule(
    distributions: Distributions, parameters: np.ndarray, indices: Indices, log2_size: int
) -> Rule:
    """Sobol points, and as many where some polynomials are large, weighted as one sample.

    The best density for a fit is the mean of the polynomials' squares times the germs' own. Under
    the square of the polynomial of degree n, a normal germ has the variance 2n + 1. So the second
    set comes from a mixture of normal densities, one for each index.
    """
    from scipy.special import ndtri

    size, laws = 2**log2_size, [distributions(m) for m in parameters]
    is_normal = np.array([not law.bounded for law in laws])
    degrees = indices.padded(parameters.max() + 1)[:, parameters[is_normal]]
    widths = np.sqrt(2.0 * np.unique(degrees, axis=0).T + 1)
    widths = widths[:, np.arange(size) * widths.shape[1] // size]

    y = np.hstack([sobol_points(len(laws), log2_size, log2_size + seed) for seed in (0, 64)])
    for row, law in zip(y, laws, strict=True):
        # Sobol's points are multiples of 2^-30, and stand for the cell above.
        row[:] = law.quantile(row) if law.bounded else ndtri(row + 2.0**-31)
    y[is_normal, size:] *= widths
    weights = 1 / (1 + _density_ratio(y[is_normal], widths))
    return Rule(distributions, parameters, y, weights / weights.sum())


def _density_ratio(y: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The mean of the normal densities with these columns of widths, over the standard one."""
    widths, counts = np.unique(widths, axis=1, return_counts=True)
    shares, result = counts / counts.sum() / widths.prod(axis=0), np.zeros(y.shape[1])
    for start in range(0, len(counts), 64):
        some = np.s_[start : start + 64]
        exponents = (1 - widths[:, some].T ** -2) @ y**2 / 2
        result += shares[some] @ np.exp(exponents.clip(-600, 600))
    return result
