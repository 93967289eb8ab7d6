"""Splitting simplices until a formula provably hides nothing from a Gauss rule.

What a formula *hides* is a jump, a kink or a spike, by its enclosure (``expressions.bounds``). A
piece on which a *discontinuity*, a ``sign`` or ``floor``, may change is cut along its level set,
once that is nearly flat. A piece that may hold a spike is halved across it. What remains unproved
counts as quadrature error, so the limits below trade cost against that error.
"""

from collections.abc import Iterator

import numpy as np

from goafem_dolfinx.expressions.bounds import Bounds, unknown_states
from goafem_dolfinx.expressions.formula import DISCONTINUITIES, Formula
from goafem_dolfinx.meshes.skeleton import edge_lengths
from goafem_dolfinx.quadrature.columns import Columns, axes
from goafem_dolfinx.quadrature.levelsets import Splitter
from goafem_dolfinx.quadrature.pieces import Pieces

# By the dimension of the pieces:
#: A spike is left alone if it can add no more than this fraction to the cell's integral.
_SLIGHT = {1: 1e-12, 2: 1e-9, 3: 1e-7}
#: The most pieces of one cell that are split at once. Around a pole, it is a 32nd of that.
_BUDGET = {1: 4096, 2: 4096, 3: 16384}
_FEW = 6  # A formula with more discontinuities is worth shortening.
_ROUNDS = 160  # Enough to halve each edge of a tetrahedron down to rounding.
_VALUES_AT_ONCE = 1 << 21  # Enclosures, over all nodes of a formula. Each has up to ten numbers.
_ROUNDING = 1e-13  # What is hidden below this fraction of the function's size is rounding.


def hides(formula: Formula, x: np.ndarray, cells: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """On which simplices a formula may have a jump, a kink or a spike."""
    if formula.is_plain:
        return np.zeros(len(x), dtype=bool)
    step = _at_once(formula)
    parts = (np.s_[start : start + step] for start in range(0, max(len(x), 1), step))
    hidden = np.concatenate([Bounds(formula, x[s], cells[s]).whole.hidden for s in parts])
    return hidden > _ROUNDING * scales


def constant_values(formula: Formula, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A formula's value on each simplex on which it is provably constant, and NaN on the others."""
    values, step = np.empty(len(x)), _at_once(formula)
    for batch in (np.s_[start : start + step] for start in range(0, len(x), step)):
        bound = Bounds(formula, x[batch], cells[batch]).whole
        values[batch] = np.where(bound.low == bound.high, bound.low + 0.0, np.nan)
    return values


def _at_once(formula: Formula) -> int:
    return max(256, min(_VALUES_AT_ONCE // len(formula.nodes), 32768))


def local_formulas(
    formula: Formula, x: np.ndarray, cells: np.ndarray
) -> Iterator[tuple[Formula, np.ndarray]]:
    """Groups of simplices, each with the formula less the discontinuities that are fixed there."""
    if len(formula.discontinuities) <= _FEW:
        yield formula, np.arange(len(x))
        return
    for start in range(0, len(x), step := _at_once(formula)):
        bounds = Bounds(formula, x[start : start + step], cells[start : start + step])
        rows = np.flatnonzero(hiding := bounds.whole.hidden > 0)
        if not hiding.all():
            yield formula, start + np.flatnonzero(~hiding)
        states, groups = np.unique(bounds.states[rows] + 0.0, axis=0, return_inverse=True)
        for number, state in enumerate(states.tolist()):
            values = {
                s: a for s, (a, b) in zip(formula.discontinuities, state, strict=True) if a == b
            }
            yield formula.given(values), start + rows[groups.ravel() == number]


def isolated(
    formula: Formula,
    pieces: Pieces,
    corners: np.ndarray,
    cells: np.ndarray,
    scales: np.ndarray,
    held: bool = True,
    dim: int | None = None,
    slimness: np.ndarray | None = None,
) -> Iterator[tuple[Pieces, np.ndarray]]:
    """Split pieces until a formula is smooth on each; yield them with its value, or NaN.

    The value is NaN unless it is constant. All the pieces of one owner come together, and depend on
    that owner alone.

    Args:
        pieces: One for each of some owners.
        corners: The vertices of the cell of each owner.
        cells: The initial cell of each owner.
        scales: A size of the formula on each owner.
        held: Whether values will be taken with :func:`held_values`, which the errors assume.
        dim: The dimension whose standard of flatness applies, if not that of the pieces.
        slimness: ``InitialMesh.slimness``. Slim cells that hold a curve are cut coarsely.
    """
    k = pieces.vertices.shape[1] - 1
    dim = dim or k
    slimness = slimness if dim == corners.shape[2] else None
    mass = np.zeros(len(corners))  # A lower bound on the mean of |f|, from the finished pieces.
    pieces = pieces._replace(states=unknown_states(formula, len(pieces.owners)))
    work: list[tuple[Pieces, list[tuple[Pieces, np.ndarray]], int]] = [(pieces, [], 0)]
    while work:
        pieces, done, age = work.pop()
        owners = pieces.owners
        if not len(owners):
            yield Pieces.joined([p for p, _ in done]), np.concatenate([v for _, v in done])
            continue
        if len(owners) > _at_once(formula) and np.ptp(owners):
            middle = (owners.min() + owners.max()) // 2
            for side in (np.greater, np.less_equal):
                masks = [side(p.owners, middle) for p, _ in done]
                kept = [(p.take(mask), v[mask]) for (p, v), mask in zip(done, masks, strict=True)]
                work.append((pieces.take(side(owners, middle)), kept, age))
            continue
        x = pieces.vertices @ corners[owners]
        bounds = Bounds(formula, x, cells[owners], pieces.states)
        bound = bounds.whole
        least = pieces.shares * np.abs(np.clip(0.0, bound.low, bound.high))
        total = (mass + np.bincount(owners, least, len(mass)))[owners]
        is_discontinuity = np.array([node.name in DISCONTINUITIES for node in formula.nodes])[
            bound.cause
        ]
        split = bound.hidden * pieces.shares > np.where(is_discontinuity, 1e-14, _SLIGHT[k]) * total
        split &= is_discontinuity | (bound.hidden > _ROUNDING * scales[owners])
        pole = ~is_discontinuity & (bound.hidden == np.inf)
        for kind, budget in ((split & pole, _BUDGET[k] // 32), (split, _BUDGET[k])):
            split &= ~kind | (np.bincount(owners[kind], minlength=len(mass))[owners] <= budget)
        is_long = edge_lengths(x).max(axis=1) > 1e-11 * np.abs(x).max(axis=(1, 2))
        split &= is_long & (age < _ROUNDS)
        split &= ~pole | (pieces.shares > 1e-5**k)

        mass += np.bincount(owners[~split], least[~split], len(mass))
        error = pieces.error + np.where(bound.hidden < np.inf, 2 * bound.hidden, 0.0)
        reference = np.where(bound.hidden > 0, 1.0, pieces.shares)
        finished = pieces._replace(error=error, reference=reference).take(~split)
        done.append((finished, np.where(bound.low == bound.high, bound.low, np.nan)[~split]))
        parts = [pieces.take(np.s_[:0])]
        for cause in np.unique(bound.cause[split]).tolist():
            node, rows = formula.nodes[cause], np.flatnonzero(split & (bound.cause == cause))
            if k == 3 and (directions := axes(bounds, node, rows)).any():
                along = directions.any(axis=1)
                crossed = pieces._replace(reference=bound.hidden).take(rows[along])
                columns, rows = Columns.of(crossed, directions[along]), rows[~along]
                parts += _by_section(formula, node, columns, corners, cells, held, slimness)
            if len(rows):
                splitter = Splitter(bounds, node, corners, cells, held, dim, slimness)
                parts += splitter.parts(pieces, rows)
        work.append((Pieces.joined(parts), done, age + 1))


def _by_section(
    formula: Formula,
    discontinuity: Formula,
    columns: Columns,
    corners: np.ndarray,
    cells: np.ndarray,
    held: bool,
    slimness: np.ndarray | None,
) -> Iterator[Pieces]:
    """Cut columns along a cylinder, through their bases. Their ``reference`` is half the jump."""
    (bases, x), labels = columns.bases(corners), cells[columns.pieces.owners]
    for triangles, signs in isolated(
        discontinuity, bases, x, labels, np.zeros(len(x)), held, 3, slimness
    ):
        pieces, rows = columns.over(triangles)
        pieces.states[:, formula.discontinuities[discontinuity]] = np.where(
            signs[rows, None] > 0, 1.0, -1.0
        )
        jump = np.where(pieces.reference < np.inf, pieces.reference, 0.0)
        error = pieces.error + jump * triangles.error[rows]
        yield pieces._replace(error=error, bent=pieces.bent | triangles.bent[rows])
