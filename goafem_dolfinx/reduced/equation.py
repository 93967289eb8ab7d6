"""A problem on a forest that each rank holds whole, so that it can solve samples by itself."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.element import VALUE, Derivative
from goafem_dolfinx.galerkin.forms import Summand
from goafem_dolfinx.galerkin.lower import separated
from goafem_dolfinx.galerkin.projection import Layer
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.strain import Strain, StrainTables, dyads
from goafem_dolfinx.galerkin.weights import Weight
from goafem_dolfinx.goals.binding import Basic
from goafem_dolfinx.goals.extreme import BoundExtreme
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.integrand_binding import bind_integral
from goafem_dolfinx.goals.likelihood import Likelihood
from goafem_dolfinx.goals.pieces import Cutter, roughness_of
from goafem_dolfinx.goals.sampling import Quadrature
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.packing import serial_forest
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.quantities import Integral
from goafem_dolfinx.quadrature.adaptive import Resolution, typical_size
from goafem_dolfinx.quadrature.nodes import NodeQuadrature
from goafem_dolfinx.quadrature.rules import physical
from goafem_dolfinx.reduced.forms import Affine
from goafem_dolfinx.reduced.freezing import frozen_at
from goafem_dolfinx.reduced.patches import Patches
from goafem_dolfinx.reduced.quantities import Excess, QuantityReader, on_facets, tested
from goafem_dolfinx.reduced.rules import MeshRule
from goafem_dolfinx.reduced.terms import (
    AffineTerm,
    LognormalTerm,
    Piece,
    by_patch,
    pieces_of,
    table_pieces,
)
from goafem_dolfinx.reduced.witnesses import Witnesses, witnesses_of

MEAN = Indices.of([()])
#: A lognormal field with up to so many zones is separated exactly. Each costs the model a matrix.
_ZONES = 512
#: An endless expansion is cut after the first of these numbers of terms whose tail is that small.
_TERMS, _TAIL = (32, 64, 128, 256), 1e-4


class Equation:
    """The data of a problem and of some quantities. Nothing here communicates.

    Attributes:
        problem: The problem, with its mesh on ``COMM_SELF``.
        quantities: The basic quantities on that mesh. None stands for the energy.
        discretisation: The problem on the forest.
        laws: The distributions of the parameters that are sampled.
        tail: For an endless expansion, the relative change of a that its other terms amount to.
        readers: What evaluates each quantity on a mesh.
        is_levelled: Whether the Robin parts' uniform ambient values are taken off u before h
            multiplies it, and left out of the driving load. The energy needs u itself.
    """

    def __init__(
        self,
        problem: BoundProblem,
        quantities: Sequence[Basic | Likelihood | None],
        degree: int,
        forest: Forest | None = None,
    ) -> None:
        self.forest = forest = forest or serial_forest(problem.mesh)
        self.problem = replace(problem, mesh=forest.mesh)
        self.quantities = [
            replace(q, mesh=forest.mesh) if isinstance(q, Integrand) else q for q in quantities
        ]
        self.discretisation = Discretisation(self.problem, forest, degree, degree + 1)
        count, self.tail = sampled_parameters(problem)
        self.laws, self._count = problem.laws(count), count + len(problem.parameters.factors)
        self.is_levelled = any(self.discretisation.ambients) and all(quantities)
        self._witnesses: dict[BoundExtreme, list[Witnesses]] = {}
        self.readers = [
            QuantityReader(q, self.discretisation, self._count, self.is_levelled)
            for q in self.quantities
        ]

    def frozen(self, y: np.ndarray) -> tuple[BoundProblem, list[Basic | Likelihood | None]]:
        """The problem and the quantities at one column of germs, with nothing uncertain."""
        return frozen_at(self.problem, self.quantities, self.laws, y)

    def exact(self, y: np.ndarray) -> "Equation":
        """This equation if its sums hold at a column of germs, and else the one frozen there."""
        named = self.problem.parameters
        if all(sums.holds(named.values_at(y)) for sums in named.interpolations.values()):
            return self
        return Equation(*self.frozen(y), self.discretisation.element.degree, self.forest)

    def witnesses(self, extreme: BoundExtreme) -> list[Witnesses]:
        """Where the Dirichlet data are extreme, within the place of a quantity."""
        if extreme not in self._witnesses:
            self._witnesses[extreme] = list(witnesses_of(self.problem, extreme))
        return self._witnesses[extreme]

    def leaf_meshes(self, depths: np.ndarray) -> LeafMeshes:
        """The mesh whose cells have these depths, in depth-first order."""
        return LeafMeshes.from_depths(self.forest, np.array([0, len(depths)]), depths)

    def space(self, leaf_meshes: LeafMeshes, extra: int = 0) -> Space:
        """The functions on a mesh, in the run's degree or in a higher one."""
        degree = self.discretisation.element.degree + extra
        return Space(self.discretisation, MEAN, DofMap(leaf_meshes, degree))

    def load(self, dofmap: DofMap, driving: bool = False) -> Affine:
        """F, or the driving load, on each basis function."""
        data = self.discretisation
        forms = (data.driving_forms if driving and self.is_levelled else data.source_forms).items()
        return Affine.of(((m, tested(form, dofmap), 0.0) for m, form in forms), len(dofmap))

    def transfers(self, dofmap: DofMap) -> list[Excess]:
        """For each summand of c and of an h, its integral with each basis function."""
        result = []
        for m, weight, facets, level in self._lower:
            vector = on_facets(tested([Summand(weight)], dofmap), dofmap, facets)
            result.append(Excess(Affine.of([(m, vector, 0.0)], len(dofmap)), level))
        return result

    def level_on(self, root: int, face: int) -> float:
        """What is taken off u on a local facet of an initial cell."""
        is_there = (self.forest.mesh.facets == (root, face)).all(axis=1)
        levels = (level for *_, at, level in self._lower if at is not None and at[is_there].any())
        return next(levels, 0.0)

    def lift(self, dofmap: DofMap) -> Affine:
        """The Dirichlet data at each point, which are zero away from their boundary."""
        discretisation = self.discretisation
        parts: list = [((), 0.0, 0.0)] if self.is_levelled else []  # This lift holds the levels.
        for number, (_, value) in enumerate(self.problem.dirichlet):
            at = np.flatnonzero(discretisation.conditions[dofmap.carriers] == number)
            x, cells = physical(dofmap.coordinates(at)), discretisation.cell_at[dofmap.carriers[at]]
            for m, part in separated(value):
                parts.append((m, np.bincount(at, part(x, cells), len(dofmap)), 0.0))
        return Affine.of(parts, len(dofmap))

    def terms(self, leaf_meshes: LeafMeshes) -> list[AffineTerm]:
        """The diffusion on a mesh, any summands of its strain, and terms of values or jumps."""
        degree = 2 * self.discretisation.element.degree + 1
        lower = [
            piece for m, weight, *_ in self._lower for piece in pieces_of(m, weight, leaf_meshes)
        ]
        taking = {VALUE: lower}
        for piece in (p for part in self._contacts for p in pieces_of(*part, leaf_meshes)):
            taking.setdefault(Derivative(0, across=piece.face), []).append(piece)
        return [
            *self._diffusion(leaf_meshes, degree - 2),
            *(AffineTerm(d, leaf_meshes, degree, pieces) for d, pieces in taking.items() if pieces),
        ]

    def _diffusion(self, leaf_meshes: LeafMeshes, degree: int) -> list[AffineTerm]:
        field, gradient = self.problem.field, self.discretisation.operator.diffusion.derivative
        if field.is_lognormal and self._zones is None:
            layer = Layer(leaf_meshes, self.discretisation.element.degree, [])
            rule = MeshRule(leaf_meshes, Quadrature(self._cutter, field, layer, 3).points())
            term = LognormalTerm(gradient, rule, degree, field)
            return [term, *(term.strained(self._strains) if self._strains else ())]

        def affine(pieces: list[Piece], tensor: np.ndarray | None = None) -> AffineTerm:
            patches, labels = self._zones or (None, None)
            if labels is not None:
                pieces = [
                    q for p in pieces for q in by_patch(p, labels[leaf_meshes.roots[p.cells]])
                ]
            return AffineTerm(gradient, leaf_meshes, degree, pieces, patches, tensor)

        terms = [affine([p for part in self._conductivity for p in pieces_of(*part, leaf_meshes)])]
        for _, tables in self._strained:
            tables.update(leaf_meshes.nodes)
        for k, dyad in enumerate(dyads(self.forest.dim)):
            each = (table_pieces(m, tables.tables[k], leaf_meshes) for m, tables in self._strained)
            if pieces := [piece for part in each for piece in part if piece.moments.any()]:
                terms.append(affine(pieces, dyad[None]))
        return terms

    @cached_property
    def _strains(self) -> dict[tuple[int, ...], Strain]:
        """On a curved body, the strain of each summand of K."""
        strain, tensors = (
            self.discretisation.operator.diffusion.coefficient.strain,
            self.problem.tensors,
        )
        if strain is None:
            return {}
        return {m: Strain(strain.warp, tensor) for m, tensor in tensors.items()} or {(): strain}

    @cached_property
    def _strained(self) -> list[tuple[tuple[int, ...], StrainTables]]:
        """The products of the conductivity's summands with those strains."""
        mesh, degree, result = self.forest.mesh, 2 * self.discretisation.element.degree - 1, []
        resolution = Resolution.of(mesh, precise=True)
        for m, f in self.problem.field.separated(self._count) if self._strains else ():
            for n, strain in self._strains.items():
                sizes = np.ones(len(mesh.cells))
                if self.problem.tensors:
                    sizes = np.abs(self.problem.tensors[n]).max(axis=(1, 2))
                quadrature = NodeQuadrature(
                    self.forest, sizes * typical_size(f, mesh, resolution), resolution
                )
                result.append((m + n, StrainTables(strain, f, quadrature, degree, None)))
        return result

    @cached_property
    def _zones(self) -> tuple[Patches, np.ndarray] | None:
        """Where a lognormal field's exponents are constant, and the zone of each initial cell."""
        field = self.problem.field
        tables = [field.exponent(m).per_cell for m in field.exponential]
        if not tables or any(table is None for table in tables):
            return None
        rows, labels = np.unique(np.array(tables).T, axis=0, return_inverse=True)
        patches = Patches(field.exponential.start, rows[:, None], np.zeros(len(rows)))
        return (patches, labels) if len(rows) <= _ZONES else None

    @cached_property
    def _cutter(self) -> Cutter:
        """Subdivides the cells in which the field's formulas may hide a jump or a spike."""
        field = self.problem.field
        integrand = bind_integral(Integral(lambda u, x, a: a), self.forest.mesh)
        data = [f for _, f in field.separated(field.named)]
        formulas = [f.formula for f in (*data, *map(field.exponent, field.exponential))]
        is_smooth = all(f.is_plain and not f.is_sampled for f in formulas)
        roughness = None if is_smooth else roughness_of(integrand, field)
        return Cutter(integrand, roughness, self.discretisation.resolution())

    @cached_property
    def _conductivity(self) -> list[tuple[tuple[int, ...], Weight]]:
        parts = self.problem.field.separated(self._count)
        return [(m, self._weight(f, 1, None)) for m, f in parts]

    @cached_property
    def _lower(self) -> list[tuple[tuple[int, ...], Weight, np.ndarray | None, float]]:
        pairs = zip(self.problem.robin, self.discretisation.ambients, strict=True)
        values: list = [(part.facets, part.h, level * self.is_levelled) for part, level in pairs]
        values += [(None, self.problem.reaction, 0.0)] if self.problem.reaction else []
        return [
            (m, self._weight(f, 0, at), at, level)
            for at, value, level in values
            for m, f in separated(value)
        ]

    @cached_property
    def _contacts(self) -> list[tuple[tuple[int, ...], Weight]]:
        given = self.problem.contacts
        return [(m, self._weight(f, 0, at)) for at, h in given for m, f in separated(h)]

    def _weight(self, f: CoefficientFunction, order: int, facets: np.ndarray | None) -> Weight:
        degree = 2 * (self.discretisation.element.degree - order) + 1
        resolution = Resolution.of(self.forest.mesh, precise=True)
        return Weight(self.forest, f, degree, resolution, f.per_cell, facets)


def sampled_parameters(problem: BoundProblem) -> tuple[int, float]:
    """How many parameters are sampled, and the relative change of a that the rest amount to.

    The rest have the mean zero, so they act at second order. Their variance v changes a mean by
    about v / a², and a spread by v over the variance w that is kept. Both are below the effect of
    a relative change of v / (a √w), with the least a.
    """
    if problem.germ_count is not None:
        return max(1, problem.germ_count), 0.0  # With none, an idle one gives the samples an axis.
    field, listed = problem.field, problem.field.named + len(problem.source_modes)
    mesh, whole = problem.mesh, field.tail_variance(0)
    centroids = physical(mesh.x[mesh.cells].mean(axis=1))
    least = field.lower_bound or field.expected(centroids, np.arange(len(mesh.cells))).min()
    for terms in _TERMS:
        count = max(field.named + terms, listed)
        if (tail := field.tail_variance(count) / (least * np.sqrt(whole) or 1.0)) <= _TAIL:
            break
    return count - len(problem.parameters.factors), float(tail)
