"""Where the formulas of data jump, bend or rise steeply within a mesh's cells or facets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.enclosures.bounds import Bounds, tolerance
from goafem_dolfinx.enclosures.formula import SWITCHES, Formula, greater, where
from goafem_dolfinx.enclosures.ridges import planes
from goafem_dolfinx.fitting.splitting import Subdivision
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.isolation import hides

_RECHECKED = 40_000  # In a formula with more nodes × switches, liveness is found just once.
_UNROLLED = 4000  # Unrolling the steps of a formula gives it at most so many nodes.


@dataclass(frozen=True)
class Interface:
    """A switch or a steep function in a formula, and the mesh's cells or facets where it acts."""

    formula: Formula
    node: Formula
    rows: np.ndarray
    on_facets: bool

    @property
    def level(self) -> Formula:
        """The node's argument."""
        return self.node.operands[0]

    def around(self, state: Subdivision) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and the parents of the simplices within those."""
        return state.within(self.rows, self.on_facets)

    def crossing(self, state: Subdivision) -> tuple[np.ndarray, np.ndarray]:
        """Those on which a switch may still change the formula."""
        (simplices, parents), formula = self.around(state), self.formula
        if self.node.name not in SWITCHES:
            return simplices, parents
        is_short = len(formula.nodes) * len(formula.switches) <= _RECHECKED
        for part in (self.node, formula)[: 1 + is_short]:
            if len(simplices):
                some = Bounds(part, state.x[simplices], parents).live.get(self.node, np.s_[:0])
                simplices, parents = simplices[some], parents[some]
        return simplices, parents

    def is_curved(self, state: Subdivision) -> bool:
        """Whether it is a condition whose level function is nowhere linear."""
        simplices, parents = self.around(state)
        level = Bounds(self.level, state.x[simplices], parents).whole
        return self.node.name == "sign" and bool((level.remainder > tolerance(level)).all())

    def needs_fitting(self, state: Subdivision) -> bool:
        """Whether it is a condition inside cells that no planes follow, with a known formula."""
        if self.on_facets or self.node.name != "sign" or self.level.is_sampled:
            return False
        simplices, parents = self.around(state)
        level = Bounds(self.level, state.x[simplices], parents).whole
        if not (level.remainder > tolerance(level)).any():
            return False
        return not planes(self.node, state.x[simplices].reshape(-1, state.mesh.dim))

    @property
    def gap(self) -> float:
        """The least difference to a switch with the same level function but for a number."""
        parts = [_shifted(node.operands[0]) for node in (self.node, *self.formula.switches)]
        gaps = [abs(shift - parts[0][1]) for base, shift in parts if base is parts[0][0]]
        return min(filter(None, gaps), default=np.inf)


def _shifted(level: Formula) -> tuple[Formula, float]:
    total = 0.0
    while level.name == "add" and (shift := level.operands[1].number):
        level, total = level.operands[0], total + shift
    return level, total


def _unrolled(formula: Formula, x: np.ndarray, cells: np.ndarray) -> Formula:
    """With a condition for each step of a ``floor`` of something curved, as in folded strata."""
    for switch in formula.switches:
        if switch.name != "floor" or (level := switch.operands[0]).is_sampled:
            continue
        found = Bounds(level, x, cells).whole
        slack, low, high = tolerance(found), found.low.min(), found.high.max()
        is_curved = ((found.remainder > slack) & (found.hidden <= slack)).any()
        if is_curved and (high - low + 2) * len(formula.nodes) <= _UNROLLED:
            result = formula.given({switch: math.floor(low)})
            for step in range(math.floor(low) + 1, math.floor(high) + 1):
                result = where(greater(level, step), formula.given({switch: step}), result)
            return _unrolled(result, x, cells)
    return formula


def interfaces(
    mesh: InitialMesh, formula: Formula, mask: np.ndarray | None = None
) -> Iterator[Interface]:
    """Those of a formula in the cells, or on the facets of a mask."""
    if formula.is_plain:
        return
    simplices, cells = mesh.cells, np.arange(len(mesh.cells))
    rows = cells
    if mask is not None:
        simplices, cells, rows = mesh.facet_vertices, mesh.facets[:, 0], np.flatnonzero(mask)
    rows = rows[hides(formula, mesh.x[simplices[rows]], cells[rows], np.zeros(len(rows)))]
    if not len(rows):
        return
    formula = _unrolled(formula, x := mesh.x[simplices[rows]], cells[rows])
    for node, some in Bounds(formula, x, cells[rows]).live.items():
        yield Interface(formula, node, rows[some], mask is not None)
