"""Where a function of bounded parameters is largest, and sampling that looks there.

Plain rules miss the corners of the parameter domain, which is where rare events lie. All here works
on the unit cube of the parameters' probabilities p.

The Galerkin method must know a function's extreme, to tell whether an error can reach a step. That
extreme and the rise toward it give an exponential tilt, which is the best density for a corner.
The normal mixtures of ``proposals.py`` serve any law and any statistic, but find no extreme. For
corners of 1e-5 to 1e-14 in eight parameters they took 10 to 16 times the evaluations to fit, and
had up to 1,000 times the variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.indices import Distributions
from goafem_dolfinx.chaos.quadrature import Rule, quantiles, sobol_points

#: A rule for steps has at least two to this power of points for each density.
FEWEST = 7
#: A search tries these moves along each axis, so many times. They shrink by 5 when none is better.
_STENCIL, _SEARCHES = np.linspace(-1, 1, 7), 12
_HUGE = 1e300  # Differences of values up to this do not overflow.

#: Takes points y, with a row for each parameter, to a number for each.
type Function = Callable[[np.ndarray], np.ndarray]


class Tilt(NamedTuple):
    """The density proportional to exp(-Σ rates |p - centre|) on the unit cube."""

    centre: np.ndarray
    rates: np.ndarray

    def take(self, which: np.ndarray) -> "Tilt":
        """The marginal density of some of the parameters."""
        return Tilt(self.centre[which], self.rates[which])

    def _masses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        centre, rates = self.centre[:, None], self.rates[:, None].clip(min=1e-9)
        return centre, rates, -np.expm1(-rates * centre), -np.expm1(-rates * (1 - centre))

    def points(self, unit: np.ndarray) -> np.ndarray:
        """Points with this density, from uniform ones."""
        centre, rates, below, above = self._masses()
        mass = unit * (below + above) - below
        distance = -np.log1p(-np.abs(mass).clip(max=1 - 1e-16)) / rates
        return (centre + np.sign(mass) * distance).clip(0, 1)

    def density(self, p: np.ndarray) -> np.ndarray:
        """The density at points of the unit cube."""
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

    @cached_property
    def pilot(self) -> np.ndarray:
        """Fixed random points of the unit cube, for a first look at a function."""
        count = len(self.parameters)
        return np.random.default_rng(0).random((count, 2 ** (FEWEST + 1) if count else 1))

    def at(self, p: np.ndarray) -> np.ndarray:
        """The germs at some probabilities."""
        return quantiles(self.distributions, self.parameters, p)

    def peak(self, function: Function, width: float | None = None) -> Peak:
        """The peak of a function, with tilts if it is positive there, but rarely so.

        A step of some ``width`` is felt before zero is reached, so coming that close to the peak
        counts as well.
        """

        def f(p: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.clip(function(self.at(p)), -_HUGE, _HUGE), nan=-_HUGE)

        values, tuned = f(self.pilot), CALIBRATION.goals
        best, value, swings = _climb(f, self.pilot[:, [values.argmax()]])
        level, tilts = 0.0 if width is None else min(0.0, value - width), []

        def tilt(rate: float) -> Tilt:
            """The density times exp(rate f / its largest derivative), if f were linear."""
            return Tilt(best[:, 0], rate / swings.max() * swings)

        if value > level and np.mean(values > level) < tuned.rare_share and swings.any():
            rate, few = 2.0, self.pilot[:, :64]
            while rate < 2**49 and np.mean(f(tilt(rate).points(few)) > level) < tuned.tilted_share:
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
    value, reach, swings = float(f(best)[0]), 1.0, np.zeros(count)
    for search in range(_SEARCHES if count else 0):
        moves = (best + reach * _STENCIL).clip(0, 1)
        trials = np.tile(best[:, :, None], (1, count, len(_STENCIL)))
        trials[rows, rows] = moves
        values = f(trials.reshape(count, -1)).reshape(moves.shape)
        if not search:
            swings = np.ptp(values, axis=1)
        single = trials.reshape(count, -1)[:, values.argmax()]
        candidates = np.column_stack([moves[rows, values.argmax(axis=1)], single])
        reached = f(candidates)
        if reached.max() > value + 1e-9 * swings.max():
            best, value = candidates[:, [reached.argmax()]], float(reached.max())
        elif ((best == 0) | (best == 1) | (swings[:, None] == 0)).all() and reach < 1:
            break
        else:
            reach /= 5
    return best, value, swings
