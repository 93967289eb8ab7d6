"""Fitting a proposal to the places where a statistic gets its value.

The best density to draw from is |h| φ, where h is the statistic's influence and φ the scores' own
density. A mixture of shifted normal densities is fitted to that on the cheap model. Its candidates
come from scans along each parameter, which find the tail of any single one, and from pilot samples,
which climb toward a rare condition as in the cross-entropy method.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.scores import Laws, Proposal, effective_size

#: A pilot sample has at least so many points, and up to the second number for a large cloud.
_PILOT, _LARGEST = 2048, 32_768
#: The scores of a scan. A second moment at the widest spread that is allowed has its peak at 8.
_SCAN = np.array([1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, 9, 10.5, 12, 14])
_BOUNDED_REACH = 7.5  # Further out, a bounded germ is at its end to rounding.
#: The search for a condition ends at this score, whose tail has the probability ``UNSEEN``.
_FARTHEST, UNSEEN = 8.0, 1e-15
_ROUNDS = 12
#: A side of a condition counts as found with so many pilot points, and else that many climb on.
_FOUND, _ELITE = 40, 128
#: The share of plain points, which bounds every weight by its reciprocal.
_PLAIN = 0.25
#: A mixture spoils the evenness of quasi-random points, so it must cut the variance by this factor.
_GAIN = 2.0
_SLOTS = 256  # Shares are multiples of one over this, so that each is a net of Sobol points.
_SAME = 0.7  # Centres that are closer than this are merged.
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
    """Fit one, starting from an earlier one if there is any.

    Args:
        evaluate: Takes columns of scores to columns of the model's values.
        judge: Takes those, and their weights.
        laws: Those of the parameters.
        previous: The earlier proposal.
        rng: Of the pilot samples.
        samples: How many will be drawn from it. The more, the more a good fit is worth.
    """
    scans = _Scans(laws)
    scanned, centres = evaluate(scans.scores), np.empty((0, len(laws)))
    if previous:
        centres = previous.centres[previous.widths == 1][1:]
    size = min(max(_PILOT, samples // 8), _LARGEST)
    wanted, divergent = 1 if previous and size == _PILOT else 2, None
    for number in range(_ROUNDS):
        pilot = _exploring(centres)
        scores = pilot.random(size, rng)
        weights, values = pilot.weights(scores), evaluate(scores)
        judged = judge(np.hstack([values, scanned]), np.pad(weights, (0, scanned.shape[1])))
        influence, along = np.split(judged.influence, [size])
        terms = _scaled(weights * influence)
        peaks, divergent = scans.peaks(along, float(_finite(weights * influence).mean()))
        unseen = _new(peaks, centres)
        climbed = [c for a in judged.arguments for c in _climbed(a[:size], scores, weights)]
        climbed = [c * min(1, _FARTHEST / (np.linalg.norm(c) or 1)) for c in climbed]
        ahead = _new(np.reshape(climbed, (-1, len(laws))), centres, _SAME / 2)
        is_settled = not len(ahead) and not (len(unseen) and number < 2)
        improved = _improved(centres, scores, terms, values[0])
        if is_settled and not (wanted := wanted - 1):
            break
        useful = _mixture(improved, scores, weights, terms).centres[1:]
        centres = _merged(np.vstack([ahead, useful[useful.any(axis=1)], unseen, *climbed]))
    if climbed and not terms.any():  # Test the model where it comes nearest to the condition.
        nearest = _exploring(np.array(climbed))
        return Fitted(_in_slots(nearest, nearest.shares), divergent)
    return Fitted(_covering(_mixture(improved, scores, weights, terms, _GAIN), peaks), divergent)


def _covering(mixture: Proposal, peaks: np.ndarray) -> Proposal:
    """With a share for each peak that the fit left out. Pilot points can miss what scans see."""
    if not len(missing := _new(peaks, mixture.centres[mixture.widths == 1], _SAME)):
        return mixture
    part = (1 - _PLAIN) * len(missing) / (len(missing) + len(mixture.shares) + 1)
    shares = np.append((1 - part) * mixture.shares, np.full(len(missing), part / len(missing)))
    shares[1:] *= (1 - max(shares[0], _PLAIN)) / shares[1:].sum()
    shares[0] = max(shares[0], _PLAIN)
    widths = np.append(mixture.widths, np.ones(len(missing)))
    return _in_slots(Proposal(np.vstack([mixture.centres, missing]), widths, shares), shares)


class _Scans:
    """Points along each parameter's axis, in both directions."""

    def __init__(self, laws: Laws) -> None:
        self._reach = np.array([_BOUNDED_REACH if law.bounded else np.inf for law in laws] * 2)
        self._rays = np.vstack([np.eye(len(laws)), -np.eye(len(laws))])
        self._inside = self._reach[:, None] >= _SCAN
        rays, steps = np.nonzero(self._inside)
        self.scores = (self._rays[rays] * _SCAN[steps, None]).T

    def peaks(self, influence: np.ndarray, mean: float) -> tuple[np.ndarray, int | None]:
        """Where |h| φ peaks far out along a ray; and a parameter along which it never falls.

        A peak counts if plain points would owe a part of their variance to it, or to its far side.
        """
        logarithms = np.full(self._inside.shape, -np.inf)
        with np.errstate(all="ignore"):
            logarithms[self._inside] = np.log(
                np.nan_to_num(influence / (mean or 1.0), posinf=np.inf)
            )
            masses, variances = logarithms - _SCAN**2 / 2, 2 * logarithms - _SCAN**2 / 2
            rays, last = np.arange(len(masses)), self._inside.sum(axis=1) - 1
            ends = masses[rays[:, None], last[:, None] - np.arange(3)]
            rising = (ends[:, 0] >= ends[:, 1]) & (ends[:, 1] >= ends[:, 2]) & (ends[:, 0] > -7)
        beyond = np.maximum.accumulate(variances[:, ::-1], axis=1)[:, ::-1]
        far = np.where(beyond > -3, masses, -np.inf)
        far[:, 1:][masses[:, 1:] < masses[:, :-1]] = -np.inf
        steps = far.argmax(axis=1)
        kept = np.isfinite(far.max(axis=1)) & ((steps > 0) | (beyond[:, 2] > variances[:, 0]))
        divergent = int(rising.argmax()) % self._rays.shape[1] if rising.any() else None
        # The mean that h is taken from can hide a peak. That of h² φ then lies twice as far out.
        hidden = (_SCAN[variances.argmax(axis=1)] / 2).clip(_SCAN[0])
        return (self._rays * np.where(steps, _SCAN[steps], hidden)[:, None])[kept], divergent


def _exploring(centres: np.ndarray) -> Proposal:
    """The plain density, a wide one, and those around some centres."""
    count, dimension = centres.shape
    shares = [0.25, 0.25, *np.full(count, 0.5 / count)] if count else [0.5, 0.5]
    widths = np.array([1.0, _wide(dimension), *np.ones(count)])
    return Proposal(np.vstack([np.zeros((2, dimension)), centres]), widths, np.array(shares))


def _wide(dimension: int) -> float:
    """A width whose weights stay usable: they vary like exp((width² - 1) √(dimension / 2))."""
    return float(np.sqrt(1 + min(5.25, 8 / np.sqrt(dimension))))


def _climbed(argument: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """For a side of a condition that few points are on, the centre of the points nearest to it."""
    result = []
    for side in (argument, -argument):
        side = np.nan_to_num(side, nan=-np.inf)
        finite = side[np.isfinite(side)]
        if (side > 0).sum() < _FOUND and len(finite) and np.ptp(finite) > 0:
            elite = np.argsort(side)[-_ELITE:]
            tempered = np.minimum(weights[elite], np.sort(weights[elite])[-_ELITE // 4])
            result.append(_shift(scores[:, elite], tempered, np.zeros(len(scores))))
    return result


def _shift(scores: np.ndarray, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """A centre moved to the weighted mean, along those axes on which that is more than noise.

    It takes about two points for each axis to tell, so the largest weights are cut down to that.
    """
    if effective_size(weights) < (needed := 2 * len(scores)) < np.count_nonzero(weights) / 2:
        weights = np.minimum(weights, np.partition(weights, -needed)[-needed])
    if not (size := effective_size(weights)):
        return centre
    step = scores @ (weights / weights.sum()) - centre
    return centre + step * (np.abs(step) > np.sqrt(np.log(2 * len(step)) / size))


def _improved(
    centres: np.ndarray, scores: np.ndarray, terms: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Candidates: each centre after a step of expectation maximisation, and new ones.

    Those are the centres of the two halves of the first value, and the largest terms' points.
    """
    zero, pilot = np.zeros(len(scores)), _exploring(centres)
    parts = pilot.shares[:, None] * pilot.ratios(scores)
    parts *= terms / parts.sum(axis=0)
    moved = [_shift(scores, own, centre) for own, centre in zip(parts[2:], centres, strict=True)]
    plain = first[: len(first) // 4]
    upper = first > np.nanmedian(plain) if np.isfinite(plain).any() else terms > 0
    halves = [_shift(scores, terms * half, zero) for half in (upper, ~upper)]
    largest = np.argsort(terms)[-_OUTLIERS:]
    outliers = [_shift(scores[:, [i]], terms[[i]], zero) for i in largest]
    return _merged(np.array([*moved, *halves, *outliers]))


def _mixture(
    centres: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    terms: np.ndarray,
    gain: float = 1.0,
) -> Proposal:
    """The shares of some candidates that minimise the variance Σ w h² / Σ_k s_k (φ_k / φ).

    It is convex in the shares s, and falls with each step of a multiplicative iteration.
    """
    mixture, kept = _exploring(centres), np.flatnonzero(terms)
    ratios, squares = mixture.ratios(scores[:, kept]), _scaled(terms[kept] ** 2 / weights[kept])
    plain, shares = Proposal.centred(len(scores)), mixture.shares
    if not len(kept):
        return plain
    for _ in range(24):
        density = shares @ ratios
        shares = shares * np.sqrt((ratios / density) @ (squares / density))
        shares /= shares.sum()
        if shares[0] < _PLAIN:
            shares = np.append(_PLAIN, (1 - _PLAIN) * shares[1:] / shares[1:].sum())
    if squares.sum() <= gain * (squares / (shares @ ratios)).sum():
        return plain
    return _in_slots(mixture, shares)


def _in_slots(mixture: Proposal, shares: np.ndarray) -> Proposal:
    slots = np.diff(np.round(np.cumsum(shares) * _SLOTS), prepend=0) / _SLOTS
    return Proposal(mixture.centres[slots > 0], mixture.widths[slots > 0], slots[slots > 0])


def _finite(terms: np.ndarray) -> np.ndarray:
    return np.nan_to_num(terms, posinf=0.0)


def _scaled(terms: np.ndarray) -> np.ndarray:
    terms = _finite(terms)
    return terms / (terms.max(initial=0.0) or 1.0)


def _new(centres: np.ndarray, known: np.ndarray, distance: float = 2 * _SAME) -> np.ndarray:
    gaps = np.linalg.norm(centres[:, None] - known, axis=2)
    return centres[gaps.min(axis=1, initial=np.inf) > distance]


def _merged(centres: np.ndarray) -> np.ndarray:
    """Without those that lie near zero, or near an earlier one."""
    near = np.tril(np.linalg.norm(centres[:, None] - centres, axis=2) < _SAME, -1)
    return centres[~near.any(axis=1) & (np.linalg.norm(centres, axis=1) >= _SAME)]
