"""Statistics of the conductance of many independent zones, side by side or one behind the other.

With L(s) = E[exp(-s S)], the means of 1 / S, 1 / S² and ln S are the integrals of L, s L and
(exp(-s) - L) / s. Probabilities come from convolutions on a lattice.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import optimize, signal

from benchmarks.hard.laws import Entry, Value
from benchmarks.hard.wide.marginals import Marginal

_STEP = 0.4  # In ln s. The trapezoidal rule errs by about exp(-π² / step).
_LAPLACE = 1e-7  # The relative error of these integrals is below this.


class Zones:
    """The law of q = Σ w k for the power 1, and of q = 1 / Σ (w / k) for the power -1."""

    def __init__(self, weights: Sequence[float], entries: Sequence[Entry], power: int) -> None:
        self.terms = [(w, Marginal(entry)) for w, entry in zip(weights, entries, strict=True)]
        self.power, self.inputs = power, len(entries)
        self._typical = sum(w * m.at_score(0.0) ** power for w, m in self.terms)

    def __call__(self, *k: np.ndarray) -> np.ndarray:
        """q for these values of the zones."""
        total = sum(w * a**self.power for (w, _), a in zip(self.terms, k, strict=True))
        return total**self.power

    def mean(self) -> Value:
        """E[q]."""
        if self.power == 1:
            return _known(sum(w * m.partial(1, np.inf) for w, m in self.terms))
        s, transform = self._laplace
        return _known(_STEP * s @ transform / self._typical)

    def variance(self) -> Value:
        """E[(q - E q)²]."""
        if self.power == 1:
            parts = (
                w**2 * (m.partial(2, np.inf) - m.partial(1, np.inf) ** 2) for w, m in self.terms
            )
            return _known(sum(parts))
        s, transform = self._laplace
        second = float(_STEP * s**2 @ transform / self._typical**2)
        return Value(second - self.mean().value ** 2, 3 * _LAPLACE * second)

    def mean_log(self) -> Value:
        """E[ln q]."""
        s, transform = self._laplace
        mean = math.log(self._typical) + _STEP * (np.exp(-s) - transform).sum()
        return Value(float(self.power * mean), 10 * _LAPLACE)

    def beyond(self, threshold: float, above: bool) -> Value:
        """P(q > threshold), or P(q < threshold)."""
        larger, values = above == (self.power == 1), []
        for cells in 2 ** np.arange(10, 18):
            below = self._below(threshold**self.power, cells)
            values.append(1 - below if larger else below)
            change = np.abs(np.diff(values[-3:])).sum() + 1e-12
            if len(values) > 2 and (change < 1e-5 * values[-1] or cells * self.inputs > 400_000):
                break
        return Value(values[-1], float(change))

    def quantile(self, probability: float) -> float:
        """Roughly the value that q stays below with this probability."""
        wanted = probability if self.power == 1 else 1 - probability

        def gap(t: float) -> float:
            below = np.clip(self._below(self._typical * math.exp(t), 400), 1e-13, 1 - 1e-13)
            return math.log(below / (1 - below) * (1 - wanted) / wanted)

        return (self._typical * math.exp(optimize.brentq(gap, -14, 18, xtol=1e-4))) ** self.power

    @cached_property
    def _laplace(self) -> tuple[np.ndarray, np.ndarray]:
        """Points s, and the transform there of the sum over its typical value."""
        s = np.exp(np.arange(-32, 40, _STEP))
        transform = np.ones_like(s)
        for w, marginal in self.terms:
            edges = np.linspace(*marginal.edges[[0, -1]], 31)
            k, shares = (a.ravel() for a in marginal.gauss(edges[:-1], edges[1:], 10))
            decays = np.exp(-np.minimum(np.outer(s, w * k**self.power / self._typical), 700))
            transform *= decays @ shares / shares.sum()
        return s, transform

    def _below(self, limit: float, cells: int) -> float:
        """P(S < limit), with each term shared between two lattice points so as to keep its mean."""
        x, total = np.arange(1, cells + 2) * limit / cells, np.ones(1)
        for w, marginal in self.terms:
            k, falling = (x / w) ** self.power, self.power == -1
            capped = w * marginal.partial(self.power, k, falling)
            capped += x * marginal.partial(0, k, not falling)  # Now it is E[min(term, x)].
            masses = -np.diff(np.diff(capped, prepend=0) / x[0], prepend=1)
            total = signal.fftconvolve(total, masses)[: cells + 1]
        return float(total.sum() - total[-1] / 2)


class Product:
    """The law of a product of independent conductances."""

    def __init__(self, factors: Sequence[Zones]) -> None:
        self.factors, self.inputs = factors, sum(factor.inputs for factor in factors)

    def mean(self) -> Value:
        """E[q]."""
        value = math.prod(factor.mean().value for factor in self.factors)
        return Value(value, len(self.factors) * _LAPLACE * value)

    def variance(self) -> Value:
        """E[(q - E q)²]."""
        second = math.prod(f.variance().value + f.mean().value ** 2 for f in self.factors)
        return Value(second - self.mean().value ** 2, 3 * len(self.factors) * _LAPLACE * second)

    def mean_log(self) -> Value:
        """E[ln q]."""
        return Value(*map(sum, zip(*(factor.mean_log() for factor in self.factors), strict=True)))


def _known(value: float) -> Value:
    return Value(float(value), _LAPLACE * float(value))
