"""Values that vary in space, in each form that users may give them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.expressions.formula import ONE, Formula, Rule, lifted, table, where
from goafem_dolfinx.expressions.tracing import SymbolicPoints, formulas_of, trace
from goafem_dolfinx.fields.arguments import is_finite
from goafem_dolfinx.fields.body import OfTheBody, on_the_body
from goafem_dolfinx.fields.calls import checked_call, verified
from goafem_dolfinx.fields.materials import owners, require_covered
from goafem_dolfinx.fields.piecewise import NormalComponent, PiecewisePolynomial
from goafem_dolfinx.fields.ufl_values import ufl_formula
from goafem_dolfinx.fields.zones import Terms, Zoned, terms_of, weighted_sum
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.quadrature.rules import physical


@dataclass(frozen=True, eq=False)
class CoefficientFunction:
    """A real function on the straight cells. The same on every rank.

    Attributes:
        key: The problem-file key that it came from.
        rule: What a call returns.
        formula: The same function, in a form that can be bounded.
        per_cell: Its value on each initial cell, if it is known to be constant on each.
        modes: For a value that names parameters, what the multiplier of each parameter m
            multiplies. All the rest then describes the value where the multipliers are zero.
        mixed: The terms in which the place and the parameters do not come apart, as a formula in
            both, at the body's own x. The modes of an interpolation's factors only come
            near to them.
    """

    key: str
    rule: Rule
    formula: Formula
    per_cell: np.ndarray | None = None
    modes: Mapping[int, "CoefficientFunction"] = field(default_factory=dict)
    mixed: Formula | None = None

    @property
    def is_zero(self) -> bool:
        """Whether it is known to vanish everywhere."""
        return self.per_cell is not None and not (self.per_cell.any() or self.modes or self.mixed)

    @property
    def pieces(self) -> list["CoefficientFunction"]:
        """The function where the multipliers are zero, and then its modes."""
        return [self, *self.modes.values()]

    @property
    def terms(self) -> Terms | None:
        """The function's factors with their tables by initial cell, if it is a sum of such."""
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


def bind_value(
    value: Any,
    mesh: InitialMesh,
    key: str,
    missing: float | None = None,
    facets: np.ndarray | None = None,
) -> CoefficientFunction:
    """Tie a user's value to the initial mesh. Collective if it holds any function.

    Args:
        value: A number, a callable on a (3, n) array, a scalar UFL expression on the mesh such as
            a ``Constant`` or a ``Function``, or a dict of those by material name or cell tag.
        mesh: The initial mesh.
        key: The problem-file key that starts the message of an error.
        missing: The value in the materials that a dict leaves out. By default it must list all.
        facets: A mask over the mesh's facets, for a value that is needed on those alone.
    """
    function = _datum(value, mesh, key, missing, facets)
    return (
        _by_zone(function, mesh, key)
        if facets is None and function.formula.discontinuities
        else function
    )


def _by_zone(function: CoefficientFunction, mesh: InitialMesh, key: str) -> CoefficientFunction:
    """A function as tables times factors, if none of its conditions changes it inside a cell."""
    if function.terms is not None or function.formula.is_sampled:
        return function
    if (terms := terms_of(function.formula, mesh)) is None:
        return function
    result = _zoned(terms, function.rule, mesh, key)
    if result.per_cell is not None or _repeats(result, function, mesh):
        return result
    return replace(result, rule=function.rule)  # A formula may round worse than its rule.


def _zoned(terms: Terms, given: Rule, mesh: InitialMesh, key: str) -> CoefficientFunction:
    """The function of tables times factors, whose sum is the given rule."""
    if terms.keys() <= {ONE}:
        return cellwise(terms.get(ONE, np.zeros(len(mesh.cells))), key)
    return CoefficientFunction(key, rule := Zoned(terms, given), rule.formula)


def _repeats(one: CoefficientFunction, other: CoefficientFunction, mesh: InitialMesh) -> bool:
    """Whether two functions agree at a point of each cell, to nearly all digits."""
    weights = np.sqrt([2.0, 7.0, 19.0, 41.0])[: mesh.dim + 1]
    at = physical(weights / weights.sum() @ mesh.x[mesh.cells]), np.arange(len(mesh.cells))
    try:
        values, real = one(*at), other(*at)
    except InputError:  # The fault is reported where the values are needed.
        return False
    sizes = np.abs(real)
    return bool((np.abs(values - real) <= np.minimum(1e-10 * sizes, 1e-14 * sizes.max())).all())


def _datum(
    value: Any, mesh: InitialMesh, key: str, missing: float | None, facets: np.ndarray | None
) -> CoefficientFunction:
    if isinstance(value, CoefficientFunction):
        return value
    if isinstance(value, Mapping):
        return _by_material(value, mesh, key, missing, facets)
    if isinstance(value, dolfinx.fem.Function):
        return _piecewise(PiecewisePolynomial(value, mesh, key), key)
    if isinstance(value, ufl.core.expr.Expr):
        value = written_ufl(value, mesh, key, facets)
    if isinstance(value, Formula):
        return _from_formula(value, mesh, key, facets)
    if isinstance(value, ufl.form.BaseForm | dolfinx.fem.Form):
        raise InputError(f"{key}: a form is not a value. Give f alone, and not f * v * dx.")
    if callable(value):
        traced = (formula := trace(value, mesh.gdim)) and on_the_body(formula, mesh)
        return _from_rule(lambda *at: value(mesh.placed(*at)), traced, mesh, key, facets)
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
            "(3, n) array, a dict by material, a DOLFINx Function or a UFL expression."
        )
    if not is_finite(value):
        raise InputError(f"{key}: give a finite real number, not {brief(value)}.")
    number = float(value.real)
    per_cell = np.full(len(mesh.cells), number)
    return CoefficientFunction(
        key, lambda x, cells: np.full(x.shape[1], number), lifted(number), per_cell
    )


def cellwise(per_cell: np.ndarray, key: str) -> CoefficientFunction:
    """The coefficient function with the given value on each initial cell."""
    return CoefficientFunction(key, lambda x, cells: per_cell[cells], table(per_cell), per_cell)


def combined(
    data: Sequence[CoefficientFunction],
    weights: Sequence[float],
    mesh: InitialMesh,
    facets: np.ndarray | None,
) -> CoefficientFunction:
    """A weighted sum of functions, which is cellwise or zoned if they all are."""
    pairs, key = list(zip(data, weights, strict=True)), data[0].key
    formula = sum((term.formula * weight for term, weight in pairs), lifted(0))
    if formula.number is not None:
        return bind_value(formula.number, mesh, key)
    tables = [weight * term.per_cell for term, weight in pairs if term.per_cell is not None]
    if len(tables) == len(data):
        return cellwise(np.array(tables).sum(axis=0), key)

    def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.sum([weight * term(x, cells) for term, weight in pairs], axis=0)

    if any(isinstance(term.rule, Zoned) for term in data):
        zoned = [terms for term in data if (terms := _by_zone(term, mesh, key).terms) is not None]
        if len(zoned) == len(data):
            return _zoned(weighted_sum(zip(zoned, weights, strict=True)), rule, mesh, key)
    return bind_value(CoefficientFunction(key, rule, formula), mesh, key, facets=facets)


def product(first: CoefficientFunction, second: CoefficientFunction) -> CoefficientFunction:
    """The product of two functions of x that name no parameter. It has the second's key."""
    if first.is_zero or second.is_zero:
        return replace(first if first.is_zero else second, key=second.key)
    if first.per_cell is not None and second.per_cell is not None:
        return cellwise(first.per_cell * second.per_cell, second.key)
    return CoefficientFunction(
        second.key, lambda x, c: first(x, c) * second(x, c), first.formula * second.formula
    )


def smooth(rule: Rule, key: str) -> CoefficientFunction:
    """The coefficient function of a rule that has no jump and no spike inside an initial cell."""
    return CoefficientFunction(key, rule, Formula("smooth", (), rule))


def _piecewise(
    function: PiecewisePolynomial | NormalComponent | OfTheBody, key: str
) -> CoefficientFunction:
    return smooth(function, key) if function.per_cell is None else cellwise(function.per_cell, key)


def _from_rule(
    given: Rule, traced: Formula | None, mesh: InitialMesh, key: str, facets: np.ndarray | None
) -> CoefficientFunction:
    """A user's rule with its values checked, and with its traced formula if that gives them."""

    def rule(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return checked_call(lambda points: given(points, cells), x, key, mesh.dim)

    formula = verified(traced, given, mesh, key, facets) or Formula("sampled", (), rule)
    if formula.number is not None:
        return bind_value(formula.number, mesh, key)
    return CoefficientFunction(key, rule, formula)


def written_ufl(
    value: ufl.core.expr.Expr, mesh: InitialMesh, key: str, facets: np.ndarray | None
) -> Formula:
    """The formula of a UFL expression as it is written. Collective."""
    # A coefficient function answers symbols with its formula, so these leaves can be traced.
    return ufl_formula(
        value, mesh, key, facets, lambda f: Formula("smooth", (), _piecewise(f, key))
    )


def _from_formula(
    written: Formula, mesh: InitialMesh, key: str, facets: np.ndarray | None
) -> CoefficientFunction:
    (traced,) = formulas_of(written.evaluate, mesh.dim)
    known = None if traced.is_sampled else on_the_body(traced, mesh)
    result = _from_rule(on_the_body(written, mesh).evaluate, known, mesh, key, facets)
    varies_in_cells = any(part.name in ("coordinate", "smooth") for part in traced.nodes)
    return result if varies_in_cells else _by_zone(result, mesh, key)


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

    formula = table(constants)
    for number, entry in varying:
        # A sampled entry may not be defined in the other materials.
        inside = Formula("sampled", (), rule) if entry.formula.name == "sampled" else entry.formula
        formula = where(table(owner == number), inside, formula)
    return CoefficientFunction(key, rule, formula)
