"""An integral whose integrand has kinks or narrow steps, such as an excess max(u - t, 0).

Its value may all come from a small part of the domain, for rare values of the parameters. So the
extremes of each kink's argument are searched for, samples are drawn toward them, and the cells that
a kink passes through are subdivided. A narrow step is treated as a kink.
"""

from dataclasses import replace
from functools import cache, cached_property, partial

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.envelope import Envelope
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.fit import Fit
from goafem_dolfinx.chaos.quadrature import Rule, picks
from goafem_dolfinx.chaos.tails import FEWEST, Cube, Peak, Tilt
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.projection import LayerLoad
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.discontinuities import (
    STEEP,
    WIDTH,
    Discontinuity,
    Kind,
    discontinuities,
    is_rough,
)
from goafem_dolfinx.goals.expanded import Expanded, Expanding, QuadratureLevel, Remainder
from goafem_dolfinx.goals.nonlinear import Layers, Nonlinear, Sampler, differences
from goafem_dolfinx.goals.pointwise import Pointwise
from goafem_dolfinx.goals.sampling import Samples

_MOST_WORK = 2**25  # Pieces times samples, which is some seconds.


class Kinked(Nonlinear):
    """The expander of an integral with kinks or steps."""

    @cached_property
    def discontinuities(self) -> list[Discontinuity]:
        """The kinks and steps of the integrand."""
        return discontinuities(self.integrand.expression)

    def __call__(self, space: Space, u: np.ndarray, rest: np.ndarray | float = 0.0) -> Expanding:
        sampler = _KinkSampler(self, space, u)
        return sampler.expand if sampler.is_gentle() else sampler.expand_closely


class _KinkSampler(Sampler):
    """An integral with kinks, of one function. All methods are collective."""

    def __init__(self, integral: Kinked, space: Space, u: np.ndarray) -> None:
        super().__init__(integral, space, u)
        self.discontinuities, self.cube = (
            integral.discontinuities,
            Cube(self.distributions, self.parameters),
        )
        self._layers = self.coarsened(0).layers
        self._divided = cache(self._divide)

    def is_gentle(self) -> bool:
        """Whether there are only smooth steps, and those far from steep even beyond the probes."""
        widest = STEEP / CALIBRATION.goals.gentle_margin
        return all(
            s.kind is Kind.STEP and self._reach(s.argument, self.probes).max(axis=1).sum() < widest
            for s in self.discontinuities
            if s.kind is not Kind.FACTOR
        )

    def _reach(self, argument: Pointwise, samples: Samples) -> np.ndarray:
        """For each sample, the largest value of an expression, and that of its negative."""
        with together(self.comm):
            local = [rule.reach(argument, f, samples)[0] for rule, f in self._layers]
        return total(self.comm, np.max(local, axis=0), MPI.MAX)

    @cached_property
    def _ends(self) -> list[tuple[Peak, Peak]]:
        def highest(discontinuity: Discontinuity, side: int, y: np.ndarray) -> np.ndarray:
            return self._reach(discontinuity.argument, self.samples(y))[side]

        widths = [WIDTH if s.kind is Kind.STEP else None for s in self.discontinuities]
        return [
            (self.cube.peak(partial(highest, s, 0), w), self.cube.peak(partial(highest, s, 1), w))
            for s, w in zip(self.discontinuities, widths, strict=True)
        ]

    @cached_property
    def _peaks(self) -> list[Peak]:
        return [peak for pair in self._ends for peak in pair]

    @cached_property
    def _tilts(self) -> list[Tilt]:
        return [tilt for peak in self._peaks for tilt in peak.tilts]

    @cached_property
    def _rule(self) -> Rule:
        """A first set of samples."""
        return self.cube.rule(self._tilts, FEWEST)

    def _at_kinks(self, layers: Layers, samples: Samples, pieces: int) -> Layers:
        """The layers with the cells that a kink crosses in some samples cut into so many pieces."""
        with together(self.comm):
            masks = [
                np.any(
                    [s.acts(*rule.reach(s.argument, f, samples)[1]) for s in self.discontinuities],
                    0,
                )
                for rule, f in layers
            ]
        return self.subdivided(layers, pieces, masks=masks)

    @cached_property
    def _few(self) -> Samples:
        """A quarter of the first samples, and the peaks."""
        return self.samples(np.hstack([self._rule.y[:, ::4], *(p.y for p in self._peaks)]))

    def _divide(self, level: int) -> Layers:
        pieces = CALIBRATION.goals.kink_pieces * 2**level
        return self._at_kinks(self.coarsened(level).layers, self._few, pieces)

    @cached_property
    def _probing(self) -> tuple[Samples, np.ndarray, np.ndarray]:
        """Samples where q is unusual, and the peaks; their weights; q there on the finest mesh."""
        rule, count = self._rule, CALIBRATION.goals.kink_probes
        values = self.integrals(self._divided(0), self.samples(rule.y))
        sizes = np.abs(values - values @ rule.weights)
        plain = CALIBRATION.goals.plain_share
        odds = (1 - plain) * sizes / (sizes @ rule.weights or 1.0) + plain
        chosen = picks(rule.weights * odds, count)
        y = np.hstack([rule.y[:, chosen], *(peak.y for peak in self._peaks)])
        weights = np.full(y.shape[1], rule.weights.min())
        weights[:count] = (rule.weights @ odds) / (count * odds[chosen])
        layers, probes = self.finest(samples := self.samples(y))
        pieces = max(CALIBRATION.goals.checking_pieces, 4 * self.cells)
        return samples, weights, self.integrals(self._at_kinks(layers, probes, pieces), probes)

    def expand_closely(self, level: QuadratureLevel) -> Expanded:
        """The quantity at some quadrature level, with the rules for kinks if any is crossed."""
        ranges, tuned = [(-low.value, high.value) for high, low in self._ends], CALIBRATION.goals
        if not is_rough(self.discontinuities, ranges):
            return self._with_remainder(self.expand(level))
        # Only a condition on a can make q jump. A rule's error is then that of Monte Carlo.
        a, pairs = (
            [self.integral.integrand.coefficient],
            zip(self.discontinuities, ranges, strict=True),
        )
        jumps = any(s.kind is Kind.JUMP and s.argument.degree(a) and s.acts(*e) for s, e in pairs)
        raised, tilts = (1, self._tilts) if self._tilts or jumps else (3, None)
        indices, coarse = self.space.indices, self.coarsened(level.spatial)
        fit = Fit(self.distributions, indices, self.parameters, level.parametric + raised, tilts)
        layers, (probes, weights, checked) = self._divided(level.spatial), self._probing
        errors = differences(checked, self.integrals(layers, probes))
        # The mean of the errors at the probes, and twice its standard error.
        terms, count = weights * errors, tuned.kink_probes
        error = abs(terms.sum()) + 2 * np.sqrt(count) * terms[:count].std()
        result = self.fitted(fit, coarse._replace(layers=layers), 0.0)
        pieces = tuned.kink_pieces * 2**level.spatial
        finer = coarse.group > 1 or 8 * pieces < tuned.checking_pieces
        return replace(
            self._with_remainder(result),
            projection_error=(error, float(np.sqrt(terms @ errors))),
            sampling_error=jumps * result.misfit / np.sqrt(len(fit.rule.weights)),
            improvable=(finer, fit.improvable and pieces * len(fit.rule.weights) < _MOST_WORK),
        )

    def _with_remainder(self, quantity: Expanded) -> Expanded:
        return replace(quantity, remainder=self._remainder, near_kinks=self._near_kinks)

    def _near_kinks(self, c: Expansion) -> dict[int, Load]:
        """The loads of E[c m], for means m of u and of its gradient near the kinks.

        Each kink adds its own mean. The gradient's is taken along the argument's derivative.
        """
        orders = np.array(self._layers[0][0].layer.components, dtype=int).clip(max=1)
        densities, felt = [rule.layer.zeros(1) for rule, _ in self._layers], set()
        for argument in (s.argument for s in self.discontinuities if s.kind is not Kind.FACTOR):
            peaks = self._reach(argument, self._few).max(axis=1)
            width = CALIBRATION.goals.near_share * peaks.sum() if peaks.sum() > 0 else 1.0
            scales = max(0.0, -peaks.min()), width
            with together(self.comm):
                means = [r.near(argument, f, self._few, *scales) for r, f in self._layers]
            sizes = np.bincount(orders, total(self.comm, np.sum([n for _, n in means], axis=0)), 2)
            felt |= set(np.flatnonzero(sizes).tolist())
            for density, (mean, _) in zip(densities, means, strict=True):
                density += mean / np.where(sizes > 0, sizes, 1.0)[orders, None]

        def load(order: int) -> Load:
            factors = c.coefficients[:, None, None, None] * (orders == order)[:, None]
            pairs = zip(self._layers, densities, strict=True)
            return Load(tuple(LayerLoad(r.layer, c.indices, factors * d) for (r, _), d in pairs))

        return {order: load(order) for order in sorted(felt)}

    def _remainder(self, error: Envelope, profile: np.ndarray) -> Remainder:
        """The integrand at u ± error, less its linearisation.

        The peak of a kink that is not reached counts like one more of the plain samples.
        """
        rule, roots = self._rule, len(profile)
        pairs = zip(self.discontinuities, self._ends, strict=True)
        ahead = [p for s, peaks in pairs for p in peaks if not s.is_reached(p.value)]
        state = self.integral.integrand.state
        moved = [k for k in state if any(s.argument.degree([k]) for s in self.discontinuities)]
        sets = [(self._divided(0), rule.y, rule.weights, error.typical, False)]
        if ahead:
            weight = min(2.0**-FEWEST, rule.weights.max()) if len(rule.y) else 1.0
            y = np.hstack([peak.y for peak in ahead])
            sets.append((self._layers, y, np.full(len(ahead), weight), error.largest, True))
        by_root, by_index, largest, gain = np.zeros(roots), np.zeros(len(error.sizes)), 0.0, 0.0
        for layers, y, weights, size, closed in sets:
            sizes, samples = size(self.parameters, y), self.samples(y)
            with together(self.comm):
                parts = [
                    r.remainders(f, samples, moved, profile, sizes, weights, closed)
                    for r, f in layers
                ]
            by_cell, by_sample = (self.factor * np.sum(p, axis=0) for p in zip(*parts, strict=True))
            by_root, by_sample = by_root + by_cell, total(self.comm, by_sample)
            if effect := by_sample @ weights:
                where = y[:, picks(by_sample * weights, 32)]
                by_index += effect * error.shares(self.parameters, where)
                largest = max(largest, by_sample.max())
                gain = gain if closed else error.gain(self.parameters, where, False).mean()
        by_index /= by_index.sum() or 1.0
        return Remainder(by_root, by_index, largest, gain)
