"""What a result says of the parameters and the observations, once it has met those."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.scores import effective_size
from goafem_dolfinx.chaos.tempering import resampled
from goafem_dolfinx.results.inputs import Inputs
from goafem_dolfinx.results.reduced import Reduced


class Summary(NamedTuple):
    """A distribution's mean and standard deviation, and its 5%, 50% and 95% quantiles."""

    mean: float
    std: float
    low: float
    median: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Summary":
        """That of some samples with their probabilities."""
        values = np.where(weights > 0, values, values[weights.argmax()])
        quantiles = np.quantile(values, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        mean = float(values @ weights)
        return cls(mean, float(np.sqrt((values - mean) ** 2 @ weights)), *quantiles.tolist())


class Fit(NamedTuple):
    """An observation, and the posterior of the quantity that it measures."""

    observed: float
    noise: float
    computed: Summary

    @property
    def misfit(self) -> float:
        """The observed value less the computed mean, over the noise."""
        return (self.observed - self.computed.mean) / self.noise


class Posterior:
    """The distribution of the parameters, given the observations. It is the same on every rank.

    It comes from weighted samples of the run's model. Its numbers have no error bars, so make a
    goal of each that must meet a tolerance.

    Attributes:
        weights: The probability of each of the ``samples``.
        effective_size: The number of independent samples that those are worth.
        log_evidence: The natural logarithm of the density of the observations under the prior. Of
            two models for the same observations, the one with more is the more likely.
    """

    def __init__(self, reduced: Reduced, inputs: Inputs) -> None:
        assert reduced.posterior and reduced.model.likelihood
        self._source, self._inputs = reduced.posterior, inputs
        self._laws, self._likelihood = reduced.model.laws, reduced.model.likelihood
        self.weights: np.ndarray = self._source.weights
        self.effective_size: float = float(effective_size(self.weights))
        self.log_evidence: float = self._source.log_evidence

    @cached_property
    def samples(self) -> dict[str, np.ndarray]:
        """Each parameter's weighted samples, by name, as ``pandas.DataFrame`` takes them."""
        germs, inputs = germs_at(self._laws, self._source.scores), self._inputs
        return {inputs.name(m): inputs.value(m, row) for m, row in enumerate(germs)}

    def draws(self, count: int = 4000, seed: int = 0) -> dict[str, np.ndarray]:
        """So many samples of equal weight, by name. Some repeat, if they are many."""
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"count: give a whole number from 1, not {brief(count)}.")
        chosen = resampled(self.weights, count, np.random.default_rng(seed))
        return {name: values[chosen] for name, values in self.samples.items()}

    @cached_property
    def parameters(self) -> dict[str, Summary]:
        """The posterior of each named parameter."""
        return {name: Summary.of(self.samples[name], self.weights) for name in self._inputs.named}

    @cached_property
    def observations(self) -> dict[str, Fit]:
        """Each observation beside what the calibrated model computes for it."""
        given = self._likelihood
        rows = zip(
            given.names,
            given.observed.tolist(),
            given.noise.tolist(),
            self._source.residuals,
            strict=True,
        )
        return {
            name: Fit(observed, noise, Summary.of(observed - noise * r, self.weights))
            for name, observed, noise, r in rows
        }

    def _as_data(self) -> dict[str, Any]:
        """All but the samples, as result.json holds it."""
        return {
            "log_evidence": self.log_evidence,
            "effective_size": self.effective_size,
            "parameters": {name: summary._asdict() for name, summary in self.parameters.items()},
            "observations": {
                name: fit._asdict() | {"computed": fit.computed._asdict()}
                for name, fit in self.observations.items()
            },
        }

    def __repr__(self) -> str:
        return (
            f"<Posterior: {len(self._likelihood.names)} observations, log evidence "
            f"{self.log_evidence:.5g}, {self.effective_size:,.0f} effective samples>"
        )
