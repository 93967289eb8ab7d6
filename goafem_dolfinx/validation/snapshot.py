"""A level's solution as a function of x and y: a polynomial in y, or a reduced model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.chaos.expansion import Expansion, basis
from goafem_dolfinx.chaos.indices import Distributions, Indices
from goafem_dolfinx.goals.binding import BoundOutflow
from goafem_dolfinx.goals.expanded import QuadratureLevel
from goafem_dolfinx.goals.outflow import OutflowExpander
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.packing import Packed, forest_for, pack, unpack
from goafem_dolfinx.meshes.skeleton import Skeleton
from goafem_dolfinx.meshes.transfer import combination
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.results.projected import Projected
from goafem_dolfinx.results.reduced_quantity import ReducedQuantity
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.results.solution import Source
from goafem_dolfinx.validation.goals import Goals
from goafem_dolfinx.validation.sampled_outcome import FEWEST, MOST

#: Takes columns of germs, and does not communicate.
type OfGerms = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What is checked of one level: u(x, y) = Σ_k f_k(x) w_k(y).

    A Galerkin level has a mesh for each f_k, and polynomials as the w_k. A sampled level has one
    mesh for all f_k, and its reduced model gives the w_k.

    Attributes:
        level: The level's entry in the history.
        degree: The degree of its elements.
        indices: The active indices, or the leading ones if it is sampled.
        marked: The indices that it marked.
        parameters: u depends on none but the first so many.
        packed: This rank's share of its meshes, and of the f_k.
        weights: The w_k, as rows.
        quantities: The basic quantities that the run does not read off u, by their place.
        log2_samples: If it is sampled, log2 of the samples that its model gives in about a second.
    """

    level: Level
    degree: int
    indices: Indices
    marked: Indices
    parameters: int
    packed: Packed
    weights: OfGerms
    quantities: Mapping[int, OfGerms] = field(default_factory=dict)
    log2_samples: int | None = None

    @classmethod
    def of(cls, level: Level, marked: Indices, state: State, goals: Goals | None) -> "Snapshot":
        """The snapshot of a solved Galerkin state, with the outflows of some goals. Collective."""
        space, u, laws = state.space, state.guess[:, :1], state.problem.field.distribution
        outflows = {
            k: OutflowExpander(q, space.discretisation)(space, u[:, 0].copy())(
                QuadratureLevel()
            ).expansion
            for k, q in enumerate(goals.quantities if goals else ())
            if isinstance(q, BoundOutflow)
        }
        return cls(
            level,
            space.dofmap.degree,
            space.indices,
            marked,
            int(space.indices.parameters.max(initial=-1)) + 1,
            pack(space.dofmap, u),
            partial(_polynomials, space.indices, laws),
            {k: partial(_expansion_at, q, laws) for k, q in outflows.items()},
        )

    @classmethod
    def of_sampled(cls, result: Result) -> "Snapshot":
        """The snapshot of the model that gave a result's answer, not of one trained after it."""
        kept, reduced = result._solution, result._solution.source.level
        assert reduced is not None
        surrogate = Projected(kept.initial, kept.inputs, Source(lambda: reduced, reduced))
        basic = [
            partial(basic_at, ReducedQuantity(reduced, goal), row)
            for goal in filter(None, reduced.goals)
            for row in range(len(goal.places))
        ]
        return cls(
            result.history[-1],
            result._settings.degree,
            kept.indices,
            result._marked,
            result.history[-1].parameters,
            Packed(*(array[: 0 if kept.comm.rank else None] for array in reduced.packed)),
            lambda y: surrogate.weights(y.T),
            dict(enumerate(basic)),
            reduced.log2_size(FEWEST, MOST),
        )

    @property
    def is_sampled(self) -> bool:
        """Whether u is a reduced model."""
        return self.log2_samples is not None

    def on(self, forest: Forest, problem: BoundProblem) -> tuple[DofMap, np.ndarray]:
        """The meshes and the f_k in a forest that the ranks share, or a serial one. Collective."""
        comm, packed = problem.mesh.comm, self.packed
        if forest.comm.size < comm.size:
            packed = Packed(*(np.concatenate(comm.allgather(array)) for array in packed))
        return unpack(forest, packed, 1 if self.is_sampled else len(self.indices), self.degree)

    def at(self, y: np.ndarray, dofmap: DofMap, values: np.ndarray, target: DofMap) -> np.ndarray:
        """u for each column of germs on a mesh that refines its own, given what :meth:`on` gave."""
        weights = self.weights(y)
        if not self.is_sampled:
            return combination(dofmap, values[:, 0], weights, target)
        return np.hstack(
            [combination(dofmap, values @ w, np.ones((1, 1)), target) for w in weights.T]
        )

    def forest(self, problem: BoundProblem) -> Forest:
        """A forest that divides the first mesh evenly among the ranks. Collective."""
        blocks = self.packed.blocks
        return forest_for(Skeleton(problem.mesh), blocks[blocks[:, 0] == 0])


def is_sampled(result: Result) -> bool:
    """Whether a result's last level has a reduced model in place of a Galerkin solution."""
    return isinstance(result._solution, Projected)


def _polynomials(indices: Indices, laws: Distributions, y: np.ndarray) -> np.ndarray:
    return basis(indices, laws, np.arange(len(y)), y)


def _expansion_at(q: Expansion, laws: Distributions, y: np.ndarray) -> np.ndarray:
    return q.coefficients @ _polynomials(q.indices, laws, y)


def basic_at(quantity: ReducedQuantity, row: int, y: np.ndarray) -> np.ndarray:
    return quantity.basic_at(y.T)[row]
