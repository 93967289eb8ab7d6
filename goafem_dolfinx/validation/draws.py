"""Random parameters, and what each sample adds to a goal's error."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from goafem_dolfinx.chaos.germs import Normal
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.chaos.joint import Laws, germs_at
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.goals.binding import BoundGoal, Leaf

#: A normal germ's variance is raised to this at most. Measured: on E exp(3y) less its expansion of
#: degree 5, 150 samples were off by three standard errors in 11 of 200 trials with 4, and 1 with 9.
_WIDEST = 9.0


class Draws(NamedTuple):
    """Germs, with a column for each sample, and weights whose mean is one."""

    y: np.ndarray
    weights: np.ndarray

    def mean(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean along the last axis of terms that hold the weights, and its standard error."""
        mean, count = terms.mean(axis=-1), len(self.weights)
        squares = np.square(terms - mean[..., None] * self.weights).sum(axis=-1)
        return mean, np.sqrt(squares / (count * max(count - 1, 1)))


class Spread(NamedTuple):
    """The joint law of the first germs, and the standard deviation of ln a."""

    laws: Laws
    log_std: float

    @classmethod
    def of(cls, field: BoundField, count: int) -> "Spread":
        """For so many independent germs of a field."""
        return cls([field.distribution(m) for m in range(count)], field.log_std)


def draw(spread: Spread, indices: Indices, samples: int, seed: int) -> Draws:
    """Independent samples of the germs."""
    unit = np.random.default_rng(seed).random((len(spread.laws), samples))
    return weighted(spread, indices, unit)


def weighted(spread: Spread, indices: Indices, unit: np.ndarray) -> Draws:
    """Germs from uniform points; if some are normal, from a mixture with a wider density.

    The error of polynomials of degree k, or a square of exp(σ y), has its mass where |y|² exceeds
    its mean by about k + 4 σ². Plain samples seldom get there: their mean is mostly too small, and
    now and then far too large. So the later half has normal germs of that much more variance in
    all, divided by the squares of the indices' degrees. Each sample is weighted by the true
    density over the mixture's, which is at most about 2, and falls faster than the errors grow.
    """
    y, (parameters, samples), laws = Normal().quantile(unit), unit.shape, spread.laws
    normal = [m for m in range(parameters) if not laws[m].bounded]
    if not normal:
        return Draws(germs_at(laws, y), np.ones(samples))
    degrees, wide = indices.padded(parameters)[:, normal], samples // 2
    portions = degrees.max(axis=0) ** 2.0 + 1 / len(normal)
    excess = degrees.sum(axis=1).max() + 1 + 4 * spread.log_std**2
    variances = np.minimum(1 + excess * portions / portions.sum(), _WIDEST)
    y[normal, -wide:] *= np.sqrt(variances)[:, None]
    log_ratio = ((1 - 1 / variances) @ y[normal] ** 2 - np.log(variances).sum()) / 2
    weights = expit(-log_ratio - np.log(wide / (samples - wide)))
    return Draws(germs_at(laws, y), weights / weights.mean())


def contributions(
    goal: BoundGoal, exact: np.ndarray, approximate: np.ndarray, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """What each sample adds to the goal's error, from quantities of shape (quantities, samples).

    It is the error of each statistic's variables, times the goal's derivative by that sample,
    taken halfway between the two, times the number of samples. Where the goal is the mean of some
    G(u), as a mean or a second moment is, that is the weight times G(exact) - G(approximate).
    """
    count, values, changes = exact.shape[1], [], []
    for leaf in goal.leaves:
        first, second = _variables(leaf, exact, approximate)
        # Far out, u can leave an integrand's domain, and even the exact q that of a transform.
        kept = np.isfinite([*first, *second, *exact, *approximate]).all(axis=0)
        first, second = np.where(kept, first, 0.0), np.where(kept, second, 0.0)
        with np.errstate(all="ignore"):
            probabilities = weights * kept / np.sum(weights * kept)
            value, gradient = leaf.statistic.evaluate((first + second) / 2, probabilities)
        values.append(np.float64(value))
        changes.append(count * np.sum(gradient * (first - second), axis=0))
    known = goal.function.at(values)
    return np.sum([goal.function.slope(k, known) * c for k, c in enumerate(changes)], axis=0)


def resolution(goal: BoundGoal, exact: np.ndarray, weights: np.ndarray) -> float:
    """What the samples cannot see of the error of a goal that counts events.

    An event of probability 3 / n is missed by n samples one time in twenty, and the error and its
    standard error then both come out as zero.
    """
    samples = [leaf.samples(list(exact)) for leaf in goal.leaves]
    pairs = list(zip(goal.leaves, samples, strict=True))
    known = goal.function.at([leaf.evaluate(s, weights / len(weights))[0] for leaf, s in pairs])
    steps = [
        abs(goal.function.slope(k, known)) * (np.ptp(s) or 1.0)
        for k, (leaf, s) in enumerate(pairs)
        if leaf.quantities and leaf.is_piecewise_constant
    ]
    return float(3 * weights.max() / len(weights) * sum(steps))


def _variables(leaf: Leaf, exact: np.ndarray, approximate: np.ndarray) -> list[np.ndarray]:
    """A statistic's variables at the exact and at the approximate quantities.

    A polynomial may leave a transform's domain. The transform's tangent is taken there.
    """
    first, second = (leaf.samples(list(q)) + np.zeros(q.shape[1]) for q in (exact, approximate))
    if np.isfinite(second).all():
        return [first, second]
    with np.errstate(invalid="ignore"):
        known, errors = leaf.variables[0].at(list(exact)), approximate - exact
        steps = [
            sum(v.slope(j, known) * errors[j] for j in leaf.quantities) for v in leaf.variables
        ]
        return [first, np.where(np.isfinite(second), second, first + np.array(steps))]
