"""The terms of the coefficient at quadrature points.

Term 0 is the expected value, and term m + 1 is multiplied by ξ_m - E ξ_m. In a lognormal field the
terms of the exponential parameters are the g_m, and the others lack the factor E exp(Σ y_m g_m).
Parameters past those in use are averaged out of a.
"""

import numpy as np

from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.quadrature.rules import PointFunction
from goafem_dolfinx.validation.triangulation import Patch


def reach(field: BoundField, active: int) -> int:
    """How many parameters a reference varies: all, or of an endless field well past the active."""
    return field.mode_count(2 * active + 24)


def conductance(problem: BoundProblem, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """K at points, shape (n, dim, dim). On the straight cells of a curved body, J⁻¹ K J⁻ᵀ."""
    mesh, given = problem.mesh, problem.anisotropy
    K = np.tile(np.eye(mesh.dim), (len(cells), 1, 1)) if given is None else given[cells]
    if not mesh.warp:
        return K
    inverses = mesh.warp.inverse_jacobians(x, cells)[0].transpose(2, 0, 1)
    return inverses @ K @ inverses.mT


class CoefficientTerms:
    """The terms of the coefficient for the first so many parameters.

    Attributes:
        exponential: A mask over the terms, of those that stand in the exponent.
        affine: Whether there is none.
    """

    def __init__(self, problem: BoundProblem, parameters: int) -> None:
        field = problem.field
        self.problem, self.field, self.modes = problem, field, np.arange(parameters)
        self.means = np.array([field.distribution(m).mean for m in range(parameters)])
        self.exponential = np.array([False, *(m in field.exponential for m in range(parameters))])
        self.affine = not self.exponential.any()
        modes = (
            (field.exponent if m in field.exponential else field.mode)(m) for m in range(parameters)
        )
        self._cellwise = all(function.per_cell is not None for function in (field.expected, *modes))

    def __len__(self) -> int:
        return 1 + len(self.modes)

    def extended(self, parameters: int) -> "CoefficientTerms":
        """The terms of this coefficient for more parameters."""
        return CoefficientTerms(self.problem, parameters)

    def terms(self, patch: Patch) -> np.ndarray:
        """The values of the terms at a patch's points, shape (terms, points)."""
        return self._at(patch.x, patch.roots)

    def multipliers(self, y: np.ndarray) -> np.ndarray:
        """ξ for each column of germs."""
        rows = [self.field.distribution(m).multiplier(row) for m, row in enumerate(y)]
        return np.reshape(rows, y.shape)

    def factors(self, y: np.ndarray) -> np.ndarray:
        """What multiplies each term, for each column of germs."""
        return np.vstack([np.ones(y.shape[1]), self.multipliers(y) - self.means[:, None]])

    def combined(self, terms: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """a from its terms, for each column of factors: shape (points, columns)."""
        if self.affine:
            return terms.T @ factors
        inside = self.exponential[:, None]
        return (terms.T @ (factors * ~inside)) * np.exp(terms.T @ (factors * inside))

    @property
    def typical(self) -> PointFunction | None:
        """A sum of the terms in which no jumps cancel, or None if all are cellwise constant."""
        factors = np.append(1.0, 0.75 + 0.2 * np.cos(self.modes))[:, None]
        if self._cellwise:
            return None
        return lambda x, cells: self.combined(self._at(x, cells), factors).ravel()

    def _at(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        field, inside = self.field, self.exponential[1:]
        terms = np.vstack([field.expected(x, cells), field.evaluate(self.modes[~inside], x, cells)])
        if self.affine:
            return terms
        g = field.exponents(self.modes[inside], x, cells)
        result = np.empty((len(self), terms.shape[1]))
        result[~self.exponential] = terms * np.exp(-np.sum(g**2, axis=0) / 2)
        result[self.exponential] = g
        return result
