"""The numbers in a table's cells, and whether 1,200 or 1.200 can be told from twelve hundred."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief

_PLAIN = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\u2019 ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TWICE = re.compile(r"([.,])\d{3}\1")  # As in 1.200.000, which implies the sign that it lacks.
_WHOLE = re.compile(r"[-+]?[1-9]\d{1,2}")
_OTHER = {".": ",", ",": "."}


def value(cell: str) -> float:
    """The number in a cell, or NaN. A single point or comma is taken for the decimal sign."""
    if _PLAIN.fullmatch(cell):
        return float(cell.replace(",", "."))
    if grouped := _GROUPED.fullmatch(cell):
        return float(cell.replace(grouped[1], "").replace(",", "."))
    return math.nan


def values(cells: Sequence[str]) -> np.ndarray:
    """The :func:`value` of each cell, quickly if all are written as Python writes them."""
    if re.fullmatch(r"[-+.0-9eE]*", "".join(cells)):
        with suppress(ValueError):
            return np.array([*map(float, cells)])
    return np.array([*map(value, cells)])


def _decimal_sign(cell: str) -> str | None:
    """The sign that a number shows, or that its separator of thousands implies."""
    if _PLAIN.fullmatch(cell):
        return next((sign for sign in ".," if sign in cell), None)
    grouped = _GROUPED.fullmatch(cell)
    return grouped and (grouped[2] or _OTHER.get(grouped[1]))


class Column(NamedTuple):
    """The cells of one column in some lines."""

    name: str
    lines: Sequence[int]
    cells: Sequence[str]

    def place(self, k: int) -> str:
        """A cell and where it is, for a message."""
        return f"{brief(self.cells[k])} (line {self.lines[k]}, {self.name})"


class DecimalSigns:
    """Collects what a table shows of its decimal sign, a block of rows at a time."""

    def __init__(self) -> None:
        # By sign, the first such cell: of a parameter, and beyond doubt in any other column.
        self._used: dict[str, tuple[str, str]] = {}
        self._elsewhere: dict[str, str] = {}
        self._is_settled = False
        self._with_sign, self._with_whole = set[str](), set[str]()

    def see(self, column: Column, is_possible: Callable[[np.ndarray], np.ndarray]) -> None:
        """Take note of a parameter's cells. ``is_possible`` tells which values it can take."""
        text = "\n".join(column.cells)
        has_new_sign = any(sign in text and sign not in self._used for sign in ".,")
        for k, cell in enumerate(column.cells if has_new_sign or _TWICE.search(text) else ()):
            if (sign := _decimal_sign(cell)) and sign not in self._used:
                self._used[sign] = column.place(k), cell
        if self._is_settled:
            return
        if signed := [*filter(_decimal_sign, column.cells)]:
            self._with_sign.add(column.name)
            self._is_settled = not (
                all(map(_EITHER_WAY.fullmatch, signed)) and is_possible(1e3 * values(signed)).all()
            )
        if any(map(_WHOLE.fullmatch, column.cells)):
            self._with_whole.add(column.name)

    def see_other(self, column: Column) -> None:
        """Take note of cells that are not read. They count only where the others leave doubt."""
        for k, cell in enumerate(() if self._is_settled else column.cells):
            if (sign := _decimal_sign(cell)) and not _EITHER_WAY.fullmatch(cell):
                self._elsewhere.setdefault(sign, column.place(k))

    def conclude(self, delimiter: str | None) -> list[str]:
        """Notes on the whole table, whose cells a delimiter separates unless it has one column.

        Raises:
            InputError: If a point or a comma may separate thousands.
        """
        if len(self._used) == 2:
            raise _mixed(*(place for place, _ in self._used.values()))
        if self._is_settled or not self._used:
            return []
        ((sign, (place, cell)),) = self._used.items()
        if _OTHER[sign] in self._elsewhere:
            raise _mixed(place, self._elsewhere[_OTHER[sign]])
        if sign in self._elsewhere or (sign, delimiter) == (".", ","):
            return []
        whole = cell.replace(sign, "")
        # Separators of thousands leave the numbers below 1000 bare, which three decimals do not.
        if sign != ("," if delimiter == ";" else ".") or self._with_sign & self._with_whole:
            raise InputError(
                f"{place} is ambiguous: it could be {value(cell):g} or {whole}. Write {whole} "
                f"without a separator of thousands, or add a decimal, as in {cell}0."
            )
        return [f"{place} is taken for {value(cell):g}, not for {whole}."]


def _mixed(first: str, second: str) -> InputError:
    return InputError(
        f"the decimal signs are mixed, which is ambiguous: {first} beside {second}. Use one "
        "decimal sign throughout, and no separators of thousands."
    )
