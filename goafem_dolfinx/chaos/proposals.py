"""Fitting a proposal to the places where a statistic gets its value.

The best density to draw from is |h| φ, where h is the statistic's influence and φ the scores' own
density. A mixture of normal densities is fitted to that on the cheap model. Its candidates come
from scans along each parameter, which find the tail of any single one, and from pilot samples,
which climb toward a rare condition as in the cross-entropy method.

Candidates are held in arrays of shape (candidates, 2, parameters): a centre, and a width for each
axis. The *terms* of a pilot sample are its importance weights times |h|.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.joint import Laws
from goafem_dolfinx.chaos.scores import Proposal, effective_size

#: A pilot sample has an eighth of the points that will be drawn, within these limits of cost.
_PILOT, _LARGEST = 2048, 32_768
#: The scores of a scan. A second moment at the widest spread that is allowed has its peak at 8.
_SCAN = np.array([1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, 9, 10.5, 12, 14])
_BOUNDED_REACH = 7.5  # Further out, a bounded germ is at its end to rounding.
#: The search for a condition ends at this score, whose tail has the probability ``UNSEEN``.
_FARTHEST, UNSEEN = 8.0, 1e-15
_ROUNDS = 12  # A round climbs by over one score, so these reach the farthest.
#: A side of a condition counts as found with so many pilot points, and else that many climb on.
_FOUND, _ELITE = 40, 128
_SLOTS = 256  # Shares are multiples of one over this, so that each is a net of Sobol points.
_OUTLIERS = 6  # So many of the points with the largest terms become candidates.


class Judged(NamedTuple):
    """A statistic at some weighted points: |h|, and the arguments of its conditions."""

    influence: np.ndarray
    arguments: Sequence[np.ndarray] = ()


class Fitted(NamedTuple):
    """A proposal, and the parameter toward whose tail the statistic diverges, if there is one."""

    proposal: Proposal
    divergent: int | None


def fit(
    evaluate: Callable[[np.ndarray], np.ndarray],
    judge: Callable[[np.ndarray, np.ndarray], Judged],
    laws: Laws,
    previous: Proposal | None,
    rng: np.random.Generator,
    samples: int = 0,
) -> Fitted:
    """Fit a proposal to a statistic, in rounds of pilot samples.

    Args:
        evaluate: Takes columns of scores to columns of the model's values.
        judge: Takes columns of the model's values, and their weights.
        laws: The distributions of the parameters.
        previous: An earlier proposal to start from.
        rng: Draws the pilot samples.
        samples: How many will be drawn from the proposal. The more, the more a good fit is worth.
    """
    scans, same = _Scans(laws), CALIBRATION.goals.same_centre
    scanned, candidates = evaluate(scans.scores), _around(np.empty((0, len(laws))))
    if previous:
        candidates = _shifted_components(previous)
    size = min(max(_PILOT, samples // 8), _LARGEST)
    rounds_left, divergent = 1 if previous and size == _PILOT else 2, None
    for number in range(_ROUNDS):
        pilot = _exploring(candidates)
        scores = pilot.random(size, rng)
        weights, values = pilot.weights(scores), evaluate(scores)
        judged = judge(np.hstack([values, scanned]), np.pad(weights, (0, scanned.shape[1])))
        influence, along = np.split(judged.influence, [size])
        terms = _scaled(weights * influence)
        peaks, rising = scans.peaks(along, float(_finite(weights * influence).mean()))
        divergent = rising if divergent is None else divergent  # Later means would hide it.
        unseen = _apart(peaks, candidates, 2 * same)
        climbed = _climbed([argument[:size] for argument in judged.arguments], scores, weights)
        ahead = _apart(climbed, candidates, same / 2)
        is_settled = not len(ahead) and not (len(unseen) and number < 2)
        improved = _improved(candidates, scores, terms, values[0])
        if is_settled and not (rounds_left := rounds_left - 1):
            break
        useful = _shifted_components(_mixture(improved, peaks[:0], scores, weights, terms, 1.0))
        candidates = _merged(np.vstack([ahead, useful, unseen, climbed]))
    if len(climbed) and not terms.any():  # Test the model where it comes nearest to the condition.
        nearest = _exploring(climbed)
        return Fitted(_in_slots(nearest, nearest.shares), divergent)
    gain = CALIBRATION.goals.mixture_gain
    return Fitted(_mixture(improved, peaks, scores, weights, terms, gain), divergent)


class _Scans:
    """Points along each parameter's axis, in both directions."""

    def __init__(self, laws: Laws) -> None:
        reach = np.array([_BOUNDED_REACH if law.bounded else np.inf for law in laws] * 2)
        self._rays = np.vstack([np.eye(len(laws)), -np.eye(len(laws))])
        self._inside = reach[:, None] >= _SCAN
        rays, steps = np.nonzero(self._inside)
        self.scores = (self._rays[rays] * _SCAN[steps, None]).T

    def peaks(self, influence: np.ndarray, mean: float) -> tuple[np.ndarray, int | None]:
        """Candidates where |h| φ peaks far out on a ray; and a parameter along which it only rises.

        A peak counts if plain points would owe a part of their variance to it, or to its far side.
        """
        logarithms, tuned = np.full(self._inside.shape, -np.inf), CALIBRATION.goals
        with np.errstate(all="ignore"):
            logarithms[self._inside] = np.log(
                np.nan_to_num(influence / (mean or 1.0), posinf=np.inf)
            )
            masses, variances = logarithms - _SCAN**2 / 2, 2 * logarithms - _SCAN**2 / 2
            rays, last = np.arange(len(masses)), self._inside.sum(axis=1) - 1
            ends = masses[rays[:, None], last[:, None] - np.arange(3)]
            rising = (ends[:, 0] >= ends[:, 1]) & (ends[:, 1] >= ends[:, 2])
            rising &= ends[:, 0] > tuned.divergent_log_mass
        beyond = np.maximum.accumulate(variances[:, ::-1], axis=1)[:, ::-1]
        counted = np.where(beyond > tuned.peak_log_variance, masses, -np.inf)
        counted[:, 1:][masses[:, 1:] < masses[:, :-1]] = -np.inf
        steps = counted.argmax(axis=1)
        kept = np.isfinite(counted.max(axis=1)) & ((steps > 0) | (beyond[:, 2] > variances[:, 0]))
        divergent = int(rising.argmax()) % self._rays.shape[1] if rising.any() else None
        # The mean that h is taken from can hide a peak. That of h² φ then lies twice as far out.
        hidden = (_SCAN[variances.argmax(axis=1)] / 2).clip(_SCAN[0])
        centres = self._rays * np.where(steps, _SCAN[steps], hidden)[:, None]
        return _around(centres[kept]), divergent


def _around(centres: np.ndarray) -> np.ndarray:
    """Candidates of width one around some rows of centres."""
    return np.stack([centres, np.ones(centres.shape)], axis=1)


def _shifted_components(proposal: Proposal) -> np.ndarray:
    """A proposal's components as candidates, without the plain and the wide one."""
    return np.stack([proposal.centres, proposal.widths], axis=1)[proposal.centres.any(axis=1)]


def _exploring(candidates: np.ndarray) -> Proposal:
    """The mixture of the plain density, a wide one, and some candidates.

    The wide one's weights vary like exp((width² - 1) √(dimension / 2)), which limits its width.
    """
    count, _, dimension = candidates.shape
    shares = [0.25, 0.25, *np.full(count, 0.5 / count)] if count else [0.5, 0.5]
    centred = _around(np.zeros((2, dimension)))
    centred[1, 1] = np.sqrt(1 + min(5.25, 8 / np.sqrt(dimension)))
    centres, widths = np.vstack([centred, candidates]).swapaxes(0, 1)
    return Proposal(centres, widths, np.array(shares))


def _climbed(arguments: list[np.ndarray], scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each side of a condition that few points are on, a candidate at the nearest points."""
    centres = []
    for side in (sign * argument for argument in arguments for sign in (1, -1)):
        side = np.nan_to_num(side, nan=-np.inf)
        finite = side[np.isfinite(side)]
        if (side > 0).sum() < _FOUND and len(finite) and np.ptp(finite) > 0:
            elite = np.argsort(side)[-_ELITE:]
            tempered = np.minimum(weights[elite], np.sort(weights[elite])[-_ELITE // 4])
            centre = _matched(scores[:, elite], tempered, np.zeros(len(scores)))[0]
            centres.append(centre * min(1, _FARTHEST / (np.linalg.norm(centre) or 1)))
    return _around(np.reshape(centres, (-1, len(scores))))


def _matched(scores: np.ndarray, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A candidate with the mean and the spread of weighted points, as far as those are no noise.

    With n effective points on M axes, the largest noise in a mean is about √(ln(2M) / n). An axis
    keeps the given centre unless it moves by more. It takes about two points for each axis to tell,
    so the largest weights are cut down to that.

    The widths stay one unless narrower ones pay. They raise the density by one over their product,
    and twice the noise in the logarithm of that, √(2M / n), is taken off.
    """
    if effective_size(weights) < (needed := 2 * len(scores)) < np.count_nonzero(weights) / 2:
        weights = np.minimum(weights, np.partition(weights, -needed)[-needed])
    if not (size := effective_size(weights)):
        return _around(centre[None])[0]
    weights, noise = weights / weights.sum(), np.sqrt(np.log(2 * len(scores)) / size)
    step = scores @ weights - centre
    centre = centre + step * (np.abs(step) > noise)
    spreads = np.sqrt((scores - centre[:, None]) ** 2 @ weights).clip(CALIBRATION.goals.least_width)
    gain = -np.log(spreads).sum() - np.sqrt(2 * len(scores) / size)
    is_narrow = size > max(_FOUND, len(scores)) and gain > np.log(CALIBRATION.goals.mixture_gain)
    return np.array([centre, spreads.clip(max=1) if is_narrow else np.ones(len(centre))])


def _improved(
    candidates: np.ndarray, scores: np.ndarray, terms: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Each candidate after a step of expectation maximisation, and new ones.

    The new ones match the points in each half of the ``first`` value's range, and the single
    points with the largest terms.
    """
    zero, pilot = np.zeros(len(scores)), _exploring(candidates)
    parts = pilot.shares[:, None] * pilot.ratios(scores)
    parts *= terms / parts.sum(axis=0)
    moved = [_matched(scores, *pair) for pair in zip(parts[2:], candidates[:, 0], strict=True)]
    plain = first[: len(first) // 4]
    upper = first > np.nanmedian(plain) if np.isfinite(plain).any() else terms > 0
    halves = [_matched(scores, terms * half, zero) for half in (upper, ~upper)]
    largest = np.argsort(terms)[-_OUTLIERS:]
    outliers = [_matched(scores[:, [i]], terms[[i]], zero) for i in largest]
    return _merged(np.array([*moved, *halves, *outliers]))


def _mixture(
    candidates: np.ndarray,
    peaks: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    gain: float,
) -> Proposal:
    """The mixture of some candidates whose shares s minimise the variance Σ w h² / Σ s_k φ_k / φ.

    That is convex in s, and falls with each step of a multiplicative iteration. The result is the
    plain density unless the variance falls by the factor ``gain``. Some shares have floors: that of
    the plain density, and those of the ``peaks`` that the mixture would leave out, since pilot
    points can miss what scans see.
    """
    kept, plain_share = np.flatnonzero(terms), CALIBRATION.goals.plain_share
    squares = _scaled(terms[kept] ** 2 / weights[kept])

    def solved(required: np.ndarray, floor: float) -> Proposal:
        mixture = _exploring(np.vstack([candidates, required]))
        floors = np.concatenate(
            [[plain_share], np.zeros(1 + len(candidates)), [floor] * len(required)]
        )
        ratios, shares = mixture.ratios(scores[:, kept]), mixture.shares
        for _ in range(24 if len(kept) else 0):
            density = shares @ ratios
            shares = _above(shares * np.sqrt((ratios / density) @ (squares / density)), floors)
        if squares.sum() <= gain * (squares / (shares @ ratios)).sum():
            shares = _above(np.eye(len(shares))[0], floors)
        return _in_slots(mixture, shares)

    free = solved(peaks[:0], 0.0)
    missing = _apart(peaks, _shifted_components(free), CALIBRATION.goals.same_centre)
    floor = (1 - plain_share) / (len(missing) + len(free.shares) + 1)
    return solved(missing, floor) if len(missing) else free


def _above(shares: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """max(floors, λ shares), with the λ for which that sums to one."""
    shares, held = shares / shares.sum(), np.zeros(len(shares), dtype=bool)
    while (shares < floors).any():
        held |= shares < floors
        shares = np.where(held, floors, (1 - floors[held].sum()) * shares / shares[~held].sum())
    return shares


def _in_slots(mixture: Proposal, shares: np.ndarray) -> Proposal:
    """A mixture with other shares, rounded to whole slots, and without the empty components."""
    slots = np.diff(np.round(np.cumsum(shares) * _SLOTS), prepend=0) / _SLOTS
    return Proposal(mixture.centres[slots > 0], mixture.widths[slots > 0], slots[slots > 0])


def _finite(terms: np.ndarray) -> np.ndarray:
    return np.nan_to_num(terms, posinf=0.0)


def _scaled(terms: np.ndarray) -> np.ndarray:
    terms = _finite(terms)
    return terms / (terms.max(initial=0.0) or 1.0)


def _apart(candidates: np.ndarray, known: np.ndarray, distance: float) -> np.ndarray:
    """The candidates whose centres are more than some distance from those of all known ones."""
    gaps = np.linalg.norm(candidates[:, None, 0] - known[:, 0], axis=2)
    return candidates[gaps.min(axis=1, initial=np.inf) > distance]


def _merged(candidates: np.ndarray) -> np.ndarray:
    """The candidates whose centres lie neither near zero, nor near an earlier one."""
    centres, same = candidates[:, 0], CALIBRATION.goals.same_centre
    near = np.tril(np.linalg.norm(centres[:, None] - centres, axis=2) < same, -1)
    return candidates[~near.any(axis=1) & (np.linalg.norm(centres, axis=1) >= same)]
