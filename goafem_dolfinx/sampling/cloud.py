"""A goal of the cheap model by randomised quasi-Monte Carlo, with a confidence interval."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.special import stdtrit

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.joint import germs_at, has_jumps
from goafem_dolfinx.chaos.mixtures import Mixture
from goafem_dolfinx.chaos.quadrature import picks
from goafem_dolfinx.chaos.scores import Proposal, effective_size, shifted_lattice
from goafem_dolfinx.chaos.sobol import scrambled_sobol
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.reduced.model import Evaluated, ReducedModel
from goafem_dolfinx.sampling.response import error_scales
from goafem_dolfinx.sampling.statistics import SampledGoal

CONFIDENCE = 0.999
#: The first so many points of each randomisation are kept with their errors' scales. That is
#: 16,384 in all, four times the most plain solves that are drawn from them.
_POOL = 512
#: At this condition number, a dense solve of some tens of unknowns has no correct digit.
_CONTRAST = 1e14
#: A posterior's samples may have missed much of it if fewer are effective, or if one has this share
#: of the goal's influence.
_RESOLVED, _GRAIN = 400, 0.03
_CHUNK = 256  # The columns that a rank takes at a time: enough to fill the model's batches.


def student(count: float) -> float:
    """The half width of the interval for the mean of so many terms, in standard errors."""
    return float(stdtrit(count - 1, (1 + CONFIDENCE) / 2))


def in_chunks(
    comm: MPI.Comm, function: Callable[[np.ndarray], np.ndarray], columns: np.ndarray
) -> np.ndarray:
    """A function of many columns, which are dealt to the ranks. Collective."""
    chunks = np.array_split(columns, max(1, -(-columns.shape[1] // _CHUNK)), axis=1)
    return np.hstack(dealt(comm, function, chunks))


class SamplingRule(NamedTuple):
    """The density that points are drawn from, and whether they are lattices or Sobol points."""

    proposal: Proposal | Mixture
    is_lattice: bool

    @classmethod
    def of(cls, proposal: Proposal, is_smooth: bool) -> "SamplingRule":
        """A lattice for a smooth function of few parameters, if it reaches the proposal's peaks."""
        dimension, widths = proposal.centres.shape[1], CALIBRATION.sampling.lattice_widths
        width = widths[dimension - 1] if 0 < dimension <= len(widths) else 0.0
        if is_smooth and np.linalg.norm(proposal.centres, axis=1).max() < width**2:
            return cls(Proposal.centred(dimension, width), True)
        return cls(proposal, False)

    def points(self, log2_size: int, seed: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the weights of one randomisation."""
        rule = shifted_lattice if self.is_lattice else scrambled_sobol
        unit = rule(self.proposal.dimension, log2_size, np.random.default_rng(list(seed)))
        scores = self.proposal.scores(unit)
        return scores, self.proposal.weights(scores)


class GoalSamples:
    """A goal at the points of all randomisations. Collective; each rank ends up with all of it.

    Attributes:
        whole: The goal on all points.
        pool: The goal on the first points of each randomisation.
        scores: The normal scores of the pool's points.
        weights: The importance weights of the pool's points.
        evaluated: The model at the pool's points.
        scales: What the error of each quantity is in proportion to, at the pool's points.
        is_lattice: Whether the points are lattices.
        is_bounded: Whether all parameters have a range.
    """

    def __init__(
        self,
        goal: BoundGoal,
        model: ReducedModel,
        chosen: Sequence[int],
        rule: SamplingRule,
        log2_size: int,
        seed: Sequence[int],
        comm: MPI.Comm,
        phase: Callable[[str], None],
    ) -> None:
        self._model, self._size = model, (size := 2**log2_size)
        pooled, count = min(size, _POOL), CALIBRATION.sampling.replicates

        def replicate(number: int) -> tuple[np.ndarray, ...]:
            scores, weights = rule.points(log2_size, [*seed, number])
            y = germs_at(model.laws, scores)
            first = model.evaluate(y[:, :pooled], chosen)
            rest = [model.values(y[:, pooled:], chosen)] if size > pooled else []
            values = np.hstack([first.values, *rest])
            return values, weights, scores[:, :pooled].copy(), weights[:pooled], *first

        def tell(done: int) -> None:
            phase(f"sampling the model, {done * size:,} of {count * size:,}")

        parts = zip(*dealt(comm, replicate, range(count), tell), strict=True)
        values, weights, self.scores, first, *pool = (np.concatenate(a, axis=-1) for a in parts)
        self.evaluated, self.whole = Evaluated(*pool), SampledGoal(goal, values, weights)
        self.weights, self.is_bounded = (
            first,
            all(np.isfinite(law.support).all() for law in model.laws),
        )
        self.pool = SampledGoal(goal, self.evaluated.values, first) if size > _POOL else self.whole
        self.scales = error_scales(self.evaluated.sizes, self.evaluated.values, self.pool.weights)
        self.is_lattice = rule.is_lattice

    @cached_property
    def half_width(self) -> float:
        """The half width of the goal's confidence interval, t s / √R for R randomisations.

        The randomisations are independent, so Student's interval holds for the goal's linear
        part. Added are the bias of a nonlinear statistic, as the jackknife has it; what the outer
        function makes of the statistics' own intervals; and, for a jump, the weight of one sample
        at it, since all randomisations may agree on a count by chance.
        """
        whole, size, count = self.whole, self._size, CALIBRATION.sampling.replicates
        parts = [whole.of_part(np.s_[k * size : (k + 1) * size]) for k in range(count)]
        deviations = np.array(parts) - whole.statistics
        factor = student(count) / np.sqrt(count)
        linear = deviations @ whole.gradient
        width = np.hypot(factor * linear.std(ddof=1), student(count) * self._grain())
        width += abs(linear.mean()) / (count - 1)
        for step in np.diag(factor * deviations.std(axis=0, ddof=1)):
            changes = [whole.combined(whole.statistics + s) - whole.value for s in (step, -step)]
            width += np.abs(np.subtract(changes, [whole.gradient @ s for s in (step, -step)])).max()
        return float(np.nan_to_num(width, nan=np.inf, posinf=np.inf))

    @property
    def is_dominated(self) -> bool:
        """Whether the goal's spread rests on one sample, so that others like it may be unseen."""
        terms = np.abs(self.whole.weights * self.whole.influence)
        if (
            self.whole.goal.is_posterior
        ):  # Its interval allows for one more sample like the largest.
            is_coarse = terms.max() > _GRAIN * terms.sum() and not self.whole.thresholds
            return bool(is_coarse or effective_size(self.whole.weights) < _RESOLVED)
        if not (largest := terms.max()):
            return False
        return not CALIBRATION.sampling.dominant_share * np.square(terms / largest).sum() >= 1

    @property
    def beyond_precision(self) -> float:
        """The share of the goal's influence at samples for which rounding spoils the model."""
        terms = np.nan_to_num(np.abs(self.pool.weights * self.pool.influence), posinf=0.0)
        if not terms.any():
            return 0.0
        y = germs_at(self._model.laws, self.scores[:, picks(terms, 256)])
        return float(np.mean(self._model.contrasts(y) > _CONTRAST))

    def left_out(self) -> float:
        """About what the samples without a value would hold: as much as the most extreme others.

        They lie deeper in the tail than those, so the largest influence among as much probability
        counts.
        """
        whole = self.whole
        if not whole.lost:
            return 0.0
        order = np.argsort(-np.abs(whole.influence))
        rim = order[: 1 + np.searchsorted(np.cumsum(whole.weights[order]), whole.lost)]
        return float(whole.lost * np.abs(whole.influence[rim]).max())

    def _grain(self) -> float:
        """What one sample at a jump adds to the goal.

        A jump of the data may lie anywhere, and so may one of a posterior's rare large weights.
        """
        whole = self.whole
        is_stepped = has_jumps(self._model.laws) or whole.goal.is_posterior
        if not (whole.jumps or whole.windows or is_stepped):
            return 0.0
        terms = whole.weights * np.abs(whole.influence)
        result = float(terms.max()) if is_stepped else 0.0
        for argument in whole.thresholds:
            nearest = np.argpartition(np.nan_to_num(np.abs(argument), nan=np.inf), 64)[:64]
            result = max(result, float(np.sqrt(2 * np.mean(terms[nearest] ** 2))))
        return result
