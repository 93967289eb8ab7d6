"""The moments of a random field's modes on forest nodes, computed once for all meshes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np

from goafem_dolfinx._support.allocation import grown
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.enclosures.formula import Formula, lifted
from goafem_dolfinx.enclosures.tracing import formulas_of
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.expansion import weighted
from goafem_dolfinx.galerkin.lower import LowerField
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.galerkin.weights import VOLUME
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.quadrature.adaptive import Resolution, typical_size
from goafem_dolfinx.quadrature.moments import cell_moments, facet_moments, facet_ratios
from goafem_dolfinx.quadrature.rules import physical

#: In place of a mode's number: the expected coefficient, a_0 + sum E[y_m] a_m.
EXPECTED = -1
_CHUNK = 4096

type Field = BoundField | LowerField


class Coefficient:
    """A table for each mode in use. It follows the forest, or covers just the initial cells.

    Args:
        field: The random field.
        forest: The forest.
        survey: How closely to look at the modes.
        degree: That of their moments.
        squares: That of the moments of their squares, or None to keep none.
        roots_only: Whether the initial cells are enough.
    """

    face = VOLUME

    def __init__(
        self,
        field: Field,
        forest: Forest,
        survey: Resolution,
        degree: int,
        squares: int | None,
        roots_only: bool = False,
    ) -> None:
        self.field, self.forest, self.degree = field, forest, degree
        self._survey, self._squares, self._roots_only = survey, squares, roots_only
        widths = (0 if n is None else polynomials.size(forest.dim, n) for n in (degree, squares))
        self._empty = Table(degree, *(np.empty((0, width)) for width in widths))
        self._tables: dict[int, Table] = {}
        self._traced: tuple[list[int], list[Formula]] = [], []
        self._filled: dict[int, int] = defaultdict(int)

    def datum(self, m: int) -> CoefficientFunction:
        """A mode, or the expected coefficient."""
        return self.field.expected if m == EXPECTED else self.field.mode(m)

    def table(self, m: int) -> Table:
        """A mode's table, as of the last :meth:`update` that named it."""
        table = self._tables[m]
        return table if self.datum(m).per_cell is None else table.following(self.forest)

    def means(self, leaf_meshes: LeafMeshes) -> np.ndarray:
        """The mean of the expected coefficient on each cell. Collective."""
        self.update([])
        return self.table(EXPECTED).means(self.forest.dim, leaf_meshes.nodes)

    def update(self, modes: Iterable[int]) -> None:
        """Extend the tables of these modes and the expected value to new nodes. Collective."""
        forest = self.forest
        end = len(forest.partition.cells) if self._roots_only else forest.num_nodes
        pending = []
        for m in (EXPECTED, *map(int, modes)):
            constants = self.datum(m).per_cell
            if constants is None:
                old = self._tables.get(m, self._empty)
                arrays = (grown(array, self._filled[m], end) for array in (old.values, old.squares))
                self._tables[m] = Table(self.degree, *arrays)
                pending.append(m)
            elif m not in self._tables:
                squares = self._squares or 0
                self._tables[m] = Table.of_constants(forest, constants, self.degree, squares)
        with together(forest.comm):
            # Modes that lag behind catch up first, and then all share each point's work.
            while pending and (start := min(self._filled[m] for m in pending)) < end:
                behind = [m for m in pending if self._filled[m] == start]
                stop = min([end, *(self._filled[m] for m in pending if m not in behind)])
                self._fill(behind, start, min(stop, start + _CHUNK))

    @cached_property
    def _scales(self) -> np.ndarray:
        """What errors are judged against: E[a], or less where the field hardly varies."""
        mesh = self.forest.mesh
        if isinstance(self.field, LowerField):  # It may vanish anywhere.
            return np.full(len(mesh.cells), typical_size(self.field.expected, mesh, self._survey))
        centroids = physical(mesh.x[mesh.cells].mean(axis=1))
        variation = min(1.0, 10 * np.sqrt(self.field.variation.max())) or 1.0
        return variation * self.field.expected(centroids, np.arange(len(mesh.cells)))

    @cached_property
    def _common(self) -> CoefficientFunction | None:
        """A generic value of a, if some of its terms are only sampled.

        Separate rules could find a feature in a mode and miss it in the mean. The matrix would
        then be indefinite.
        """
        field = self.field
        formulas = [field.mode(m).formula for m in range(field.terms or 0)]
        modes = np.flatnonzero([f.is_sampled or not f.is_plain for f in formulas])
        data = [field.expected, *map(field.mode, modes.tolist())]
        if len(data) == 1 or not any(datum.formula.is_sampled for datum in data):
            return None
        factors = np.append(1.0, np.cos(1.0 + modes) / 2)

        def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return weighted(factors, self._evaluate([EXPECTED, *modes.tolist()], x, cells))

        terms = (datum.formula * factor for datum, factor in zip(data, factors, strict=True))
        return CoefficientFunction(field.expected.key, rule, sum(terms, lifted(0)))

    def _evaluate(self, modes: Sequence[int], x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if modes[0] != EXPECTED:
            return self.field.evaluate(modes, x, cells)
        rest = [self.field.evaluate(modes[1:], x, cells)] if len(modes) > 1 else []
        return np.vstack([self.field.expected(x, cells), *rest])

    def _fill(self, modes: list[int], start: int, stop: int) -> None:
        nodes = np.arange(start, stop, dtype=np.int32)
        settings = self.degree, self._scales, self._survey, self._squares, self._common
        if self._traced[0] != modes:
            found = formulas_of(partial(self._evaluate, modes), self.forest.dim, len(modes))
            self._traced = modes, found
        formulas = self._traced[1]
        values, squares, _ = cell_moments(
            self.forest, nodes, self._evaluate, modes, *settings, formulas
        )
        for k, m in enumerate(modes):
            table, self._filled[m] = self._tables[m], stop
            table.values[start:stop], table.squares[start:stop] = values[k], squares[k]


class FacetCoefficient(Coefficient):
    """Likewise on one local facet of the field's cells, over the volume of the nodes that touch it.

    All modes have their rows in the same order.
    """

    def __init__(
        self,
        field: LowerField,
        forest: Forest,
        survey: Resolution,
        degree: int,
        squares: int | None,
        face: int,
    ) -> None:
        super().__init__(field, forest, survey, degree, squares or 0)
        self.face, self._cells = face, field.cells
        self._rows, self._nodes = np.empty((2, 0), dtype=np.int32)

    def table(self, m: int) -> Table:
        return self._tables[m]._replace(rows=self._rows)

    def update(self, modes: Iterable[int]) -> None:
        forest = self.forest
        new = np.arange(len(self._rows), forest.num_nodes, dtype=np.int32)
        new = new[self._cells[forest.trees.root[new]]]
        new = new[forest.opposite(new, self.face) >= 0]
        self._rows = np.pad(self._rows, (0, forest.num_nodes - len(self._rows)), constant_values=-1)
        self._rows[new] = len(self._nodes) + np.arange(len(new))
        self._nodes = np.concatenate([self._nodes, new])
        with together(forest.comm):
            for m in (EXPECTED, *map(int, modes)):
                old = self._tables.setdefault(m, self._empty)
                if len(nodes := self._nodes[len(old.values) :]):
                    arrays = zip(old[1:3], self._moments(self.datum(m), nodes), strict=True)
                    self._tables[m] = Table(self.degree, *map(np.concatenate, arrays))

    @cached_property
    def _scales(self) -> np.ndarray:
        mesh = self.forest.mesh
        facets = self._cells[mesh.facets[:, 0]] & (mesh.facets[:, 1] == self.face)
        size = typical_size(self.field.expected, mesh, self._survey, facets)
        return np.full(len(mesh.cells), size)

    def _moments(
        self, datum: CoefficientFunction, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        forest, opposite, squares = self.forest, np.full(len(nodes), self.face), self._squares or 0
        if datum.per_cell is None:
            settings = self.degree, self._scales, self._survey, squares
            return facet_moments(forest, nodes, opposite, datum, *settings)[:2]
        values = datum.per_cell[forest.trees.root[nodes]]
        ratios = facet_ratios(forest.gradients(nodes), opposite)
        return (
            np.outer(ratios * values, polynomials.facet_means(forest.dim, self.degree)[self.face]),
            np.outer(ratios * values**2, polynomials.facet_means(forest.dim, squares)[self.face]),
        )
