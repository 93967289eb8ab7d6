"""A statistic of transforms with jumps, kinks or narrow steps, integrated between those."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Distributions, Indices
from goafem_dolfinx.chaos.lines import Lines, Places, crossings, rows_of
from goafem_dolfinx.chaos.quadrature import Rule, picks
from goafem_dolfinx.chaos.raking import Additive
from goafem_dolfinx.chaos.tails import FEWEST, Cube, Peak
from goafem_dolfinx.goals.binding import Leaf, SampledLeaf
from goafem_dolfinx.goals.discontinuities import WIDTH, Discontinuity, Kind, is_rough

_FEW = 4  # Up to so many parameters, Sobol points are even enough without raking.
_SIDE = 1e-7  # The two sides of a jump are at least this far from it: half the digits of y.
_WEIGHTLESS = 1e-100  # A sample with this weight changes no statistic, but gets a derivative.


@dataclass(frozen=True, eq=False)
class ArgumentRanges:
    """How far the argument of each step or kink of a leaf reaches, at some expansions."""

    leaf: Leaf
    expansions: list[Expansion]
    distributions: Distributions

    @cached_property
    def variances(self) -> np.ndarray:
        """By parameter, the share of its quantities' variances that it takes part in."""
        used = [self.expansions[j] for j in self.leaf.quantities]
        result = np.zeros(max(1, *(q.indices.degrees.shape[1] for q in used)))
        for q in used:
            squares = (q.coefficients[1:] / (q.std or 1.0)) ** 2
            result += squares @ (q.indices.padded(len(result))[1:] > 0)
        return result

    @cached_property
    def cube(self) -> Cube:
        """The domain of the parameters that matter."""
        return Cube(self.distributions, np.flatnonzero(self.variances > 1e-18))

    def quantities(self, y: np.ndarray) -> list[np.ndarray]:
        """All basic quantities at points of the cube."""
        rule = Rule(self.distributions, self.cube.parameters, y, np.ones(y.shape[1]))
        return [rule.values(q) for q in self.expansions]

    @cached_property
    def ends(self) -> list[tuple[Peak, Peak]]:
        """For each step or kink, the peaks of its argument and of the negative of that."""

        def peak(discontinuity: Discontinuity, sign: int) -> Peak:
            f, width = discontinuity.argument, WIDTH if discontinuity.kind is Kind.STEP else None
            return self.cube.peak(lambda y: sign * f.evaluate(f.at(self.quantities(y))), width)

        return [
            (peak(discontinuity, 1), peak(discontinuity, -1))
            for discontinuity in self.leaf.discontinuities
        ]

    @cached_property
    def is_rough(self) -> bool:
        """Whether the leaf needs lines."""
        ranges = [(-low.value, high.value) for high, low in self.ends]
        return is_rough(self.leaf.discontinuities, ranges) or self._is_peaked()

    def _is_peaked(self) -> bool:
        """Whether a smooth statistic hangs on a tail, as that of a high power does.

        It does if much of its derivative comes from a tenth of some random points.
        """
        leaf = self.leaf
        if leaf.degree <= 4 or not len(self.cube.parameters):
            return False
        count, basic = self.cube.pilot.shape[1], self.quantities(self.cube.at(self.cube.pilot))
        derivative = leaf.evaluate(leaf.samples(basic), np.full(count, 1 / count))[1]
        sizes = np.sort(np.abs(list(leaf.chain(basic, derivative).values())), axis=1)
        in_tail = sizes[:, -(count // 10) :].sum(axis=1)
        return bool((in_tail > CALIBRATION.goals.peaked_share * sizes.sum(axis=1)).any())

    @cached_property
    def _axis(self) -> int:
        """The parameter with the most variance; the first of those that tie."""
        return int(np.argmax(self.variances >= (1 - 1e-6) * self.variances.max()))

    @cached_property
    def _additive(self) -> Additive:
        """The additive part across the lines of the last step's argument, linearised."""
        argument = [self.leaf.variables[0], *(s.argument for s in self.leaf.discontinuities)][-1]
        indices = Indices.of([()])
        known = argument.at([q.mean for q in self.expansions])
        for q in self.expansions:
            indices = indices.joined(q.indices)
        factors = [argument.slope(j, known) for j in range(len(self.expansions))]
        if np.count_nonzero(factors) < 2:
            factors = [argument.degree([j]) > 0 for j in range(len(factors))]
        q = Expansion(indices, np.array(factors) @ [q.at(indices) for q in self.expansions])
        return Additive.of(q, self.distributions, np.setdiff1d(self.cube.parameters, self._axis))

    def stepped(self, level: int) -> "Stepped | None":
        """The leaf on lines of some quadrature level, or None if those would be too many."""
        parameters, leaf, axis = self.cube.parameters, self.leaf, self._axis
        others, peaks = parameters != axis, [peak for pair in self.ends for peak in pair]
        tilts = [tilt.take(others) for peak in peaks for tilt in peak.tilts]
        degree = max(int(q.indices.padded(axis + 1)[:, axis].max()) for q in self.expansions)
        # A single line can afford to double its own points instead.
        cells = 2 * degree + 3 + (level if others.any() else 4 * 2**level)
        order = 1 if leaf.is_piecewise_constant else 3 + level // 4
        count = (len(tilts) + 1) * 2 ** (FEWEST + level) if others.any() else 1
        size = count * (cells + sum(len(s.levels) for s in leaf.discontinuities)) * order
        limits = CALIBRATION.goals
        if level > limits.most_level or (level > 2 and size > limits.most_nodes):
            return None
        across = Cube(self.distributions, parameters[others])
        rule = across.rule(tilts, FEWEST + level)
        if len(parameters) > _FEW:
            rule = self._additive.raked(rule)
        lines, also = Lines(rule, axis), np.ravel([peak.y[~others] for peak in peaks])
        return Stepped(self, lines, lines.grid(cells, also), order)


class _Cut(NamedTuple):
    """A rule that is cut at the steps and kinks, and the roots of each."""

    nodes: Places
    weights: np.ndarray
    roots: list[Places]


@dataclass(frozen=True, eq=False)
class Stepped:
    """A leaf on some lines, with a grid to look for roots on, and so many points in a cell."""

    ranges: ArgumentRanges
    lines: Lines
    grid: np.ndarray
    order: int

    def changed(self, changes: np.ndarray) -> float:
        """The statistic, if each column of changes to the quantities is equally likely."""
        cuts = [self._cut(change) for change in changes.T]
        parts = [self._quantities(c.nodes, d) for c, d in zip(cuts, changes.T, strict=True)]
        basic = [np.hstack(q) if np.ndim(q[0]) else 0.0 for q in zip(*parts, strict=True)]
        weights = np.concatenate([cut.weights for cut in cuts]) / len(cuts)
        return SampledLeaf(self.ranges.leaf, basic, weights).value

    @cached_property
    def sampled(self) -> SampledLeaf:
        """The leaf at the nodes."""
        ranges, (nodes, weights, _) = self.ranges, self._unchanged
        return SampledLeaf(ranges.leaf, self._quantities(nodes), weights, True)

    def gradient(self, j: int, indices: Indices) -> np.ndarray:
        """The derivative by the coefficients of a quantity at any indices."""
        at, derivatives = self._derivatives
        return self.lines.sums(indices, at, derivatives[j])

    def sensitivity(self, j: int) -> float:
        """The most that a change of size one in a quantity does, to first order."""
        return float(np.abs(self._derivatives[1][j]).sum())

    def decisive(self, j: int) -> Iterator[np.ndarray]:
        """Sets of points y: where the statistic feels a quantity, and where each kink is."""
        at, derivatives = self._derivatives
        sets = [(roots, self.lines.density(roots)) for roots in self._unchanged.roots]
        pairs = zip(sets, self.ranges.leaf.discontinuities, strict=True)
        sharp = [roots for roots, s in pairs if s.kind is Kind.KINK and s.argument.degree([j])]
        for places, weights in [(at, np.abs(derivatives[j])), *sharp]:
            if weights.any():
                points = self.lines.points(places.take(picks(weights, 64)))
                yield points[: len(self.ranges.cube.parameters)]

    @cached_property
    def _restricted(self) -> dict[int, np.ndarray]:
        ranges = self.ranges
        return {j: self.lines.restricted(ranges.expansions[j]) for j in ranges.leaf.quantities}

    def _quantities(self, at: Places, change: np.ndarray | None = None) -> list:
        result: list = [0.0] * len(self.ranges.expansions)
        for j, restricted in self._restricted.items():
            result[j] = self.lines.values(restricted, at) + (0.0 if change is None else change[j])
        return result

    @cached_property
    def _unchanged(self) -> _Cut:
        return self._cut(None)

    def _cut(self, change: np.ndarray | None) -> _Cut:
        def argument(discontinuity: Discontinuity, at: Places) -> np.ndarray:
            return discontinuity.argument.evaluate(
                discontinuity.argument.at(self._quantities(at, change))
            )

        grid, count, roots = self.grid, len(self.grid), []
        jumps = np.empty((count, 0))
        for discontinuity in self.ranges.leaf.discontinuities:
            crossed = crossings(partial(argument, discontinuity), grid, discontinuity.levels)
            if (
                discontinuity.kind is Kind.JUMP
            ):  # Two conditions that change together make one jump.
                crossed = crossed.take(
                    (np.abs(jumps[crossed.lines].T - crossed.y) > _SIDE).all(axis=0)
                )
                jumps = np.hstack([jumps, rows_of(crossed, grid)])
            grid = np.sort(np.hstack([grid, rows_of(crossed, grid)]), axis=1)
            roots.append(crossed)
        if self.order == 1:
            grid = np.sort(np.hstack([self.grid[:, [0, -1]], jumps]), axis=1)
        return _Cut(*self.lines.rule(grid, self.order), roots)

    @cached_property
    def _derivatives(self) -> tuple[Places, dict[int, np.ndarray]]:
        """The nodes and the jumps, and the derivative by each quantity's value at each.

        A jump at a root of s(q(y)) moves by -(ds/dq) dq / (ds/dy). That takes probability, by the
        density there, from the values on one side to those on the other. The statistic changes by
        the integral of its derivative from the one to the other, which weightless samples give.
        """
        leaf, cut = self.ranges.leaf, self._unchanged
        samples, places = self.sampled.samples, [cut.nodes]
        result = {j: [d] for j, d in self.sampled.derivatives.items()}
        # The sides must differ by more than rounding, also in a quantity that hardly varies.
        used = [self.ranges.expansions[j] for j in leaf.quantities]
        side = np.clip(
            max((2e-14 * abs(q.mean) / q.std for q in used if q.std), default=0), _SIDE, 0.1
        )
        for discontinuity, at in zip(leaf.discontinuities, cut.roots, strict=True):
            if discontinuity.kind is not Kind.JUMP or not len(at.y):
                continue
            left, right = (self._quantities(at._replace(y=at.y + d)) for d in (-side, side))
            start = leaf.samples(left)
            jump = leaf.samples(right) - start
            between = [start + (0.5 + node / np.sqrt(12)) * jump for node in (-1, 1)]
            weights = np.append(self.sampled.weights, np.full(2 * len(at.y), _WEIGHTLESS))
            extended = np.nan_to_num(np.hstack([samples, *between]), posinf=0, neginf=0)
            by_sample = leaf.evaluate(extended, weights)[1]
            influence = sum(np.split(by_sample[:, len(cut.weights) :] / _WEIGHTLESS, 2, axis=1)) / 2
            known = discontinuity.argument.at(left)
            by_quantity = {j: discontinuity.argument.slope(j, known) for j in result}
            speed = sum(by_quantity[j] * (right[j] - left[j]) for j in result) / (2 * side)
            with np.errstate(all="ignore"):
                moved = (influence * jump).sum(axis=0) * self.lines.density(at) / speed
            for j, parts in result.items():
                parts.append(np.where(np.isfinite(moved), moved, 0.0) * by_quantity[j])
            places.append(at)
        joined = Places(*map(np.concatenate, zip(*places, strict=True)))
        return joined, {j: np.concatenate(parts) for j, parts in result.items()}
