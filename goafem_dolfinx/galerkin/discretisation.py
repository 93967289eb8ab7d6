"""All that the levels of a run share: the forest, and the problem's data on it."""

import itertools
from collections import defaultdict
from functools import cached_property, reduce

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.fields.data import CoefficientFunction, product
from goafem_dolfinx.galerkin.element import VALUE, Derivative, Element
from goafem_dolfinx.galerkin.forms import Form, Summand
from goafem_dolfinx.galerkin.lower import separated
from goafem_dolfinx.galerkin.metric import aspect_ratios
from goafem_dolfinx.galerkin.operator import Operator
from goafem_dolfinx.galerkin.variables import ONE, leading, monomial
from goafem_dolfinx.galerkin.weights import PointWeight, Weight
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.partition import ranges
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.quadrature.adaptive import Resolution
from goafem_dolfinx.quadrature.rules import physical


class Discretisation:
    """A problem's forms B and F (the paper, section 2), and its Dirichlet data, on one forest.

    Attributes:
        element: The finite element of the solution.
        test_degree: The highest degree of the functions that residuals will be tested with.
        operator: The bilinear form B.
        parameters: The number of parameters, or None if there is no end to them.
    """

    def __init__(
        self, problem: BoundProblem, forest: Forest, degree: int, test_degree: int
    ) -> None:
        self.problem, self.forest = problem, forest
        self.comm, self.field = forest.comm, problem.field
        self.element, self.test_degree = Element(forest.dim, degree), test_degree
        self.operator = Operator.of(problem, forest, self.resolution(), degree, test_degree)
        terms = problem.field.terms
        self._of_loads = problem.field.named + len(problem.source_modes)
        self.parameters = None if terms is None else max(terms, self._of_loads)

    def on(self, forest: Forest) -> "Discretisation":
        """The discretisation of this problem on another forest."""
        return Discretisation(self.problem, forest, self.element.degree, self.test_degree)

    @cached_property
    def aspect_ratio(self) -> float:
        """The greatest ratio of an initial cell's diameter to its least height. Collective.

        Both are measured in the metric of the anisotropy.
        """
        frames = self.operator.diffusion.derivative.frames(LeafMeshes.initial(self.forest))
        return self.comm.allreduce(float(aspect_ratios(frames).max(initial=0.0)), op=MPI.MAX)

    def resolution(self, focus: tuple[np.ndarray, float] | None = None) -> Resolution:
        """The resolution of quadrature. Linear elements are too coarse to notice a cheap rule."""
        return Resolution.of(self.forest.mesh, focus, precise=self.element.degree > 1)

    @cached_property
    def conditions(self) -> np.ndarray:
        """The Dirichlet condition on each entity of the initial mesh, or -1.

        Where two parts meet, the one that is listed first holds.
        """
        skeleton = self.forest.skeleton
        result = np.full(skeleton.starts[-1], -1, dtype=np.int32)
        for number, (facets, _) in reversed(list(enumerate(self.problem.dirichlet))):
            result[skeleton.closure(facets)] = number
        return result

    @cached_property
    def dirichlet(self) -> list[tuple[int, CoefficientFunction, Expansion]]:
        """The Dirichlet data as a sum: (condition's number, function of x, random variable)."""
        return [
            (number, part, monomial(self.field.distribution, m))
            for number, (_, value) in enumerate(self.problem.dirichlet)
            for m, part in separated(value)
        ]

    @cached_property
    def first_indices(self) -> Indices:
        """The first index set: the zero index, and those that the Dirichlet data need."""
        fraction = CALIBRATION.discretisation.dirichlet_truncation
        needed = (leading(variable, fraction) for *_, variable in self.dirichlet)
        return reduce(Indices.joined, needed, ONE.indices).closure()

    def boundary_truncation(self, indices: Indices) -> float:
        """The largest fraction of a Dirichlet random variable's norm that some indices miss."""
        missed = [
            np.linalg.norm(v.coefficients[indices.find(v.indices.keys) < 0])
            / np.linalg.norm(v.coefficients)
            for *_, v in self.dirichlet
        ]
        return float(max(missed, default=0.0))

    def boundary_factors(self, indices: Indices) -> np.ndarray:
        """The chaos coefficients of the variables in ``dirichlet``: (summands, indices)."""
        factors = [variable.at(indices) for *_, variable in self.dirichlet]
        return np.reshape(factors, (len(factors), len(indices)))

    def boundary_values(self, indices: Indices, dofmap: DofMap) -> np.ndarray:
        """The Dirichlet data at the dofs of the meshes of some indices. Collective."""
        values, factors = np.zeros(len(dofmap)), self.boundary_factors(indices)
        with together(self.comm):
            for (number, f, _), factor in zip(self.dirichlet, factors, strict=True):
                at = ranges(dofmap.offsets[:-1], np.diff(dofmap.offsets) * (factor != 0))
                at = at[self.conditions[dofmap.carriers[at]] == number]
                x, cells = physical(dofmap.coordinates(at)), self.cell_at[dofmap.carriers[at]]
                values[at] += factor[dofmap.meshes[at]] * f(x, cells)
        return values

    @cached_property
    def cell_at(self) -> np.ndarray:
        """An initial cell that touches each entity of the skeleton, the same on every rank."""
        entities = self.forest.skeleton.entities[:, 1:]
        return np.unique(entities, return_index=True)[1] // entities.shape[1]

    @cached_property
    def sources(self) -> list[tuple[Form, Expansion]]:
        """The load F, as deterministic forms times random variables. Collective at first use."""
        laws = self.field.distribution
        return [(form, monomial(laws, m)) for m, form in self.source_forms.items()]

    @cached_property
    def source_forms(self) -> dict[tuple[int, ...], Form]:
        """The forms of F, by the parameters whose multipliers they go with. Collective."""
        forms = dict(self.driving_forms)
        for (facets, h, ambient), level in zip(self.problem.robin, self.ambients, strict=True):
            for m, f in separated(h) if level else []:
                forms[m] = [*forms.get(m, []), *self.form(product(f, ambient), facets=facets)]
        return forms

    @cached_property
    def ambients(self) -> list[float]:
        """For each Robin part, the certain part of its ambient value if that is uniform, or 0."""
        result = []
        for facets, _, ambient in self.problem.robin:
            cells = self.forest.mesh.facets[facets, 0]
            values = np.zeros(1) if ambient.per_cell is None else ambient.per_cell[cells]
            result.append(0.0 if np.ptp(values) else float(values[0]))
        return result

    @cached_property
    def driving_forms(self) -> dict[tuple[int, ...], Form]:
        """The forms of F without the Robin parts' ``ambients``. Collective."""
        problem, named = self.problem, self.field.named
        forms: dict[tuple[int, ...], list[Summand]] = defaultdict(list)
        for m, f in separated(problem.source):
            forms[m] += self.form(f)
        for number, mode in enumerate(problem.source_modes, start=named):
            for m, f in separated(mode):
                forms[*m, number] += self.form(f)
        for axis, component in enumerate(problem.flux):
            for m, f in separated(component):
                forms[m] += self.form(f, Derivative(1, axis))
        for facets, inflow in problem.neumann:
            for m, f in separated(inflow):
                forms[m] += self.form(f, facets=facets)
        for (facets, h, ambient), level in zip(problem.robin, self.ambients, strict=True):
            for (m, f), (k, g) in itertools.product(separated(h), separated(ambient)):
                if k or not level:
                    forms[m + k] += self.form(product(f, g), facets=facets)
        for point in problem.points:
            for m, f in separated(point.rate):
                weight = PointWeight(self.forest, point.at, point.strength(f), self.test_degree)
                forms[m].append(Summand(weight))
        return {m: form for m, form in forms.items() if form}

    def form(
        self, f: CoefficientFunction, test: Derivative = VALUE, facets: np.ndarray | None = None
    ) -> list[Summand]:
        """The form v ↦ ∫ f D v, in the volume or on a mask of facets. Collective."""
        if f.is_zero:
            return []
        degree = self.test_degree - test.order
        return [
            Summand(Weight(self.forest, f, degree, self.resolution(), f.per_cell, facets), test)
        ]

    def horizon(self, indices: Indices) -> int:
        """How many parameters to look at: all, or well past the active ones if there is no end."""
        if self.parameters is not None:
            return self.parameters
        ahead = CALIBRATION.discretisation.parameters_ahead + self.field.named
        return max(2 * int(indices.parameters.max(initial=0)) + ahead, self._of_loads)
