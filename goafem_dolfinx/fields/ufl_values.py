"""Values given in UFL: expressions of the coordinates, ``Constant``s and ``Function``s."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.transformer import strip_variables
from ufl.domain import extract_unique_domain

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.expressions.formula import Formula, lifted, node
from goafem_dolfinx.expressions.from_ufl import differentiated, from_ufl
from goafem_dolfinx.expressions.nesting import deep_stack
from goafem_dolfinx.fields.body import OfTheBody, body_normal, in_space, inverse_jacobian
from goafem_dolfinx.fields.piecewise import NormalComponent, PiecewisePolynomial
from goafem_dolfinx.meshes.initial import InitialMesh


class ParameterSymbol(ufl.Constant):
    """A named parameter in a UFL expression. It becomes a variable of the formula."""

    def __init__(self, domain: ufl.Mesh, name: str) -> None:
        super().__init__(domain)
        self.name = name


def ufl_formula(
    value: classes.Expr,
    mesh: InitialMesh,
    key: str,
    facets: np.ndarray | None,
    piecewise: Callable[[PiecewisePolynomial | NormalComponent | OfTheBody], Formula],
) -> Formula:
    """The formula of a scalar expression, with the current values of its constants. Collective.

    Args:
        value: The expression. A condition stands for 1 where it holds, and 0 elsewhere.
        mesh: The initial mesh.
        key: The problem-file key that starts the message of an error.
        facets: A mask over the mesh's facets, for a value that is needed on those alone.
        piecewise: Makes the leaf for a function that is smooth on each cell.
    """
    msh = mesh.origin.mesh if mesh.origin else None

    def leaf(part: classes.Expr) -> Formula:
        terminal, component, axes = _taken_apart(part)
        if isinstance(terminal, dolfinx.fem.Function):
            polynomial = PiecewisePolynomial(_component(terminal, component, key), mesh, key)
            if not (axes and (mesh.warp or mesh.plane)):
                return piecewise(reduce(PiecewisePolynomial.derivative, axes, polynomial))
            if len(axes) > 1:
                raise InputError(
                    f"{key}: on curved cells or a section in 3D, a Function has only its first "
                    "derivatives. Interpolate the higher one into a Function."
                )
            slopes = [piecewise(polynomial.derivative(i)) for i in range(mesh.dim)]
            if warp := mesh.warp:
                rows = [
                    [s * piecewise(inverse_jacobian(warp, i, j)) for i, s in enumerate(slopes)]
                    for j in range(mesh.dim)
                ]
                slopes = [sum(row, lifted(0)) for row in rows]
            return lifted(in_space(slopes, mesh)[axes[0]])
        if isinstance(terminal, ufl.FacetNormal):
            _require_on(msh, terminal, key)
            if facets is None or (facets & mesh.inner).any():
                raise InputError(
                    f"{key}: FacetNormal has a value on the boundary only, and this is needed "
                    "inside the domain."
                )
            if mesh.warp or mesh.plane:
                return piecewise(body_normal(mesh, facets, component[0]))
            return piecewise(NormalComponent(mesh, facets, component[0]))
        return _plain_leaf(part, msh, key)

    return from_ufl(_expanded(value, key), leaf)


def ufl_predicate(
    condition: classes.Expr, msh: dolfinx.mesh.Mesh, key: str
) -> Callable[[np.ndarray], np.ndarray]:
    """A condition on the coordinates and constants, as a function of a (3, n) array of points."""
    if not isinstance(condition, classes.Condition):
        raise InputError(f"{key}: give a condition such as x[0] < 0.5, not a number.")
    formula = from_ufl(_expanded(condition, key), lambda part: _plain_leaf(part, msh, key))
    return lambda x: formula.values({}, x) != 0


def components(value: Any) -> Any:
    """A UFL vector or matrix as the list of its entries or rows. Anything else stays as it is."""
    if not (shape := getattr(value, "ufl_shape", None)):
        return value
    return [value[k, *[slice(None)] * (len(shape) - 1)] for k in range(shape[0])]


def _expanded(value: classes.Expr, key: str) -> classes.Expr:
    """A scalar or a condition as a number, with its derivatives and indices expanded."""
    if isinstance(value, classes.Condition):
        value = ufl.conditional(value, 1.0, 0.0)
    try:
        with deep_stack(key):
            if shape := value.ufl_shape + value.ufl_index_dimensions:
                raise InputError(f"{key}: the expression has shape {shape}. Give a scalar.")
            return expand_indices(strip_variables(differentiated(value, key)))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{key}: UFL cannot reduce this to real arithmetic: {error}") from error


def _plain_leaf(part: classes.Expr, msh: dolfinx.mesh.Mesh | None, key: str) -> Formula:
    """The formula of a constant or a coordinate. Any other part is refused."""
    terminal, component, _ = _taken_apart(part)
    if isinstance(terminal, ParameterSymbol):
        return node("variable", detail=terminal.name)
    if isinstance(terminal, dolfinx.fem.Constant):
        number = np.asarray(terminal.value)[component]
        if number.imag or not np.isfinite(number):
            raise InputError(f"{key}: give a finite real number, not the Constant {number}.")
        return lifted(number.real)
    if isinstance(terminal, ufl.SpatialCoordinate):
        _require_on(msh, terminal, key)
        return node("coordinate", detail=component[0])
    if isinstance(terminal, ufl.Argument):
        raise InputError(f"{key}: a value has no trial or test function. Give f, and not f * v.")
    raise InputError(
        f"{key}: {type(terminal).__name__} has no value here. Use SpatialCoordinate and "
        "fem.Constant; in a value also fem.Function and, on a boundary, FacetNormal."
    )


def _require_on(msh: dolfinx.mesh.Mesh | None, terminal: classes.Expr, key: str) -> None:
    if msh is None or extract_unique_domain(terminal) != msh.ufl_domain():
        raise InputError(
            f"{key}: the {type(terminal).__name__} is that of another mesh. Use the problem's."
        )


def _taken_apart(part: classes.Expr) -> tuple[classes.Expr, tuple[int, ...], tuple[int, ...]]:
    """The f, the component i and the axes j, k, ... of a part such as grad(grad(f))[i, j, k]."""
    indices: tuple[int, ...] = ()
    if isinstance(part, classes.Indexed):
        part, indices = part.ufl_operands[0], tuple(map(int, part.ufl_operands[1]))
    while isinstance(part, classes.Grad):
        (part,) = part.ufl_operands
    rank = len(part.ufl_shape)
    return part, indices[:rank], indices[rank:]


def _component(
    function: dolfinx.fem.Function, component: tuple[int, ...], key: str
) -> dolfinx.fem.Function:
    """A component of a function, as a scalar function. Collective."""
    if not component:
        return function
    V = function.function_space
    if V.dofmap.bs != np.prod(function.ufl_shape):
        raise InputError(
            f"{key}: the Function's element is not supported. Interpolate it in a Lagrange or "
            "discontinuous Lagrange space with a shape."
        )
    return function.sub(int(np.ravel_multi_index(component, function.ufl_shape))).collapse()
