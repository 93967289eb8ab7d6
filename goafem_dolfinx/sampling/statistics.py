"""A goal on weighted samples of its basic quantities, and how it responds to changes of them."""

from functools import cached_property

import numpy as np

from goafem_dolfinx.chaos.quantiles import Window, quantile_window
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.discontinuities import Kind
from goafem_dolfinx.goals.poles import beyond_poles
from goafem_dolfinx.problem.statistics import Quantile

#: Stands in for a weight of zero, so that a derivative can be divided by it.
_WEIGHTLESS = 1e-250


def _tilted(weights: np.ndarray, logarithms: np.ndarray) -> np.ndarray:
    """The weights times the exponential of some logarithms, in any scale."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = np.nan_to_num(np.log(weights) + logarithms, nan=-np.inf)
    return np.exp(logarithms - logarithms.max())


class SampledGoal:
    """G = f(S_1, S_2, ...), where each S is a statistic of some variables v(q).

    Samples at which a variable is not finite, or lies beyond a pole, are left out. For a
    posterior, the last row of the values is the log-likelihood L, and the weights gain exp(L).

    Args:
        goal: The goal.
        values: Its basic quantities, shape (quantities, samples).
        weights: The samples' importance weights, in any scale.

    Attributes:
        defined: Whether each sample counts.
        lost: The probability of the samples that are left out.
        weights: The probability of each sample.
        statistics: The value of each S.
        value: The value of G.
    """

    def __init__(self, goal: BoundGoal, values: np.ndarray, weights: np.ndarray) -> None:
        self.goal, self.values = goal, values
        weights = _tilted(weights, values[-1]) if goal.is_posterior else weights
        self.variables = variables = self._variables(values)
        self.defined = np.all([np.isfinite(v).all(axis=0) for v in variables], axis=0)
        for leaf in goal.leaves:
            if leaf.poles:
                known = leaf.variables[0].at(self._basic(values))
                self.defined &= ~beyond_poles(leaf.poles, known, weights)
        self.lost = float(weights @ ~self.defined / weights.sum())
        weights = weights * self.defined
        self.weights = np.maximum(weights / (weights.sum() or 1.0), _WEIGHTLESS)
        self._typical = int(self.weights.argmax())
        self.statistics, self._derivatives = self._evaluate(variables, self.weights)
        self.value = self.combined(self.statistics) if self.defined.any() else np.nan

    @property
    def overflows(self) -> np.ndarray:
        """The samples at which a variable is infinite although the quantities are far from zero."""
        is_infinite = np.any([np.isinf(v).any(axis=0) for v in self.variables], axis=0)
        return is_infinite & (self.values != 0).all(axis=0)

    def combined(self, statistics: np.ndarray) -> float:
        """f at some values of the statistics."""
        return float(self.goal.function.evaluate(self.goal.function.at(list(statistics))))

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivative of f by each statistic."""
        f, known = self.goal.function, self.goal.function.at(list(self.statistics))
        return np.array([f.slope(k, known) for k in range(len(self.statistics))], dtype=float)

    def of_part(self, part: slice) -> np.ndarray:
        """The statistics of a range of the samples."""
        pairs = zip(self.goal.leaves, self._filled(self.variables), strict=True)
        weights = np.append(0.0, self.weights[part] / self.weights[part].sum())
        samples = ((leaf, np.hstack([v[:, [self._typical]], v[:, part]])) for leaf, v in pairs)
        result = np.array([leaf.evaluate(v, weights)[0] for leaf, v in samples])
        # The quantile of a part scatters otherwise than the whole's does, so it is linearised.
        for k, influence in self._quantile_influences.items():
            result[k] = self.statistics[k] + weights[1:] @ influence[part]
        return result

    @cached_property
    def windows(self) -> dict[int, Window]:
        """The window of each statistic that is a quantile."""
        return {
            k: quantile_window(v[0], self.weights, leaf.statistic.probability)
            for k, (leaf, v) in enumerate(
                zip(self.goal.leaves, self._filled(self.variables), strict=True)
            )
            if isinstance(leaf.statistic, Quantile)
        }

    @cached_property
    def _quantile_influences(self) -> dict[int, np.ndarray]:
        """±(1[v beyond Q] - P(v beyond Q)) dQ/dp, with the sign of the nearer tail."""
        result = {}
        for k, window in self.windows.items():
            beyond = window.side * window.sparsity * window.is_beyond
            result[k] = beyond - beyond @ self.weights
        return result

    @cached_property
    def influence(self) -> np.ndarray:
        """About how much G changes for each unit of probability that a sample gains.

        This influence function is (∂G/∂v) (v - E v), which is exact for a mean. A posterior's
        is exact for second moments too. Where f is flat, its derivatives count as one.
        """
        return self._influence(self.goal.is_posterior)

    @cached_property
    def exact_influence(self) -> np.ndarray:
        """The influence function, which is exact for the built-in statistics."""
        return self._influence(True)

    def _influence(self, is_exact: bool) -> np.ndarray:
        result = np.zeros(len(self.weights))
        factors = self.gradient if self.gradient.any() else np.ones(len(self.gradient))
        with np.errstate(all="ignore"):
            parts = zip(factors, self._derivatives, self._filled(self.variables), strict=True)
            for k, (f, d, v) in enumerate(parts):
                if k in self.windows:
                    result += f * self._quantile_influences[k]
                    continue
                centred = v - v[:, [self._typical]]
                centred -= (centred @ self.weights)[:, None]
                slopes = d / self.weights
                if is_exact:  # The statistic is at most quadratic in v.
                    exact = ((slopes + (slopes @ self.weights)[:, None]) / 2 * centred).sum(axis=0)
                    result += f * (exact - exact @ self.weights)
                    continue
                result += f * (slopes * centred).sum(axis=0)
        return result * self.defined

    def change(self, values: np.ndarray, which: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """What G gains, to first order in v, from each of some samples that get other values.

        It is NaN where a variable is then not finite.
        """
        result, new = np.zeros(values.shape[1]), self._variables(values)
        with np.errstate(all="ignore"):
            parts = zip(self.gradient, self._derivatives, self.variables, new, strict=True)
            for k, (f, d, old, v) in enumerate(parts):
                if window := self.windows.get(k):
                    result += f * self.weights[which] * window.change(old[0, which], v[0])
                else:
                    result += f * (d[:, which] * (v - old[:, which])).sum(axis=0)
            if self.goal.is_posterior:
                shifts = values[-1] - self.values[-1, which]
                result += self.weights[which] * self.influence[which] * shifts
        return np.where(self.defined[which], np.where(np.isfinite(result), result, np.nan), 0.0)

    def moved(self, values: np.ndarray) -> float:
        """G for other values of all samples. Those that leave a variable's domain stay."""
        pairs = zip(self._variables(values), self.variables, strict=True)
        variables = [np.where(np.isfinite(new), new, old) for new, old in pairs]
        weights = self.weights
        if self.goal.is_posterior:
            shifts = np.fmin(values[-1], 0.0) - self.values[-1]  # No fit is better than perfect.
            weights = _tilted(weights * (weights > _WEIGHTLESS), shifts)
            weights = np.maximum(weights / weights.sum(), _WEIGHTLESS)
        return self.combined(self._evaluate(variables, weights)[0])

    @cached_property
    def arguments(self) -> list[tuple[Kind, np.ndarray]]:
        """At each sample, the argument of each condition and kink, which lies at its zero."""
        return self._arguments(self.values)

    @property
    def thresholds(self) -> list[np.ndarray]:
        """What changes its sign at each condition, kink and quantile, at each sample."""
        beyond = (self.variables[k][0] - window.value for k, window in self.windows.items())
        return [*(argument for _, argument in self.arguments), *beyond]

    def crosses(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Whether a condition changes at each sample, between two sets of the quantities."""
        pairs = zip(self._arguments(low), self._arguments(high), strict=True)
        return np.any([(a > 0) != (b > 0) for (k, a), (_, b) in pairs if k is Kind.JUMP], axis=0)

    @cached_property
    def jumps(self) -> bool:
        """Whether some condition holds at some samples, and not at others."""
        return any(k is Kind.JUMP and (a > 0).any() and (a < 0).any() for k, a in self.arguments)

    def _arguments(self, values: np.ndarray) -> list[tuple[Kind, np.ndarray]]:
        return [
            (s.kind, np.broadcast_to(s.argument.evaluate(known), len(self.weights)))
            for leaf in self.goal.leaves
            for known in [leaf.variables[0].at(self._basic(values))]
            for s in leaf.discontinuities
            if s.kind in (Kind.JUMP, Kind.KINK)
        ]

    def _variables(self, values: np.ndarray) -> list[np.ndarray]:
        basic = self._basic(values)
        return [np.asarray(leaf.samples(basic), dtype=float) for leaf in self.goal.leaves]

    def _basic(self, values: np.ndarray) -> list[np.ndarray]:
        return list(values[: len(values) - self.goal.is_posterior])

    def _filled(self, variables: list[np.ndarray]) -> list[np.ndarray]:
        if self.defined.all():
            return variables
        return [np.where(self.defined, v, v[:, [self._typical]]) for v in variables]

    def _evaluate(
        self, variables: list[np.ndarray], weights: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """A variance is summed from the first sample, so a weightless typical one is put there."""
        results = [
            leaf.evaluate(np.hstack([v[:, [self._typical]], v]), np.append(0.0, weights))
            for leaf, v in zip(self.goal.leaves, self._filled(variables), strict=True)
        ]
        return np.array([value for value, _ in results]), [d[:, 1:] for _, d in results]
