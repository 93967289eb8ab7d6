"""What a result reads from a reduced model: values, and their statistics by samples."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.adaptivity import costs
from goafem_dolfinx.adaptivity.sampled.readout import Readout
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.goals.stored_formula import StoredFormula
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.packing import Packed, pack, unpack
from goafem_dolfinx.reduced.model import Evaluated
from goafem_dolfinx.reduced.table import SampleTable
from goafem_dolfinx.results.quantity import projection
from goafem_dolfinx.sampling.moments import Decomposition, SampleMoments
from goafem_dolfinx.sampling.posterior import PosteriorSamples

#: A statistic may cost about so many operations: half a second.
_BUDGET = 5e8
_CHUNK = 512  # The samples that one rank takes at a time.


class GoalFormulas(NamedTuple):
    """A goal's basic quantities among the model's, and its quantities as formulas in those."""

    places: Sequence[int]
    formulas: Sequence[StoredFormula]


class Reduced:
    """A reduced solution with its goals. The same on every rank.

    Attributes:
        readout: The solution, and the errors of its quantities.
        model: The solution's reduced model.
        goals: The formulas of each goal, or None for the energy norm.
    """

    def __init__(
        self, readout: Readout, goals: Sequence[GoalFormulas | None], comm: MPI.Comm
    ) -> None:
        self.readout, self.model, self.goals = readout, readout.solution.model, goals
        self._comm, self._parts = comm, dict[tuple[int, bool], np.ndarray]()

    def log2_size(self, fewest: int, most: int, repeats: int = 1) -> int:
        """The binary logarithm of as many samples as the budget allows, within some limits."""
        if isinstance(self.model, SampleTable):
            return fewest
        affordable = _BUDGET / (repeats * costs.model_sample(self.model))
        return int(np.clip(math.log2(affordable), fewest, most))

    @property
    def is_of_the_prior(self) -> bool:
        """Whether it is a function of parameters with their own laws, which polynomials expand."""
        return not (self.model.likelihood or isinstance(self.model, SampleTable))

    @cached_property
    def posterior(self) -> PosteriorSamples | None:
        """The samples of the posterior, if there are observations."""
        density = self.readout.solution.density
        return PosteriorSamples(self.model, density) if density else None

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The scores and the weights of the only samples that there are, if it has no others."""
        if isinstance(self.model, SampleTable):
            return self.model.points
        if not (posterior := self.posterior):
            return None
        kept = posterior.weights > 1e-16
        return posterior.scores[:, kept], posterior.weights[kept]

    @cached_property
    def samples(self) -> Evaluated:
        """The goals' basic quantities at quasi-random points, which are the same at every call."""
        laws, rng = self.model.laws, np.random.default_rng(0)
        if isinstance(self.model, SampleTable):
            return self.model.evaluate(
                germs_at(laws, self.model.points[0]), range(len(self.model.errors))
            )
        if self.posterior:  # The goals' quantities come first.
            y = germs_at(laws, self.posterior.drawn(2 ** self.log2_size(13, 15), rng))
            return self.model.evaluate(y, range(1 + max(max(g.places) for g in self.goals if g)))
        y = germs_at(laws, Proposal.centred(len(laws)).quasi_random(self.log2_size(13, 16), rng))
        return self.model.evaluate(y, range(len(self.model.quantities)))

    @cached_property
    def packed(self) -> Packed:
        """The mesh and the model's functions, whole."""
        return pack(*self.readout.solution[:2])

    def on(self, forest: Forest) -> tuple[DofMap, np.ndarray]:
        """This rank's points of the mesh in a forest, and the functions there. Collective."""
        packed = self.packed if forest.comm.rank == 0 else Packed(*(a[:0] for a in self.packed))
        return unpack(forest, packed, 1, self.readout.solution.dofmap.degree)

    @cached_property
    def moments(self) -> SampleMoments:
        """The mean and the covariance of the coefficients of u. Collective."""
        function = self._shared(lambda y: self.model.coefficients(y)[0])
        return SampleMoments(function, self.model.laws, self.log2_size(13, 16), given=self.points)

    def explained(self, m: int, total: bool) -> tuple[np.ndarray, np.ndarray]:
        """A parameter's part of the covariance of u's coefficients, and the whole. Collective."""
        parts = self._decomposition
        if (m, total) not in self._parts:
            self._parts[m, total] = (parts.total if total else parts.first_order)(m).mean(axis=0)
        return self._parts[m, total], parts.whole.mean(axis=0)

    def chaos(self, indices: Indices) -> np.ndarray:
        """The coefficients of some polynomials in u and in each goal's dual. Collective.

        A goal's dual is that of its first basic quantity.

        Returns:
            Shape (1 + goals, functions, indices).
        """
        moments, laws = self.moments, self.model.laws
        places = [goal and goal.places[0] for goal in self.goals]
        values: dict[int | None, np.ndarray] = {None: moments.mean[:, None] + moments.deviations}
        for place in set(places) - {None}:
            dual = self._shared(lambda y, k=place: self.model.coefficients(y, [k])[1])
            values[place] = dual(moments.y)
        stacked = np.array([values[place] for place in (None, *places)])
        return projection(stacked, moments, laws, indices)

    @cached_property
    def _decomposition(self) -> Decomposition:
        return self.moments.decomposition(self.log2_size(9, 14, len(self.model.laws)))

    def _shared(self, function: Callable[..., np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        def shared(y: np.ndarray) -> np.ndarray:
            chunks = np.array_split(y, -(-y.shape[1] // _CHUNK), axis=1)
            return np.hstack(dealt(self._comm, function, chunks))

        return shared
