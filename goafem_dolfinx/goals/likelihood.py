"""The logarithm L of the observations' likelihood, as a function of basic quantities.

A sampled run takes L as one more quantity. It weighs each sample by exp(L), and one dual solution
gives the mesh's error in L, however many observations there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.goals.stored_formula import StoredFormula, evaluate

_STEP = 1e-6  # Of a quantity, in the central differences that only weigh a dual's loads.


@dataclass(frozen=True, eq=False)
class Likelihood:
    """L = -Σ r² / 2, where the *residual* r is an observed less its computed value, over its noise.

    It is plain data. Its methods take the values of its ``parts``, shape (parts, samples).

    Attributes:
        names: The name of each observation.
        observed: The measured values.
        noise: The standard deviations of their errors.
        parts: The places of the basic quantities that it needs, among those of a run.
        operands: For each observation, which of the parts it is made of.
        formulas: How it is made of those.
    """

    names: Sequence[str]
    observed: np.ndarray
    noise: np.ndarray
    parts: Sequence[int]
    operands: Sequence[Sequence[int]]
    formulas: Sequence[StoredFormula]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """L. Where an observed quantity has no value, the likelihood is as good as zero."""
        with np.errstate(over="ignore"):
            squares = np.square(self.residuals(values)).sum(axis=0)
        return -np.fmin(squares, 1e30) / 2

    def computed(self, values: np.ndarray) -> np.ndarray:
        """The observed quantities, as rows."""
        result = values[[own[0] for own in self.operands]]
        for j in self._transformed:
            with np.errstate(all="ignore"):
                result[j] = evaluate(self.formulas[j], values[self.operands[j]])
        return result

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """The r, as rows."""
        return (self.observed[:, None] - self.computed(values)) / self.noise[:, None]

    def slopes(self, values: np.ndarray, least: float = 0.0) -> np.ndarray:
        """The derivative of L by each part; or that for residuals of some ``least`` size."""
        r, result = (
            np.nan_to_num(self.residuals(values), posinf=0, neginf=0),
            np.zeros(values.shape),
        )
        factors = np.copysign(np.hypot(r, least), r) / self.noise[:, None]
        for j, own in enumerate(self.operands):
            if len(formula := self.formulas[j]) == 1:
                result[own[0]] += factors[j]
                continue
            steps = _STEP * np.where(values[own], np.abs(values[own]), 1.0)
            for k, unit in enumerate(np.eye(len(own))[..., None]):
                with np.errstate(all="ignore"):
                    up, down = (evaluate(formula, values[own] + s * unit * steps) for s in (1, -1))
                    slope = np.nan_to_num((up - down) / (2 * steps[k]), posinf=0, neginf=0)
                result[own[k]] += factors[j] * slope
        return result

    @property
    def _transformed(self) -> list[int]:
        return [j for j, f in enumerate(self.formulas) if len(f) > 1 or f[0][0] != "quantity"]
