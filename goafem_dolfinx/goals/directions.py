"""What an error in one quantity does to the goal, beyond what the dual problem accounts for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.envelope import Envelope
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.lines import Places, crossings
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.goals.outcome import Outcome
from goafem_dolfinx.goals.stepped import SwitchRanges
from goafem_dolfinx.goals.switches import Kind, Switch

#: A switch is out of reach only if this many times the estimated error does not get there.
_SAFETY = 2.0
#: The modes carry some of the largest load to other indices, so each has at least this share of it.
_CARRIED = 0.3
_LARGEST = 32  # So many coefficients of an error stand for all, in looking past the details.


@dataclass(frozen=True, eq=False)
class Direction:
    """A quantity that the goal depends on nonlinearly.

    Attributes:
        quantity: Its position among the basic quantities.
        derivative: As in ``Expanded``.
        load: The derivative of its mean.
        unloaded: The goal's derivative by its coefficients that the goal's load leaves out.
        omitted: As in ``Expanded``.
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

    def remainder(self, shift: float, noise: float) -> float:
        """The goal's second-order change under a shift, and independent noise, of some sizes."""
        values = [self.outcome.value(self.quantity, s, noise) for s in {shift, -shift}]
        return self._finite(sum(values) / len(values) - self.outcome.value())

    def blurred(self, shift: float, noise: float) -> float:
        """What errors that are as small as rounding change beyond the first order.

        That is nothing, unless they are large enough to show beside the spread of q.
        """
        reach = shift + noise
        if not reach > 1e-6 * self.outcome.expansions[self.quantity].std:
            return 0.0
        moves = product(self._surveys if self.has_switches else (), (reach, -reach))
        switched = max((self._shifted(survey, move) for survey, move in moves), default=0.0)
        return self.remainder(shift, 0.0) + self.remainder(0.0, noise) + switched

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
    def has_switches(self) -> bool:
        """Whether derivatives may say too little about the goal."""
        inner = any(s.leaf.switches or s.is_rough for s in self._surveys)
        return inner or bool(self.outcome.goal.switches)

    @property
    def needs_dual(self) -> bool:
        """Whether the goal's own dual may not show the error with which q reaches a switch."""
        is_alone, switches = len(self.outcome.expansions) == 1, self.outcome.goal.switches
        reached = [
            switch.is_reached(min(peak.value for peak in peaks))
            for survey in self._surveys
            for switch, peaks in zip(survey.leaf.switches, survey.ends, strict=True)
            if switch.kind is not Kind.FACTOR
        ]
        is_flat = not self.best.gradients[self.quantity].coefficients.any()
        return bool(switches or is_flat or not all(reached) or (reached and not is_alone))

    def weights(self, indices: Indices) -> tuple[np.ndarray, np.ndarray]:
        """At each index, the most and the least of the goal's first-order error over that of q.

        The goal's dual is about its derivative c_nu times that of q, which gives |c_nu|.
        """
        sizes = np.abs(self.best.gradients[self.quantity].at(indices))
        if len(self.outcome.expansions) > 1 or self.needs_dual or not sizes.any():
            return np.full(len(indices), np.inf), np.zeros(len(indices))
        at_steps = self.best.sensitivity(self.quantity) or np.inf
        most = sizes.clip(min=min(_CARRIED * sizes.max(), at_steps))
        return most, sizes * (not self.has_switches)

    def worst_remainder(self, error: Envelope) -> np.ndarray:
        """How far the goal at q ± error is from its linearisation, shared among the indices.

        The error is taken where it matters: at the switches that q passes, at q's extremes for
        those that it does not, and in the mean square for those of the goal's outer function.
        """
        found = [
            *self._passed(error),
            *self._known(error),
            *self._ahead(error),
            *self._outer(error),
        ]
        return np.max([*found, np.zeros(len(error.sizes))], axis=0)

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
        for slope, leaf in self.best.stepped(self.quantity) if len(rows) else ():
            parameters = leaf.survey.cube.parameters
            degrees = indices[rows].padded(parameters.max(initial=0) + 1)
            steps = Indices.units(parameters).padded(degrees.shape[1])
            moved = Indices((degrees[:, None] + steps).reshape(-1, degrees.shape[1]))
            c = np.abs(slope * leaf.gradient(self.quantity, moved))
            c *= indices.find(moved.keys) < 0
            result[rows] += sizes[rows] * (c.reshape(len(rows), -1) @ decay(parameters))
        return result * (sizes @ sizes / (sizes[rows] @ sizes[rows] or 1.0))

    @property
    def _surveys(self) -> list[SwitchRanges]:
        surveys = [leaf.survey for leaf in self.outcome.leaves]
        return [survey for survey in surveys if self.quantity in survey.leaf.quantities]

    @cached_property
    def _decisive(self) -> list[tuple[np.ndarray, np.ndarray]]:
        leaves = [leaf for _, leaf in self.outcome.stepped(self.quantity)]
        return [(f.survey.cube.parameters, y) for f in leaves for y in f.decisive(self.quantity)]

    def _finite(self, change: float) -> float:
        # Outside the goal's domain the error is as large as the goal, for all one knows.
        return abs(change if np.isfinite(change) else self.outcome.value())

    def _passed(self, error: Envelope) -> Iterator[np.ndarray]:
        """The remainder of a shift by the error's size d, or by 3 d, which has 1/9 of the odds.

        A shift misses that an error varies along q, over about q's standard deviation s. So the
        first-order effect times d / 2s is added, the remainder of a normal density at one s.
        """
        k, outcome = self.quantity, self.outcome
        places = self._decisive
        sizes = [float(np.sqrt(np.mean(error.typical(*place) ** 2))) for place in places]
        if size := max(sizes, default=0.0):
            slope = outcome.gradients[k].mean
            shifted = max(
                self._finite(outcome.value(k, n * size) - outcome.value() - n * size * slope) / n**2
                for n in (-3, -1, 1, 3)
            )
            first = size * outcome.sensitivity(k)
            varying = first * size / (2 * max(size, outcome.expansions[k].std))
            yield (shifted + varying) * error.shares(*places[sizes.index(size)])

    def _known(self, error: Envelope) -> Iterator[np.ndarray]:
        """The remainder of the part of the error whose signs are known.

        Its size at a switch says too little where it changes sign nearby, and so tilts q.
        """
        k, used = self.quantity, np.union1d(0, np.flatnonzero(error.signed))
        if error.signed.any() and (gain := self.gain_at_steps(error)):
            change = Expansion(error.indices[used], gain * error.signed[used])
            found = sum(s * leaf.remainder(k, change) for s, leaf in self.outcome.stepped(k))
            yield self._finite(found) * error.signed**2 / (error.signed @ error.signed)

    def _ahead(self, error: Envelope) -> Iterator[np.ndarray]:
        """The change at each peak that is short of its switch, if the error can get it there."""
        k = self.quantity
        for survey in self._surveys:
            parameters, switches = survey.cube.parameters, survey.leaf.switches
            for switch, peaks in zip(switches, survey.ends, strict=True):
                peak = min(peaks, key=lambda peak: peak.value)
                if switch.is_reached(peak.value) or not switch.argument.degree([k]):
                    continue
                safety = max(_SAFETY, len(survey.leaf.quantities))
                (reach,) = safety * error.largest(parameters, peak.y)
                values = [q[0] for q in survey.quantities(peak.y)]
                if shifts := _telling(switch, switches, values, k, reach):
                    change = max(self._shifted(survey, shift) for shift in shifts)
                    yield change * error.shares(parameters, peak.y)

    def _shifted(self, survey: SwitchRanges, shift: float) -> float:
        """The remainder of a shift, on rules that are made for the shifted quantity."""
        k, expansions = self.quantity, list(survey.expansions)
        q = expansions[k]
        expansions[k] = Expansion(q.indices, np.append(q.mean + shift, q.coefficients[1:]))
        try:
            there = Outcome.of(self.outcome.goal, expansions, survey.distributions, 0)
            assert there is not None
            change = there.value() - there.value(k, -shift)
        except InputError:
            change = np.nan
        return self._finite(change - shift * self.outcome.gradients[k].mean)

    def _outer(self, error: Envelope) -> Iterator[np.ndarray]:
        outcome, switches = self.outcome, self.outcome.goal.switches
        if not switches or not error.sizes.any():
            return
        nowhere = np.empty(0, int), np.empty((0, 1))
        size, std = _SAFETY * error.typical(*nowhere)[0], outcome.expansions[self.quantity].std
        unit, stretch = np.eye(len(outcome.expansions))[:, [self.quantity]], size * (size + 2 * std)
        changes = [size * unit, -size * unit, np.sqrt(stretch) * unit * [1, -1]]
        for (n, leaf), switch in product(enumerate(outcome.leaves), switches):
            values = outcome.statistics
            reach = np.nanmax([0.0, *(abs(leaf.value(c) - values[n]) for c in changes)])
            for shift in _telling(switch, switches, values, n, reach):
                moved = outcome.combined([v + shift * (j == n) for j, v in enumerate(values)])
                change = self._finite(moved - outcome.value() - shift * outcome.slopes[n])
                yield change * error.shares(*nowhere)


def _telling(switch: Switch, switches: list[Switch], values: list, k: int, reach: float) -> list:
    """The shifts of one variable, within some reach, that show what a switch does; if it does.

    They are the ends of the reach, the roots, and their middles, where a narrow band may lie.
    """

    def argument(of: Switch, at: Places) -> np.ndarray:
        shifted = [v + at.y * (j == k) for j, v in enumerate(values)]
        return of.argument.evaluate(of.argument.at(shifted))

    grid, roots = np.array([-reach, 0.0, reach]), np.empty(0)
    for other in switches:
        roots = np.union1d(roots, crossings(partial(argument, other), grid[None], np.zeros(1)).y)
        grid = np.union1d(grid, roots)
    grid = np.union1d(grid, (roots[1:] + roots[:-1]) / 2)
    reached = argument(switch, Places(np.zeros(1, int), grid))
    felt = np.ptp(reached) > 2 if switch.kind is Kind.STEP else reached.min() < 0 < reached.max()
    if switch.kind is Kind.FACTOR or not felt:
        return []
    return [-reach, reach, *roots, *((roots[1:] + roots[:-1]) / 2)]
