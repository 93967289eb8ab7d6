"""Means, covariances and Sobol's decomposition of some functions of the parameters, by samples."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos import proposals
from goafem_dolfinx.chaos.joint import Laws, correlation_root, germs_at
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.chaos.sobol import scrambled_sobol
from goafem_dolfinx.sampling.cloud import SamplingRule

_BLOCKS = 4  # The points of a decomposition are taken in so many parts, whose scatter is its error.


class SampleMoments:
    """The mean and the covariance of some functions, by points that lean toward their tails.

    Samples at which a function is not finite are left out. Nothing here communicates, unless the
    function does.

    Args:
        function: Takes columns of germs to columns of values.
        laws: The parameters' distributions.
        log2_size: There are 2 to this power of points.
        is_smooth: Whether the functions have neither kinks nor jumps.
        given: The scores and the weights of a posterior's samples, to use in place of those.

    Attributes:
        y: The germs of the points.
        weights: The probability of each point.
        mean: The mean of each function.
        deviations: The values less the mean.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        laws: Laws,
        log2_size: int,
        is_smooth: bool = True,
        given: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._function, self._laws, self._log2_size = function, laws, log2_size
        scores, weights = given or SamplingRule.of(self._proposal, is_smooth).points(log2_size, [0])
        self.y = germs_at(laws, scores)
        self.weights, self.mean, self.deviations = _centred(function(self.y), weights)

    @cached_property
    def _proposal(self) -> Proposal:
        return proposals.fit(self._at, _judge, self._laws, None, np.random.default_rng(0))[0]

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the functions."""
        return (self.deviations * self.weights) @ self.deviations.T

    def decomposition(self, log2_size: int) -> "Decomposition":
        """Sobol's decomposition, with 2 to the power ``log2_size`` points for each parameter."""
        root = correlation_root(self._laws)
        return Decomposition(self._at, self._proposal, self.mean, log2_size, root)

    def _at(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._function(germs_at(self._laws, scores))


class Decomposition:
    """The parts of a covariance that each parameter explains, by picking and freezing.

    A is a weighted point, and B a plain one. A^m is A with the parameter m of B, and B^m the
    reverse. Each result has a covariance matrix for each of some blocks of the points.

    Correlated parameters have the scores L z, with the ``root`` L. Parameter m is then fixed by the
    part of z along row m of L, and changes alone along column m of the inverse of L.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        proposal: Proposal,
        mean: np.ndarray,
        log2_size: int,
        root: np.ndarray | None = None,
    ) -> None:
        self._function, self._proposal, self._mean = function, proposal, mean[:, None]
        count, first = proposal.centres.shape[1], proposal.dimension
        self._fixing = np.eye(count) if root is None else root
        self._moving = np.linalg.inv(self._fixing).T
        unit = scrambled_sobol(first + count, log2_size, np.random.default_rng(1))
        self._a, self._b = (
            proposal.scores(unit[:first]),
            Proposal.centred(count).scores(unit[first:]),
        )
        self._weights, self._at_a = proposal.weights(self._a), function(self._a) - self._mean

    @cached_property
    def whole(self) -> np.ndarray:
        """The covariance at these points, which the parts are shares of."""
        return _products(self._at_a, self._at_a, self._weights)

    def total(self, m: int) -> np.ndarray:
        """The total effect of parameter m: E[Var(f | all others)] = E[(f(A) - f(A^m))²] / 2.

        Given the others, A and A^m are independent and alike, so they share their weight.
        """
        mixed = _mixed(self._a, self._b, self._moving[m])
        change = self._at_a + self._mean - self._function(mixed)
        return _products(
            change, change, 1 / (1 / self._weights + 1 / self._proposal.weights(mixed))
        )

    def first_order(self, m: int) -> np.ndarray:
        """The effect of parameter m alone: Var E[f | y_m] = E[(f(A) - E f) (f(B^m) - f(B))].

        B^m shares only y_m with A. The term f(B) has no mean, and cancels noise.
        """
        change = self._function(_mixed(self._b, self._a, self._fixing[m])) - self._at_b
        return _products(self._at_a, change, self._weights)

    @cached_property
    def _at_b(self) -> np.ndarray:
        return self._function(self._b)


def _mixed(base: np.ndarray, other: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Some scores, with their part along a direction taken from others."""
    return base + np.outer(direction, direction @ (other - base)) / (direction @ direction)


def _products(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    kept = np.isfinite(first).all(axis=0) & np.isfinite(second).all(axis=0)
    pair = (np.where(kept, a, 0.0).reshape(len(a), _BLOCKS, -1) for a in (first * weights, second))
    return np.einsum("ibs,jbs->bij", *pair, optimize=True) * _BLOCKS / len(weights)


def _centred(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probabilities, the mean, and the deviations, which are zero for a constant."""
    kept = np.isfinite(values).all(axis=0)
    weights = weights * kept / (weights @ kept or 1.0)
    typical = values[:, [weights.argmax()]]
    shifted = np.where(kept, values - typical, 0.0)
    mean = shifted @ weights
    return weights, typical[:, 0] + mean, shifted - mean[:, None]


def _judge(values: np.ndarray, weights: np.ndarray) -> proposals.Judged:
    with np.errstate(all="ignore"):
        return proposals.Judged(np.square(_centred(values, weights)[2]).sum(axis=0))
