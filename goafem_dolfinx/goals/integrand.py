"""An integral or a point value, checked and tied to the initial mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError, UndefinedGoalError
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.expressions.tracing import SymbolicPoints, Traced, formulas_of
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.pointwise import Pointwise
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.rules import PointFunction


@dataclass(frozen=True, eq=False)
class Integrand:
    """A quantity q: the integral of window(x) × integrand(u, du/dx_1, ..., du/dx_dim, a; x).

    Attributes:
        mesh: The initial mesh.
        expression: Its variables are u, the derivatives of u, and a, in that order.
        terminals: How to evaluate each of the integrand's other terminals.
        window: Usually the region's indicator function, times the body's measure.
        cells: The window on each initial cell, if it is constant on each.
        facets: The boundary facets to integrate over, or None for the volume.
        average: Whether q is divided by the integral of the window.
        focus: A ball that holds the window's support.
        parameters: For each terminal that is a parameter, the number of its multiplier, its offset
            and its scale. Among the ``terminals``, it has its median.
    """

    mesh: InitialMesh
    expression: Pointwise
    terminals: dict[Any, PointFunction]
    window: CoefficientFunction
    cells: np.ndarray | None
    facets: np.ndarray | None
    average: bool
    focus: tuple[np.ndarray, float] | None = None
    parameters: dict[Any, tuple[int, float, float]] = field(default_factory=dict)

    def at(self, xi: np.ndarray) -> "Integrand":
        """The integrand with its parameters at one value of all multipliers."""
        values = {p: constant(a + b * xi[m]) for p, (m, a, b) in self.parameters.items()}
        return replace(self, terminals=self.terminals | values, parameters={}) if values else self

    @property
    def is_of_parameters(self) -> bool:
        """Whether it is the average of a function of the parameters alone, which has no error."""
        is_uniform = self.average and self.terminals.keys() <= self.parameters.keys()
        return is_uniform and not self.expression.degree([*self.state, self.coefficient])

    @property
    def state(self) -> range:
        """The positions of u and its derivatives among the integrand's variables."""
        return range(self.mesh.dim + 1)

    @property
    def coefficient(self) -> int:
        """The position of a among the integrand's variables."""
        return self.mesh.dim + 1

    def is_affine(self, field: BoundField) -> bool:
        """Whether it is affine in u, and in the multipliers of the coefficient's parameters."""
        in_u, in_a = (self.expression.degree(v) for v in (self.state, [self.coefficient]))
        return in_u <= 1 and in_a <= (0 if field.is_lognormal else 1) and not self.parameters

    @property
    def is_quadratic(self) -> bool:
        """Whether it is a polynomial of degree two at most in u, and free of a."""
        return self.expression.degree(self.state) <= 2 and not self.expression.degree(
            [self.coefficient]
        )

    def modes(self, space: Space) -> list[int]:
        """The modes that the integrand depends on directly, through a."""
        field, count = space.discretisation.field, space.discretisation.horizon(space.indices)
        uses_a = self.expression.degree([self.coefficient])
        return [m for m in range(count) if uses_a and not field.mode(m).is_zero]

    def surroundings(
        self, x: np.ndarray, cells: np.ndarray, shape: Sequence[int]
    ) -> dict[Any, Any]:
        """The terminals' values at points, with the points' axis reshaped."""
        values = {terminal: f(x, cells) for terminal, f in self.terminals.items()}
        return {
            terminal: v if isinstance(terminal, ufl.Constant) else v.reshape(*v.shape[:-1], *shape)
            for terminal, v in values.items()
        }

    def formula(self, expression: Pointwise, a: Formula) -> Formula:
        """The formula of an expression at u = 0, with ``a`` for the coefficient."""

        def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
            value = x.told(a) if isinstance(x, SymbolicPoints) else a.evaluate(x, cells)
            state = [0.0] * len(self.state) + [value] * bool(expression.variables)
            known = self.surroundings(x, cells, [-1])
            known |= dict(zip(expression.variables, state, strict=False))
            try:
                return np.broadcast_to(expression.evaluate(known), x.shape[1:])
            finally:  # If a step cannot be traced, the conditions before it are still known.
                if isinstance(x, SymbolicPoints):
                    traced = (result for result in known.values() if isinstance(result, Traced))
                    x.formulas += [result.entries.item() for result in traced if result.boolean]

        return formulas_of(rule, self.mesh.dim)[0]

    def require_finite(self, values: np.ndarray, x: np.ndarray, of_u: bool) -> None:
        """Raise unless some values, by point along the first axes, are all finite.

        They are the integrand's at a solution, or else a factor of it that no solution changes.
        """
        if not np.isfinite(np.sum(values)):
            point = np.isfinite(values).reshape(x.shape[1], -1).all(axis=1).argmin()
            where = ", ".join(f"{v:.6g}" for v in x[: self.mesh.dim, point])
            raise (UndefinedGoalError if of_u else InputError)(
                f"goal.integrand: it is not finite at ({where}). It must be defined for every "
                "value that u can take there: shift the argument of a log, a root or a quotient."
            )


def constant(value: Any) -> PointFunction:
    """The function that has one value everywhere."""
    return lambda *_: np.array(value, dtype=float)
