"""Loads, factors and integrals as functions of the parameters. This is plain data, without MPI."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx.chaos.scores import padded, products
from goafem_dolfinx.goals.stored_formula import StoredFormula, evaluate
from goafem_dolfinx.reduced.patches import Patches

_VALUES = 2**17  # In an array of samples, so that it stays in the cache.


_BY_POINT = "weights", "given", "parts", "exponents"


type Monomial = tuple[int, ...]


class Affine(NamedTuple):
    """The sum over k of a product of multipliers times (``vectors[k]`` · x + ``constants[k]``)."""

    monomials: np.ndarray
    vectors: np.ndarray
    constants: np.ndarray

    @classmethod
    def of(cls, parts: Iterable[tuple[Monomial, Any, float]], size: int) -> "Affine":
        """Sum some parts, which may have the same product. A vector may be the number 0."""
        sums: dict[Monomial, np.ndarray] = defaultdict(lambda: np.zeros(size + 1))
        for monomial, vector, constant in parts:
            sums[monomial][:-1] += vector
            sums[monomial][-1] += constant
        rows = np.reshape(list(sums.values()), (len(sums), size + 1))
        return cls(padded(list(sums)), rows[:, :-1], rows[:, -1])

    def at(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A vector, as a row, and a constant for each column of multipliers."""
        factors = products(self.monomials, xi).T
        return factors @ self.vectors, factors @ self.constants


def factors(
    monomials: np.ndarray,
    numbers: np.ndarray,
    patches: Patches | None,
    xi: np.ndarray,
) -> np.ndarray:
    """θ for pieces with these parameters and patches, at columns of multipliers."""
    theta = products(monomials, xi)
    if patches:
        theta *= np.vstack([patches.factors(xi), xi[-1]])[numbers]
    return theta


class Cubature(NamedTuple):
    """A rule with all that an integrand needs at its points but u. It is plain data.

    Attributes:
        formula: The integrand, in u, its derivatives, a, the parameters, and the rows of ``given``.
        weights: The points' weights, times the window.
        given: The parts of the integrand that depend on the place alone.
        monomials: The products θ_k of multipliers in a = Σ θ_k a_k(x) exp(Σ y_m g_m(x)).
        parts: The a_k, as rows.
        exponents: The g_m of a lognormal field, as rows.
        first: The first of those parameters.
        parameters: For each parameter in the integrand: its multiplier, its offset and its scale.
    """

    formula: StoredFormula
    weights: np.ndarray
    given: np.ndarray
    monomials: np.ndarray
    parts: np.ndarray
    exponents: np.ndarray
    first: int
    parameters: Sequence[Sequence[Any]] = ()

    def coefficient(self, xi: np.ndarray) -> np.ndarray | float:
        """a at the points, for each column of multipliers, if the integrand has it."""
        if not len(self.parts):
            return 0.0
        a = self.parts.T @ products(self.monomials, xi)
        if len(self.exponents):
            a *= np.exp(self.exponents.T @ xi[self.first : self.first + len(self.exponents)])
        return a

    def named(self, xi: np.ndarray) -> list[np.ndarray]:
        """The values of the integrand's parameters, for each column of multipliers."""
        return [offset + scale * xi[m] for m, offset, scale in self.parameters]

    def integrand(self, state: list, xi: np.ndarray) -> np.ndarray:
        """The integrand, shape (points, samples), given u and its derivatives in that shape."""
        variables = [*state, self.coefficient(xi), *self.named(xi), *self.given[..., None]]
        values = evaluate(self.formula, variables)
        values = np.broadcast_to(values, (len(self.weights), xi.shape[1]))
        return values if self.weights.all() else np.where(self.weights[:, None] != 0, values, 0.0)

    def take(self, points: np.ndarray) -> "Cubature":
        """The rule with only some of its points."""
        arrays = {name: getattr(self, name)[..., points] for name in _BY_POINT}
        return self._replace(**arrays)

    def reduced(
        self, states: np.ndarray, x: np.ndarray, xi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The integral, and the scale of its error, for columns x of coefficients.

        ``states`` has u and its derivatives for each basis function: (1 + dim, points, basis).
        """
        result, step = np.empty((2, x.shape[1])), max(8, _VALUES // max(1, len(self.weights)))
        used = states.any(axis=(1, 2))
        for start in range(0, x.shape[1], step):
            k = np.s_[start : start + step]
            state = [
                s @ x[:, k] if is_used else 0.0 for s, is_used in zip(states, used, strict=True)
            ]
            values = self.integrand(state, xi[:, k])
            with np.errstate(all="ignore"):
                result[:, k] = self.weights @ values, np.abs(self.weights) @ np.abs(values)
        return result[0], result[1] * bool(used.any() or len(self.parts))


class Candidates(NamedTuple):
    """``sign`` times the maximum of ``sign`` times u over some points. It is plain data."""

    sign: float

    def reduced(
        self, states: np.ndarray, x: np.ndarray, xi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The extreme for columns x of coefficients, and NaN, since it has no scale of its own.

        ``states`` has each basis function at the points: shape (1, points, basis).
        """
        return self.sign * (self.sign * states[0] @ x).max(axis=0), np.full(x.shape[1], np.nan)
