"""An integral or a point value, checked and tied to the initial mesh."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.domain import extract_unique_domain

from goafem_dolfinx._support.errors import InputError, UndefinedGoalError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.expressions.formula import Formula, truth
from goafem_dolfinx.expressions.nesting import deep_stack
from goafem_dolfinx.expressions.operations import CONDITIONS
from goafem_dolfinx.expressions.tracing import SymbolicPoints, Traced, formulas_of
from goafem_dolfinx.fields.body import body_normal, in_space, inverse_jacobian, position
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value, cellwise
from goafem_dolfinx.fields.measure import as_function, measure, weighted
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.piecewise import NormalComponent
from goafem_dolfinx.fields.ufl_values import ParameterSymbol
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.pointwise import Pointwise, coordinates, lowered, symbol
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.location import point_in
from goafem_dolfinx.problem.goal_functions import GoalFunction
from goafem_dolfinx.problem.quantities import Integral, PointValue
from goafem_dolfinx.quadrature.adaptive import Resolution, adapted_rule
from goafem_dolfinx.quadrature.rules import PointFunction

#: The symbols for the body's measure and for the entries of J⁻¹, by dimension.
_MEASURES = {dim: symbol(dim) for dim in (2, 3)}
_INVERSES = {dim: {symbol(dim): ij for ij in np.ndindex(dim, dim)} for dim in (2, 3)}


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
        values = {p: _constant(a + b * xi[m]) for p, (m, a, b) in self.parameters.items()}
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


def bind_integral(quantity: Integral, mesh: InitialMesh, named: Named | None = None) -> Integrand:
    """Check an integral and resolve its names. Collective."""
    window, facets = bind_window(quantity.region, quantity.boundary, mesh)
    function, symbols = quantity.integrand, {}
    if isinstance(function, GoalFunction):
        symbols = {
            n: ParameterSymbol(extract_unique_domain(coordinates(mesh.gdim)), n)
            for n in function.names
        }
        function = partial(function, **symbols)
    with together(mesh.comm):
        integrand = _trace(function, mesh)
        _require_fixed_geometry(integrand)
    terminals, parameters = dict[Any, PointFunction](), {}
    for term in integrand.terminals:
        if named and isinstance(term, ParameterSymbol):
            p = named[term.name]
            parameters[term] = list(named).index(term.name), p.offset, p.scale
            terminals[term] = _constant(float(p.value(p.germ.quantile(0.5))))
        else:
            terminals[term] = _terminal(term, mesh, facets)
    place = window, window.per_cell, facets, quantity.average
    return _on_the_body(Integrand(mesh, integrand, terminals, *place, parameters=parameters))


def _on_the_body(integrand: Integrand) -> Integrand:
    """An integrand with the body's measure in its window."""
    if integrand.is_of_parameters:
        return integrand
    window = weighted(integrand.window, integrand.mesh, integrand.facets)
    return replace(integrand, window=window, cells=window.per_cell)


def bind_window(
    region: Any, boundary: str | int | None, mesh: InitialMesh
) -> tuple[CoefficientFunction, np.ndarray | None]:
    """The indicator function of a quantity's region, and the facets of its boundary. Collective."""
    if boundary is not None and region is not None:
        raise InputError("goal.boundary: give a region or a boundary, not both.")
    if callable(region):
        window = _indicator(bind_value(region, mesh, "goal.region"))
        _require_support(window, mesh)
        return window, None
    cells = np.ones(len(mesh.cells))
    if region is not None:
        cells *= mesh.material(region, "goal.region")
    facets = None if boundary is None else mesh.part(boundary, "goal.boundary")
    return cellwise(cells, "goal.region"), facets


def _require_fixed_geometry(integrand: Pointwise) -> None:
    for part in integrand.formula.nodes:
        if part.name in (*CONDITIONS, "sign"):
            names = [v.name for v in part.variables if isinstance(v, ParameterSymbol)]
            if names and any(isinstance(v, ufl.SpatialCoordinate) for v in part.variables):
                raise InputError(
                    f"goal.integrand: a condition on the place names the parameter {names[0]}. "
                    "That would move the geometry, which must be certain."
                )


def _constant(value: Any) -> PointFunction:
    return lambda *_: np.array(value, dtype=float)


def bind_point_value(quantity: PointValue, mesh: InitialMesh) -> Integrand:
    """Check a point value, and state it as a weighted average."""
    radius = quantity.radius
    if not (isinstance(radius, Real) and 0 < float(radius) < np.inf):
        raise InputError(f"goal.radius: give a positive number, not {brief(radius)}.")
    centre = point_in(quantity.point, mesh, "goal.point")
    if radius < (least := 1e-6 * float(np.ptp(mesh.x, axis=0).max())):
        raise InputError(
            f"goal.radius: {radius:g} is too small to resolve. Give {least:.1g} or more."
        )

    def bump(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        arms = mesh.placed(x, cells)[: mesh.gdim] - centre[:, None]
        gap = 1 - np.square(arms / radius).sum(axis=0)
        result, inside = np.zeros(len(gap)), np.flatnonzero(gap > 0)
        result[inside] = np.exp(-1 / gap[inside])
        return result

    window = CoefficientFunction("goal.point", bump, Formula("sampled", (), bump))
    integrand, focus = _trace(lambda u, x: u, mesh), (mesh.preimage(centre), radius)
    return _on_the_body(Integrand(mesh, integrand, {}, window, None, None, True, focus))


def outward_normal(mesh: InitialMesh, facets: np.ndarray) -> PointFunction:
    """The straight cells' unit normal, shape (dim, n), at points on some boundary facets."""
    components = [NormalComponent(mesh, facets, axis) for axis in range(mesh.dim)]

    def normal(x: np.ndarray, cells: np.ndarray) -> Any:
        if isinstance(x, SymbolicPoints):
            return Traced([[Formula("smooth", (), component)] for component in components])
        return components[0].vectors(x, cells)

    return normal


def _trace(integrand: Any, mesh: InitialMesh) -> Pointwise:
    """Call the user's function once, and make the gradient of u a variable of its own.

    The bound coefficient includes the body's measure, which the user's a does not.
    """
    key, dim = "goal.integrand", mesh.gdim
    u, a, gradient = symbol(dim), symbol(dim), [symbol(dim) for _ in range(mesh.dim)]
    own = a / _MEASURES[dim] if measure(mesh) else a
    turned = gradient
    if mesh.warp:  # The variables are the derivatives along the straight cells' axes.
        terms = [
            (s * gradient[i], j) for s, (i, j) in _INVERSES[dim].items() if max(i, j) < mesh.dim
        ]
        turned = [sum(term for term, j in terms if j == k) for k in range(mesh.dim)]
    turned = in_space(turned, mesh)
    for arguments in ((u, coordinates(dim)), (u, coordinates(dim), own)):
        try:
            inspect.signature(integrand).bind(*arguments)
        except TypeError:
            continue
        try:
            with deep_stack(key):
                expression = lowered(integrand(*arguments), key)
                expression = ufl.replace(expression, {ufl.grad(u): ufl.as_vector(turned)})
        except InputError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{key}: {error}. Its arguments are UFL objects in {dim}D, so use ufl.exp, "
                "ufl.conditional and the like, not NumPy's."
            ) from error
        return Pointwise(expression, [u, *gradient, a], key)
    raise InputError(f"{key}: give a function of (u, x) or of (u, x, a), not {brief(integrand)}.")


def _indicator(region: CoefficientFunction) -> CoefficientFunction:
    """The indicator function of the set where a function is not zero."""
    if region.per_cell is not None:
        return cellwise(1.0 * (region.per_cell != 0), region.key)

    def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return 1.0 * (region(x, cells) != 0)

    sampled = region.formula.is_sampled
    return CoefficientFunction(
        region.key, rule, Formula("sampled", (), rule) if sampled else truth(region.formula)
    )


def _terminal(terminal: Any, mesh: InitialMesh, facets: np.ndarray | None) -> PointFunction:
    if isinstance(terminal, ufl.SpatialCoordinate):
        return _vector(position(mesh)) if mesh.warp or mesh.plane else lambda x, _: x
    if mesh.warp and terminal in _INVERSES[mesh.gdim]:
        return as_function(inverse_jacobian(mesh.warp, *_INVERSES[mesh.gdim][terminal]))
    if terminal is _MEASURES[mesh.gdim] and (factor := measure(mesh)):
        return factor
    if isinstance(terminal, dolfinx.fem.Constant):
        return _constant(np.array(terminal.value))
    if isinstance(terminal, dolfinx.fem.Function):
        return bind_value(terminal, mesh, "goal.integrand")
    if isinstance(terminal, ufl.FacetNormal) and facets is not None:
        if mesh.warp or mesh.plane:
            return _vector([body_normal(mesh, facets, k).formula for k in range(mesh.gdim)])
        return outward_normal(mesh, facets)
    raise InputError(
        f"goal.integrand: {type(terminal).__name__} is not supported here. Use u, x, a, DOLFINx "
        "constants and functions and, on a boundary, the normal."
    )


def _vector(components: list[Formula]) -> PointFunction:
    def values(x: np.ndarray, cells: np.ndarray) -> Any:
        if isinstance(x, SymbolicPoints):
            return Traced([[formula] for formula in components])
        return np.array([formula.evaluate(x, cells) for formula in components])

    return values


def _require_support(window: CoefficientFunction, mesh: InitialMesh) -> None:
    cells = np.arange(mesh.comm.rank, len(mesh.cells), mesh.comm.size)
    with together(mesh.comm):
        rule = adapted_rule(
            window, mesh.x[mesh.cells[cells]], cells, cells * 0.0, Resolution.of(mesh)
        )
        holds = any(batch.values.any() for batch in rule)
    if not mesh.comm.allreduce(int(holds)):
        caveat = ", or on too small a part to be found by sampling" * window.formula.is_sampled
        raise InputError(
            f"goal.region: the condition holds nowhere in the domain{caveat}. Check it, or make "
            "the region a material of the mesh."
        )
