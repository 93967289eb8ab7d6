"""Where a function of the parameters is largest, and sampling that looks there.

Plain rules miss the corners of the parameter domain, which is where rare events lie. All here works
on the unit cube of the parameters' probabilities p, and is for bounded germs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.indices import Distributions
from goafem_dolfinx.chaos.quadrature import Rule, sobol_points

_PILOT = 256  # The first look is at so many points.
_RARE = 0.05  # An event with a smaller share of them gets points of its own,
_ENOUGH = 0.25  # drawn so that it has this share.
_STENCIL = np.linspace(-1, 1, 7)
_SEARCHES = 12
_HUGE = 1e300

#: Takes points y, with a row for each parameter, to a number for each.
type Function = Callable[[np.ndarray], np.ndarray]


class Tilt(NamedTuple):
    """The density proportional to exp(-Σ rates |p - centre|) on the unit cube."""

    centre: np.ndarray
    rates: np.ndarray

    def take(self, which: np.ndarray) -> "Tilt":
        """That of some of the parameters."""
        return Tilt(self.centre[which], self.rates[which])

    def _masses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        centre, rates = self.centre[:, None], self.rates[:, None].clip(min=1e-9)
        return centre, rates, -np.expm1(-rates * centre), -np.expm1(-rates * (1 - centre))

    def points(self, unit: np.ndarray) -> np.ndarray:
        """Its points, from uniform ones."""
        centre, rates, below, above = self._masses()
        mass = unit * (below + above) - below
        distance = -np.log1p(-np.abs(mass).clip(max=1 - 1e-16)) / rates
        return (centre + np.sign(mass) * distance).clip(0, 1)

    def density(self, p: np.ndarray) -> np.ndarray:
        """Its values."""
        centre, rates, below, above = self._masses()
        logarithms = np.log(rates / (below + above)) - rates * np.abs(p - centre)
        return np.exp(logarithms.sum(axis=0).clip(max=700))


class Peak(NamedTuple):
    """A function's largest value, its point as a column, and tilts toward it where needed."""

    value: float
    y: np.ndarray
    tilts: list[Tilt]


@dataclass(frozen=True, eq=False)
class Cube:
    """The domain of some parameters."""

    distributions: Distributions
    parameters: np.ndarray

    def at(self, p: np.ndarray) -> np.ndarray:
        """The parameters' values at some probabilities."""
        pairs = zip(self.parameters, p, strict=True)
        return np.reshape([self.distributions(m).quantile(row) for m, row in pairs], p.shape)

    def peak(self, function: Function, width: float | None = None) -> Peak:
        """That of a function, with tilts if it is positive there, but rarely so.

        A step of some ``width`` is felt before zero is reached, so coming that close to the peak
        counts as well.
        """

        def f(p: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.clip(function(self.at(p)), -_HUGE, _HUGE), nan=-_HUGE)

        count = len(self.parameters)
        pilot = np.random.default_rng(0).random((count, _PILOT if count else 1))
        values = f(pilot)
        best, value, slopes = _climb(f, pilot[:, [values.argmax()]])
        level, tilts = 0.0 if width is None else min(0.0, value - width), []

        def tilt(rate: float) -> Tilt:
            """The density times exp(rate f / its largest slope), if f were linear."""
            return Tilt(best[:, 0], rate / slopes.max() * slopes)

        if value > level and np.mean(values > level) < _RARE and slopes.any():
            rate = 2.0
            while rate < 2.0**49 and np.mean(f(tilt(rate).points(pilot[:, :64])) > level) < _ENOUGH:
                rate *= 2
            # A second tilt, halfway, sees the surroundings that a small error would add.
            tilts = [tilt(rate), *([tilt(np.sqrt(rate))] if rate > 8 else [])]
        return Peak(value, self.at(best), tilts)

    def rule(self, tilts: Sequence[Tilt], log2_size: int) -> Rule:
        """Sobol points, and as many for each tilt, weighted as samples of the densities' mean."""
        if not (count := len(self.parameters)):
            return Rule(self.distributions, self.parameters, np.empty((0, 1)), np.ones(1))
        plain, *units = (
            sobol_points(count, log2_size, log2_size + 64 * k) for k in range(1 + len(tilts))
        )
        p = np.hstack([plain, *map(Tilt.points, tilts, units)])
        weights = 1 / sum((tilt.density(p) for tilt in tilts), np.ones(p.shape[1]))
        return Rule(self.distributions, self.parameters, self.at(p), weights / weights.sum())


def _climb(f: Function, best: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """A local maximum by coordinate search, its value, and how much each coordinate moves f."""
    count, rows = len(best), np.arange(len(best))
    value, reach, slopes = float(f(best)[0]), 1.0, np.zeros(count)
    for search in range(_SEARCHES if count else 0):
        moves = (best + reach * _STENCIL).clip(0, 1)
        trials = np.tile(best[:, :, None], (1, count, len(_STENCIL)))
        trials[rows, rows] = moves
        values = f(trials.reshape(count, -1)).reshape(moves.shape)
        if not search:
            slopes = np.ptp(values, axis=1)
        single = trials.reshape(count, -1)[:, values.argmax()]
        candidates = np.column_stack([moves[rows, values.argmax(axis=1)], single])
        reached = f(candidates)
        if reached.max() > value + 1e-9 * slopes.max():
            best, value = candidates[:, [reached.argmax()]], float(reached.max())
        elif ((best == 0) | (best == 1) | (slopes[:, None] == 0)).all() and reach < 1:
            break
        else:
            reach /= 5
    return best, value, slopes
