"""Data whose conditions change only between initial cells, as sums of tables times smooth factors.

A value of fifty zones then costs one look-up for each point, where its formula tests fifty
conditions. While a formula is taken apart, NaN in a table marks a cell on which it is not known.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from goafem_dolfinx.enclosures.formula import SWITCHES, Formula, Rule, lifted, where
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.isolation import constant_values

#: What multiplies each factor: a number, or a value for each initial cell.
type Terms = dict[Formula, Any]

ONE = lifted(1)
_FACTORS = 128  # A sum with more is left as it is, since each has a table.
#: The switches' values on the cells of each mesh. The modes of a value share their switches.
_STATES: WeakKeyDictionary[InitialMesh, dict[Formula, np.ndarray]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Zoned:
    """The rule of a sum of terms. Where that is not finite, the ``given`` rule tells the fault."""

    terms: Terms
    given: Rule

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        result = np.zeros(x.shape[1])
        for factor, table in self.terms.items():
            weights = table[cells]
            at = np.s_[:] if weights.all() else np.flatnonzero(weights)
            with np.errstate(all="ignore"):
                result[at] += weights[at] * factor.evaluate(x[:, at], cells[at])
        return result if np.isfinite(result).all() else self.given(x, cells)

    @property
    def formula(self) -> Formula:
        """The sum, in which no factor counts outside its zones."""
        result = lifted(0)
        for factor, table in self.terms.items():
            term = Formula("table", (), table) * factor
            if factor is not ONE and not table.all():
                inside = Formula("table", (), 1.0 * (table != 0))
                inside.is_truth = True
                term = where(inside, term, 0)
            result += term
        return result


def weighted_sum(summands: Iterable[tuple[Terms, float]]) -> Terms:
    """The terms of a weighted sum, without those that cancel."""
    result: Terms = {}
    for terms, weight in summands:
        for factor, table in terms.items():
            result[factor] = result.get(factor, 0.0) + weight * table
    return {factor: table for factor, table in result.items() if np.any(table)}


def terms_of(formula: Formula, mesh: InitialMesh) -> Terms | None:
    """A formula as tables times factors, unless a condition may change it inside a cell."""
    found: dict[Formula, Terms] = {}
    last = {operand: node for node in formula.nodes for operand in node.operands}
    with np.errstate(all="ignore"):
        for node in formula.nodes:
            found[node] = _terms(node, [found[operand] for operand in node.operands], mesh)
            if len(found[node]) > _FACTORS:
                return None
            for operand in node.operands:
                if last[operand] is node:
                    found.pop(operand, None)
        terms = weighted_sum([(found[formula], 1.0)])
    if any(factor.switches or not np.isfinite(table).all() for factor, table in terms.items()):
        return None
    return {factor: table + np.zeros(len(mesh.cells)) for factor, table in terms.items()}


def _terms(node: Formula, operands: list[Terms], mesh: InitialMesh) -> Terms:
    """The terms of a node, from those of its operands. Its factors are left as they were given."""
    tables = [terms.get(ONE, 0.0) if terms.keys() <= {ONE} else None for terms in operands]
    if node.name in ("number", "table"):
        return {ONE: node.detail}
    if node.name in SWITCHES:
        return {ONE: _states(node, mesh).astype(float)}
    if node.name == "where" and tables[0] is not None:
        return _chosen(tables[0], *operands[1:])
    if node.name == "max":
        return _chosen(np.maximum(operands[2][ONE], 0.0), *operands[:2])
    if node.name in ("multiply", "abs") and min(map(len, operands)) <= 1:
        first, second = (terms.items() for terms in operands)
        return weighted_sum(({f * g: _times(s, t)}, 1.0) for f, s in first for g, t in second)
    if operands and all(table is not None for table in tables):
        return {ONE: node.action(*(np.asarray(table, dtype=float) for table in tables))}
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


def _states(switch: Formula, mesh: InitialMesh) -> np.ndarray:
    known = _STATES.setdefault(mesh, {})
    if switch not in known:
        values = constant_values(switch, mesh.x[mesh.cells], np.arange(len(mesh.cells)))
        known[switch] = values.astype(np.float16 if switch.name == "sign" else float)
    return known[switch]
