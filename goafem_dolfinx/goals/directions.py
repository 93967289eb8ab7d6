"""What an error e in one quantity q does to the goal G, beyond what the dual problem accounts for.

That is the linearisation remainder R(e) = |G(q + e) - G(q) - G'(q) e|. It is found by evaluating
the goal at q ± e, since the derivatives of a goal with steps or kinks may all be zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.envelope import Envelope
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.lines import Places, crossings
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.variables import ONE
from goafem_dolfinx.goals.discontinuities import WIDTH, Discontinuity, Kind
from goafem_dolfinx.goals.expanded import Expanded, error_multiples
from goafem_dolfinx.goals.outcome import Outcome
from goafem_dolfinx.goals.stepped import ArgumentRanges

_LARGEST = 32  # So many coefficients of an error stand for all. Each costs a gradient of the goal.


@dataclass(frozen=True, eq=False)
class Direction:
    """A quantity that the goal depends on nonlinearly.

    Attributes:
        quantity: Its position among the basic quantities.
        derivative: Takes a random variable c to the load of E[c q].
        load: The derivative of its mean.
        unloaded: The goal's derivative by its coefficients that the goal's load leaves out.
        omitted: The terms of its formula that are left out of q; see ``Expanded``.
        outcome: The goal, with cheap quadrature.
        best: The goal, with the quadrature that gave its value.
    """

    quantity: int
    derivative: Callable[[Expansion], Load]
    load: Load
    unloaded: Expansion | None
    omitted: Expansion | None
    outcome: Outcome
    best: Outcome

    @classmethod
    def of(cls, quantity: int, part: Expanded, cheap: Outcome, best: Outcome) -> "Direction":
        """The direction of the expanded quantity at some position. Collective."""
        load = part.derivative(ONE)
        unloaded = best.gradients[quantity] if load.lifts or part.omitted else None
        return cls(quantity, part.derivative, load, unloaded, part.omitted, cheap, best)

    def remainder(self, shift: float, noise: float) -> float:
        """The goal's second-order change under a shift, and independent noise, of some sizes."""
        values = [self.outcome.value(self.quantity, s, noise) for s in {shift, -shift}]
        return self._finite(sum(values) / len(values) - self.outcome.value())

    def blurred(self, shift: float, noise: float) -> float:
        """The remainder of errors that are as small as rounding.

        It is zero, unless they are large enough to show beside the spread of q.
        """
        reach = shift + noise
        if not reach > 1e-6 * self.outcome.expansions[self.quantity].std:
            return 0.0
        at_steps = max(map(self._shifted, (reach, -reach))) if self.has_steps else 0.0
        return self.remainder(shift, 0.0) + self.remainder(0.0, noise) + at_steps

    def response(self, size: float) -> float:
        """The most that the goal changes if q is shifted by so much, or gets noise of that size."""
        moves = (size, 0.0), (-size, 0.0), (0.0, size)
        changes = [
            self.outcome.value(self.quantity, *move) - self.outcome.value() for move in moves
        ]
        return float(np.abs(np.nan_to_num(changes, posinf=0.0, neginf=0.0)).max())

    def mixed(self, other: "Direction", shifts: np.ndarray, noises: np.ndarray) -> list[float]:
        """What errors in two quantities do together, as shifts and as fully correlated noise.

        That is the whole remainder of a covariance, which is linear in each quantity alone.
        """

        def value(first: np.ndarray, second: np.ndarray) -> float:
            changes = np.zeros((len(self.outcome.expansions), len(first)))
            changes[[self.quantity, other.quantity]] = first, second
            return self.outcome.changed(changes)

        one, both, shifted, noisy = np.ones(1), np.array([1.0, -1.0]), 0.0, 0.0
        if shifts.all():
            shifted = sum(
                s * t * value(s * shifts[0] * one, t * shifts[1] * one) / 4
                for s, t in product(both, both)
            )
        if noises.all():
            noisy = sum(t * value(noises[0] * both, t * noises[1] * both) / 2 for t in both)
        return [self._finite(shifted), self._finite(noisy)]

    @property
    def has_steps(self) -> bool:
        """Whether the goal has steps, kinks or peaks, of which derivatives may say too little."""
        inner = any(ranges.leaf.discontinuities or ranges.is_rough for ranges in self._ranges)
        return inner or bool(self.outcome.goal.discontinuities)

    @property
    def needs_dual(self) -> bool:
        """Whether the goal's own dual may not show the error with which q reaches a step."""
        is_alone, discontinuities = (
            len(self.outcome.expansions) == 1,
            self.outcome.goal.discontinuities,
        )
        reached = [
            discontinuity.is_reached(min(peak.value for peak in peaks))
            for ranges in self._ranges
            for discontinuity, peaks in zip(ranges.leaf.discontinuities, ranges.ends, strict=True)
            if discontinuity.kind is not Kind.FACTOR
        ]
        is_flat = not self.best.gradients[self.quantity].coefficients.any()
        return bool(discontinuities or is_flat or not all(reached) or (reached and not is_alone))

    def weights(self, indices: Indices) -> tuple[np.ndarray, np.ndarray]:
        """At each index, the most and the least of the goal's first-order error over that of q.

        The goal's dual is about its derivative c_nu times that of q, which gives |c_nu|.
        """
        sizes = np.abs(self.best.gradients[self.quantity].at(indices))
        if len(self.outcome.expansions) > 1 or self.needs_dual or not sizes.any():
            return np.full(len(indices), np.inf), np.zeros(len(indices))
        at_steps = self.best.sensitivity(self.quantity) or np.inf
        most = sizes.clip(min=min(CALIBRATION.goals.carried_load * sizes.max(), at_steps))
        return most, sizes * (not self.has_steps)

    def worst_remainder(self, error: Envelope) -> np.ndarray:
        """The remainder of the goal at q ± its error, divided among the error's indices.

        The error is taken where it matters: at the steps and kinks that q crosses, at q's extremes
        for those that it does not, and in the mean square for those of the goal's outer function.
        """
        remainders = [*self._crossed(error), *self._ahead(error), *self._outer(error)]
        return np.max([*remainders, np.zeros(len(error.sizes))], axis=0)

    def gain_at_steps(self, error: Envelope) -> float:
        """An error's mean gain where the goal has a step or a kink; zero if it has none."""
        return max((error.gain(*place, False).mean() for place in self._decisive), default=0.0)

    def beyond(
        self, indices: Indices, sizes: np.ndarray, decay: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The first-order effect of the indices next to those of an error, for each of those.

        A smooth goal hardly feels them, but the coefficients c of a step's derivative do not decay.
        If the size d_(nu + e_m) is about decay(m) d_nu, this is d_nu Σ decay(m) |c_(nu + e_m)|.
        """
        result = np.zeros(len(sizes))
        rows = np.flatnonzero(sizes > (1 - 1e-6) * np.sort(sizes)[-_LARGEST:][0])
        for derivative, leaf in self.best.stepped(self.quantity) if len(rows) else ():
            parameters = leaf.ranges.cube.parameters
            degrees = indices[rows].padded(parameters.max(initial=0) + 1)
            steps = Indices.units(parameters).padded(degrees.shape[1])
            moved = Indices((degrees[:, None] + steps).reshape(-1, degrees.shape[1]))
            c = np.abs(derivative * leaf.gradient(self.quantity, moved))
            c *= indices.find(moved.keys) < 0
            result[rows] += sizes[rows] * (c.reshape(len(rows), -1) @ decay(parameters))
        return result * (sizes @ sizes / (sizes[rows] @ sizes[rows] or 1.0))

    @property
    def _ranges(self) -> list[ArgumentRanges]:
        every = [leaf.ranges for leaf in self.outcome.leaves]
        return [ranges for ranges in every if self.quantity in ranges.leaf.quantities]

    @cached_property
    def _decisive(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Sets of points at which the goal feels q, each as its parameters and their values."""
        leaves = [leaf for _, leaf in self.outcome.stepped(self.quantity)]
        return [(f.ranges.cube.parameters, y) for f in leaves for y in f.decisive(self.quantity)]

    def _finite(self, change: float) -> float:
        # Outside the goal's domain the error is as large as the goal, for all one knows.
        return abs(change if np.isfinite(change) else self.outcome.value())

    def _crossed(self, error: Envelope) -> Iterator[np.ndarray]:
        """max R(n e) / n² over the :func:`error_multiples` n, for e as at the steps that q crosses.

        Where q has a flat density R may be zero, though the part of e whose signs are unknown
        varies along q. It does so over about q's standard deviation s. So for an error of size d,
        the first-order effect times d / 2s is added: the remainder of a normal density at one s.
        """
        k, outcome, places = self.quantity, self.outcome, self._decisive
        sizes = [float(np.sqrt(np.mean(error.typical(*place) ** 2))) for place in places]
        if size := max(sizes, default=0.0):
            place = places[sizes.index(size)]
            e = error.representative(*place)
            worst = max(
                self._finite(outcome.remainder(k, Expansion(e.indices, n * e.coefficients))) / n**2
                for n in error_multiples()
            )
            varying = outcome.sensitivity(k) * size**2 / (2 * max(size, outcome.expansions[k].std))
            yield (worst + varying) * error.shares(*place)

    def _ahead(self, error: Envelope) -> Iterator[np.ndarray]:
        """The remainder at each extreme that is short of its step, if the error can get there."""
        k = self.quantity
        for ranges in self._ranges:
            parameters, discontinuities = ranges.cube.parameters, ranges.leaf.discontinuities
            for discontinuity, peaks in zip(discontinuities, ranges.ends, strict=True):
                peak = min(peaks, key=lambda peak: peak.value)
                if discontinuity.is_reached(peak.value) or not discontinuity.argument.degree([k]):
                    continue
                safety = max(CALIBRATION.goals.reach_safety, len(ranges.leaf.quantities))
                (reach,) = safety * error.largest(parameters, peak.y)
                values = [q[0] for q in ranges.quantities(peak.y)]
                if shifts := _revealing_shifts(discontinuity, discontinuities, values, k, reach):
                    yield max(map(self._shifted, shifts)) * error.shares(parameters, peak.y)

    def _shifted(self, shift: float) -> float:
        """The remainder of a shift of q, on rules that are made for the shifted quantity."""
        k, outcome = self.quantity, self.outcome
        expansions = outcome.added(k, Expansion(ONE.indices, np.full(1, shift)))
        try:
            there = Outcome.of(outcome.goal, expansions, outcome.distributions, 0)
            assert there is not None
            change = there.value() - there.value(k, -shift)
        except InputError:
            change = np.nan
        return self._finite(change - shift * outcome.gradients[k].mean)

    def _outer(self, error: Envelope) -> Iterator[np.ndarray]:
        """The remainder at each step of the outer function that the error can get a statistic to.

        An error of size d shifts q by up to d, or raises its variance s² by up to d (d + 2s).
        """
        outcome, discontinuities = self.outcome, self.outcome.goal.discontinuities
        if not discontinuities or not error.sizes.any():
            return
        nowhere = np.empty(0, int), np.empty((0, 1))
        size = CALIBRATION.goals.reach_safety * error.typical(*nowhere)[0]
        noise = np.sqrt(size * (size + 2 * outcome.expansions[self.quantity].std))
        unit, values = np.eye(len(outcome.expansions))[:, [self.quantity]], outcome.statistics
        changes = [size * unit, -size * unit, noise * unit * [1, -1]]
        for (n, leaf), discontinuity in product(enumerate(outcome.leaves), discontinuities):
            reach = np.nanmax([0.0, *(abs(leaf.changed(c) - values[n]) for c in changes)])
            for shift in _revealing_shifts(discontinuity, discontinuities, values, n, reach):
                moved = outcome.combined([v + shift * (j == n) for j, v in enumerate(values)])
                change = moved - outcome.value() - shift * outcome.outer_derivatives[n]
                yield self._finite(change) * error.shares(*nowhere)


def _revealing_shifts(
    discontinuity: Discontinuity,
    discontinuities: list[Discontinuity],
    values: list,
    k: int,
    reach: float,
) -> list[float]:
    """The shifts of variable k, within some reach, that show what a step or a kink does, if any.

    They are the ends of the reach, the roots, and their middles, where a narrow band may lie.
    """

    def argument(of: Discontinuity, at: Places) -> np.ndarray:
        shifted = [v + at.y * (j == k) for j, v in enumerate(values)]
        return of.argument.evaluate(of.argument.at(shifted))

    grid, roots = np.array([-reach, 0.0, reach]), np.empty(0)
    for other in discontinuities:
        roots = np.union1d(roots, crossings(partial(argument, other), grid[None], np.zeros(1)).y)
        grid = np.union1d(grid, roots)
    middles = (roots[1:] + roots[:-1]) / 2
    seen = argument(discontinuity, Places(np.zeros(1, int), np.union1d(grid, middles)))
    is_felt = (
        np.ptp(seen) > WIDTH if discontinuity.kind is Kind.STEP else seen.min() < 0 < seen.max()
    )
    return (
        [-reach, reach, *roots, *middles]
        if is_felt and discontinuity.kind is not Kind.FACTOR
        else []
    )
