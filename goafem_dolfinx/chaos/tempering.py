"""Finding a posterior by sequential Monte Carlo, so as to fit a density to draw from.

Particles from the prior are led through the densities prior × likelihood^β, as β grows to one
(Del Moral, Doucet and Jasra, 2006). Every mode that the prior leads to keeps its particles, and
Metropolis steps carry them into the tails. They only shape the density: answers come from fresh
points with exact weights, so a poor fit widens an error bar, and does not bias an answer.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from goafem_dolfinx.chaos.mixtures import Mixture
from goafem_dolfinx.chaos.scores import effective_size

#: The number of particles; and the most stages, each of which keeps this share of them effective.
_PARTICLES, _STAGES, _KEPT = 2048, 60, 0.4
#: The rounds of moves at each stage, and at the last, where all rounds' particles are fitted.
_ROUNDS, _LAST_ROUNDS = 2, 16
_MOST_COMPONENTS = 16
#: Past so many parameters, the informed directions are found from derivatives at a few particles.
#: Those that are left out hold about this much information, and there are so many at most.
_FEW, _GRADIENTS, _LEFT_OUT, _MOST_AXES = 10, 24, 0.3, 64

#: Takes columns of scores to columns of residuals, which have the standard deviation one.
type Residuals = Callable[[np.ndarray], np.ndarray]


def fit_posterior(residuals: Residuals, count: int, rng: np.random.Generator) -> Mixture:
    """A density to draw so many parameters from, for the likelihood of some residuals."""
    particles = _Particles(residuals, count, rng)
    for _ in range(_STAGES):
        particles.temper()
        mixture = _fitted(particles.informed(), particles.scores, 6, rng)
        for _ in range(_ROUNDS):
            particles.move(mixture)
        if particles.beta == 1:
            break
    kept = [particles.scores]
    for number in range(1, _LAST_ROUNDS + 1):
        kept.append(particles.move(mixture))
        if number % (_LAST_ROUNDS // 2) == 0:
            mixture = _fitted(mixture.axes, np.hstack(kept[1::2]), _MOST_COMPONENTS, rng)
    return mixture


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many points in a random order, each about as often as its weight asks."""
    sums = np.cumsum(weights)
    places = np.searchsorted(sums, (np.arange(count) + rng.random()) / count * sums[-1])
    return rng.permutation(places.clip(max=len(weights) - 1))


def _fitted(axes: np.ndarray, scores: np.ndarray, most: int, rng: np.random.Generator) -> Mixture:
    size = axes.shape[1]
    count = np.clip(scores.shape[1] // (4 * size**2 + 100), 1, min(most, 4 * size))
    return Mixture.fitted(axes, scores, int(count), rng)


class _Particles:
    """Equally weighted scores from the density prior × likelihood^β."""

    def __init__(self, residuals: Residuals, count: int, rng: np.random.Generator) -> None:
        self._residuals, self._rng, self.beta, self._step = residuals, rng, 0.0, 1.0
        self.scores = rng.standard_normal((count, 2 * _PARTICLES))
        self._logs = self._likelihood(self.scores)

    def temper(self) -> None:
        """Raise β as far as the particles bear, and resample them."""
        logs, step = self._logs - self._logs.max(), 1 - self.beta
        wanted = _KEPT * np.count_nonzero(logs > -1e29)

        def spare(log_step: float) -> float:
            return effective_size(np.exp(np.exp(log_step) * logs)) - wanted

        if is_short := spare(np.log(step)) < 0:
            step = float(np.exp(brentq(spare, -100, np.log(step), xtol=1e-3)))
        self.beta = min(self.beta + step, 1.0) if is_short else 1.0
        kept = resampled(np.exp(step * logs), _PARTICLES, self._rng)
        self.scores, self._logs = self.scores[:, kept], self._logs[kept]

    def informed(self) -> np.ndarray:
        """The leading eigenvectors of β E[Jᵀ J], with J the residuals' derivative by the scores."""
        if (count := len(self.scores)) <= _FEW:
            return np.eye(count)
        steps = 1e-4 * np.eye(count, count + 1)
        points = self.scores[:, :_GRADIENTS, None] + steps[:, None]
        values = self._residuals(points.reshape(count, -1)).reshape(-1, count + 1)
        slopes = np.nan_to_num((values[:, :-1] - values[:, -1:]) / 1e-4, posinf=0, neginf=0)
        sizes, axes = np.linalg.eigh(self.beta * slopes.T @ slopes / _GRADIENTS)
        needed = np.clip(np.count_nonzero(np.cumsum(sizes) > _LEFT_OUT), 1, _MOST_AXES)
        return axes[:, ::-1][:, :needed].copy()

    def move(self, mixture: Mixture) -> np.ndarray:
        """One Metropolis step to a fresh point of a mixture, and one to a point nearby."""
        rng, axes = self._rng, mixture.axes
        fresh = mixture.scores(rng.random((mixture.dimension, _PARTICLES)))
        self._accept(fresh, mixture.log_weights(fresh) - mixture.log_weights(self.scores))

        # Across the axes, the step of Crank and Nicolson keeps the prior as it is.
        size, x, noise = axes.shape[1], axes.T @ self.scores, rng.standard_normal(fresh.shape)
        roots = mixture.roots[resampled(mixture.shares, _PARTICLES, rng)]
        steps = 2.4 / size**0.5 * self._step * np.einsum("nij,jn->in", roots, axes.T @ noise)
        moved = mixture.shear.backward(mixture.shear.forward(x) + steps)
        share = min(0.5, 0.5 * self._step)
        rest = (1 - share**2) ** 0.5 * self.scores + share * noise
        near = rest + axes @ (moved - axes.T @ rest)
        rate = self._accept(near, (np.square(x) - np.square(moved)).sum(axis=0) / 2)
        self._step *= np.exp(2 * (rate - 0.25))
        return self.scores

    def _accept(self, scores: np.ndarray, odds: np.ndarray) -> float:
        logs = self._likelihood(scores)
        taken = -self._rng.standard_exponential(len(logs)) < odds + self.beta * (logs - self._logs)
        self.scores, self._logs = (
            np.where(taken, scores, self.scores),
            np.where(taken, logs, self._logs),
        )
        return float(taken.mean())

    def _likelihood(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return -np.fmin(np.square(self._residuals(scores)).sum(axis=0), 1e30) / 2
