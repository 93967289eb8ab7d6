"""Statistics of a known function of up to three wide inputs, by nested Gauss rules on panels.

For a step or a kink, the panels of each input are cut where the function crosses the threshold:
exactly for the last input, and for the others with the later inputs at the edges of their panels.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np

from benchmarks.hard.laws import Entry, Response, Value
from benchmarks.hard.wide.marginals import Marginal

_ORDERS = (5, 7, 10, 14, 20, 28, 40, 56)
_ENOUGH = 1e-6  # The relative difference of two rules at which the order stops rising.
_RESPONSE = 1e-6  # The relative error of a response's own series and tables is below this.


class Few:
    """The law of a positive response. The order of its rules stops rising at ``nodes`` nodes."""

    def __init__(self, response: Response, entries: Sequence[Entry], nodes: int = 100_000) -> None:
        marginals, self.nodes, self.inputs = [Marginal(e) for e in entries], nodes, len(entries)
        scores = np.kron(np.eye(len(entries)), [-1, 1])
        q = response(*(m.at_score(z) for m, z in zip(marginals, scores, strict=True)))
        order = np.argsort(np.abs(np.log(q[::2] / q[1::2])))  # The strongest input comes last.
        self.marginals = [marginals[i] for i in order]
        self.response = lambda *values: response(*(values[i] for i in np.argsort(order)))
        self._rule = cache(self._built)

    def mean(self) -> Value:
        """E[q]."""
        return self._mean(lambda q: q)

    def variance(self) -> Value:
        """E[(q - E q)²]."""
        mean = self.mean()
        value, uncertainty = self._mean(lambda q: (q - mean.value) ** 2)
        return Value(value, uncertainty + mean.uncertainty**2)

    def mean_log(self) -> Value:
        """E[ln q]."""
        centre = self.quantile(0.01) / np.e  # This keeps the mean away from zero.
        value, uncertainty = self._mean(lambda q: np.log(q / centre))
        return Value(value + float(np.log(centre)), uncertainty)

    def beyond(self, threshold: float, above: bool) -> Value:
        """P(q > threshold), or P(q < threshold)."""
        return self._mean(lambda q: (q > threshold) == above, threshold)

    def excess(self, threshold: float) -> Value:
        """E[max(q - threshold, 0)]."""
        return self._mean(lambda q: np.maximum(q - threshold, 0), threshold)

    def quantile(self, probability: float) -> float:
        """Roughly the value that q stays below with this probability."""
        return float(np.interp(probability, *self._sampled))

    @cached_property
    def _sampled(self) -> tuple[np.ndarray, np.ndarray]:
        z = 2.5 * np.random.default_rng(0).standard_normal((self.inputs, 20_000))
        z = z[:, np.abs(z).max(axis=0) < 9]
        q = self.response(*(m.at_score(row) for m, row in zip(self.marginals, z, strict=True)))
        order = np.argsort(q)
        weights = np.exp((2.5**-2 - 1) / 2 * (z**2).sum(axis=0))[order]
        return weights.cumsum() / weights.sum(), q[order]

    def _mean(self, f: Callable[[np.ndarray], np.ndarray], threshold: float | None = None) -> Value:
        values: list[float] = []
        for n in _ORDERS:
            q, weights = self._rule(n, threshold)
            values.append(float(f(q) @ weights))
            changes = np.abs(np.diff(values[-3:]))
            settled = len(changes) == 2 and changes.max() <= _ENOUGH * abs(values[-1])
            if settled or (len(changes) and len(q) > self.nodes):
                break
        # Two rules may agree by chance, so the change before the last counts too.
        change = max(2 * changes[-1], changes[0] / 2)
        return Value(values[-1], float(change + _RESPONSE * abs(values[-1])))

    def _built(self, n: int, threshold: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The response and the probability at each node, with n nodes in each panel."""
        points, weights = np.empty((0, 1)), np.ones(1)
        for marginal in self.marginals:
            rows = np.arange(len(weights)).repeat(len(marginal.edges))
            cuts = np.tile(marginal.edges, len(weights))
            if threshold is not None:
                crossed, at = self._crossings(points, threshold)
                rows, cuts = np.append(rows, crossed), np.append(cuts, at)
                order = np.lexsort((cuts, rows))
                rows, cuts = rows[order], cuts[order]
            panels = np.flatnonzero((np.diff(rows) == 0) & (np.diff(cuts) > 0))
            values, shares = marginal.gauss(cuts[panels], cuts[panels + 1], n)
            parents = rows[panels].repeat(n)
            points = np.vstack([points[:, parents], values.ravel()])
            weights = weights[parents] * shares.ravel()
        return self.response(*points), weights

    def _crossings(self, points: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Columns of the earlier inputs' values, and where the next input crosses from them."""
        marginal, *later = self.marginals[len(points) :]
        stops = [m.edges if len(later) == 1 else np.linspace(*m.edges[[0, -1]], 3) for m in later]
        probes = np.array(list(itertools.product(*map(Marginal.value, later, stops)))).T

        def above(row: np.ndarray, probe: np.ndarray, t: np.ndarray) -> np.ndarray:
            return self.response(*points[:, row], marginal.value(t), *probes[:, probe]) > threshold

        shape = points.shape[1], probes.shape[1], len(marginal.edges)
        row, probe, edge = np.indices(shape).reshape(3, -1)
        signs = above(row, probe, marginal.edges[edge]).reshape(shape)
        row, probe, edge = np.nonzero(signs[..., 1:] != signs[..., :-1])
        low, high, first = marginal.edges[edge], marginal.edges[edge + 1], signs[row, probe, edge]
        for _ in range(32):
            middle = (low + high) / 2
            before = above(row, probe, middle) == first
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        return row, (low + high) / 2
