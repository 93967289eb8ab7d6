"""A function in which the place and the parameters do not come apart, as a sum of products.

Empirical interpolation picks points x_k and values p_k of the parameters, and writes

    f(x, p) ≈ Σ θ_k(p) f(x, p_k),    where    Σ θ_k(p) f(x_j, p_k) = f(x_j, p) for all j.

The pairs are the pivots of Gaussian elimination on a table of f, which keeps the θ_k of moderate
size. Only the reduced model relies on the sum. A plain solve takes f itself wherever the two
differ, so the remainder is measured with the rest of the model's error.
"""

from collections.abc import Mapping

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.expressions.formula import Formula, node

type Values = Mapping[str, np.ndarray]


class Interpolation:
    """The sum for one function. It is the same on every rank.

    Args:
        function: f, with the parameters as its variables.
        points: The table's rows: points of shape (3, n), and the initial cell of each.
        trials: Its columns: the values of each parameter. The first are the medians.
        weights: How much each column counts.
        scale: What f must be right beside at each point, as a term of a conductivity must be beside
            the whole. With None, that is its own largest value.

    Attributes:
        snapshots: The p_k.
        factors: The θ_k.
        is_complete: Whether they leave only rounding in the table.
    """

    def __init__(
        self,
        function: Formula,
        points: tuple[np.ndarray, np.ndarray],
        trials: Values,
        weights: np.ndarray,
        scale: Formula | None,
    ) -> None:
        self._function = at_points(function, *points)
        self._scale = at_points(scale, *points) if scale else None
        table = np.broadcast_to(self._function.values(trials), (len(points[1]), len(weights)))
        table = np.where(np.isfinite(table).all(axis=0), table, 0.0)
        sizes = np.abs(table).max(axis=0).clip(min=1e-300)
        rows, columns, self.is_complete = _pivots(table / sizes * weights)
        self.snapshots = [{name: float(v[k]) for name, v in trials.items()} for k in columns]
        self._table, pivots = table[:, columns], (points[0][:, rows], points[1][rows])
        self._weights = Formula("solve", (at_points(function, *pivots),), self._table[rows])
        self.factors = [Formula("component", (self._weights,), k) for k in range(len(rows))]

    def holds(self, values: Values) -> bool:
        """Whether the sum can stand for f, at one value of the parameters."""
        if not (self.is_complete and self.factors):
            return False
        exact = self._function.values(values)
        sizes = np.abs(self._scale.values(values)) if self._scale else np.abs(exact).max()
        errors = np.abs(self._table @ self._weights.values(values) - exact)
        allowed = CALIBRATION.fields.interpolation_errors[1]
        return bool(exact.any() and (errors <= allowed * sizes).all())


def is_interpolated(theta: Formula) -> bool:
    """Whether a factor is one of an interpolation's."""
    return theta.name == "component"


def at_points(function: Formula, x: np.ndarray, cells: np.ndarray) -> Formula:
    """A formula in the parameters alone, whose values have a row for each of some points."""

    def fixed(part: Formula, operands: list[Formula]) -> Formula:
        if not part.is_spatial:
            return part
        if part.variables:
            return node(part.name, *operands, detail=part.detail)
        return Formula("array", (), np.array(part.evaluate(x, cells))[:, None])

    return function.fold(fixed)


def _pivots(table: np.ndarray) -> tuple[list[int], list[int], bool]:
    """The rows and columns of Gaussian elimination, and whether they leave only rounding.

    A pivot is the first entry that is nearly the largest, so that rounding does not choose it. The
    first column goes first.
    """
    tuned, rows, columns = CALIBRATION.fields, list[int](), list[int]()
    while (sizes := np.abs(table).max(axis=0)).max() > tuned.interpolation_errors[0]:
        if any(len(rows) >= n and sizes.max() <= error for n, error in tuned.interpolation_terms):
            return rows, columns, False
        column = int((sizes >= 0.9 * sizes.max()).argmax()) if rows or not sizes[0] else 0
        row = int((np.abs(table[:, column]) >= 0.9 * sizes[column]).argmax())
        table -= np.outer(table[:, column] / table[row, column], table[row])
        rows, columns = [*rows, row], [*columns, column]
    return rows, columns, True
