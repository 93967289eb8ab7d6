"""The moments of a coefficient's modes a_m on forest nodes, computed once for all meshes.

The coefficient is a = a_0 + Σ_m ξ_m a_m (the paper, section 2, with ξ_m = y_m). The *multiplier*
ξ_m is a function of the parameter y_m alone.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.expressions.formula import Formula, lifted
from goafem_dolfinx.expressions.tracing import formulas_of
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.expansion import weighted
from goafem_dolfinx.galerkin.lower import LowerField
from goafem_dolfinx.galerkin.strain import Strain, StrainTables, directions, mean_factors
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.galerkin.weights import VOLUME, area_moments, cells_on
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.node_cache import NodeCache, NodeRows, update_caches
from goafem_dolfinx.quadrature.adaptive import Resolution, typical_size
from goafem_dolfinx.quadrature.moments import cell_moments, facet_moments
from goafem_dolfinx.quadrature.nodes import NodeQuadrature
from goafem_dolfinx.quadrature.rules import at_centroids

#: In place of a mode's number: the expected coefficient, E[a] = a_0 + Σ E[ξ_m] a_m.
EXPECTED = -1
#: Nodes at once for one mode, by whether the rule is precise. Their values take some megabytes.
_BATCH = {False: 16384, True: 8192}

type Field = BoundField | LowerField


class CoefficientTables:
    """A :class:`Table` of moments for each mode in use, on all nodes or on the ``roots_only``.

    The modes' moments have the ``degree``, and their squares' the degree ``squares``, unless None.
    The diffusion of a curved body has a ``strain``, and then tables of a_m times each part of that.
    """

    face = VOLUME
    _facets: np.ndarray | None = None  # A mask of the boundary facets that it lives on, if any.

    def __init__(
        self,
        field: Field,
        forest: Forest,
        resolution: Resolution,
        degree: int,
        squares: int | None,
        roots_only: bool = False,
        strain: Strain | None = None,
    ) -> None:
        self.field, self.forest, self.degree, self.strain = field, forest, degree, strain
        self._strained: dict[int, StrainTables] = {}
        self._resolution, self._squares = resolution, squares
        self._nodes = LeafMeshes.initial(forest).nodes if roots_only else None
        self._caches: dict[int, NodeCache] = {}
        self._constants: dict[int, Table] = {}
        self._traced: tuple[list[int], list[Formula]] = [], []

    def function(self, m: int) -> CoefficientFunction:
        """The mode a_m, or E[a] for ``EXPECTED``."""
        return self.field.expected if m == EXPECTED else self.field.mode(m)

    def table(self, m: int) -> Table:
        """The table of mode m, as of the last :meth:`update` that named it."""
        if m in self._constants:
            return self._constants[m].following(self.forest)
        values, squares = self._caches[m].arrays
        return Table(self.degree, values, squares, rows=self._caches[m].rows)

    def strained(self, m: int) -> list[tuple[np.ndarray, Table]]:
        """Each direction t_k of the strain with the table of a_m e_k, if there is a strain."""
        if not self.strain:
            return []
        return list(zip(directions(self.forest.dim), self._strained[m].tables, strict=True))

    def mean_factors(self, leaf_meshes: LeafMeshes) -> np.ndarray | None:
        """On each cell, the factor C of the mean of I + E, if there is a strain. Collective."""
        if not self.strain:
            return None
        means, where = self.means(leaf_meshes), (self.forest.dim, leaf_meshes.nodes)
        return mean_factors(means, [table.means(*where) for _, table in self.strained(EXPECTED)])

    def means(self, leaf_meshes: LeafMeshes) -> np.ndarray:
        """The mean of E[a] on each cell. Collective."""
        self.update([])
        return self.table(EXPECTED).means(self.forest.dim, leaf_meshes.nodes)

    def update(self, modes: Iterable[int]) -> None:
        """Extend the tables of E[a] and of some modes to the forest's new nodes. Collective."""
        forest, degrees = self.forest, (self.degree, self._squares)
        shapes = [(0 if n is None else polynomials.size(forest.dim, n),) for n in degrees]
        caches, modes = {}, [EXPECTED, *map(int, modes)]
        for m in modes:
            if (constants := self._constant_values(m)) is None:
                caches[m] = self._caches[m] = self._caches.get(m) or NodeCache(forest, *shapes)
            elif m not in self._constants:
                squares = self._squares or 0
                self._constants[m] = Table.of_constants(forest, constants, self.degree, squares)
        # Few nodes have a facet.
        batch = _BATCH[self._resolution.precise] if self.face == VOLUME else 2**31
        with together(forest.comm):
            update_caches(caches, self._moments, batch, self._nodes)
            for m in modes if self.strain else ():
                if self.strain and m not in self._strained:
                    f, quadrature = self.function(m), self._quadrature
                    self._strained[m] = StrainTables(self.strain, f, quadrature, *degrees)
                self._strained[m].update(self._nodes)

    def forget_modes(self) -> None:
        """Free the tables of all but E[a]. The next :meth:`update` of a mode computes it anew."""
        self._caches = {m: cached for m, cached in self._caches.items() if m == EXPECTED}
        self._strained = {m: tables for m, tables in self._strained.items() if m == EXPECTED}

    def _constant_values(self, m: int) -> np.ndarray | None:
        """A mode's value on each initial cell, if its moments are the same on all descendants."""
        return self.function(m).per_cell

    @cached_property
    def _quadrature(self) -> NodeQuadrature:
        """Rules that judge errors against E[a], or against less if a varies by under 10%."""
        field, mesh = self.field, self.forest.mesh
        if isinstance(field, LowerField):  # It may vanish anywhere.
            size = typical_size(field.expected, mesh, self._resolution, self._facets)
            return NodeQuadrature(self.forest, np.full(len(mesh.cells), size), self._resolution)
        variation = min(1.0, 10 * np.sqrt(field.variation.max())) or 1.0
        scales = variation * at_centroids(field.expected, mesh)
        return NodeQuadrature(self.forest, scales, self._resolution)

    @cached_property
    def _common(self) -> CoefficientFunction | None:
        """A generic value of a, whose rule all modes share if some have no known formula.

        Separate rules could find a feature in a mode and miss it in the mean. The matrix would
        then be indefinite.
        """
        field = self.field
        formulas = [field.mode(m).formula for m in range(field.terms or 0)]
        modes = np.flatnonzero([f.is_sampled or not f.is_plain for f in formulas])
        functions = [field.expected, *map(field.mode, modes.tolist())]
        if len(functions) == 1 or not any(f.formula.is_sampled for f in functions):
            return None
        factors = np.append(1.0, np.cos(1.0 + modes) / 2)

        def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return weighted(factors, self._evaluate([EXPECTED, *modes.tolist()], x, cells))

        terms = (f.formula * factor for f, factor in zip(functions, factors, strict=True))
        return CoefficientFunction(field.expected.key, rule, sum(terms, lifted(0)))

    def _evaluate(self, modes: Sequence[int], x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if modes[0] != EXPECTED:
            return self.field.evaluate(modes, x, cells)
        others = [self.field.evaluate(modes[1:], x, cells)] if len(modes) > 1 else []
        return np.vstack([self.field.expected(x, cells), *others])

    def _moments(self, modes: list[int], nodes: np.ndarray) -> Iterable[NodeRows]:
        if self._traced[0] != modes:
            formulas = formulas_of(partial(self._evaluate, modes), self.forest.dim, len(modes))
            self._traced = modes, formulas
        settings = self.degree, self._squares, self._common, self._traced[1]
        values, squares, _ = cell_moments(self._quadrature, nodes, self._evaluate, modes, *settings)
        return ((nodes, *arrays) for arrays in zip(values, squares, strict=True))


class FacetTables(CoefficientTables):
    """The tables of a Robin coefficient h: (1 / |T|) ∫_F h_m λ^alpha, with F a facet of node T.

    F lies in the local facet ``face`` of one of the field's cells. Other nodes have no row.
    """

    def __init__(
        self,
        field: LowerField,
        forest: Forest,
        resolution: Resolution,
        degree: int,
        squares: int | None,
        face: int,
    ) -> None:
        super().__init__(field, forest, resolution, degree, squares or 0)
        self.face, self._faces = face, np.outer(field.cells, np.arange(forest.dim + 1) == face)
        self._facets = self._faces[tuple(forest.mesh.facets.T)]

    def _constant_values(self, m: int) -> np.ndarray | None:
        return self.function(m).per_cell if self.function(m).is_zero else None

    def _moments(self, modes: list[int], nodes: np.ndarray) -> Iterable[NodeRows]:
        forest, degrees = self.forest, (self.degree, self._squares or 0)
        cells, opposite = cells_on(forest, nodes, self._faces, self.face)
        nodes = nodes[cells]
        for h in map(self.function, modes):
            if h.per_cell is None:
                yield nodes, *facet_moments(self._quadrature, nodes, opposite, h, degrees)[:2]
            else:
                first, second = (area_moments(forest, nodes, opposite, n) for n in degrees)
                values = h.per_cell[forest.trees.root[nodes], None]
                yield nodes, values * first, values**2 * second
