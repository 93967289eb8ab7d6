"""A density near a posterior: a mixture of normal densities in the directions that data inform."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from goafem_dolfinx.chaos.scores import LEAST_PROBABILITY

_STEPS = 12  # Of expectation maximisation.
#: The shares of the wide copies of the components, and of the prior. They bound the weights.
_WIDE, _PRIOR = 0.2, 0.03


@dataclass(frozen=True, eq=False)
class Mixture:
    """A density of the normal scores. Across its ``axes``, it is the scores' own.

    Attributes:
        axes: Orthonormal columns. The components are in the coordinates along those.
        centres: A row for each component.
        roots: The Cholesky factor of each component's covariance.
        shares: The components' probabilities.
    """

    axes: np.ndarray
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
        x, size = axes.T @ scores, axes.shape[1]
        centred = x - x.mean(axis=1, keepdims=True)
        floor = 1e-14 * np.eye(size) + 1e-9 * np.diag(centred.var(axis=1))
        white = np.linalg.solve(
            np.linalg.cholesky(centred @ centred.T / x.shape[1] + floor), centred
        )
        seeds = white[:, rng.choice(x.shape[1], count)]
        nearest = (seeds.T @ white - np.square(seeds).sum(axis=0)[:, None] / 2).argmax(axis=0)
        parts = 1.0 * (nearest == np.arange(count)[:, None])
        for _ in range(_STEPS if count > 1 else 1):
            parts = parts[parts.sum(axis=1) >= min(2 * size + 4, parts.sum(axis=1).max())]
            sizes = parts.sum(axis=1)
            centres = parts @ x.T / sizes[:, None]
            arms = x - centres[..., None]
            sums = (arms * parts[:, None]) @ arms.mT
            covariances = (sums + size * sums.sum(axis=0) / sizes.sum()) / (sizes + size)[
                :, None, None
            ]
            result = cls(
                axes, centres, np.linalg.cholesky(covariances + floor), sizes / sizes.sum()
            )
            parts = softmax(result._logarithms(x), axis=0)
        return result

    def defended(self) -> "Mixture":
        """This density a little wider, with much wider copies and with some of the prior."""
        size = self.axes.shape[1]
        directions, spreads, _ = np.linalg.svd(self.roots)
        spreads = np.minimum((1 + 4 / size**0.5) * spreads, np.maximum(1.2 * spreads, 1.1))
        wide = np.linalg.qr((directions * spreads[:, None]).mT, mode="r").mT
        return Mixture(
            self.axes,
            np.vstack([self.centres, self.centres, np.zeros(size)]),
            np.vstack([(1 + 0.2 / size**0.5) * self.roots, wide, np.eye(size)[None]]),
            np.concatenate([(1 - _WIDE - _PRIOR) * self.shares, _WIDE * self.shares, [_PRIOR]]),
        )

    @property
    def dimension(self) -> int:
        """The number of rows that :meth:`scores` takes."""
        count, size = self.axes.shape
        return 1 + size + count * (size < count)

    def scores(self, unit: np.ndarray) -> np.ndarray:
        """The images of points in the unit cube. The first row chooses the component."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], unit[0], "right")
        normal = ndtri(unit[1:].clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY))
        x, rest = np.split(normal, [self.axes.shape[1]])
        for k in range(len(self.shares)):
            x[:, chosen == k] = self.centres[k, :, None] + self.roots[k] @ x[:, chosen == k]
        return rest + self.axes @ (x - self.axes.T @ rest) if len(rest) else self.axes @ x

    def log_weights(self, scores: np.ndarray) -> np.ndarray:
        """The logarithm of the scores' own density over this one."""
        parts = np.array_split(self.axes.T @ scores, 1 + scores.shape[1] // 2048, axis=1)
        return np.concatenate(
            [-np.square(x).sum(axis=0) / 2 - logsumexp(self._logarithms(x), axis=0) for x in parts]
        )

    def weights(self, scores: np.ndarray) -> np.ndarray:
        """The importance weight of each point, for the prior."""
        return np.exp(self.log_weights(scores).clip(min=-700))

    def _logarithms(self, x: np.ndarray) -> np.ndarray:
        """Each component's share times its density, but for the powers of 2π."""
        white = np.linalg.inv(self.roots) @ (x - self.centres[..., None])
        constants = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return constants[:, None] - np.einsum("kdn,kdn->kn", white, white) / 2
