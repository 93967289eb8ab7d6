"""The modes of a random field, apart from its mean and its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from goafem_dolfinx.expressions.formula import lifted, power
from goafem_dolfinx.fields.data import CoefficientFunction, cellwise, smooth

_VALUES_AT_ONCE = 1 << 19  # A few megabytes.


class Modes(ABC):
    """The functions a_m, numbered from 0.

    Attributes:
        key: The problem-file key that sets their size.
        terms: How many there are, or None for infinitely many.
        head: How many of them are sampled. That is all of a finite expansion.
        tail: A bound on the sum of |a_m| over the others.
        cellwise: Whether all are constant on each initial cell.
    """

    key: str
    terms: int | None
    head: int
    tail: float = 0.0
    cellwise: bool = False

    @abstractmethod
    def evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A new array, shape (modes, n), for one or more modes that exist and n > 0 points."""

    def mode(self, m: int) -> CoefficientFunction:
        """The mode a_m, which must exist. Unless this is overridden, it is smooth."""
        return smooth(lambda x, cells: self.evaluate(np.array([m]), x, cells)[0], self.key)

    def padded(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The values, shape (modes, n), of any modes at points. Those that do not exist are 0."""
        exists = (modes >= 0) & (modes < (np.inf if self.terms is None else self.terms))
        if exists.size and exists.all() and x.shape[1]:
            return self.evaluate(modes, x, cells)
        values = np.zeros((len(modes), x.shape[1]))
        if exists.any() and x.shape[1]:
            values[exists] = self.evaluate(modes[exists], x, cells)
        return values

    def square(self) -> CoefficientFunction:
        """The sum of a_m² over a finite expansion."""
        if self.cellwise:
            tables = np.array([self.mode(m).per_cell for m in range(self.head)])
            return cellwise(np.einsum("mc,mc->c", tables, tables), self.key)

        def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            modes = np.arange(self.head)
            return self._reduced(lambda a: np.einsum("mp,mp->p", a, a), modes, x, cells)

        squares = (power(self.mode(m).formula, 2) for m in range(self.head))
        return CoefficientFunction(self.key, rule, sum(squares, lifted(0)))

    def tail_square(self, first: int) -> float:
        """The sum over m >= first of the mean of a_m² if the expansion is infinite, else 0."""
        return 0.0

    def peaks(self, points: np.ndarray) -> np.ndarray | None:
        """A place near each point at which the sum of |a_m| is known to be largest, if any."""
        return None

    def advice(self, factor: float) -> str:
        """How to multiply all modes by less than ``factor``."""
        return f"Multiply the modes by less than {rounded_down(factor)}"

    def combination(self, weights: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The sum of weights[m] a_m at the points."""
        modes = np.flatnonzero(weights)
        return self._reduced(lambda values: weighted(weights[modes], values), modes, x, cells)

    def _reduced(
        self, reduce: Callable, modes: np.ndarray, x: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """One number for each point from the values of some modes, which are held in chunks."""
        result, step = np.empty(x.shape[1]), max(1, _VALUES_AT_ONCE // len(modes))
        for start in range(0, len(result), step):
            chunk = slice(start, start + step)
            result[chunk] = reduce(self.evaluate(modes, x[:, chunk], cells[chunk]))
        return result


class Listed(Modes):
    """Modes that are given one by one."""

    key = "coefficient.modes"

    def __init__(self, modes: list[CoefficientFunction]) -> None:
        self._modes = modes
        self.terms = self.head = len(modes)
        self.cellwise = all(mode.per_cell is not None for mode in modes)

    def mode(self, m: int) -> CoefficientFunction:
        return self._modes[m]

    def evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        values = np.empty((len(modes), x.shape[1]))
        for row, m in enumerate(modes):
            values[row] = self._modes[m](x, cells)
        return values


class Joined(Modes):
    """A list of modes, followed by the modes of an expansion."""

    def __init__(self, first: list[CoefficientFunction], rest: Modes) -> None:
        self._first, self._count, self._rest = Listed(first), len(first), rest
        self.key, self.head, self.tail = rest.key, len(first) + rest.head, rest.tail
        self.terms = None if rest.terms is None else len(first) + rest.terms

    def mode(self, m: int) -> CoefficientFunction:
        return self._first.mode(m) if m < self._count else self._rest.mode(m - self._count)

    def evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        values = self._rest.padded(modes - self._count, x, cells)
        if (is_first := modes < self._count).any():
            values[is_first] = self._first.evaluate(modes[is_first], x, cells)
        return values

    def tail_square(self, first: int) -> float:
        return self._rest.tail_square(first - self._count)


def weighted(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted sum of rows. Unlike BLAS, it rounds alike on any number of threads."""
    return np.einsum("m,mp->p", weights, values)


def rounded_down(value: float) -> str:
    """A positive limit to three digits, such that whatever is below the text is below the limit."""
    unit = 10.0 ** (np.floor(np.log10(max(value, 1e-300))) - 2)
    return f"{np.floor(value / unit * (1 + 1e-7)) * unit:.3g}"
