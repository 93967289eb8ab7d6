"""Cutting the initial mesh along the interfaces of data, so that no cell holds a jump.

A flat interface is followed exactly. Around a curved one in 2D, the mesh is graded to the curvature
and cut along two polygons that hold the curve between them. With one, a sliver of the other
material would dominate the mean of a, or of 1/a, in whole cells. Quadrature sees to what is left.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from goafem_dolfinx.enclosures.bounds import Bounds, tolerance
from goafem_dolfinx.enclosures.formula import SWITCHES, Formula
from goafem_dolfinx.enclosures.ridges import contours, planes
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.isolation import hides
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.meshes.rules import physical
from goafem_dolfinx.meshes.skeleton import EDGES
from goafem_dolfinx.meshes.splitting import Subdivision, edge_keys

_GROWTH = 20_000  # The mesh may gain this many cells, or double.
_SLIVER = 1e-6  # No smaller share is cut off an edge.
_STRAIGHT = 0.015  # A curve is cut along once it is straight to this share of a cell,
_THIN = 0.004  # and to this share of the layer that it bounds.
_SMALLEST = 1e-7  # No edge gets shorter than this share of the domain.
_GRADINGS = 48
_FAILURES = 4  # After so many interfaces that do not fit, no more are tried.
_RECHECKED = 40_000  # In a formula with more nodes × switches, liveness is found just once.


def fitted(mesh: InitialMesh, data: Sequence[tuple[Formula, np.ndarray | None]]) -> InitialMesh:
    """The mesh, cut where formulas jump: in the cells, or on the facets of a mask.

    Every rank finds the same mesh. If there is nothing to cut, it is the given one.
    """
    found = [one for formula, mask in data for one in _interfaces(mesh, formula, mask)]
    if not found:
        return mesh
    state, limit = Subdivision.of(mesh), len(mesh.cells) + max(_GROWTH, len(mesh.cells))
    curves, failures = sum(interface.is_curved(state) for interface in found), 0
    straight = _STRAIGHT * np.clip(curves / 4, 1, 8)  # Many curves share the budget.
    methods: list[Callable] = [_along_planes, partial(_along_curves, straight)]
    for method, interface in itertools.product(methods, found):
        for after in itertools.chain([state], method(state, interface)):
            if len(after.cells) > limit:
                failures += 1
                break
        else:
            state = after
        if failures == _FAILURES:
            break
    if failures:
        notify(
            mesh.comm,
            f"mesh: cutting it along all interfaces of the data would take over {limit:,} cells, "
            "so some stay inside cells. The run may be slow.",
        )
    if mesh.dim == 3 and any(interface.is_curved_surface(state) for interface in found):
        notify(
            mesh.comm,
            "mesh: the data jump across a curved surface inside cells. The error bar allows for "
            "that, but falls slowly, and at a high contrast may never meet the tolerance. Give a "
            "mesh that follows the surface, with a material on each side.",
        )
    return state.as_mesh()


@dataclass(frozen=True)
class _Interface:
    """A switch or a steep function in a formula, and the mesh's cells or facets where it acts."""

    formula: Formula
    node: Formula
    rows: np.ndarray
    on_facets: bool

    def around(self, state: Subdivision) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and the parents of the simplices within those."""
        return state.within(self.rows, self.on_facets)

    def crossing(self, state: Subdivision) -> tuple[np.ndarray, np.ndarray]:
        """Those on which a switch may still change the formula."""
        (simplices, parents), formula = self.around(state), self.formula
        if self.node.name not in SWITCHES:
            return simplices, parents
        if len(formula.nodes) * len(formula.switches) > _RECHECKED:
            formula = self.node
        some = Bounds(formula, state.x[simplices], parents).live.get(self.node, np.zeros(0, int))
        return simplices[some], parents[some]

    def is_curved(self, state: Subdivision) -> bool:
        """Whether it is a condition whose level function is nowhere linear."""
        simplices, parents = self.around(state)
        level = Bounds(self.node.operands[0], state.x[simplices], parents).whole
        return self.node.name == "sign" and bool((level.remainder > tolerance(level)).all())

    def is_curved_surface(self, state: Subdivision) -> bool:
        """Whether it is such a condition inside cells, and no function of one linear function."""
        if self.on_facets or not self.is_curved(state):
            return False
        return not planes(self.node, state.x[self.around(state)[0]].reshape(-1, state.mesh.dim))

    @property
    def gap(self) -> float:
        """The least difference to a switch with the same level function but for a number."""
        parts = [_shifted(node.operands[0]) for node in (self.node, *self.formula.switches)]
        gaps = [abs(shift - parts[0][1]) for base, shift in parts if base is parts[0][0]]
        return min(filter(None, gaps), default=np.inf)


def _shifted(level: Formula) -> tuple[Formula, float]:
    if level.name == "add" and (shift := level.operands[1].number):
        return level.operands[0], shift
    return level, 0.0


def _interfaces(
    mesh: InitialMesh, formula: Formula, mask: np.ndarray | None
) -> Iterator[_Interface]:
    if formula.is_plain:
        return
    simplices, cells = mesh.cells, np.arange(len(mesh.cells))
    rows = cells
    if mask is not None:
        simplices, cells, rows = mesh.facet_vertices, mesh.facets[:, 0], np.flatnonzero(mask)
    rows = rows[hides(formula, mesh.x[simplices[rows]], cells[rows], np.zeros(len(rows)))]
    for node, some in Bounds(formula, mesh.x[simplices[rows]], cells[rows]).live.items():
        yield _Interface(formula, node, rows[some], mask is not None)


def _planes(node: Formula, x: np.ndarray, parents: np.ndarray) -> list[Formula]:
    """Functions whose zeros are to be cut along, on the simplices where they are linear."""
    if node.name not in SWITCHES:
        return contours(node, x)
    level = node.operands[0]
    found = Bounds(level, x, parents).whole
    flat = found.remainder <= tolerance(found)
    cuts = [] if flat.all() else planes(node, x.reshape(-1, x.shape[2]))
    if cuts or not flat.any():
        return cuts
    if node.name == "sign":
        return [level]
    low, high = np.ceil(found.low[flat].min()), found.high[flat].max()
    return [level - step for step in np.arange(low, min(high, low + 1024)).tolist()]


def _along_planes(state: Subdivision, interface: _Interface) -> Iterator[Subdivision]:
    """The mesh after each cut along a flat level set."""
    simplices, parents = interface.crossing(state)
    if not len(simplices):
        return
    cuts = _planes(interface.node, state.x[simplices], parents)
    # Each cut makes edges that later ones cross. Halving the stack of planes makes the fewest.
    for _, cut in sorted(enumerate(cuts, 1), key=lambda pair: -(pair[0] & -pair[0])):
        while True:  # Cells that share an edge may disagree on where it is crossed.
            found = Bounds(cut, state.x[simplices], parents).whole
            slack = tolerance(found)
            values = found.linear * ((np.abs(found.linear) > slack) & (found.remainder <= slack))
            keys, a, b, _ = _crossings(simplices, parents, values.T)
            after = _split(state, keys, a / (a - b))
            if after is state:
                break
            yield (state := after)
            simplices, parents = interface.crossing(state)


def _along_curves(
    straight: float, state: Subdivision, interface: _Interface
) -> Iterator[Subdivision]:
    """The mesh after each step of grading towards a curved level set, and after each cut."""
    level, extent = interface.node.operands[0], np.ptp(state.x, axis=0).max()
    if state.mesh.dim != 2 or interface.node.name != "sign" or level.is_sampled:
        return
    for _ in range(_GRADINGS):
        simplices, parents = interface.crossing(state)
        found = Bounds(level, state.x[simplices], parents).whole
        allowed = np.minimum(straight * np.ptp(found.linear, axis=0), _THIN * interface.gap)
        coarse = found.remainder > np.maximum(allowed, tolerance(found))
        coarse &= state.lengths(edge_keys(simplices)).max(axis=1) > 100 * _SMALLEST * extent
        if not coarse.any():
            break
        yield (state := state.bisected(simplices[coarse]))
    else:
        return
    if not (found.remainder > tolerance(found)).any():
        return
    polygon = _contour(state, level, *interface.crossing(state))
    if interface.on_facets:
        yield polygon
        return
    # The chords leave the curve by the values of the level function at their middles.
    cells, parents = interface.around(polygon)
    ends = cells[:, EDGES[2]]
    rows, edges = np.nonzero((ends >= len(state.x)).all(axis=2))
    sags = level.evaluate(physical(polygon.x[ends[rows, edges]].mean(axis=1)), parents[rows])
    for sag in sorted({sags.min(initial=0.0), sags.max(initial=0.0)}):
        yield (state := _contour(state, level + 1.05 * sag, *interface.around(state)))


def _contour(
    state: Subdivision, level: Formula, simplices: np.ndarray, parents: np.ndarray
) -> Subdivision:
    """Split the edges of some simplices where a function is zero."""
    values = level.evaluate(physical(state.x[simplices]), np.repeat(parents, simplices.shape[1]))
    keys, a, _, parents = _crossings(simplices, parents, values.reshape(simplices.shape))
    start, end, t = state.x[keys >> 32], state.x[keys & 0xFFFFFFFF], np.full(len(keys), 0.5)
    for step in 0.25 * 0.5 ** np.arange(40):
        values = level.evaluate(physical(start + t[:, None] * (end - start)), parents)
        t += np.where(np.sign(values) == np.sign(a), step, -step)
    return _split(state, keys, t)


def _crossings(
    simplices: np.ndarray, parents: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The edges along which values change sign: keys, values at both ends, and parents."""
    keys, edges = edge_keys(simplices), EDGES[simplices.shape[1] - 1]
    ordered = simplices[:, edges[:, 0]] < simplices[:, edges[:, 1]]
    a, b = values[:, edges[:, 0]], values[:, edges[:, 1]]
    a, b, crossed = np.where(ordered, a, b), np.where(ordered, b, a), np.sign(a) * np.sign(b) < 0
    return keys[crossed], a[crossed], b[crossed], parents[crossed.nonzero()[0]]


def _split(state: Subdivision, keys: np.ndarray, t: np.ndarray) -> Subdivision:
    """Split edges, once each, unless that leaves a sliver."""
    share = np.minimum(t, 1 - t)
    shortest = max(_SMALLEST * np.ptp(state.x, axis=0).max(), 1e-12 * np.abs(state.x).max())
    wide = (share > _SLIVER) & (share * state.lengths(keys) > shortest)
    keys, first = np.unique(keys[wide], return_index=True)
    return state.split(keys, t[wide][first]) if len(keys) else state
