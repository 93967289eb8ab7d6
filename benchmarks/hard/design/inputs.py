"""Parameters of many distributions, their correlation, and weighted Sobol samples of them."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.hard.dice import Dice
from benchmarks.hard.laws import Entry, frozen

REPLICATES, _LOG2_SIZE = 8, 15
_SCORES = np.linspace(-8, 8, 32_001)


def values_at(entry: Entry, z: np.ndarray) -> np.ndarray:
    """The values of an input at its normal scores. A fine table spares SciPy's slow inverses."""
    keys = dict(entry)
    if (name := keys.pop("distribution")) == "empirical":
        return np.quantile(keys["values"], special.ndtr(z), method="inverted_cdf")
    is_ours = name in ("normal", "lognormal", "uniform", "log-uniform")
    ends = (-np.inf, np.inf) if name.endswith("uniform") else keys.pop("range", (-np.inf, np.inf))
    law = frozen(entry) if is_ours else getattr(stats, name)(**keys)
    below, above, scores = law.cdf(ends[0]), law.sf(ends[1]), _SCORES if z.size > 999 else z
    tail = (1 - below - above) * special.ndtr(-np.abs(scores))
    values = np.where(scores < 0, law.ppf(below + tail), law.isf(above + tail))
    return values if scores is z else np.interp(z, scores, values)


class Inputs:
    """Draws a problem's parameters one by one. Each method gives the new parameter's name."""

    def __init__(self, dice: Dice) -> None:
        self.dice, self.entries = dice, dict[str, Entry]()
        self.correlation: dict[str, dict[str, float]] = {}

    def positive(self, name: str, middle: float, spread: float = 0.0) -> str:
        """A value whose logarithm scatters by about the spread. It and its inverse have variances.

        Their fourth moments may be infinite.
        """
        dice, s = self.dice, spread or self.dice.spread
        readings = np.exp(s * dice.rng.standard_normal(dice.pick(7, 23, 101)))
        readings[0] *= dice.contrast(5, 50) if spread == 0 else 1
        ends, power = [middle * math.exp(-2 * s), middle * math.exp(1.5 * s)], max(6.0, 2 / s)
        distribution, keys = dice.pick(
            ("lognormal", {"median": middle, "log_std": s}),
            ("lognormal", {"median": middle, "log_std": 1.5 * s, "range": ends}),
            ("normal", {"mean": middle, "std": s * middle, "range": ends}),
            ("log-uniform", {"range": ends}),
            ("weibull_min", {"c": max(0.8, 1 / s), "loc": middle / 10, "scale": middle}),
            ("gamma", {"a": 1 / s**2, "loc": middle / 5, "scale": middle * s**2}),
            ("fisk", {"c": power, "scale": middle}),
            ("pareto", {"b": power, "scale": middle}),
            ("loglaplace", {"c": power, "scale": middle}),
            ("trapezoid", {"c": 0.1, "d": 0.3, "loc": ends[0], "scale": ends[1] - ends[0]}),
            ("empirical", {"values": (middle * readings).tolist()}),
        )
        self.entries[name] = {"distribution": distribution} | keys
        return name

    def within(self, name: str, low: float, high: float) -> str:
        """A value in a range."""
        box, half = {"loc": low, "scale": high - low}, (high - low) / 2
        distribution, keys = self.dice.pick(
            ("uniform", {"range": [low, high]}),
            ("triang", {"c": self.dice.between(0, 1)} | box),
            ("arcsine", box),
            ("laplace", {"loc": low + half, "scale": half / 3, "range": [low, high]}),
            ("cauchy", {"loc": low + half / 2, "scale": half / 10, "range": [low, high]}),
            ("empirical", {"values": self.dice.rng.uniform(low, high, 13).tolist()}),
        )
        self.entries[name] = {"distribution": distribution} | keys
        return name

    def correlate(self) -> None:
        """Half of the time, correlate up to six parameters as a Markov chain, by up to 0.95."""
        if self.dice.chance(0.5):
            names = self.dice.rng.permutation(list(self.entries)).tolist()[: self.dice.pick(2, 6)]
            rho = self.dice.pick(-0.9, -0.5, 0.5, 0.8, 0.95)
            self.correlation = {
                first: {second: rho**lag for lag, second in enumerate(names[i + 1 :], 1)}
                for i, first in enumerate(names[:-1])
            }

    def sampled(self, response: Callable[..., Any]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The response and the probability at the points of each randomisation.

        The first coordinate runs along the response's trend, and reaches twice as far into the
        tails. The others reach further too, by less the more they are.
        """
        names, count = list(self.entries), len(self.entries)
        matrix = np.eye(count)
        for first, row in self.correlation.items():
            for second, rho in row.items():
                i, j = names.index(first), names.index(second)
                matrix[i, j] = matrix[j, i] = rho

        def at(z: np.ndarray) -> np.ndarray:
            scores = np.linalg.cholesky(matrix) @ z
            return response(*map(values_at, self.entries.values(), scores))

        pilot = np.random.default_rng(0).standard_normal((count, 4096))
        trend = pilot @ (stats.rankdata(at(pilot)) - 2048.5)
        turn = np.linalg.qr(np.column_stack([trend, np.eye(count)]))[0]
        widths = np.array([2, *[1 + 1.5 / count] * (count - 1)])[:, None]
        for seed in range(REPLICATES):
            unit = stats.qmc.Sobol(count, rng=seed).random(2**_LOG2_SIZE).T
            plain = special.ndtri(unit + 2.0**-31)
            weights = np.exp(((1 - widths**2) * plain**2).sum(axis=0) / 2)
            yield at(turn @ (widths * plain)), weights / weights.sum()
