"""The random choices that the wide families share."""

import math

from benchmarks.hard.dice import LOOSEST, Dice
from benchmarks.hard.laws import Entry

WIDEST = 3.0


class WideDice(Dice):
    """The draws of a seed. Dimension, degree and spread have odd periods with no common factor."""

    def __init__(self, family: str, seed: int) -> None:
        super().__init__(family, seed)
        self.dim = 3 if seed % 7 in (1, 4) else 2
        self.axes = "xyz"[: self.dim]
        self.spread = (1.5, 2.0, 2.5, WIDEST, WIDEST)[seed % 5]

    def distribution(self) -> str:
        """The name of a distribution, half of the time the lognormal."""
        return self.pick(*["lognormal"] * 3, *["log-uniform"] * 2, "uniform")

    def entry(self, middle: float, distribution: str = "", spread: float = 0.0) -> Entry:
        """An input around a geometric middle. At the widest spread, a range spans four decades."""
        distribution, spread = distribution or self.distribution(), spread or self.spread
        if distribution == "lognormal":
            return {"distribution": distribution, "median": middle, "log_std": spread}
        factor = 100 ** (spread / WIDEST)
        return {"distribution": distribution, "range": [middle / factor, middle * factor]}

    def lesser(self, middle: float, distribution: str = "") -> Entry:
        """An input that is half of the time as wide as the first, and else narrower."""
        spread = self.pick(self.spread, self.between(0.3, self.spread))
        return self.entry(middle, distribution, spread)

    def resolution(self, triangles: float) -> float:
        """The relative accuracy of 10,000 unknowns, given that of so many in linear triangles."""
        return (triangles if self.dim == 2 else 2 * triangles ** (2 / 3)) / self.degree

    def tolerance(self, tightest: float, leeway: float) -> float:
        """A relative tolerance. The family has allowed for the dimension and the degree."""
        return self.size(tightest, min(leeway * tightest, LOOSEST))

    def grading(self) -> tuple[str, float]:
        """Mostly a factor exp(b x) for a, which makes u no polynomial, and b. Else nothing."""
        b = self.between(1, math.pi) if self.chance(0.6) else 0.0
        return f" * exp({b} * x)" if b else "", b
