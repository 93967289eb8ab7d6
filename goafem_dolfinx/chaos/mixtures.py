"""A density near a posterior: Student components in the directions that data inform."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, gammaln, logsumexp, ndtri, softmax

from goafem_dolfinx.chaos.scores import LEAST_PROBABILITY
from goafem_dolfinx.chaos.shear import Shear

_STEPS = 12  # Of expectation maximisation.
#: The components' degrees of freedom, and the prior's share. Both bound the weights in the tails.
_FREEDOM, _PRIOR = 3.0, 0.02


@dataclass(frozen=True, eq=False)
class Mixture:
    """A density of the normal scores. Across its ``axes``, it is the scores' own.

    Attributes:
        axes: Orthonormal columns.
        shear: Takes the coordinates along those to the ones that the components are in.
        centres: A row for each component.
        roots: The Cholesky factor of each component's scale matrix.
        shares: The components' probabilities. What they lack of one is the prior's.
    """

    axes: np.ndarray
    shear: Shear
    centres: np.ndarray
    roots: np.ndarray
    shares: np.ndarray

    @classmethod
    def fitted(
        cls, axes: np.ndarray, scores: np.ndarray, count: int, rng: np.random.Generator
    ) -> "Mixture":
        """Up to so many components for some columns of scores, by expectation maximisation.

        Each covariance gains a little of the mean one, so that none collapses on repeated points.
        """
        shear, size = Shear.fitted(axes.T @ scores), axes.shape[1]
        x = shear.forward(axes.T @ scores)
        floor = 1e-14 * np.eye(size) + 1e-9 * np.diag(x.var(axis=1))
        seeds = x[:, rng.choice(x.shape[1], count)]
        nearest = (seeds.T @ x - np.square(seeds).sum(axis=0)[:, None] / 2).argmax(axis=0)
        parts = 1.0 * (nearest == np.arange(count)[:, None])
        for _ in range(_STEPS if count > 1 else 1):
            parts = parts[parts.sum(axis=1) >= min(2 * size + 4, parts.sum(axis=1).max())]
            sizes = parts.sum(axis=1)
            centres = parts @ x.T / sizes[:, None]
            arms = x - centres[..., None]
            sums = (arms * parts[:, None]) @ arms.mT
            sums = (sums + size * sums.sum(axis=0) / sizes.sum()) / (sizes + size)[:, None, None]
            shares = (1 - _PRIOR) * sizes / sizes.sum()
            result = cls(axes, shear, centres, np.linalg.cholesky(sums + floor), shares)
            constants, squares = result._distances(x)
            parts = softmax(constants - squares / 2, axis=0)
        return result

    @property
    def dimension(self) -> int:
        """The number of rows that :meth:`scores` takes."""
        count, size = self.axes.shape
        return 2 + size + count * (size < count)

    def scores(self, unit: np.ndarray) -> np.ndarray:
        """The images of points in the unit cube. Two rows choose a component and a scale."""
        chosen = np.searchsorted(np.cumsum(self.shares), unit[0], "right")
        unit = unit[1:].clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
        x, rest = np.split(ndtri(unit[1:]), [self.axes.shape[1]])
        stretch = np.sqrt(_FREEDOM / 2 / gammaincinv(_FREEDOM / 2, unit[0]))
        x *= np.where(chosen < len(self.shares), stretch, 1.0)
        for k in range(len(self.shares)):
            x[:, chosen == k] = self.centres[k, :, None] + self.roots[k] @ x[:, chosen == k]
        x = np.where(chosen < len(self.shares), self.shear.backward(x), x)
        return rest + self.axes @ (x - self.axes.T @ rest) if len(rest) else self.axes @ x

    def log_weights(self, scores: np.ndarray) -> np.ndarray:
        """The logarithm of the scores' own density over this one."""
        result, prior = [], np.log(max(1 - self.shares.sum(), 1e-300))
        power = (_FREEDOM + (size := self.axes.shape[1])) / 2
        constant = gammaln(power) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM / 2)
        for x in np.array_split(self.axes.T @ scores, 1 + scores.shape[1] // 1024, axis=1):
            constants, squares = self._distances(self.shear.forward(x))
            own = logsumexp(constants - power * np.log1p(squares / _FREEDOM), axis=0)
            own += constant + self.shear.log_determinant + np.square(x).sum(axis=0) / 2
            result.append(-np.logaddexp(own, prior))
        return np.concatenate(result)

    def weights(self, scores: np.ndarray) -> np.ndarray:
        """The importance weight of each point, for the prior."""
        return np.exp(self.log_weights(scores).clip(min=-700))

    def _distances(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of each component's share over its volume, and its squared distances."""
        white = np.linalg.inv(self.roots) @ (x - self.centres[..., None])
        constants = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return constants[:, None], np.einsum("kdn,kdn->kn", white, white)
