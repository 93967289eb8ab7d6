"""One input's distribution, in a variable in which everything is smooth."""

import math
from typing import Any

import numpy as np
from scipy import special

from benchmarks.hard.laws import Entry


class Marginal:
    """A standard normal or lognormal input by its score t, or one with a range by its logarithm t.

    Attributes:
        edges: Those of the panels in t. They reach six scores beyond the peak of a second moment.
    """

    def __init__(self, entry: Entry) -> None:
        self.entry, self.name = entry, entry["distribution"]
        self.bounded = "range" in entry
        if self.bounded:
            self.low, self.high = entry["range"]
            self.length = math.log(self.high / self.low)
            panels = max(2, math.ceil(self.length / 2))
            self.edges = np.linspace(math.log(self.low), math.log(self.high), panels + 1)
        else:
            reach = 3 if entry.get("log_std", 3) <= 1.5 else 4
            self.edges = 3.0 * np.arange(-reach, reach + 1)

    def value(self, t: Any) -> Any:
        """The input's value."""
        if self.name == "lognormal":
            return self.entry["median"] * np.exp(self.entry["log_std"] * t)
        return np.exp(t) if self.bounded else t

    def at_score(self, z: Any) -> Any:
        """The values whose probabilities are those of the standard normal z."""
        if self.name == "uniform":
            return self.low + (self.high - self.low) * special.ndtr(z)
        return self.value(self.edges[0] + self.length * special.ndtr(z) if self.bounded else z)

    def gauss(self, starts: np.ndarray, ends: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Values and probabilities at n Gauss nodes in each panel, with a row for each panel."""
        nodes, weights = special.roots_sh_legendre(n)
        widths = (ends - starts)[:, None]
        t = starts[:, None] + widths * nodes
        if self.name == "uniform":
            density = np.exp(t) / (self.high - self.low)
        else:
            density = 1 / self.length if self.bounded else np.exp(-(t**2) / 2) / math.tau**0.5
        return self.value(t), widths * weights * density

    def partial(self, power: int, limit: Any, above: bool = False) -> Any:
        """E[k^power; k < limit] of a positive input, or the same for k > limit."""
        if not self.bounded:
            median, sigma = self.entry["median"], self.entry["log_std"]
            z = np.log(limit / median) / sigma - power * sigma
            return (
                median**power * np.exp((power * sigma) ** 2 / 2) * special.ndtr(-z if above else z)
            )
        limit = np.clip(limit, self.low, self.high)
        a, b = (limit, self.high) if above else (self.low, limit)
        p, total = (
            (power + 1, self.high - self.low) if self.name == "uniform" else (power, self.length)
        )
        return ((b**p - a**p) / p if p else np.log(b / a)) / total
