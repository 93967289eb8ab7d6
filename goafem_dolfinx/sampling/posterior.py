"""The posterior of a reduced model, as weighted samples; and whether it fits the observations."""

from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from scipy.special import chdtrc, logsumexp, ndtr

from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.mixtures import Mixture
from goafem_dolfinx.chaos.scores import effective_size
from goafem_dolfinx.chaos.sobol import scrambled_sobol
from goafem_dolfinx.chaos.tempering import fit_posterior, resampled
from goafem_dolfinx.reduced.model import ReducedModel
from goafem_dolfinx.sampling.cloud import in_chunks, student

#: Samples come in blocks, until so many are effective or there are so many blocks.
_LOG2_BLOCK, _EFFECTIVE, _BLOCKS = 10, 8000, (8, 64)
#: Data conflict with the model if it gives as bad a fit with less than this probability.
_IMPROBABLE = 1e-3


def fitted_density(model: ReducedModel, seed: list[int], comm: MPI.Comm) -> Mixture:
    """A density near the posterior of a model that has observations. Collective."""
    residuals = partial(in_chunks, comm, partial(_residuals, model))
    return comm.bcast(fit_posterior(residuals, len(model.laws), np.random.default_rng(seed)))


def _residuals(model: ReducedModel, scores: np.ndarray) -> np.ndarray:
    assert model.likelihood
    with np.errstate(all="ignore"):
        values = model.values(germs_at(model.laws, scores), model.likelihood.parts)
        return model.likelihood.residuals(values)


class PosteriorSamples:
    """Weighted samples, which are the same at every call. Nothing here communicates.

    Attributes:
        scores: Their normal scores, as columns.
        weights: The probability of each.
        residuals: The observations' residuals at each.
        log_evidence: The logarithm of the prior's mean of the observations' density.
        evidence_width: The half width of the confidence interval of that.
    """

    def __init__(self, model: ReducedModel, density: Mixture, wanted: int = _EFFECTIVE) -> None:
        assert model.likelihood
        self._likelihood, blocks = model.likelihood, list[tuple[np.ndarray, ...]]()
        while len(blocks) < _BLOCKS[1]:
            rng = np.random.default_rng(len(blocks))
            scores = density.scores(scrambled_sobol(density.dimension, _LOG2_BLOCK, rng))
            r = np.nan_to_num(_residuals(model, scores), nan=1e14).clip(-1e14, 1e14)
            blocks.append((scores, r, density.log_weights(scores) - np.square(r).sum(axis=0) / 2))
            logs = np.array([block[2] for block in blocks])
            weights = np.exp(logs - logs.max())
            if len(blocks) >= _BLOCKS[0] and effective_size(weights.ravel()) >= wanted:
                break
        self.scores, self.residuals, _ = map(np.hstack, zip(*blocks, strict=True))
        self.weights, means = weights.ravel() / weights.sum(), weights.mean(axis=1)
        constant = np.log(logs.size) + np.log(np.sqrt(2 * np.pi) * model.likelihood.noise).sum()
        self.log_evidence = float(logsumexp(logs) - constant)
        spread = means.std(ddof=1) / means.mean() / np.sqrt(len(means))
        self.evidence_width = float(student(len(means)) * spread)

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The scores of so many samples of equal weight, moved a hair so that none repeats."""
        scores = self.scores[:, resampled(self.weights, count, rng)]
        return scores + 1e-12 * rng.standard_normal(scores.shape)

    @cached_property
    def misfit(self) -> float:
        """The posterior's mean of the sum of the squared residuals."""
        return float(np.square(self.residuals).sum(axis=0) @ self.weights)

    def conflict(self, parameters: list[str]) -> str | None:
        """A sentence if the observations contradict the model, or its named ``parameters``' priors.

        If the model is right, then residuals and scores at a sample of the posterior are standard
        normal. Each test is the posterior's mean of a tail probability of those (Meng, 1994).
        """
        r, w, names = self.residuals, self.weights, self._likelihood.names
        single = len(r) * 2 * ndtr(-np.abs(r)) @ w
        worst = int(np.abs(r @ w).argmax())
        squares = np.square(r).sum(axis=0)
        others = chdtrc(len(r) - 1, (squares - r[worst] ** 2).clip(0)) @ w if len(r) > 1 else 1.0
        if single.min() < _IMPROBABLE:
            computed = self._likelihood.observed[worst] - self._likelihood.noise[worst] * (
                r[worst] @ w
            )
            which = (
                f"{names[worst]} is {self._likelihood.observed[worst]:.6g}, but the calibrated "
                f"model gives {computed:.6g}, which is {abs(r[worst] @ w):.3g} times its noise away"
            )
            stands_out = np.square(r[worst] @ w) > self.misfit / 3
            if len(r) > 1 and (others > _IMPROBABLE or stands_out):
                return f"One observation is far out: {which}. Check its value and its place."
            return f"The observations contradict the model. The worst, {which}. {_REMEDY}"
        if chdtrc(len(r), squares) @ w < _IMPROBABLE:
            return (
                "The observations contradict the model: the calibrated one misses them by "
                f"{np.sqrt(self.misfit / len(r)):.2g} times their noise, in the mean. {_REMEDY}"
            )
        tails = len(self.scores) * 2 * ndtr(-np.abs(self.scores)) @ w
        whole = chdtrc(len(self.scores), np.square(self.scores).sum(axis=0)) @ w
        if min(tails.min(), whole) < _IMPROBABLE:
            m = int(tails.argmin())
            name = parameters[m] if m < len(parameters) else "the random field"
            return (
                f"The observations contradict the prior: to meet them, {name} must lie "
                f"{abs(self.scores[m] @ w):.2g} standard deviations from its median. {_REMEDY}"
            )
        return None


_REMEDY = "Check the units and the model, widen the priors, or state a larger noise."
