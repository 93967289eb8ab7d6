"""The flux of a lognormal field, σ_kappa = Σ_nu E[a P_kappa P_nu] D w_nu, without a matrix.

Every index couples to every other. But at one point x the matrix factors as E[a] Uᵀ M U, which
takes a few row operations for each index (``exponential_steps``). So one walk goes over the overlay
of all meshes. At the quadrature points of each piece (``exponential_rules``) it evaluates all D
w_nu, applies the factors, and adds to the moments of all σ_kappa. It keeps nothing of the size of
the overlay times the indices. The paper has affine coefficients only.
"""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import constant, helper, kernel, signed, unsigned
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx._support.vectors import LANES, load, splat, store, summed
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.galerkin.exponential_rules import LognormalRules
from goafem_dolfinx.galerkin.exponential_steps import ONE, Program, RowOperations, product
from goafem_dolfinx.galerkin.weights import CANCELLATION, VOLUME, mass_factors
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, Walk
from goafem_dolfinx.meshes.transfer import DEPTHS
from goafem_dolfinx.quadrature.adaptive import Resolution

_EXPECTED = ONE - 1  # The number of E[a] among the functions of x, where it comes first.
_PACKETS = 4096  # In a range of pieces, on which each function of x takes 256 kB at once.
#: The bytes of such values that are kept between walks: at least so many, and so many for each cell
#: of the trial meshes. The rest is evaluated again in each walk.
_KEPT, _KEPT_BY_CELL = 2**27, 512


class _PieceRange(NamedTuple):
    """Consecutive pieces of an overlay."""

    nodes: np.ndarray
    starts: np.ndarray  #: The bounds of each piece's packets,
    packets: np.ndarray  #: and their numbers among the rules'.
    data: dict[int, np.ndarray]  #: The values there of the functions of x that are kept.


class _Side(NamedTuple):
    """The test or the trial meshes, as the kernel sees them."""

    walk: Walk
    cells: np.ndarray  #: The cell of each mesh that holds the present piece.
    monomials: tuple[int, ...]
    factors: np.ndarray  #: The barycentric coordinates whose product each monomial is.
    array: np.ndarray  #: The coefficients or the moments, flat.

    @classmethod
    def of(cls, leaf_meshes: LeafMeshes, count: int, degree: int, array: np.ndarray) -> "_Side":
        factors = _factors(leaf_meshes.forest.dim, degree)
        cells = leaf_meshes.offsets[:count].astype(np.int64)
        return cls(leaf_meshes.walk, cells, constant(len(factors)), factors, array.reshape(-1))


class LognormalOperator:
    """Applies a lognormal field on a forest, for test functions up to some degree."""

    def __init__(
        self, field: BoundField, forest: Forest, resolution: Resolution, test_degree: int
    ) -> None:
        self.field, self.forest = field, forest
        self.rules = LognormalRules(field, forest, resolution, test_degree)
        self._overlay, self._room = np.empty(0, dtype=np.int32), 0
        self._runs: list[_PieceRange] = []

    def add(
        self,
        flux: Broken,
        oscillation: np.ndarray,
        test: Indices,
        trial: Indices,
        broken: Broken,
        own: bool,
    ) -> None:
        """``Flux.add_term`` for the moments in ``flux``, and an oscillation if any. Collective."""
        if not len(test) or not len(trial):
            return
        moments = np.zeros_like(flux.coefficients) if len(oscillation) else flux.coefficients
        program, squares = product(self.field, test, trial, own), np.zeros_like(oscillation)
        with together(self.forest.comm):
            self.run(program, broken, flux._replace(coefficients=moments), squares)
        if len(oscillation):  # ‖σ - Π σ‖² = ‖σ‖² - |L⁻¹ moments|² / |T|.
            flux.coefficients[:] += moments
            root = mass_factors(self.forest.dim, flux.degree, VOLUME)[1]
            parts = root @ moments.reshape(*moments.shape[:2], -1)
            resolved = np.einsum("cakd,cakd->ck", *[parts.reshape(moments.shape)] * 2)
            missed = squares - resolved / flux.leaf_meshes.volumes[:, None]
            oscillation += np.where(missed > CANCELLATION * squares, missed, 0.0)

    def run(
        self, program: Program, trial: Broken, test: Broken, squares: np.ndarray | None = None
    ) -> None:
        """Add the moments of σ = E[a] (program) D w to ``test``, and ‖σ‖² to ``squares``."""
        _, _, functions, components = trial.coefficients.shape
        lanes, steps = functions * components, program.steps
        wanted, columns = np.unique(steps.function, return_inverse=True)
        rows = np.array([steps.target, steps.source, 1 + columns], dtype=np.uint32)
        program = program._replace(steps=RowOperations._make([*rows, steps.factor]))
        source = np.ascontiguousarray(trial.coefficients)
        sides = (
            _Side.of(trial.leaf_meshes, program.trials, trial.degree, source),
            _Side.of(test.leaf_meshes, len(program.outputs), test.degree, test.coefficients),
        )
        rooms = (program.rows * lanes, *(DEPTHS * len(side.monomials) for side in sides), 4)
        work, trees = tuple(map(_aligned, rooms)), self.forest.trees
        sizes = constant(functions), constant(components)
        squares = np.empty((0, functions)) if squares is None else squares
        numbers = [_EXPECTED, *wanted.tolist()]
        for run, data in self._data(trial.leaf_meshes, test.leaf_meshes, numbers):
            pieces = LeafMeshes(self.forest, np.array([0, len(run.nodes)]), run.nodes).walk
            points = run.starts, run.packets, self.rules.packets, data
            _walk(*sizes, pieces, trees.parent, trees.half, *points, program, *sides, squares, work)

    def _data(
        self, trial: LeafMeshes, test: LeafMeshes, wanted: list[int]
    ) -> Iterator[tuple[_PieceRange, np.ndarray]]:
        """The overlay in ranges, each with some functions there: (functions, packets, LANES)."""
        overlay = (trial if test is trial else trial.stacked(test)).overlay().nodes
        if not np.array_equal(overlay, self._overlay):
            starts, packets = self.rules.of(overlay)
            bounds = np.unique([*starts.searchsorted(range(0, starts[-1], _PACKETS)), len(overlay)])
            self._runs = []
            for a, b in pairwise(bounds):
                local = starts[a : b + 1] - starts[a], packets[starts[a] : starts[b]]
                self._runs.append(_PieceRange(overlay[a:b], *local, {}))
            self._overlay, self._room = overlay, max(_KEPT, _KEPT_BY_CELL * len(trial.nodes))
        for run in self._runs:
            missing = [m for m in wanted if m not in run.data]
            new = self._evaluated(run, missing) if missing else {}
            if (size := len(missing) * len(run.packets) * LANES * 8) <= self._room:
                run.data.update(new)
                self._room -= size
            known = run.data | new
            yield run, np.array([known[m] for m in wanted]).reshape(-1, len(run.packets), LANES)

    def _evaluated(self, run: _PieceRange, wanted: list[int]) -> dict[int, np.ndarray]:
        field, dim, nodes = self.field, self.forest.dim, np.repeat(run.nodes, np.diff(run.starts))
        x = np.zeros((3, len(nodes), LANES))
        points = self.forest.corners(nodes).mT @ self.rules.packets[run.packets, : dim + 1]
        x[:dim] = points.transpose(1, 0, 2)
        at = x.reshape(3, -1), np.repeat(self.forest.trees.root[nodes], LANES)
        ms = [m for m in wanted if m in field.exponential]
        result = dict(zip(ms, field.exponents(ms, *at) if ms else [], strict=True))
        result[_EXPECTED] = expected = run.data[_EXPECTED] if run.data else field.expected(*at)
        for m in set(wanted) - {ONE, *result}:
            result[m] = field.mode(m)(*at) / expected
        return result | ({ONE: np.ones(x[0].size)} if ONE in wanted else {})


@cache
def _factors(dim: int, degree: int) -> np.ndarray:
    rows = [np.repeat(np.arange(dim + 1), row) for row in polynomials.exponents(dim, degree)]
    return np.array(rows, dtype=np.int64)


def _aligned(rows: int) -> np.ndarray:
    """Room for so many vectors, none of which straddles two cache lines."""
    room = np.empty((rows + 1) * LANES)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + rows * LANES]


@helper
def _tabulate(side: _Side, coordinates: np.ndarray, depth: int, table: np.ndarray) -> None:
    """Write the monomials at some barycentric points to the table's rows for a depth."""
    for a in range(len(side.monomials)):
        value = splat(1.0)
        for k in range(side.factors.shape[1]):
            value = value * load(coordinates, side.factors[a, k])
        store(table, depth * len(side.monomials) + a, value)


@helper
def _evaluate(trial: _Side, table: np.ndarray, lanes: int, rows: np.ndarray) -> None:
    """Write D w_nu at a packet of points to the row of each trial index nu."""
    n = len(trial.monomials)
    for mesh in range(len(trial.cells)):
        cell = trial.cells[mesh]
        first = signed(trial.walk.depth[unsigned(cell)]) * n
        for k in range(lanes):
            value = splat(0.0)
            for a in range(n):
                coefficient = trial.array[unsigned((cell * n + a) * lanes + k)]
                value = value + splat(coefficient) * load(table, first + a)
            store(rows, mesh * lanes + k, value)


@helper
def _advance(side: _Side, closes: int) -> None:
    """Step past a piece that is the last of its ancestor of depth ``closes``."""
    for mesh in range(len(side.cells)):
        side.cells[mesh] += closes <= side.walk.depth[unsigned(side.cells[mesh])]


@kernel
def _walk(
    functions: tuple[int, ...],
    components: tuple[int, ...],
    pieces: Walk,
    parent: np.ndarray,
    half: np.ndarray,
    starts: np.ndarray,
    packets: np.ndarray,
    rules: np.ndarray,
    data: np.ndarray,
    program: Program,
    trial: _Side,
    test: _Side,
    squares: np.ndarray,
    work: tuple[np.ndarray, ...],
) -> None:
    """moments_kappa += Σ_points weight × E[a] × (Uᵀ M U D w)_kappa × λ^alpha, on each piece."""
    rows, trials, tests, coordinates = work
    width, n, corners = len(components), len(test.monomials), rules.shape[1] - 1
    lanes, steps, stride = len(functions) * width, program.steps, data.shape[1]
    for piece in range(len(pieces.nodes)):
        for packet in range(starts[piece], starts[piece + 1]):
            first, node = packets[packet] * (corners + 1), pieces.nodes[piece]
            expected = load(data, packet)
            weights = splat(pieces.volumes[piece]) * load(rules, first + corners) * expected
            for i in range(corners):
                store(coordinates, i, load(rules, first + i))
            for depth in range(signed(pieces.depth[piece]), -1, -1):
                _tabulate(trial, coordinates, depth, trials)
                _tabulate(test, coordinates, depth, tests)
                # On to the parent's coordinates; see ``polynomials.bisections``.
                r, s, node = half[node] // 4, half[node] % 4, parent[node]
                store(coordinates, r, splat(0.5) * load(coordinates, r))
                store(coordinates, s, load(coordinates, s) + load(coordinates, r))

            _evaluate(trial, trials, lanes, rows)
            for row in range(program.trials * lanes, program.rows * lanes):
                store(rows, row, splat(0.0))
            for step in range(len(steps.factor)):
                target, source = steps.target[step] * lanes, steps.source[step] * lanes
                of_x = load(data, steps.function[step] * stride + packet)
                factor = splat(steps.factor[step]) * of_x
                for k in range(lanes):
                    value = load(rows, target + k) + factor * load(rows, source + k)
                    store(rows, target + k, value)

            for mesh in range(len(test.cells)):
                cell, row = test.cells[mesh], program.outputs[mesh] * lanes
                first = signed(test.walk.depth[unsigned(cell)]) * n
                for k in range(lanes):
                    value = weights * load(rows, row + k)
                    for a in range(n):
                        moment = summed(value * load(tests, first + a))
                        test.array[unsigned((cell * n + a) * lanes + k)] += moment
                    if len(squares):
                        square = summed(value * expected * load(rows, row + k))
                        squares[unsigned(cell), k // width] += square
        _advance(trial, pieces.closes[piece])
        _advance(test, pieces.closes[piece])
