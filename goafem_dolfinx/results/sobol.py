"""Sobol indices of a scalar: the fractions of its variance that each parameter explains."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.names import listing
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.indices import Distributions, Indices
from goafem_dolfinx.chaos.quadrature import Rule

#: A variation below this, relative to the values that vary, is rounding noise.
NOISE = 1e-10

_CHUNK = 4096  # A thousand polynomials at so many samples take 33 MB.
_MOST_GAUSS_PARAMETERS = 4  # With more, a tensor rule of 2^18 points has under 13 on each axis.

#: Takes the values of some expansions, along the first axis, to those of a scalar.
type Function = Callable[[np.ndarray], np.ndarray]


class _FirstAndTotal(NamedTuple):
    first_order: np.ndarray
    total: np.ndarray


class SobolIndices(_FirstAndTotal):
    """An entry for each parameter. All are NaN, for undefined, if the variance is rounding noise.

    Attributes:
        first_order: The fraction of the variance that a parameter explains by itself.
        total: The fraction that it takes part in, with all its interactions.
        error: An estimate of the error of any of them, from that of the quantity; NaN if unknown.
        names: The parameters' names. Like ``error``, they are no entry of the tuple.
        is_correlated: Whether the parameters are. A first-order index then includes what acts
            through the others, and a total one is what is left when all others are known.
    """

    error: float = np.nan
    names: tuple[str, ...] = ()
    is_correlated: bool = False

    def by_name(self) -> dict[str, tuple[float, float]]:
        """The first-order and the total index of each parameter."""
        pairs = zip(self.first_order.tolist(), self.total.tolist(), strict=True)
        return dict(zip(self.names, pairs, strict=True))

    def __repr__(self) -> str:
        pair = super().__repr__().removesuffix(")")
        label = ", is_correlated=True" * self.is_correlated
        return f"{pair}, error={self.error:.2g}, names=({listing(self.names)}){label})"


def undefined(count: int) -> SobolIndices:
    """The indices of a constant."""
    return SobolIndices(np.full(count, np.nan), np.full(count, np.nan))


def index_error(error: float, std: float, scatter: float = 0.0) -> float:
    """An index is a squared cosine, which changes by at most the angle error / std that q turns."""
    return float(np.minimum(1.0, scatter + error / (std or np.inf)))


def supports(indices: Indices, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which indices depend on a parameter alone, and which at all; shape (indices, count)."""
    involved = indices.padded(count)[:, :count] > 0
    return involved & (involved.sum(axis=1, keepdims=True) == 1), involved


def of_expansion(indices: Indices, coefficients: np.ndarray, count: int) -> SobolIndices:
    """S_m = Σ c_nu² / Var q, over the nu ≠ 0 that depend on y_m alone, or for the total at all."""
    size = np.hypot.reduce(coefficients[1:], initial=0.0)
    if not size > 0:
        return undefined(count)
    squares = (coefficients[1:] / size) ** 2
    return SobolIndices(*(squares @ mask[1:] for mask in supports(indices, count)))


def of_function(
    function: Function,
    indices: Indices,
    coefficients: np.ndarray,
    distributions: Distributions,
    count: int,
) -> SobolIndices:
    """The indices of a function of expansions, whose coefficients are rows, by quadrature."""
    parameters = indices.parameters
    method = _gauss if len(parameters) <= _MOST_GAUSS_PARAMETERS else _pick_freeze
    with np.errstate(all="ignore"):
        first, total, variance, size = method(function, indices, coefficients, distributions)
    if not np.sqrt(variance) > NOISE * size:
        return undefined(count)
    result = SobolIndices(np.zeros(count), np.zeros(count))
    result.total[parameters] = np.clip(total / variance, 0, 1)
    result.first_order[parameters] = np.clip(first / variance, 0, result.total[parameters])
    return result


def chunks(size: int) -> Iterator[slice]:
    """Ranges of samples, few enough for all polynomials to be held at them."""
    return (np.s_[start : start + _CHUNK] for start in range(0, size, _CHUNK))


def quasi_random(
    distributions: Distributions, parameters: np.ndarray, log2_size: int
) -> np.ndarray:
    """Scrambled Sobol points with a fixed seed, shape (parameters, points)."""
    return Rule.sobol(distributions, parameters, log2_size).y.reshape(-1, 2**log2_size)


def _gauss(
    function: Function, indices: Indices, coefficients: np.ndarray, distributions: Distributions
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Var E[q | y_m] and E Var[q | all but y_m] on a tensor grid, with Var q and the norm of q."""
    parameters = indices.parameters
    sizes = np.full(len(parameters), min(200, int(2 ** (18 / max(1, len(parameters))))))
    rule = Rule.gauss(distributions, parameters, sizes)
    parts = [function(coefficients @ rule.basis(indices, c)) for c in chunks(len(rule.weights))]
    values, weights = np.concatenate(parts).reshape(sizes), rule.weights.reshape(sizes)
    size = np.sqrt(np.sum(weights * values**2))
    values = values - np.sum(weights * values)
    first, total = np.zeros((2, len(parameters)))
    for axis, m in enumerate(parameters):
        along = distributions(m).gauss(int(sizes[axis]))[1]
        rows = np.moveaxis(values, axis, 0).reshape(len(along), -1)
        others = weights.sum(axis=axis).ravel()
        first[axis] = along @ (rows @ others) ** 2
        total[axis] = along @ (rows - along @ rows) ** 2 @ others
    return first, total, np.sum(weights * values**2), size


def _pick_freeze(
    function: Function, indices: Indices, coefficients: np.ndarray, distributions: Distributions
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """E[(q(B) - E q) Δ] and E[Δ²] / 2, where Δ = q(A with the y_m of B) - q(A), for points A, B.

    With them come Var q and the norm of q. Only the polynomials that have y_m are formed again.
    """
    parameters, log2_size = indices.parameters, 15
    a, b = np.split(quasi_random(distributions, np.tile(parameters, 2), log2_size), 2)
    at_a, at_b = np.empty((2, a.shape[1]))
    first, total, drift = np.zeros((3, len(parameters)))
    for c in chunks(a.shape[1]):
        polynomials = basis(indices, distributions, parameters, a[:, c])
        expansions = coefficients @ polynomials
        at_a[c] = function(expansions)
        at_b[c] = function(coefficients @ basis(indices, distributions, parameters, b[:, c]))
        for k, m in enumerate(parameters):
            rows = np.flatnonzero(indices.degrees[:, m])
            used = np.searchsorted(parameters, indices[rows].parameters)
            mixed = np.where((used == k)[:, None], b[k, c], a[used, c])
            new = basis(indices[rows], distributions, parameters[used], mixed) - polynomials[rows]
            change = function(expansions + coefficients[:, rows] @ new) - at_a[c]
            first[k] += (at_b[c] - at_a[0]) @ change
            drift[k] += change.sum()
            total[k] += change @ change / 2
    values = np.concatenate([at_a, at_b])
    first -= (values.mean() - at_a[0]) * drift
    return first / len(at_a), total / len(at_a), values.var(), np.sqrt(np.mean(values**2))
