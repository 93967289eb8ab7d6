"""A level's error indicators, as a marking function and ``Result.indicators`` show them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.pickling import Unpicklable
from goafem_dolfinx.adaptivity.history import active_index
from goafem_dolfinx.adaptivity.marking import Candidates, doerfler
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.indicators import Estimate

#: Squared values may be negative by rounding, but those sum to less than this fraction of all.
_ROUNDING = 1e-6


class EdgeIndicators(NamedTuple):
    """This rank's candidates on one index's mesh. ``where`` is their place among all candidates."""

    where: slice
    primal2: np.ndarray
    dual2: np.ndarray
    contribution: np.ndarray
    midpoints: np.ndarray
    ends: np.ndarray


class DetailIndicators(NamedTuple):
    """This rank's detail indices. ``where`` is their place among all candidates."""

    where: slice
    primal2: np.ndarray
    dual2: np.ndarray
    contribution: np.ndarray
    indices: tuple[tuple[int, ...], ...]


class LevelIndicators(Unpicklable):
    """A goal's indicators on one level, as read-only arrays over the *candidates* for marking.

    The candidates are the edges of each active index's mesh in turn, and then the detail indices.
    Each is on exactly one rank. An edge whose indicators are all zero is left out.

    Attributes:
        primal2: The squared indicators of u. Over all ranks they sum to μ².
        dual2: The squared indicators of the dual solution, which sum to ζ².
        combined2: C² ``primal2`` + ``dual2``. C is 1 in the paper, and else the goal's curvature.
        priority: What the local marking ranks by: ``contribution`` in some scale, plus ``guide``.
        guide: What must fall before the estimate is trusted. It sums to 1, or else is zero.
        cost: What marking each costs, in edges.
        is_detail: Whether each is a detail index.
        index: The position of each one's multi-index in ``indices``.
        estimate: The estimate of the goal's error that these indicators give.
        is_untrusted: Whether no tolerance would end the run here, so that ``priority`` must lead.
        layered: Whether each detail index hides others, as it does with a lognormal parameter.
        goal: The goal's name, or None if the problem does not name its goals.
        level: The number of the level.
        theta: The marking parameter of this level.
        comm: The ranks.
    """

    _instead_of_pickling = "Pickle the arrays that you need."
    _is_finest: np.ndarray | None = None  # The edges that marking passes over, if there are any.

    def __init__(
        self, estimate: Estimate, active: Indices, goal: str | None, level: int, theta: float
    ) -> None:
        # The choices hold a map of every cell's edges, so only what is needed of them is kept.
        choices, dofmap = estimate.choices, estimate.choices.dofmap
        details = np.arange(len(choices.details), dtype=np.int32)
        self.goal, self.level, self.theta, self.comm = goal, level, theta, choices.comm
        self.estimate, self.layered = float(estimate.value), estimate.layered
        self.is_untrusted = bool(estimate.margin == math.inf or not estimate.mu)
        self.primal2, self.dual2 = _read_only(estimate.primal2), _read_only(estimate.dual2)
        self.combined2, self.priority = _read_only(estimate.combined2), _read_only(estimate.local)
        self.guide = np.broadcast_to(0.0 if estimate.guide is None else estimate.guide, len(self))
        self.cost, self.is_detail = _read_only(choices.costs), _read_only(choices.is_detail)
        self.index = _read_only(choices.join(dofmap.meshes, len(active) + details))
        self._vertices = choices.join(dofmap.vertices, details)[~self.is_detail]
        self._forest, self._active, self._details = dofmap.forest, active, choices.details
        self._candidates = Candidates(choices.comm, choices.keys, choices.costs)
        if estimate.finest:
            self._is_finest = choices.is_finest
        self._unguided = choices.sum(self.priority - self.guide)

    def __len__(self) -> int:
        return len(self.primal2)

    @cached_property
    def indices(self) -> tuple[tuple[int, ...], ...]:
        """The active multi-indices and then all detail indices, the same on every rank."""
        return (*self._active, *self._details)

    @cached_property
    def contribution(self) -> np.ndarray:
        """Each candidate's part of ``estimate``. They sum to it, or are zero if it is infinite."""
        is_known = self._unguided > 0 and math.isfinite(self.estimate)
        scale = self.estimate / self._unguided if is_known else 0.0
        return _read_only(scale * (self.priority - self.guide))

    @cached_property
    def ends(self) -> np.ndarray:
        """The two ends of each edge, shape (candidates, 2, dim). A detail index has NaN."""
        trees, details = self._forest.trees, len(self) - len(self._vertices)
        ends = trees.x[trees.ends[self._vertices]]
        return _read_only(np.pad(ends, ((0, details), (0, 0), (0, 0)), constant_values=np.nan))

    @cached_property
    def midpoints(self) -> np.ndarray:
        """The vertex that marking an edge adds, shape (candidates, dim). A detail index has NaN."""
        return _read_only(self.ends.mean(axis=1))

    def edges(self, index: Sequence[int] = ()) -> EdgeIndicators:
        """The indicators on the mesh of an active index, by default the mean."""
        active = self.indices[: len(self._active)]
        k = active.index(active_index(index, active))
        where = slice(*np.searchsorted(self.index, [k, k + 1]).tolist())
        arrays = self.primal2, self.dual2, self.contribution, self.midpoints, self.ends
        return EdgeIndicators(where, *(array[where] for array in arrays))

    @property
    def details(self) -> DetailIndicators:
        """The indicators of the detail indices."""
        where = slice(len(self._vertices), len(self))
        primal2, dual2, contribution = self.primal2, self.dual2, self.contribution
        indices = tuple(self.indices[k] for k in self.index[where])
        return DetailIndicators(where, primal2[where], dual2[where], contribution[where], indices)

    def sum(self, values: npt.ArrayLike) -> float:
        """The sum of an array over all ranks. Collective."""
        return self.comm.allreduce(float(np.asarray(values).sum()))

    def max(self, values: npt.ArrayLike) -> float:
        """The largest entry of an array on any rank. Collective."""
        local = np.asarray(values, dtype=float).max(initial=-np.inf)
        return self.comm.allreduce(float(local), op=MPI.MAX)

    def doerfler(self, values: npt.ArrayLike, theta: float | None = None) -> np.ndarray:
        """The mask of a cheapest set M with θ Σ values ≤ Σ_M values, over all ranks. Collective.

        θ is by default the level's. The set depends on neither the ranks nor rounding. With the
        default estimator, edges that are too short to be bisected count as zero.
        """
        if not 0 < (theta := self.theta if theta is None else theta) <= 1:
            raise InputError(f"theta: give a number above 0 and at most 1, not {brief(theta)}.")
        return doerfler(self._candidates, self._checked(values), theta)

    def largest(self, values: npt.ArrayLike, cost: float) -> np.ndarray:
        """The mask of the largest values per cost, until they cost so much in all. Collective."""
        return self._candidates.largest(self._checked(values), self.cost.astype(float), cost)

    def __repr__(self) -> str:
        return f"<Indicators of level {self.level}: {len(self):,} candidates on this rank>"

    def _checked(self, values: npt.ArrayLike) -> np.ndarray:
        array = np.asarray(values, dtype=float)
        if array.shape != (len(self),):
            raise InputError(
                f"values: give one for each of the {len(self):,} candidates, not an array of shape "
                f"{array.shape}. Give 0 for those that are not to be marked."
            )
        is_squared = -self.sum(array.clip(max=0)) <= _ROUNDING * self.sum(np.abs(array))
        if math.isfinite(self.estimate) and not is_squared:
            raise InputError("values: give squared indicators, which are neither negative nor NaN.")
        return array if self._is_finest is None else np.where(self._is_finest, 0.0, array)


def _read_only(array: np.ndarray) -> np.ndarray:
    return np.broadcast_to(array, array.shape)
