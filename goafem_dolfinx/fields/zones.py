"""Data whose conditions change only between initial cells, as sums of tables times smooth factors.

A value of fifty zones then costs one look-up for each point, where its formula tests fifty
conditions. While a formula is taken apart, NaN in a table marks a cell on which it is not known.

This is a split in the place alone, and on one mesh: the tables are numbers, which cancel and which
settle later conditions. The split in the parameters, in expressions/separation.py, needs no mesh.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from goafem_dolfinx.expressions.formula import (
    DISCONTINUITIES,
    ONE,
    Formula,
    Rule,
    lifted,
    table,
    where,
)
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.isolation import constant_values

#: What multiplies each factor: a number, or a value for each initial cell.
type Terms = dict[Formula, Any]

_FACTORS = 128  # A sum with more is left as it is, since each has a table.
#: The values of discontinuities on the cells of each mesh. The modes of a value share them.
_STATES: WeakKeyDictionary[InitialMesh, dict[Formula, np.ndarray]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Zoned:
    """The rule of a sum of terms. Where that is not finite, the ``given`` rule tells the fault."""

    terms: Terms
    given: Rule

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        result = np.zeros(x.shape[1])
        for factor, per_cell in self.terms.items():
            weights = per_cell[cells]
            at = np.s_[:] if weights.all() else np.flatnonzero(weights)
            with np.errstate(all="ignore"):
                result[at] += weights[at] * factor.evaluate(x[:, at], cells[at])
        return result if np.isfinite(result).all() else self.given(x, cells)

    @property
    def formula(self) -> Formula:
        """The sum, in which no factor counts outside its zones."""
        result = lifted(0)
        for factor, per_cell in self.terms.items():
            term = table(per_cell) * factor
            is_global = factor is ONE or per_cell.all()
            result += term if is_global else where(table(per_cell != 0), term, 0)
        return result


def weighted_sum(summands: Iterable[tuple[Terms, float]]) -> Terms:
    """The terms of a weighted sum, without those that cancel."""
    result: Terms = {}
    for terms, weight in summands:
        for factor, per_cell in terms.items():
            result[factor] = result.get(factor, 0.0) + weight * per_cell
    return {factor: per_cell for factor, per_cell in result.items() if np.any(per_cell)}


def terms_of(formula: Formula, mesh: InitialMesh) -> Terms | None:
    """A formula as tables times factors, unless a condition may change it inside a cell."""

    def few_terms(node: Formula, operands: list[Any]) -> Terms | None:
        terms = None if None in operands else _terms(node, operands, mesh)
        return None if terms is None or len(terms) > _FACTORS else terms

    with np.errstate(all="ignore"):
        if (terms := formula.fold(few_terms)) is None:
            return None
        terms = weighted_sum([(terms, 1.0)])
    if any(factor.discontinuities or not np.isfinite(t).all() for factor, t in terms.items()):
        return None
    return {factor: per_cell + np.zeros(len(mesh.cells)) for factor, per_cell in terms.items()}


def _terms(node: Formula, operands: list[Terms], mesh: InitialMesh) -> Terms:
    """The terms of a node, from those of its operands. Its factors are left as they were given."""
    tables = [terms.get(ONE, 0.0) if terms.keys() <= {ONE} else None for terms in operands]
    if node.name in ("number", "table"):
        return {ONE: node.detail}
    if node.name in DISCONTINUITIES:
        return {ONE: _states(node, mesh).astype(float)}
    if node.name == "where" and tables[0] is not None:
        return _chosen(tables[0], *operands[1:])
    if node.name == "max":
        return _chosen(np.maximum(operands[2].get(ONE, 0.0), 0.0), *operands[:2])
    if node.name in ("multiply", "abs") and min(map(len, operands)) <= 1:
        first, second = (terms.items() for terms in operands)
        return weighted_sum(({f * g: _times(s, t)}, 1.0) for f, s in first for g, t in second)
    if operands and all(t is not None for t in tables):
        return {ONE: node.action(*(np.asarray(t, dtype=float) for t in tables))}
    if node.name == "add" and any(np.ndim(t) for terms in operands for t in terms.values()):
        return weighted_sum((terms, 1.0) for terms in operands)
    return {node: 1.0}


def _chosen(condition: Any, first: Terms, second: Terms) -> Terms:
    """The first terms where a truth value is one, and the second where it is zero."""
    pairs = {f: (first.get(f, 0.0), second.get(f, 0.0)) for f in first | second}
    return {
        factor: np.where((condition == 1) | (a == b), a, np.where(condition == 0, b, np.nan))
        for factor, (a, b) in pairs.items()
    }


def _times(a: Any, b: Any) -> Any:
    """A product in which zero times anything is zero, as it is for enclosures."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _states(jump: Formula, mesh: InitialMesh) -> np.ndarray:
    """The value of a sign or a floor on each initial cell, or NaN where it may change."""
    states = _STATES.setdefault(mesh, {})
    if jump not in states:
        values = constant_values(jump, mesh.x[mesh.cells], np.arange(len(mesh.cells)))
        states[jump] = values.astype(np.float16 if jump.name == "sign" else float)
    return states[jump]
