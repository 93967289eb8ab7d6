"""Reweighting a rule so that it has the exact distribution of a sum of one-parameter terms.

With many parameters no single one smooths a step by much. But a quantity is then nearly a sum of
terms in one parameter each, whose distribution is a convolution. Once a rule matches that, only the
interactions are left to sampling.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Distributions
from goafem_dolfinx.chaos.quadrature import Rule

_ATOMS = 2**14  # Of the sum's distribution. Their spacing adds a millionth to its variance.
_QUANTILES = 2**12  # Of each term's distribution.
_SWEEPS = 8  # Of proportional fitting. What they leave shows in the error of the rule.


class Additive(NamedTuple):
    """The terms of an expansion that have one parameter each, and the distribution of their sum."""

    terms: Expansion
    values: np.ndarray
    probabilities: np.ndarray

    @classmethod
    def of(cls, q: Expansion, distributions: Distributions, parameters: np.ndarray) -> "Additive":
        """The terms of q in some of the parameters. Their sum's law is a convolution, by FFT."""
        involved = q.indices.padded(parameters.max() + 1) > 0
        single = (involved.sum(axis=1) == 1) & involved[:, parameters].any(axis=1)
        p = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        y = {law: law.quantile(p) for law in set(map(distributions, parameters))}
        parts = []
        for m in parameters.tolist():
            rows, law = single & involved[:, m], distributions(m)
            degrees = q.indices.padded(m + 1)[rows, m]
            parts.append(
                q.coefficients[rows] @ law.polynomials(degrees.max(initial=0), y[law])[degrees]
            )
        step = np.ptp(parts, axis=1).sum() / (_ATOMS - len(parts) - 1) or 1.0
        spectra = [np.fft.rfft(_binned((v - v.min()) / step, 1 / len(v), _ATOMS)) for v in parts]
        probabilities = np.fft.irfft(np.prod(spectra, axis=0)).clip(min=0)
        values = np.min(parts, axis=1).sum() + step * np.arange(_ATOMS)
        return cls(Expansion(q.indices[single], q.coefficients[single]), values, probabilities)

    def raked(self, rule: Rule) -> Rule:
        """The rule with weights for which hat functions of the sum have their exact means."""
        samples, weights = rule.values(self.terms), rule.weights
        levels = np.linspace(0, 1, int(np.sqrt(len(samples))) // 2 + 2)[1:-1]
        knots = np.unique(np.quantile(samples, (1 - np.cos(np.pi * levels)) / 2))
        numbers = np.arange(len(knots), dtype=float)
        exact = _binned(np.interp(self.values, knots, numbers), self.probabilities, len(knots))
        positions = np.interp(samples, knots, numbers)
        for _ in range(_SWEEPS):
            ratios = exact / np.maximum(_binned(positions, weights, len(knots)), 1e-300)
            weights = weights * np.interp(positions, numbers, ratios)
        return replace(rule, weights=weights / weights.sum())


def _binned(positions: np.ndarray, weights: np.ndarray | float, count: int) -> np.ndarray:
    """The weighted sums of the hat functions at 0, 1, ..., count - 1."""
    below, above = positions.astype(int), positions % 1 * weights
    sums = np.bincount(below, weights - above, count + 1) + np.bincount(below + 1, above, count + 1)
    return sums[:count]
