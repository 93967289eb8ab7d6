"""Checking an integral or a point value, and tracing it to an ``Integrand``."""

import inspect
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.domain import extract_unique_domain

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.expressions.formula import Formula, truth
from goafem_dolfinx.expressions.nesting import deep_stack
from goafem_dolfinx.expressions.operations import CONDITIONS
from goafem_dolfinx.expressions.tracing import SymbolicPoints, Traced
from goafem_dolfinx.fields.body import body_normal, in_space, inverse_jacobian, position
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value, cellwise
from goafem_dolfinx.fields.measure import as_function, measure, weighted
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.piecewise import NormalComponent
from goafem_dolfinx.fields.ufl_values import ParameterSymbol
from goafem_dolfinx.goals.integrand import Integrand, constant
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
            terminals[term] = constant(float(p.value(p.germ.quantile(0.5))))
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
        return constant(np.array(terminal.value))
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
