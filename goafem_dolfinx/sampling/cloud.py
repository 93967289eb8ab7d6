"""A goal of the cheap model by randomised quasi-Monte Carlo, with a confidence interval."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.special import stdtrit

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.chaos.quadrature import picks
from goafem_dolfinx.chaos.scores import Proposal, germs_at, shifted_lattice
from goafem_dolfinx.chaos.sobol import scrambled_sobol
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.reduced.model import Evaluated, ReducedModel
from goafem_dolfinx.sampling.statistics import SampledGoal

CONFIDENCE = 0.999
#: The number of independent randomisations. Student's factor is 3.6 for these, and 3.3 at best.
REPLICATES = 32
#: The first so many points of each are kept, to draw the points for plain solves from.
_POOL = 512
#: By the number of parameters, the width of the normal density that a lattice is mapped to. The
#: weighted integrand then vanishes at the cube's faces, to an order of about width² - 1.
_LATTICE_WIDTHS = {1: 3.0, 2: 2.5, 3: 2.0, 4: 1.7}
#: An interval is not trusted while one sample holds more than this share of the sum of squares.
_DOMINANT = 0.25
#: At this condition number, a dense solve of some tens of unknowns has no correct digit.
_CONTRAST = 1e14


def student(count: float) -> float:
    """The half width of the interval for the mean of so many terms, in standard errors."""
    return float(stdtrit(count - 1, (1 + CONFIDENCE) / 2))


class SamplingRule(NamedTuple):
    """How points are drawn."""

    proposal: Proposal
    is_lattice: bool

    @classmethod
    def of(cls, proposal: Proposal, is_smooth: bool) -> "SamplingRule":
        """A lattice for a smooth function of few parameters, if it reaches the proposal's peaks."""
        dimension, farthest = (
            proposal.centres.shape[1],
            np.linalg.norm(proposal.centres, axis=1).max(),
        )
        width = _LATTICE_WIDTHS.get(dimension, 0.0)
        if is_smooth and farthest < width**2:
            return cls(Proposal.centred(dimension, width), True)
        return cls(proposal, False)

    def points(self, log2_size: int, seed: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the weights of one randomisation."""
        rule = shifted_lattice if self.is_lattice else scrambled_sobol
        unit = rule(self.proposal.dimension, log2_size, np.random.default_rng(list(seed)))
        scores = self.proposal.scores(unit)
        return scores, self.proposal.weights(scores)


class Cloud:
    """A goal at the points of all randomisations. Collective; each rank ends up with all of it.

    Attributes:
        whole: The goal on all points.
        pool: The goal on the first points of each randomisation.
        scores: Those of the pool's points.
        weights: Their importance weights.
        evaluated: The model there.
        is_bounded: Whether all parameters have a range.
    """

    def __init__(
        self,
        goal: BoundGoal,
        model: ReducedModel,
        chosen: Sequence[int],
        design: SamplingRule,
        log2_size: int,
        seed: Sequence[int],
        comm: MPI.Comm,
        phase: Callable[[str], None],
    ) -> None:
        self._model, self._size = model, (size := 2**log2_size)
        pooled = min(size, _POOL)

        def replicate(number: int) -> tuple[np.ndarray, ...]:
            scores, weights = design.points(log2_size, [*seed, number])
            y = germs_at(model.laws, scores)
            first = model.evaluate(y[:, :pooled], chosen)
            rest = [model.values(y[:, pooled:], chosen)] if size > pooled else []
            values = np.hstack([first.values, *rest])
            return values, weights, scores[:, :pooled].copy(), weights[:pooled], *first

        def tell(done: int) -> None:
            phase(f"sampling the model, {done * size:,} of {REPLICATES * size:,}")

        parts = zip(*dealt(comm, replicate, range(REPLICATES), tell), strict=True)
        values, weights, self.scores, first, *pool = (np.concatenate(a, axis=-1) for a in parts)
        self.evaluated, self.whole = Evaluated(*pool), SampledGoal(goal, values, weights)
        self.weights, self.is_bounded = first, all(law.bounded for law in model.laws)
        self.pool = SampledGoal(goal, self.evaluated.values, first) if size > _POOL else self.whole

    def half_width(self) -> float:
        """That of the goal's confidence interval.

        The randomisations are independent, so Student's interval holds for the goal's linear
        part. Added are the bias of a nonlinear statistic, as the jackknife has it; what the outer
        function makes of the statistics' own intervals; and, for a jump, the weight of one sample
        at it, since all randomisations may agree on a count by chance.
        """
        whole, size = self.whole, self._size
        parts = [whole.of_part(np.s_[k * size : (k + 1) * size]) for k in range(REPLICATES)]
        deviations = np.array(parts) - whole.statistics
        factor = student(REPLICATES) / np.sqrt(REPLICATES)
        linear = deviations @ whole.slopes
        width = np.hypot(factor * linear.std(ddof=1), student(REPLICATES) * self._grain())
        width += abs(linear.mean()) / (REPLICATES - 1)
        for step in np.diag(factor * deviations.std(axis=0, ddof=1)):
            changes = [whole.combined(whole.statistics + s) - whole.value for s in (step, -step)]
            width += np.abs(np.subtract(changes, [whole.slopes @ s for s in (step, -step)])).max()
        return float(np.nan_to_num(width, nan=np.inf, posinf=np.inf))

    @property
    def is_dominated(self) -> bool:
        """Whether the goal's spread rests on one sample, so that others like it may be unseen."""
        terms = np.abs(self.whole.weights * self.whole.influence)
        if not (largest := terms.max()):
            return False
        return not _DOMINANT * np.square(terms / largest).sum() >= 1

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
        """What one sample at a jump adds to the goal."""
        whole = self.whole
        if not whole.jumps:
            return 0.0
        terms, result = whole.weights * np.abs(whole.influence), 0.0
        for _, argument in whole.arguments:
            nearest = np.argpartition(np.nan_to_num(np.abs(argument), nan=np.inf), 64)[:64]
            result = max(result, float(np.sqrt(2 * np.mean(terms[nearest] ** 2))))
        return result
