"""Cutting the initial mesh along the interfaces of data, so that no cell holds a jump.

A flat interface is followed exactly. Around a curved one, the mesh is graded to the curvature, and
holds it between two polygons or polyhedra. With one, a sliver of the other material would dominate
the mean of a, or of 1/a, in whole cells. Quadrature sees to what is left.

The layer between the two is as thin as the square of the cells' size, which refinement cannot keep
up. So there is a ladder of *fits*, each with about four times the cells of the last. A run starts
on fit 0, which leaves curved surfaces in 3D alone.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from goafem_dolfinx.expressions.bounds import Bounds, tolerance
from goafem_dolfinx.expressions.formula import DISCONTINUITIES, Formula
from goafem_dolfinx.expressions.ridges import contours, gradients, planes
from goafem_dolfinx.fitting.contours import (
    SLIVER,
    SMALLEST,
    along_level,
    along_linear,
    shortest_edge,
)
from goafem_dolfinx.fitting.interfaces import Interface
from goafem_dolfinx.fitting.sheaths import MARGIN, sheathed
from goafem_dolfinx.fitting.slicing import crossings, sliced
from goafem_dolfinx.fitting.splitting import Subdivision, edge_keys
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.meshes.skeleton import EDGES
from goafem_dolfinx.quadrature.rules import evaluate

# These numbers trade initial cells against later refinement. A jump that stays inside a cell is
# still integrated and estimated.
_GROWTH = 20_000  # In fit 0, the mesh may gain this many cells, or double.
_LAYERS = 100_000  # Before that, families of parallel planes may add about this many.
#: By dimension: fit 0 cuts along a curve once it is straight to the first fraction of a cell, and
#: to the second fraction of the layer that it bounds.
_STRAIGHT, _THIN = {2: 0.015, 3: 0.16}, {2: 0.004, 3: 0.4}
_GRADINGS = 48  # Bisections towards a curve: in 2D, enough to reach the shortest edge allowed.
_FAILURES = 4  # After so many interfaces that do not fit, no more are tried.
_FITS = 12  # The last would have millions of times the cells of the first.

type _Method = Callable[[Subdivision, Interface], Iterator[Subdivision]]


def fitted(mesh: InitialMesh, interfaces: Sequence[Interface]) -> InitialMesh:
    """Fit 0 of a mesh, or the mesh itself if there is nothing to cut. The same on every rank."""
    if not interfaces:
        return mesh
    whole = Subdivision.of(mesh)
    state = _along_parallel_planes(
        whole, interfaces, len(mesh.cells) + max(_LAYERS, len(mesh.cells))
    )
    limit = len(state.cells) + max(_GROWTH, len(mesh.cells))
    methods: list[_Method] = [_along_planes]
    if mesh.dim == 2:  # Many curves share the budget.
        curves = sum(interface.is_curved(whole) for interface in interfaces)
        methods.append(partial(_along_curves, _STRAIGHT[2] * np.clip(curves / 4, 1, 8), _THIN[2]))
    state, failures = _applied(methods, state, interfaces, limit, _FAILURES)
    if failures:
        notify(
            mesh.comm,
            f"mesh: cutting it along all interfaces of the data would take over {limit:,} cells, "
            "so some stay inside cells. The run may be slow.",
        )
    return state.as_mesh()


def refitted(
    mesh: InitialMesh, interfaces: Sequence[Interface], least: float, most: float
) -> Subdivision | None:
    """The first later fit with at least ``least`` cells, or None if it has over ``most``."""
    layered = _along_parallel_planes(Subdivision.of(mesh), interfaces, most)
    flat, failures = _applied([_along_planes], layered, interfaces, most, 1)
    for fit in range(1, 1 if failures else _FITS):
        size = 0.25 ** (fit / (mesh.dim - 1))
        standards = _STRAIGHT[mesh.dim] * size, _THIN[mesh.dim] * size**2
        methods: list[_Method] = [partial(_along_curves, *standards)]
        if mesh.dim == 3:
            methods = [partial(_graded, *standards), partial(_along_surface, *standards)]
        state, failures = _applied(methods, flat.frozen(), interfaces, most, 1)
        if failures or len(state.cells) >= least:
            return None if failures else state
    return None


def _applied(
    methods: list[_Method],
    state: Subdivision,
    interfaces: Sequence[Interface],
    limit: float,
    patience: int,
) -> tuple[Subdivision, int]:
    """The mesh after each method on each interface, and how many of those passed the limit."""
    failures = 0
    for method, interface in itertools.product(methods, interfaces):
        for after in itertools.chain([state], method(state, interface)):
            if len(after.cells) > limit:
                failures += 1
                break
        else:
            state = after
        if failures == patience:
            break
    return state, failures


def _planes(node: Formula, x: np.ndarray, parents: np.ndarray) -> list[Formula]:
    """Functions whose zeros are to be cut along, on the simplices where they are linear."""
    if node.name not in DISCONTINUITIES:
        return contours(node, x)
    level = node.operands[0]
    bound = Bounds(level, x, parents).whole
    flat = bound.remainder <= tolerance(bound)
    cuts = [] if flat.all() else planes(node, x.reshape(-1, x.shape[2]))
    if cuts or not flat.any():
        return cuts
    if node.name == "sign":
        return [level]
    low, high = np.ceil(bound.low[flat].min()), bound.high[flat].max()
    return [level - step for step in np.arange(low, min(high, low + 1024)).tolist()]


def _parallel_planes(
    state: Subdivision, interfaces: Sequence[Interface]
) -> list[tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]]:
    """The planes in cells, by unit normal: each interface's offsets, and the cells it acts in."""
    families: list[tuple[np.ndarray, dict[int, list[float]]]] = []
    for number, interface in enumerate(interfaces):
        if interface.on_facets:
            continue
        simplices, parents = interface.around(state)
        for cut in _planes(interface.node, state.x[simplices], parents):
            if (gradient := gradients(cut).get(cut)) is None or not gradient.any():
                continue
            normal = gradient / np.linalg.norm(gradient)
            parallel = (f for f in families if np.abs(np.cross(f[0], normal)).max() < 1e-14)
            family = next(parallel, None)
            if family is None:
                families.append(family := (normal, {}))
            value = cut.evaluate(np.zeros((3, 1)), np.zeros(1, dtype=int))[0]
            family[1].setdefault(number, []).append(-value / (gradient @ family[0]))
    return [
        (normal[: state.mesh.dim], [(np.sort(at), interfaces[k].rows) for k, at in members.items()])
        for normal, members in families
    ]


def _along_parallel_planes(
    state: Subdivision, interfaces: Sequence[Interface], limit: float
) -> Subdivision:
    """The mesh, sliced from end to end along those parallel planes that crowd its cells."""
    mesh, shortest = state.mesh, shortest_edge(state)
    for normal, members in _parallel_planes(state, interfaces):
        offsets = np.sort(np.concatenate([wanted for wanted, _ in members]))
        if len(offsets) < 3:
            continue
        corners = (mesh.x @ normal)[mesh.cells]
        slack = max(shortest, SLIVER * np.ptp(corners, axis=1).max())
        offsets = offsets[np.diff(offsets, prepend=-np.inf) > 2 * slack]
        needed = np.zeros(len(mesh.cells), dtype=int)
        for wanted, rows in members:
            needed[rows] += crossings(corners[rows], wanted, slack)
        levels, every = state.x @ normal, crossings(corners, offsets, slack)
        # One by one, m planes add m (m + 3) / 2 triangles to a cell. Slices add 2 m, but also
        # where a plane is no interface.
        needed = np.minimum(needed, every)
        added = 2 * (mesh.dim - 1) * crossings(levels[state.cells], offsets, slack).sum()
        if needed @ (needed + 3) > 5 * every.sum() and len(state.cells) + added <= limit:
            state = sliced(state, levels, offsets, slack)
    return state


def _along_planes(state: Subdivision, interface: Interface) -> Iterator[Subdivision]:
    """The mesh after each cut along a flat level set."""
    simplices, parents = interface.crossing(state)
    if not len(simplices):
        return
    cuts = _planes(interface.node, state.x[simplices], parents)
    # Each cut makes edges that later ones cross. Halving the list of planes makes the fewest.
    for _, cut in sorted(enumerate(cuts, 1), key=lambda pair: -(pair[0] & -pair[0])):
        while True:  # Cells that share an edge may disagree on where it is crossed.
            bound = Bounds(cut, state.x[simplices], parents).whole
            slack = tolerance(bound)
            values = bound.linear * ((np.abs(bound.linear) > slack) & (bound.remainder <= slack))
            if (after := along_linear(state, simplices, parents, values.T)) is state:
                break
            yield (state := after)
            simplices, parents = interface.crossing(state)


def _coarse(
    straight: float, thin: float, state: Subdivision, interface: Interface
) -> np.ndarray | None:
    """The simplices on which a level set is not straight enough, or None if it is not curved."""
    if interface.node.name != "sign" or interface.level.is_sampled:
        return None
    if state.mesh.dim == 3 and interface.on_facets:
        return None
    simplices, parents = interface.crossing(state)
    level, curved = interface.bends(state, simplices, parents)
    if not curved.any():
        return None
    allowed = np.minimum(straight * np.ptp(level.linear, axis=0), thin * interface.gap)
    shortest = 100 * SMALLEST * np.ptp(state.x, axis=0).max()
    long = state.lengths(edge_keys(simplices)).max(axis=1) > shortest
    return simplices[curved & long & (level.remainder > allowed)]


def _graded(
    straight: float, thin: float, state: Subdivision, interface: Interface
) -> Iterator[Subdivision]:
    """The mesh after each step of grading towards a curved level set."""
    for _ in range(_GRADINGS):
        if (coarse := _coarse(straight, thin, state, interface)) is None or not len(coarse):
            return
        yield (state := state.bisected(coarse))


def _along_curves(
    straight: float, thin: float, state: Subdivision, interface: Interface
) -> Iterator[Subdivision]:
    """In 2D, the mesh after each step of grading, and after the cut along each polygon."""
    for graded in _graded(straight, thin, state, interface):
        yield (state := graded)
    if (coarse := _coarse(straight, thin, state, interface)) is None or len(coarse):
        return
    level = interface.level
    polygon = along_level(state, level, *interface.crossing(state))
    if interface.on_facets:
        yield polygon
        return
    # The chords leave the curve by the values of the level function at their middles.
    cells, parents = interface.around(polygon)
    ends = cells[:, EDGES[2]]
    rows, edges = np.nonzero((ends >= len(state.x)).all(axis=2))
    middles = polygon.x[ends[rows, edges]].mean(axis=1, keepdims=True)
    sags = evaluate(level.evaluate, middles, parents[rows])
    for sag in sorted({sags.min(initial=0.0), sags.max(initial=0.0)}):
        yield (state := along_level(state, level + MARGIN * sag, *interface.around(state)))


def _along_surface(
    straight: float, thin: float, state: Subdivision, interface: Interface
) -> Iterator[Subdivision]:
    """In 3D, the graded mesh with a sheath around a curved level set."""
    if _coarse(straight, thin, state, interface) is not None:
        yield sheathed(state, interface)
