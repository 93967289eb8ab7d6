"""Values that vary in space, in each form that users may give them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.enclosures.formula import Formula, Rule, lifted, where
from goafem_dolfinx.enclosures.tracing import SymbolicPoints
from goafem_dolfinx.fields.arguments import is_finite
from goafem_dolfinx.fields.calls import checked_call, verified_formula
from goafem_dolfinx.fields.materials import owners, require_covered
from goafem_dolfinx.fields.piecewise import PiecewisePolynomial
from goafem_dolfinx.fields.zones import ONE, Terms, Zoned, terms_of, weighted_sum
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.quadrature.rules import physical


@dataclass(frozen=True, eq=False)
class CoefficientFunction:
    """A real function on the domain. The same on every rank.

    Attributes:
        key: The problem-file key that it came from.
        rule: What a call returns.
        formula: The same function, in a form that can be bounded.
        per_cell: Its value on each initial cell, if it is known to be constant on each.
        modes: For a value that names parameters, what the multiplier of each parameter m
            multiplies. All the rest then describes the value where the multipliers are zero.
    """

    key: str
    rule: Rule
    formula: Formula
    per_cell: np.ndarray | None = None
    modes: Mapping[int, "CoefficientFunction"] = field(default_factory=dict)

    @property
    def is_zero(self) -> bool:
        """Whether it is known to vanish everywhere."""
        return self.per_cell is not None and not self.per_cell.any() and not self.modes

    @property
    def pieces(self) -> list["CoefficientFunction"]:
        """Itself, and its modes."""
        return [self, *self.modes.values()]

    @property
    def terms(self) -> Terms | None:
        """Its factors with their tables by initial cell, if it is known as a sum of such."""
        if self.per_cell is not None:
            return {ONE: self.per_cell}
        return self.rule.terms if isinstance(self.rule, Zoned) else None

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A new array of the values at points ``x``, shape (3, n), in the initial ``cells``.

        Raises:
            InputError: On this rank alone, if a value is not a finite real number.
        """
        if isinstance(x, SymbolicPoints):
            return x.told(self.formula)
        return self.rule(x, cells) if x.shape[1] else np.zeros(0)


def datum(
    value: Any,
    mesh: InitialMesh,
    key: str,
    missing: float | None = None,
    facets: np.ndarray | None = None,
) -> CoefficientFunction:
    """Tie a user's value to the initial mesh. Collective if it holds any function.

    Args:
        value: A number, a ``Constant``, a callable on a (3, n) array, a scalar ``Function`` on
            the mesh, or a dict of those by material name or cell tag.
        mesh: The initial mesh.
        key: The problem-file key that starts the message of an error.
        missing: The value in the materials that a dict leaves out. By default it must list all.
        facets: A mask over the mesh's facets, for a value that is needed on those alone.
    """
    found = _datum(value, mesh, key, missing, facets)
    return _by_zone(found, mesh, key) if facets is None and found.formula.switches else found


def _by_zone(found: CoefficientFunction, mesh: InitialMesh, key: str) -> CoefficientFunction:
    """A datum as tables times factors, if none of its conditions changes it inside a cell."""
    if found.terms is not None or found.formula.is_sampled:
        return found
    if (terms := terms_of(found.formula, mesh)) is None:
        return found
    result = _zoned(terms, found.rule, mesh, key)
    if result.per_cell is not None or _repeats(result, found, mesh):
        return result
    return replace(result, rule=found.rule)


def _zoned(terms: Terms, given: Rule, mesh: InitialMesh, key: str) -> CoefficientFunction:
    """The datum of tables times factors, whose sum is the given rule."""
    if terms.keys() <= {ONE}:
        return cellwise(terms.get(ONE, np.zeros(len(mesh.cells))), key)
    return CoefficientFunction(key, rule := Zoned(terms, given), rule.formula)


def _repeats(one: CoefficientFunction, other: CoefficientFunction, mesh: InitialMesh) -> bool:
    """Whether two data agree at a point of each cell. A formula may round worse than its rule."""
    weights = np.sqrt([2.0, 7.0, 19.0, 41.0])[: mesh.dim + 1]
    at = physical(weights / weights.sum() @ mesh.x[mesh.cells]), np.arange(len(mesh.cells))
    try:
        own, real = one(*at), other(*at)
    except InputError:  # The fault is reported where the values are needed.
        return False
    sizes = np.abs(real)
    return bool((np.abs(own - real) <= np.minimum(1e-10 * sizes, 1e-14 * sizes.max())).all())


def _datum(
    value: Any, mesh: InitialMesh, key: str, missing: float | None, facets: np.ndarray | None
) -> CoefficientFunction:
    if isinstance(value, CoefficientFunction):
        return value
    if isinstance(value, Mapping):
        return _by_material(value, mesh, key, missing, facets)
    if isinstance(value, dolfinx.fem.Function):
        return _from_function(value, mesh, key)
    if isinstance(value, dolfinx.fem.Constant):
        value = value.value
    if isinstance(value, ufl.core.expr.Expr):
        raise InputError(
            f"{key}: a UFL expression cannot be evaluated at points. Give a callable on a (3, n) "
            "array, or interpolate the expression in a Function."
        )
    if callable(value):
        return _from_callable(value, mesh, key, facets)
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, np.ndarray | list | tuple):
        raise InputError(
            f"{key}: an array is not a value, since its order is not known. For one in the order "
            "of a mesh file, give domain.cell_function(array) or domain.point_function(array)."
        )
    if not isinstance(value, Real | complex):
        raise InputError(
            f"{key}: {brief(value)} is not a value. Give a number, an expression, a callable on a "
            "(3, n) array, a dict by material, or a DOLFINx Function."
        )
    if not is_finite(value):
        raise InputError(f"{key}: give a finite real number, not {brief(value)}.")
    number = float(value.real)
    per_cell = np.full(len(mesh.cells), number)
    return CoefficientFunction(
        key, lambda x, cells: np.full(x.shape[1], number), lifted(number), per_cell
    )


def cellwise(per_cell: np.ndarray, key: str) -> CoefficientFunction:
    """The datum with the given value on each initial cell."""
    return CoefficientFunction(
        key, lambda x, cells: per_cell[cells], Formula("table", (), per_cell), per_cell
    )


def combined(
    data: Sequence[CoefficientFunction],
    weights: Sequence[float],
    mesh: InitialMesh,
    facets: np.ndarray | None,
) -> CoefficientFunction:
    """A weighted sum, with all that can be told of it."""
    pairs, key = list(zip(data, weights, strict=True)), data[0].key
    formula = sum((term.formula * weight for term, weight in pairs), lifted(0))
    if formula.number is not None:
        return datum(formula.number, mesh, key)
    tables = [weight * term.per_cell for term, weight in pairs if term.per_cell is not None]
    if len(tables) == len(data):
        return cellwise(np.array(tables).sum(axis=0), key)

    def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.sum([weight * term(x, cells) for term, weight in pairs], axis=0)

    if any(isinstance(term.rule, Zoned) for term in data):
        zoned = [terms for term in data if (terms := _by_zone(term, mesh, key).terms) is not None]
        if len(zoned) == len(data):
            return _zoned(weighted_sum(zip(zoned, weights, strict=True)), rule, mesh, key)
    return datum(CoefficientFunction(key, rule, formula), mesh, key, facets=facets)


def smooth(rule: Rule, key: str) -> CoefficientFunction:
    """The datum of a rule that is known to have no jump and no spike inside an initial cell."""
    return CoefficientFunction(key, rule, Formula("smooth", (), rule))


def _from_callable(
    function: Callable, mesh: InitialMesh, key: str, facets: np.ndarray | None
) -> CoefficientFunction:
    def rule(x: np.ndarray, _: np.ndarray) -> np.ndarray:
        return checked_call(function, x, key, mesh.dim)

    formula = verified_formula(function, mesh, key, facets) or Formula("sampled", (), rule)
    return (
        CoefficientFunction(key, rule, formula)
        if formula.number is None
        else datum(formula.number, mesh, key)
    )


def _from_function(
    function: dolfinx.fem.Function, mesh: InitialMesh, key: str
) -> CoefficientFunction:
    if function.x.array.dtype.kind == "c":
        raise InputError(f"{key}: the Function is complex. Give a real one.")
    element, dofs, corners = mesh.gather(function, key)
    if not (finite := np.isfinite(dofs).all(axis=1)).all():
        raise InputError(
            f"{key}: the Function is not finite in the cell around "
            f"{place(corners[np.argmin(finite)].mean(axis=0))}. Make it finite on the whole domain."
        )
    polynomial = PiecewisePolynomial(element, dofs, corners, key)
    if polynomial.per_cell is not None:
        return cellwise(polynomial.per_cell, key)
    return smooth(polynomial, key)


def _by_material(
    values: Mapping, mesh: InitialMesh, key: str, missing: float | None, facets: np.ndarray | None
) -> CoefficientFunction:
    entries = []
    for name, value in values.items():
        if isinstance(value, Mapping):
            raise InputError(f"{key}.{name}: give a number or a function, not another table.")
        entries.append(_datum(value, mesh, f"{key}.{name}", None, facets))
    owner = owners(values, mesh, key)
    if missing is None:
        require_covered(owner, mesh, key)
    constants = np.full(len(mesh.cells), float(missing or 0.0))
    varying = []
    for number, entry in enumerate(entries):
        if entry.per_cell is None:
            varying.append((number, entry))
        else:
            np.copyto(constants, entry.per_cell, where=owner == number)
    if not varying:
        return cellwise(constants, key)

    def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        result, holders = constants[cells], owner[cells]
        for number, entry in varying:
            inside = np.flatnonzero(holders == number)
            result[inside] = entry(x.take(inside, axis=1), cells[inside])
        return result

    formula = Formula("table", (), constants)
    for number, entry in varying:
        inside = owner == number
        own = entry.formula
        if own.name == "sampled":  # It may not be defined in the other materials.
            own = Formula("sampled", (), rule)
        condition = Formula("table", (), 1.0 * inside)
        condition.is_truth = True
        formula = where(condition, own, formula)
    return CoefficientFunction(key, rule, formula)
