"""An integral whose integrand has kinks or narrow steps, such as an excess max(u - t, 0).

Its value may all come from a small part of the domain, for rare values of the parameters. So the
extremes of each switch are searched for, samples are drawn toward them, and the cells that a switch
passes through are subdivided.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import together, total
from goafem_dolfinx.chaos.envelope import Envelope
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.fit import Fit
from goafem_dolfinx.chaos.quadrature import Rule, picks
from goafem_dolfinx.chaos.tails import Peak, Tilt
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.projection import LayerLoad
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.expanded import Expanded, QuadratureLevel, Remainder
from goafem_dolfinx.goals.nonlinear import Layers, Nonlinear, Sampler, differences
from goafem_dolfinx.goals.pointwise import Pointwise
from goafem_dolfinx.goals.sampling import Samples
from goafem_dolfinx.goals.switches import STEEP, WIDTH, Kind, Switch, is_rough, switches

_PIECES = 1500  # The cells that a switch passes make about so many, at the least effort,
_CHECKING_PIECES = 60_000  # and so many on the finest mesh.
_PROBES = 16
_NEAR = 0.1  # A switch is near within about this share of its argument's range.
_MOST_WORK = 2**25  # Pieces times samples.


class Kinked(Nonlinear):
    """The expander of an integral with switches."""

    @cached_property
    def switches(self) -> list[Switch]:
        """Those of the integrand."""
        return switches(self.integrand.expression)

    def __call__(self, space: Space, u: np.ndarray) -> Callable[[QuadratureLevel], Expanded]:
        sampler = _Sampler(self, space, u)
        return sampler.expand if sampler.is_gentle() else sampler.expand_closely


class _Sampler(Sampler):
    """One integral of one function. All methods are collective."""

    def __init__(self, integral: Kinked, space: Space, u: np.ndarray) -> None:
        super().__init__(integral, space, u)
        self.switches = integral.switches
        self._layers = self.coarsened(0).layers
        self._divided = cache(self._divide)

    def is_gentle(self) -> bool:
        """Whether all switches are smooth, and far from steep even beyond the probes."""
        return all(
            s.kind is Kind.FACTOR
            or (
                s.kind is Kind.STEP
                and 3 * self._reach(s.argument, self.probes).max(axis=1).sum() < STEEP
            )
            for s in self.switches
        )

    def _reach(self, argument: Pointwise, samples: Samples) -> np.ndarray:
        """For each sample, the largest value of an expression, and that of its negative."""
        with together(self.comm):
            local = [rule.reach(argument, f, samples)[0] for rule, f in self._layers]
        return total(self.comm, np.max(local, axis=0), MPI.MAX)

    @cached_property
    def _ends(self) -> list[tuple[Peak, Peak]]:
        def highest(switch: Switch, side: int, y: np.ndarray) -> np.ndarray:
            return self._reach(switch.argument, self.samples(y))[side]

        widths = [WIDTH if s.kind is Kind.STEP else None for s in self.switches]
        return [
            (self.cube.peak(partial(highest, s, 0), w), self.cube.peak(partial(highest, s, 1), w))
            for s, w in zip(self.switches, widths, strict=True)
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
        return self.cube.rule(self._tilts, 7)

    def _subdivided(self, layers: Layers, samples: Samples, pieces: int) -> Layers:
        """With the cells in which some switch acts, over some samples, cut into so many pieces."""
        if not self.switches:
            return layers
        with together(self.comm):
            masks = [
                np.any([s.acts(*rule.reach(s.argument, f, samples)[1]) for s in self.switches], 0)
                for rule, f in layers
            ]
        count = self.comm.allreduce(
            sum(r.count(m) for (r, _), m in zip(layers, masks, strict=True))
        )
        pairs = zip(layers, masks, strict=True)
        return [(rule.subdivided(mask, pieces / max(count, 1)), f) for (rule, f), mask in pairs]

    @cached_property
    def _few(self) -> Samples:
        """Some of those samples, and the peaks."""
        return self.samples(np.hstack([self._rule.y[:, ::4], *(p.y for p in self._peaks)]))

    def _divide(self, effort: int) -> Layers:
        return self._subdivided(self.coarsened(effort).layers, self._few, _PIECES * 2**effort)

    @cached_property
    def _probing(self) -> tuple[Samples, np.ndarray, np.ndarray]:
        """Samples where q is unusual, and the peaks; their weights; q there on the finest mesh."""
        rule = self._rule
        values = self.integrals(self._divided(0), self.samples(rule.y))
        sizes = np.abs(values - values @ rule.weights)
        odds = 0.8 * sizes / (sizes @ rule.weights or 1.0) + 0.2
        chosen = picks(rule.weights * odds, _PROBES)
        y = np.hstack([rule.y[:, chosen], *(peak.y for peak in self._peaks)])
        weights = np.full(y.shape[1], rule.weights.min())
        weights[:_PROBES] = (rule.weights @ odds) / (_PROBES * odds[chosen])
        samples = self.samples(y)
        layers, own = self.finest(samples)
        pieces = max(_CHECKING_PIECES, 4 * self.cells)
        return samples, weights, self.integrals(self._subdivided(layers, own, pieces), own)

    def expand_closely(self, quadrature_level: QuadratureLevel) -> Expanded:
        """The quantity at some effort."""
        ranges = [(-low.value, high.value) for high, low in self._ends]
        if not is_rough(self.switches, ranges):
            return self._with_switches(self.expand(quadrature_level))
        tilts = self._tilts
        pairs = zip(self.switches, ranges, strict=True)
        # Only a condition on a can make q jump. A rule's error is then that of Monte Carlo.
        a = [self.integral.integrand.coefficient]
        jumps = any(s.kind is Kind.JUMP and s.argument.degree(a) and s.acts(*e) for s, e in pairs)
        scattered = tilts or jumps
        fit = Fit(
            self.distributions,
            self.space.indices,
            self.parameters,
            quadrature_level.parametric + (1 if scattered else 3),
            tilts if scattered else None,
        )
        layers, (probes, weights, checked) = self._divided(quadrature_level.spatial), self._probing
        errors = differences(checked, self.integrals(layers, probes))
        # The mean of the errors at the probes, and twice its standard error.
        terms = weights * errors
        error = abs(terms.sum()) + 2 * np.sqrt(_PROBES) * terms[:_PROBES].std()
        result = self.fitted(
            fit, self.coarsened(quadrature_level.spatial)._replace(layers=layers), 0.0
        )
        pieces = _PIECES * 2**quadrature_level.spatial
        finer = self.coarsened(quadrature_level.spatial).group > 1 or 8 * pieces < _CHECKING_PIECES
        return replace(
            self._with_switches(result),
            projection_error=(error, float(np.sqrt(terms @ errors))),
            sampling_error=jumps * result.misfit / np.sqrt(len(fit.rule.weights)),
            improvable=(finer, fit.improvable and pieces * len(fit.rule.weights) < _MOST_WORK),
        )

    def _with_switches(self, quantity: Expanded) -> Expanded:
        return replace(quantity, remainder=self._remainder, near_switches=self._near_switches)

    def _near_switches(self, c: Expansion) -> dict[int, Load]:
        """Each switch adds its own mean. The gradient's is taken along the argument's slope."""
        orders = np.array(self._layers[0][0].layer.components, dtype=int).clip(max=1)
        densities, felt = [rule.layer.zeros(1) for rule, _ in self._layers], set()
        for argument in (s.argument for s in self.switches if s.kind is not Kind.FACTOR):
            peaks = self._reach(argument, self._few).max(axis=1)
            scales = max(0.0, -peaks.min()), _NEAR * peaks.sum() if peaks.sum() > 0 else 1.0
            with together(self.comm):
                found = [r.near(argument, f, self._few, *scales) for r, f in self._layers]
            sizes = np.bincount(orders, total(self.comm, np.sum([n for _, n in found], axis=0)), 2)
            felt |= set(np.flatnonzero(sizes).tolist())
            for density, (own, _) in zip(densities, found, strict=True):
                density += own / np.where(sizes > 0, sizes, 1.0)[orders, None]

        def load(order: int) -> Load:
            factors = c.coefficients[:, None, None, None] * (orders == order)[:, None]
            pairs = zip(self._layers, densities, strict=True)
            return Load(tuple(LayerLoad(r.layer, c.indices, factors * d) for (r, _), d in pairs))

        return {order: load(order) for order in sorted(felt)}

    def _remainder(self, error: Envelope, profile: np.ndarray) -> Remainder:
        """The integrand at u ± error, less its linearisation.

        The peak of a switch that is not reached counts like one more of the plain samples.
        """
        rule, roots = self._rule, len(profile)
        pairs = zip(self.switches, self._ends, strict=True)
        ahead = [p for s, peaks in pairs for p in peaks if not s.is_reached(p.value)]
        state = self.integral.integrand.state
        moved = [k for k in state if any(s.argument.degree([k]) for s in self.switches)]
        sets = [(self._divided(0), rule.y, rule.weights, error.typical, False)]
        if ahead:
            weight = min(1 / 128, rule.weights.max()) if len(rule.y) else 1.0
            y = np.hstack([peak.y for peak in ahead])
            sets.append((self._layers, y, np.full(len(ahead), weight), error.largest, True))
        by_root, shares, largest, gain = np.zeros(roots), np.zeros(len(error.sizes)), 0.0, 0.0
        for layers, y, weights, size, closed in sets:
            sizes, samples = size(self.parameters, y), self.samples(y)
            with together(self.comm):
                found = [
                    r.remainders(f, samples, moved, profile, sizes, weights, closed)
                    for r, f in layers
                ]
            own, by_sample = (self.factor * np.sum(p, axis=0) for p in zip(*found, strict=True))
            by_root, by_sample = by_root + own, total(self.comm, by_sample)
            if effect := by_sample @ weights:
                where = y[:, picks(by_sample * weights, 32)]
                shares += effect * error.shares(self.parameters, where)
                largest = max(largest, by_sample.max())
                gain = gain if closed else error.gain(self.parameters, where, False).mean()
        shares /= shares.sum() or 1.0
        return Remainder(by_root, shares, largest, gain)
