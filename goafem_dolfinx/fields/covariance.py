"""Stationary correlation functions, projected on the cubic splines of a uniform grid.

Each is a mixture of Gaussians, c(r) = the sum of weights[q] exp(-rates[q] r²). A Gaussian is a
product over the axes, so its projection takes only integrals in one variable. Those are accurate
for any width, which is how the cusp of the exponential covariance at r = 0 is integrated.
"""

import math

import numpy as np

from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.fields.splines import SplineSpace

#: Matérn's smoothness for each covariance. That of "matern" is only its default. The spherical one
#: is as rough as the exponential, but no mixture of Gaussians, and has no expansion here.
COVARIANCES = {"exponential": 0.5, "gaussian": math.inf, "matern": 1.5, "spherical": 0.5}
# The inverse of the splines' Gram matrix falls by 0.54 from one entry to the next.
_PADDING = 70


def mixture(smoothness: float) -> tuple[np.ndarray, np.ndarray]:
    """The rates and weights of Matérn's correlation, which is Gaussian for infinite smoothness.

    With nu the smoothness, it is the mean of exp(-nu r² / (2 G)) over G ~ Gamma(nu). The
    trapezoidal rule in s = log(G / nu) gives that to about 1e-9.
    """
    if math.isinf(smoothness):
        return np.array([0.5]), np.array([1.0])
    nu = smoothness
    step, reach = min(0.4, 0.6 / math.sqrt(nu)), 25 / nu + math.sqrt(50 / nu)
    s = np.arange(-min(reach, 50), math.log1p(reach) + step, step)
    return np.exp(-s) / 2, step * np.exp(nu * (math.log(nu) + s - np.exp(s)) - math.lgamma(nu))


def projected(grid: SplineSpace, lengths: np.ndarray, smoothness: float) -> np.ndarray:
    """The k, shaped like the grid, that brings the sum of B_i(x) k[|i - j|] B_j(z) nearest c."""
    rates, weights = mixture(smoothness)
    factors = [
        _projected_gaussians(rates * step**2, count)
        for step, count in zip(grid.spacing / lengths, grid.shape, strict=True)
    ]
    subscripts = "q,qi,qj->ij" if len(factors) == 2 else "q,qi,qj,qk->ijk"
    return np.einsum(subscripts, weights, *factors)


def _projected_gaussians(rates: np.ndarray, count: int) -> np.ndarray:
    """The k of :func:`projected`, shape (rates, count), for each exp(-rate r²) on unit knots."""
    size = count + _PADDING
    nodes, weights = Uniform().gauss(24)
    # A Gaussian narrower than an interval lives on the start of the first one alone.
    width = (6.5 / np.sqrt(np.maximum(rates, 6.5**2)))[:, None]
    s, weights = width * (nodes + 1) / 2, width * weights
    gaussians = np.exp(-rates[:, None, None] * (np.arange(size + 4)[:, None] + s[:, None]) ** 2)
    # Two cubic splines d apart see the distance r with the density B7(r - d).
    pieces = _septic(s[..., None] - np.arange(-3, 5)) * weights[..., None]
    parts = gaussians @ pieces
    positive = np.zeros((len(rates), size + 11))  # The integrals over r > 0, from d = -3.
    for k in range(8):
        positive[:, k : k + size + 4] += parts[:, :, k]
    products = positive[:, 3 : 3 + size]
    products[:, :4] += positive[:, 3::-1].copy()

    periodic = np.hstack([products, products[:, -2:0:-1]])
    angles = 2 * np.pi * np.fft.rfftfreq(periodic.shape[1])
    offsets = np.arange(-3, 4)
    gram = np.cos(np.outer(angles, offsets)) @ _septic(offsets)
    return np.fft.irfft(np.fft.rfft(periodic) / gram**2)[:, :count]


def _septic(t: np.ndarray) -> np.ndarray:
    """B7, the centred B-spline of degree 7: the convolution of two cubic ones."""
    terms = [
        (-1) ** k * math.comb(8, k) * np.maximum(4.0 - k - np.abs(t), 0) ** 7 for k in range(4)
    ]
    return np.sum(terms, axis=0) / math.factorial(7)
