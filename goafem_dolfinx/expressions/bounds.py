"""Enclosing a whole formula on many simplices."""

from functools import cached_property, reduce

import numpy as np

from goafem_dolfinx.expressions import arithmetic
from goafem_dolfinx.expressions.arithmetic import Enclosure, enclosure, exact, scaled
from goafem_dolfinx.expressions.formula import DISCONTINUITIES, Formula

#: A level set this near to a vertex, as a fraction of the simplex, passes through it. Refinement
#: stops at edges of that fraction of the domain.
_SNAP = 1e-9
#: A level function counts as flat if it is within this fraction of its range of a linear one.
_FLAT = 1 / 16
_NOISE = 16 * 2.0**-52  # Of a coordinate, which is a sum of up to four rounded products.
_INSET = 0.001  # A rule is sampled this far inside a simplex, since it may jump on the facets.
_OPERATIONS = {
    "add": arithmetic.add,
    "multiply": arithmetic.multiply,
    "where": arithmetic.where,
    "positive": arithmetic.positive,
    "max": arithmetic.maximum,
    "abs": arithmetic.absolute,
}


def unknown_states(formula: Formula, count: int) -> np.ndarray:
    """The widest range of each discontinuity on some simplices: (count, discontinuities, 2)."""
    limits = np.array([1.0 if jump.name == "sign" else np.inf for jump in formula.discontinuities])
    return np.tile(np.outer(limits, [-1.0, 1.0]), (count, 1, 1))


def tolerance(level: Enclosure) -> np.ndarray:
    """The values of a level function that count as zero. Only a flat one's tell a distance."""
    return _SNAP * np.ptp(level.linear, axis=0) * _is_flat(level) + level.noise


def _is_flat(level: Enclosure) -> np.ndarray:
    return level.remainder <= _FLAT * np.ptp(level.linear, axis=0)


class Bounds:
    """The enclosures of a formula and of its parts.

    Args:
        formula: A formula in the normal form.
        x: The simplices' vertices, shape (simplices, vertices, dim).
        cells: The initial cell of each.
        states: The ranges of the discontinuities, from a simplex that holds each. They are
            sharpened in place. Where a range is one value, the level function is not looked at.

    Attributes:
        whole: The enclosure of the formula.
    """

    def __init__(
        self, formula: Formula, x: np.ndarray, cells: np.ndarray, states: np.ndarray | None = None
    ) -> None:
        self.formula, self._x, self._cells = formula, x, cells
        self.states = unknown_states(formula, len(x)) if states is None else states
        self._rows, self._open = {formula: np.arange(len(x))}, {}
        for node in reversed(formula.nodes):
            rows = self._rows[node]
            if node.name in DISCONTINUITIES:
                low, high = self.states[rows, formula.discontinuities[node]].T
                rows = self._open[node] = rows if (low < high).all() else rows[low < high]
            for operand in node.operands:
                old = self._rows.setdefault(operand, rows)
                if old is not rows and len(old) < len(x) and operand.name != "number":
                    self._rows[operand] = rows if len(rows) == len(x) else np.union1d(old, rows)
        self._enclosures: dict[Formula, Enclosure] = {}
        with np.errstate(all="ignore"):
            for number, node in enumerate(formula.nodes):
                if node.name != "number" and (len(self._rows[node]) or node is formula):
                    self._enclosures[node] = self._enclose(node, number)
        self.whole = self.of(formula, self._rows[formula])

    def of(self, node: Formula, rows: np.ndarray) -> Enclosure:
        """The enclosure of a part, on some simplices (ascending) where the formula needs it."""
        if node.name == "number" or not len(rows):
            return exact(np.full((self._x.shape[1], len(rows)), node.number or 0.0))
        needed, bounds = self._rows[node], self._enclosures[node]
        return bounds if len(needed) == len(rows) else bounds.take(np.searchsorted(needed, rows))

    @cached_property
    def live(self) -> dict[Formula, np.ndarray]:
        """The simplices on which each discontinuity, or steep function, may change the formula."""
        reached = {self.formula: [self._rows[self.formula]]}
        result, numbers = {}, {node: k for k, node in enumerate(self.formula.nodes)}
        for node in reversed(self.formula.nodes):
            if node not in reached:
                continue
            rows = np.unique(np.concatenate(reached[node]))
            if not len(rows := rows[self.of(node, rows).hidden > 0]):
                continue
            if node.name in DISCONTINUITIES:
                result[node] = rows
            elif (is_cause := self.of(node, rows).cause == numbers[node]).any():
                result[node] = rows[is_cause]
            parts = [rows] * len(node.operands)
            if node.name == "where":
                condition = self.of(node.operands[0], rows)
                parts[1:] = rows[condition.high > 0], rows[condition.low <= 0]
            elif node.name == "max":
                sign = self.of(node.operands[2], rows)
                parts[:2] = rows[sign.high >= 0], rows[sign.low < 0]
            for operand, part in zip(node.operands, parts, strict=True):
                reached.setdefault(operand, []).append(part)
        return dict(reversed(result.items()))

    def _enclose(self, node: Formula, number: int) -> Enclosure:
        rows, name = self._rows[node], node.name
        if name == "coordinate":
            return exact(np.ascontiguousarray(self._x[rows, :, node.detail].T), _NOISE)
        if name == "table":
            return exact(np.tile(node.detail[self._cells[rows]], (self._x.shape[1], 1)))
        if name in DISCONTINUITIES:
            return self._discontinuity(node, number)
        if name in ("add", "multiply") and (constant := node.operands[1].number) is not None:
            line = (1.0, constant) if name == "add" else (constant, 0.0)
            return scaled(self.of(node.operands[0], rows), *line)
        operands = [self.of(operand, rows) for operand in node.operands]
        if name in ("smooth", "sampled"):
            return self._from_values(node, operands)
        if name in _OPERATIONS:
            return _OPERATIONS[name](*operands)  # type: ignore[operator]
        cause = None if node.is_sampled else number
        return arithmetic.function(name, node.detail, operands[0], cause)

    def _discontinuity(self, node: Formula, number: int) -> Enclosure:
        """The enclosure of a sign or a floor, whose range in ``states`` is sharpened too."""
        rows, unsettled, k = self._rows[node], self._open[node], self.formula.discontinuities[node]
        level = self.of(node.operands[0], unsettled)
        # A level function with jumps of its own may stay at an end of its range.
        smooth = level.hidden <= tolerance(level)
        slack = tolerance(level) * smooth
        *_, last = (node.operands[0], *node.operands[0].operands)
        if node.operands[0].name == "add" and last.number:
            # The rounding of large values elsewhere on the simplex must not drown a threshold.
            slack = np.where(_is_flat(level), slack, np.minimum(slack, _SNAP * abs(last.number)))
        low, high = level.low + slack, level.high - slack
        # A simplex that lies in a level set is on no known side of it, but holds no jump.
        within = low >= high
        sure = level.low == level.high
        action = np.sign if node.name == "sign" else np.floor
        ends = action(np.where(sure, level.low, np.sort([low, high], axis=0)))
        if node.name == "floor":
            ends[1] = np.where(within | ~smooth, ends[1], np.ceil(high) - 1)
        else:
            ends = np.where((ends == 0) & ~within & smooth, ends[::-1], ends)
        old = self.states[unsettled, k]
        self.states[unsettled, k] = np.clip(ends.T, old[:, :1], old[:, 1:])
        at = np.searchsorted(rows, unsettled)
        linear, remainder = np.zeros((self._x.shape[1], len(rows))), np.full(len(rows), np.inf)
        hidden, cause = np.zeros(len(rows)), np.full(len(rows), number)
        hidden[at], cause[at] = np.where(within, 0, np.inf), arithmetic.inner_cause(level, number)
        low, high = self.states[rows, k].T
        if node.name == "floor":
            linear[:, at], remainder[at] = level.linear - 0.5, level.remainder + 0.5
            remainder[low == high] = np.inf
        return enclosure(linear, remainder, low, high, 0.0, hidden, cause)

    def _from_values(self, node: Formula, operands: list[Enclosure]) -> Enclosure:
        """An estimate for a rule, from values near the vertices, between them, and inside.

        A quadratic leaves its linear interpolant by Σ 4 λ_i λ_j d_ij, where d_ij is its distance
        at the middle of an edge. That is at most 3/2 max |d_ij| on a tetrahedron, and 2 is taken.
        """
        rows, (_, corners, dim) = self._rows[node], self._x.shape
        eye = np.eye(corners)
        between = (eye[:, None] + eye)[np.triu_indices(corners, 1)] / 2
        points = np.vstack([eye, between, np.full(corners, 1 / corners)])
        x = np.zeros((3, len(points), len(rows)))
        x[:dim] = (((1 - _INSET) * points + _INSET / corners) @ self._x[rows]).T
        values = node.detail(x.reshape(3, -1), np.tile(self._cells[rows], len(points)))
        values = values.reshape(len(points), -1)
        linear = (values[:corners] - _INSET * values[:corners].mean(axis=0)) / (1 - _INSET)
        remainder = 2 * np.abs(values - points @ values[:corners]).max(axis=0)
        remainder += 1e-12 * np.abs(values).max(axis=0) + 1e-300
        inside = reduce(arithmetic.add, operands, exact(0 * linear))
        bounds = enclosure(linear, remainder, -np.inf, np.inf, 0.0, 0.0, inside.cause)
        return bounds._replace(
            hidden=inside.hidden, low=bounds.low - inside.hidden, high=bounds.high + inside.hidden
        )
