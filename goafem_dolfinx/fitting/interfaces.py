"""Where the formulas of data jump, bend or rise steeply within a mesh's cells or facets."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.expressions.arithmetic import Enclosure
from goafem_dolfinx.expressions.bounds import Bounds, tolerance
from goafem_dolfinx.expressions.formula import DISCONTINUITIES, Formula, greater, where
from goafem_dolfinx.expressions.ridges import planes
from goafem_dolfinx.fitting.splitting import Subdivision
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.isolation import hides

#: Limits of cost. A formula with more nodes × discontinuities than the first is not bounded
#: again after each cut. Unrolling the steps of a formula gives it at most the second many nodes.
_RECHECKED, _UNROLLED = 40_000, 4000


@dataclass(frozen=True)
class Interface:
    """A node of a formula that jumps or is steep, and the mesh's cells or facets where it is."""

    formula: Formula
    node: Formula
    rows: np.ndarray
    on_facets: bool

    @property
    def level(self) -> Formula:
        """The level function, whose level sets the interface follows: the node's argument."""
        return self.node.operands[0]

    def around(self, state: Subdivision) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and the parents of the simplices in the interface's cells or facets."""
        return state.within(self.rows, self.on_facets)

    def crossing(self, state: Subdivision) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and the parents of the simplices that the interface may still cross."""
        (simplices, parents), formula = self.around(state), self.formula
        if self.node.name not in DISCONTINUITIES:
            return simplices, parents
        is_short = len(formula.nodes) * len(formula.discontinuities) <= _RECHECKED
        for part in (self.node, formula)[: 1 + is_short]:
            if len(simplices):
                live = Bounds(part, state.x[simplices], parents).live.get(self.node, np.s_[:0])
                simplices, parents = simplices[live], parents[live]
        return simplices, parents

    def is_curved(self, state: Subdivision) -> bool:
        """Whether the interface is a condition whose level function is nowhere linear."""
        return self.node.name == "sign" and bool(self.bends(state, *self.around(state))[1].all())

    def needs_fitting(self, state: Subdivision) -> bool:
        """Whether it is a condition inside cells that no planes follow, with a known formula."""
        if self.on_facets or self.node.name != "sign" or self.level.is_sampled:
            return False
        simplices, parents = self.around(state)
        if not self.bends(state, simplices, parents)[1].any():
            return False
        return not planes(self.node, state.x[simplices].reshape(-1, state.mesh.dim))

    def bends(
        self, state: Subdivision, simplices: np.ndarray, parents: np.ndarray
    ) -> tuple[Enclosure, np.ndarray]:
        """The level function's enclosure on some simplices, and where it is not linear."""
        level = Bounds(self.level, state.x[simplices], parents).whole
        return level, level.remainder > tolerance(level)

    @property
    def gap(self) -> float:
        """The least shift to another interface whose level function differs by a constant."""
        parts = [_shifted(node.operands[0]) for node in (self.node, *self.formula.discontinuities)]
        gaps = [abs(shift - parts[0][1]) for base, shift in parts if base is parts[0][0]]
        return min(filter(None, gaps), default=np.inf)


def _shifted(level: Formula) -> tuple[Formula, float]:
    total = 0.0
    while level.name == "add" and (shift := level.operands[1].number):
        level, total = level.operands[0], total + shift
    return level, total


def _unrolled(formula: Formula, x: np.ndarray, cells: np.ndarray) -> Formula:
    """The formula with a condition for each step of a curved ``floor``, as in folded strata."""
    for discontinuity in formula.discontinuities:
        if discontinuity.name != "floor" or (level := discontinuity.operands[0]).is_sampled:
            continue
        bound = Bounds(level, x, cells).whole
        slack, low, high = tolerance(bound), bound.low.min(), bound.high.max()
        is_curved = ((bound.remainder > slack) & (bound.hidden <= slack)).any()
        if is_curved and (high - low + 2) * len(formula.nodes) <= _UNROLLED:
            result = formula.given({discontinuity: math.floor(low)})
            for step in range(math.floor(low) + 1, math.floor(high) + 1):
                result = where(greater(level, step), formula.given({discontinuity: step}), result)
            return _unrolled(result, x, cells)
    return formula


def interfaces(
    mesh: InitialMesh, formula: Formula, mask: np.ndarray | None = None
) -> Iterator[Interface]:
    """The interfaces of a formula in the cells of a mesh, or on the facets of a mask."""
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
    for node, live in Bounds(formula, x, cells[rows]).live.items():
        yield Interface(formula, node, rows[live], mask is not None)
