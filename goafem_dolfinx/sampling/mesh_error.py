"""The mesh's error in a goal, from its bars at a few points that are drawn by their weight in it.

All points get the quick estimate from bubbles. Some also get the checked one, and the worst ratio
of the two then serves for all.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.spatial import spread_over_edges
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.cloud import GoalSamples, student
from goafem_dolfinx.sampling.frozen import checked_estimates
from goafem_dolfinx.sampling.probes import Probes, draw_probes
from goafem_dolfinx.sampling.response import Response


class Estimates(NamedTuple):
    """Each quantity's signed guess and bar at each probe, and their weighted mean by edge."""

    guesses: np.ndarray
    bars: np.ndarray
    local: np.ndarray
    energies: tuple[float, ...] = ()  #: The mean estimates of the errors of u and z in energy.


class Check(NamedTuple):
    """What the checked estimates have shown of the quick ones.

    Attributes:
        excess: The most that a checked bar exceeds the size of the quick guess by, in quick bars.
        ratio: The checked bars over the quick ones, in the mean.
        floor: The part of the goal's error that refinement will not reduce.
        is_coarse: Whether the error of u is so large that the bars are in doubt.
        caveat: Why they cannot be vouched for, if so.
    """

    excess: float
    ratio: float
    floor: float
    is_coarse: bool
    caveat: str | None


class Bar(NamedTuple):
    """The mesh's part of a goal's bar.

    Attributes:
        limit: An upper confidence limit.
        mean: What endless probes would make of it.
        is_extrapolated: Whether most of it comes from samples far from a threshold. No probe is
            among those, and their errors may be much larger than the probes' are.
    """

    limit: float
    mean: float
    is_extrapolated: bool


class MeshError:
    """The mesh's error in one goal. Making it, and :meth:`checked`, are collective.

    Attributes:
        probes: The points at which it is estimated.
        quick: The estimates from bubbles at the probes.
        crossing: The place of a cross point, if those hold most of these estimates.
        size: What the goal would change by if each quantity did by its own size.
    """

    def __init__(
        self,
        cloud: GoalSamples,
        solution: ReducedSolution,
        bubbles: Bubbles,
        chosen: Sequence[int],
        count: int,
        expected: float,
        rng: np.random.Generator,
        comm: MPI.Comm,
    ) -> None:
        pool, tuned = cloud.pool, CALIBRATION.sampling
        self._response = response = Response(pool, cloud.scales, expected)
        magnitudes = 1 + np.nan_to_num(np.abs(pool.values), posinf=0.0) / response.scales
        self.size = float((np.abs(response.secants) * magnitudes).sum())
        self.probes, self._pool_error = draw_probes(
            response, cloud.scores, solution, bubbles, chosen, count, rng, comm
        )
        self._bubbles, self._comm, self._is_nonsmooth = bubbles, comm, bool(pool.arguments)
        self.quick = quick_estimates(bubbles, self.probes, comm)
        self.crossing = comm.bcast(bubbles.cross_points.holding(self.quick.local))
        scales, odds = self.probes.scales, self.probes.odds
        self._checked = np.empty(0, dtype=int), np.empty((len(chosen), 0))
        typical = (odds * self.quick.bars / scales).mean(axis=1, keepdims=True)
        self._bars = self.quick.bars + scales * (tuned.least_probe_share * typical + 1e-16)

    def checked(
        self, count: int, allows: Callable[[float], bool]
    ) -> tuple[Check, tuple[Probes, Estimates]]:
        """Check ``count`` probes, from the largest term down, and give their estimates too."""
        terms = (self.probes.importance * self._bars).sum(axis=0)
        ranks = np.linspace(0, 0.75 * len(terms), count).astype(int)
        which = self._comm.bcast(np.argsort(-terms, kind="stable")[np.unique(ranks)])
        probes = self.probes.take(which)
        checked, rest = full_estimates(self._bubbles, probes, self._comm, allows)
        quick, bars = self.quick.guesses[:, which], self._bars[:, which]
        # The error lies within bar - |guess| of the checked guess.
        beyond = checked.bars - np.abs(checked.guesses) + np.abs(checked.guesses - quick)
        self._checked = which, beyond
        excess, whole = ((probes.importance * a).sum(axis=0) for a in (beyond, bars))
        ratio = (probes.importance * checked.bars).sum() / whole.sum()
        worst = np.nan_to_num(excess[whole > 0] / whole[whole > 0], nan=np.inf, posinf=np.inf).max()
        return Check(float(worst), float(ratio), *rest), (probes, checked)

    def bar(self, check: Check | None, times: float = 1.0) -> Bar:
        """An upper confidence limit of |E[f g]| + E[|f| r], plus the goal's second-order change.

        At each probe, a quantity's error lies within the radius r of the signed guess g, and the
        factor f takes it to an error of the goal. The guesses may cancel between the probes, and
        the radii do not. The quantities' errors are taken so many ``times``.
        """
        guesses, factors = self.quick.guesses, self.probes.factors
        radii = check.excess * self._bars if check else self.quick.bars - np.abs(guesses)
        radii[:, self._checked[0]] = self._checked[1]
        guesses, radii = times * guesses, times * radii
        if not np.isfinite(radii).all():
            return Bar(np.inf, np.inf, False)
        signed, unsigned = (factors * guesses).sum(axis=0), (np.abs(factors) * radii).sum(axis=0)
        terms = np.array([unsigned + signed, unsigned - signed])
        means, count = terms.mean(axis=1), len(signed)
        of_probes = student(count) * terms.std(axis=1, ddof=1) / np.sqrt(count)
        limits = means + np.hypot(of_probes, student(np.inf) * self._pool_error * means)
        limits = np.maximum(limits, _skewed_limit(signed))
        relative = (np.abs(guesses) + radii) / self.probes.scales
        typical = np.sqrt(np.mean(self.probes.odds * relative**2, axis=1))
        typical = typical if factors.any() else relative.max(axis=1)
        second = self._response.beyond_linear(typical)[0]
        is_extrapolated = self._is_nonsmooth and bool(second > means.max())
        return Bar(float(limits.max() + second), float(means.max() + second), is_extrapolated)

    @property
    def relative(self) -> float:
        """The mean of the quick bars over their scales."""
        return float((self.probes.odds * self.quick.bars / self.probes.scales).mean())


def _skewed_limit(terms: np.ndarray) -> float:
    """For terms of one sign, Student's limit for the logarithm of their mean: m exp(t s / m √n).

    Such terms are skewed if they scatter widely, and a sample without the large ones then has both
    a low mean and a low spread. The radii, which are slack, mostly hide that in the plain limit.
    """
    if not ((terms > 0).all() or (terms < 0).all()):
        return 0.0
    mean, count = abs(terms.mean()), len(terms)
    return float(mean * np.exp(student(count) * (terms / mean).std(ddof=1) / np.sqrt(count)))


def quick_estimates(bubbles: Bubbles, probes: Probes, comm: MPI.Comm) -> Estimates:
    """The estimates from bubbles at some probes. Collective."""
    solver, importance = bubbles.solver, probes.importance

    def estimated(i: int) -> tuple[list[float], list[float], np.ndarray, np.ndarray]:
        sample = solver.solve(probes.scores[:, i])
        guesses, bars, local, norms = zip(
            *(bubbles.estimate(sample, k) for k in probes.chosen), strict=True
        )
        return list(guesses), list(bars), importance[:, i] @ np.array(local), norms[0]

    guesses, bars, local, norms = zip(
        *dealt(comm, estimated, range(importance.shape[1])), strict=True
    )
    edges = spread_over_edges(DofMap(solver.space.leaf_meshes, 2), np.mean(local, axis=0))
    return Estimates(
        np.transpose(guesses), np.transpose(bars), edges, tuple(np.mean(norms, axis=0).tolist())
    )


def full_estimates(
    bubbles: Bubbles, probes: Probes, comm: MPI.Comm, allows: Callable[[float], bool]
) -> tuple[Estimates, tuple[float, bool, str | None]]:
    """The estimates from fluxes, and the last three entries of a ``Check``. Collective."""
    solver, importance = bubbles.solver, probes.importance

    def estimated(i: int) -> list:
        return checked_estimates(bubbles, solver.solve(probes.scores[:, i]), probes.chosen, allows)

    by_probe = dealt(comm, estimated, range(importance.shape[1]))
    flat = [estimate for at_probe in by_probe for estimate in at_probe]
    guesses, bars, floors = (
        np.reshape([e[k] for e in flat], (len(by_probe), -1)).T for k in range(3)
    )
    weights = np.nan_to_num((importance * bars).T.ravel(), posinf=0.0) / len(by_probe)
    local = sum(weight * e.local for weight, e in zip(weights, flat, strict=True))
    local = local + np.zeros(len(DofMap(solver.space.leaf_meshes, 2)))
    floor = float((np.abs(probes.factors) * floors).sum(axis=0).mean())
    caveat = next((e.caveat for e in flat if e.caveat), None)
    is_coarse = bool(np.mean([e.is_coarse for e in flat]) > 0.5)
    return Estimates(guesses, bars, local), (floor, is_coarse, caveat)
