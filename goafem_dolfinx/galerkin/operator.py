"""The bilinear form B (the paper, section 2), as a list of terms."""

from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.coefficient import EXPECTED, CoefficientTables, FacetTables, Field
from goafem_dolfinx.galerkin.element import VALUE, Derivative
from goafem_dolfinx.galerkin.exponential import LognormalOperator
from goafem_dolfinx.galerkin.lower import LowerField
from goafem_dolfinx.galerkin.metric import Metric
from goafem_dolfinx.galerkin.strain import Strain
from goafem_dolfinx.galerkin.weights import VOLUME, faces_of
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.quadrature.adaptive import Resolution


class Term:
    """E[∫ a (D u) · (D v)], for a random ``field`` a and a ``derivative`` D.

    Between two indices it is Σ g ∫ a_m (D u) · (D v), over their coupling entries (m, g). Assembly
    and residuals know no more of a term than that. u has the degree ``trial``, and v at most
    ``test``. The integral is over the volume, or over one ``face`` of the field's cells. On curved
    cells, the diffusion also has a ``strain`` between its two derivatives.

    Attributes:
        coefficient: The moments of the modes on all nodes.
        initial_coefficient: Their moments on the initial cells, for inactive parameters.
        exponential: For a lognormal field, the operator that replaces the coupling entries.
    """

    def __init__(
        self,
        field: Field,
        derivative: Derivative,
        forest: Forest,
        resolution: Resolution,
        trial: int,
        test: int,
        face: int = VOLUME,
        strain: Strain | None = None,
    ) -> None:
        self.field, self.derivative, self.face = field, derivative, face
        self.exponential = None
        if isinstance(field, BoundField) and field.is_lognormal:
            self.exponential = LognormalOperator(field, forest, resolution, test)
        of_u, of_v = trial - derivative.order, test - derivative.order
        # An estimator that tests with a higher degree also measures what that degree misses.
        settings = forest, resolution, of_u + of_v, 2 * of_u if test > trial else None
        if face == VOLUME:
            self.coefficient = CoefficientTables(field, *settings, False, strain)
            self.initial_coefficient = CoefficientTables(field, *settings, True, strain)
        else:
            assert isinstance(field, LowerField)
            self.coefficient = self.initial_coefficient = FacetTables(field, *settings, face)

    def couplings(self, test: Indices, trial: Indices) -> CouplingMatrices:
        """The coupling entries between two sets of indices, by mode. Those of E[a] come first."""
        same = test.find(trial.keys)
        shared = np.flatnonzero(same >= 0)
        expected = CouplingMatrices(
            same[shared], shared, np.full(len(shared), EXPECTED), np.ones(len(shared))
        )
        modes = self.field.couplings(test, trial)
        return CouplingMatrices(*map(np.concatenate, zip(expected, modes, strict=True)))


class Operator(tuple[Term, ...]):
    """B(u, v), the sum of some terms. The diffusion comes first, and any contacts last."""

    @classmethod
    def of(
        cls, problem: BoundProblem, forest: Forest, resolution: Resolution, trial: int, test: int
    ) -> "Operator":
        """The bilinear form of a problem, for trial and test functions of some degrees."""
        settings, laws = (forest, resolution, trial, test), problem.field.distribution
        metric = None if problem.anisotropy is None else Metric.of(problem.anisotropy)
        warp, inverses = problem.mesh.warp, metric.inverses if metric else None
        strain = Strain(warp, problem.anisotropy, inverses) if warp else None
        terms = [Term(problem.field, Derivative(1, metric=metric), *settings, strain=strain)]
        # Values have a higher degree than gradients, too high for linear elements' cheap rule.
        settings = forest, Resolution.of(forest.mesh, precise=True), trial, test
        if problem.reaction is not None:
            everywhere = np.ones(len(forest.mesh.cells), dtype=bool)
            terms.append(Term(LowerField([(everywhere, problem.reaction)], laws), VALUE, *settings))
        # Bisection keeps the local number of a facet, so each number has one reference facet.
        for given, jumps in ((problem.robin, False), (problem.contacts, True)):
            parts = [(faces_of(forest, facets), h) for facets, h, *_ in given]
            for face in range(forest.dim + 1):
                if pieces := [(faces[:, face], h) for faces, h in parts if faces[:, face].any()]:
                    derivative = Derivative(0, across=face) if jumps else VALUE
                    terms.append(Term(LowerField(pieces, laws), derivative, *settings, face))
        return cls(terms)

    @property
    def diffusion(self) -> Term:
        """The term E[∫ a K ∇u · ∇v]."""
        return self[0]

    @property
    def lower_parameters(self) -> list[int]:
        """The parameters of the reaction, of the Robin coefficients and of the contacts."""
        fields = [term.field for term in self if isinstance(term.field, LowerField)]
        return sorted({m for field in fields for m in field.parameters})

    @cached_property
    def logarithmic(self) -> np.ndarray:
        """The parameters that B is not affine in. With any, the indices stay downward closed."""
        field = self.diffusion.field
        assert not isinstance(field, LowerField)
        named = {m for m in range(field.named) if not field.mode(m).is_zero}
        named = {m for m in named | set(self.lower_parameters) if not field.distribution(m).affine}
        return np.array([*sorted(named), *field.exponential], dtype=int)

    def update(self, modes: np.ndarray) -> None:
        """Extend the tables of some modes to new nodes. Collective."""
        for term in self:
            term.coefficient.update(modes)

    def forget_modes(self) -> None:
        """Free the modes' tables, which are most of a run's memory, until their next update."""
        for term in self:
            term.coefficient.forget_modes()
