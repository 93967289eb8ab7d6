"""The coefficients of the terms without derivatives: the reaction's c, and a Robin part's h."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from goafem_dolfinx.chaos.indices import CouplingMatrices, Distributions, Indices, coupling_matrices
from goafem_dolfinx.expressions.formula import lifted
from goafem_dolfinx.fields.data import CoefficientFunction, cellwise


class LowerField:
    """c = c_0 + Σ_m ξ_m c_m, affine in the multipliers ξ_m of some named parameters.

    It is given in ``pieces``: masks over the initial cells that do not overlap, each with the value
    there. Elsewhere it is zero.

    Attributes:
        cells: A mask of the cells of all pieces.
        parameters: The numbers m that occur.
        expected: E[c].
    """

    def __init__(
        self, pieces: Sequence[tuple[np.ndarray, CoefficientFunction]], distributions: Distributions
    ) -> None:
        self.distribution, key = distributions, pieces[0][1].key
        self.cells = np.any([mask for mask, _ in pieces], axis=0)
        self.parameters = sorted({m for _, value in pieces for m in value.modes})
        self.terms = max(self.parameters, default=-1) + 1
        self._zero = cellwise(np.zeros(len(self.cells)), key)
        self._modes = {
            m: _sum([(1.0 * mask, value.modes[m]) for mask, value in pieces if m in value.modes])
            for m in self.parameters
        }
        summands = [(1.0 * mask, replace(value, modes={})) for mask, value in pieces]
        summands += [(distributions(m).mean * self.cells, mode) for m, mode in self._modes.items()]
        self.expected = _sum(summands)

    def mode(self, m: int) -> CoefficientFunction:
        """The function c_m, which is zero for a parameter that does not occur."""
        return self._modes.get(m, self._zero)

    def evaluate(
        self, modes: Sequence[int] | np.ndarray, x: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Several modes at points ``x``, shape (3, n), in the initial ``cells``: (modes, n)."""
        return np.vstack([self.mode(int(m))(x, cells) for m in modes])

    def couplings(self, test: Indices, trial: Indices) -> CouplingMatrices:
        """The entries E[(ξ_m - E ξ_m) P_test P_trial] for the parameters that occur."""
        if not self.parameters:
            return CouplingMatrices.single(0, 0).take(slice(0))
        entries = coupling_matrices(test, trial, self.distribution)
        return entries.take(np.isin(entries.parameter, self.parameters))


def separated(value: CoefficientFunction) -> list[tuple[tuple[int, ...], CoefficientFunction]]:
    """The parts of a value that are not zero, each with the parameters that multiply it."""
    parts = [((), replace(value, modes={})), *(((m,), f) for m, f in value.modes.items())]
    return [(m, f) for m, f in parts if not f.is_zero]


def _sum(summands: Sequence[tuple[np.ndarray, CoefficientFunction]]) -> CoefficientFunction:
    """Σ factor × function, with factors by initial cell. A zero factor skips the evaluation."""
    key = summands[0][1].key
    if all(value.per_cell is not None for _, value in summands):
        return cellwise(np.sum([f * value.per_cell for f, value in summands], axis=0), key)

    def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        result = np.zeros(len(cells))
        for factors, value in summands:
            at = np.flatnonzero(factors[cells])
            result[at] += factors[cells[at]] * value(x[:, at], cells[at])
        return result

    terms = (
        value.formula * (cellwise(f, key).formula if np.ptp(f) else float(f[0]))
        for f, value in summands
    )
    return CoefficientFunction(key, rule, sum(terms, lifted(0)))
