"""Reading the text in a problem, whether that comes from a file or from Python.

Expressions become functions, and the names of a mesh file's arrays become DOLFINx functions.
UFL data are copied, since a run reads them again on each new mesh. Whatever else is no text stays
as it is, so a problem that has been read may be read again.
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, TypeGuard

import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded, look_up
from goafem_dolfinx.expressions.text import Expression, parse
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.affine import AffineField
from goafem_dolfinx.fields.arguments import record
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.named import Keyed
from goafem_dolfinx.fields.probing import ParametricFunction, with_fixed
from goafem_dolfinx.fields.random_field import RandomField
from goafem_dolfinx.fields.snapshots import Snapshots
from goafem_dolfinx.fields.ufl_values import components, ufl_predicate
from goafem_dolfinx.meshes.arrays import AT_POINTS
from goafem_dolfinx.meshes.domain import Domain, coordinate_count
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.problem.goal_functions import GoalFunction, GoalFunctions, needed
from goafem_dolfinx.problem.goal_tree import changed, with_quantities
from goafem_dolfinx.problem.limits import require_few
from goafem_dolfinx.problem.observations import Observation, checked
from goafem_dolfinx.problem.quantities import Expression as OfParameters
from goafem_dolfinx.problem.quantities import (
    Extreme,
    Integral,
    Outflow,
    PointValue,
    Quantity,
    Transform,
)
from goafem_dolfinx.problem.settings import naming
from goafem_dolfinx.problem.statement import Problem

_FIXED_PLACE = "That would move the geometry, which must be certain. Give a number in its place."


class Reader:
    """Reads the text in the problems on one domain.

    Args:
        domain: Has the names of materials, parts and arrays.
        named: The parameters that values may name.
        is_file: Whether all that is no text must be a number, as in a problem file.

    Attributes:
        arrays: The names of the domain's arrays that were asked for so far.
        has_callables: Whether a value or a region so far was a Python function, which cannot be
            copied.
    """

    def __init__(self, domain: Domain, named: Named, is_file: bool = False) -> None:
        self._domain, self._dim, self._named = domain, coordinate_count(domain), named
        self._is_file = is_file
        self._goals = GoalFunctions(self._dim, named, is_file)
        self._scalars: dict[str, Any] = {}  # Equal texts give one object, so parts may overlap.
        self._snapshots = Snapshots()
        self.arrays: set[str] = set()
        self.has_callables = False

    def problem(self, given: Problem) -> Problem:
        """A copy of a problem with its text read, and a random field for its coefficient."""
        require_few("goals", given.goal)
        for name, value in given._fixed.items():
            if self._named.fixed.get(name) != value:
                raise InputError(
                    f"parameters.{name}: its fixed value {value:g} was put in when the file was "
                    "read, so a copy cannot change it. Change it in the file, or make it uncertain "
                    "there and fix it in the copy."
                )
        parts = _by_name(given.parts, "boundary.parts", self._part)
        return dataclasses.replace(
            given,
            mesh=self._domain,
            cell_tags=None,
            facet_tags=None,
            axisymmetric=None,
            parameters=self._named.fixed | dict(self._named) or None,
            _fixed=self._named.fixed,
            correlation=self._named.correlations,
            parts=parts,
            dirichlet=self._dirichlet(given.dirichlet, [*(parts or ()), *self._domain.boundaries]),
            neumann=_by_name(given.neumann, "boundary.neumann", self._value),
            robin=self._robin(given.robin),
            contact=_by_name(given.contact, "boundary.contact", self._value),
            coefficient=self._field(given.coefficient),
            anisotropy=self._anisotropy(given.anisotropy),
            reaction=self._value(given.reaction, "coefficient.reaction"),
            source=self._value(given.source, "source.value"),
            flux=_by_position(components(given.flux), "source.flux", self._value),
            source_modes=_by_position(given.source_modes, "source.modes", self._value),
            points=_by_position(given.points, "source.points", self._point_source),
            goal=with_quantities(given.goal, self._quantity),
            observations=_by_name(given.observations, "observations", self._observation) or None,
        )

    def _observation(self, raw: Any, key: str) -> Observation:
        quantity = checked(raw, key).quantity
        with naming(key):
            return changed(raw, quantity=with_quantities(quantity, self._quantity))

    def _value(self, raw: Any, key: str) -> Any:
        """A number, an expression, an array's name, or a table of those by material."""
        if isinstance(raw, Keyed):
            return Keyed(self._value(raw.value, raw.key), raw.key)
        if isinstance(raw, Mapping) and not self._names_array(raw, self._domain.materials):
            return _by_name(raw, key, self._single)
        return self._single(raw, key)

    def _single(self, raw: Any, key: str) -> Any:
        """A value that is no table by material."""
        if self._names_array(raw):
            return self._array(next(iter(raw.values())), key)
        if isinstance(raw, str):
            return self._scalar(raw, key)
        if self._is_file and isinstance(raw, list | dict):
            raise InputError(f"{key}: give one number or expression, not {brief(raw)}.")
        return raw if raw is None else self._plain(raw, key)

    def _plain(self, raw: Any, key: str) -> Any:
        """A number, a copy of a UFL expression, or a Python function."""
        raw = with_fixed(raw, self._named.fixed) if _is_function(raw) else raw
        function = ParametricFunction.of(raw, self._named, key) if self._named else None
        if function and function.gives_ufl(self._named):
            return self._snapshots.of_results(raw)
        self.has_callables |= _is_function(raw)
        is_number = self._is_file or isinstance(raw, str)
        return text.number(raw, key, self._named.fixed) if is_number else self._snapshots.of(raw)

    def _scalar(self, written: str, key: str) -> float | Expression | str:
        """A number, or an expression in the coordinates. Text that names parameters stays text."""
        if written not in self._scalars:
            axes, named = tuple("xyz"[: self._dim]), self._named
            expression = parse(written, axes, key, named=named, fixed=named.fixed)
            certain = expression.tree if isinstance(expression.tree, float) else expression
            self._scalars[written] = written if expression.formula.variables else certain
        return self._scalars[written]

    def _names_array(self, raw: object, groups: Iterable[str | int] = ()) -> bool:
        """Whether this is ``{ data = "NAME" }``, and not the value of a group called "data"."""
        if not isinstance(raw, Mapping) or [folded(key) for key in raw] != ["data"]:
            return False
        (written,) = raw.values()
        if not isinstance(written, str) or "data" not in map(folded, groups):
            return isinstance(written, str)
        try:
            self._scalar(written, "")
        except InputError:
            return folded(written) in map(folded, self._domain.data)
        return False

    def _array(self, written: str, key: str) -> Any:
        if not (data := self._domain.data):
            raise InputError(
                f"{key}: there is no array {brief(written)}, since the mesh has no cell or point "
                "data. Give a number or an expression, or a mesh file with that array."
            )
        name = look_up(written, data, key, "array of cell or point data")
        if data[name].ufl_shape:
            raise InputError(
                f"{key}: the array {name!r} has {data[name].ufl_shape[0]} components. "
                "Name one with a single number for each cell or point."
            )
        if name + AT_POINTS in data and name not in self.arrays:
            notify(
                self._domain.mesh.comm,
                f"{key}: the cell data {name!r} are used. For the point data of that name, "
                f'write "{name}{AT_POINTS}".',
            )
        self.arrays.add(name)
        return data[name]

    def _numbers(self, raw: Any, key: str) -> Any:
        text.require_certain(raw, key, self._named, _FIXED_PLACE)
        return text.numbers(raw, key, self._plain)

    def _point(self, raw: Any, key: str) -> Any:
        x = self._numbers(raw, key)
        counts = self._dim, self._domain.mesh.topology.dim
        if self._is_file and len(text.entries(x, key)) not in counts:
            raise InputError(
                f"{key}: give {self._dim} coordinates in {self._dim}D, with decimal points, "
                f"not {len(x)}."
            )
        return tuple(x) if isinstance(x, list) and (self._is_file or x != list(raw)) else raw

    def _part(self, raw: Any, key: str) -> Any:
        """The predicate that selects a part's facets."""
        is_ufl = isinstance(raw, ufl.core.expr.Expr)
        return ufl_predicate(raw, self._domain.mesh, key) if is_ufl else self._condition(raw, key)

    def _condition(self, raw: Any, key: str) -> Any:
        """A predicate on a (3, n) array of points."""
        if callable(raw) and not hasattr(raw, "ufl_shape"):
            return with_fixed(self._of_the_place(raw, key), self._named.fixed)
        text.require_certain(raw, key, self._named, _FIXED_PLACE)
        axes, fixed = tuple("xyz"[: self._dim]), self._named.fixed
        expression = parse(raw, axes, key, fixed=fixed) if isinstance(raw, str) else None
        if expression is None or not expression.is_condition:
            raise InputError(f'{key}: give a condition such as "x < 0.5", not {brief(raw)}.')
        return expression.holds

    def _of_the_place(self, function: Any, key: str) -> Any:
        """A function that selects points, unless it has an argument for a parameter."""
        if _is_function(function):
            text.require_certain(needed(function)[1:], key, self._named, _FIXED_PLACE)
        return function

    def _field(self, given: Any) -> RandomField:
        """The only place that asks whether a coefficient is a random field or a value."""
        if not isinstance(given, RandomField):
            given = AffineField(Keyed(given, "coefficient.value") if self._named else given)
        require_few("coefficient.modes", getattr(given, "modes", None))
        return given.with_values(self._value)

    def _anisotropy(self, raw: Any) -> Any:
        key, matrix = "coefficient.anisotropy", partial(text.numbers, read=self._single)
        if isinstance(raw, Mapping):
            return _by_name(raw, key, matrix)
        return raw if raw is None else matrix(raw, key)

    def _point_source(self, raw: Any, key: str) -> text.Table:
        at, rate = record(raw, ("at", "rate"), key)
        return {"at": self._point(at, f"{key}.at"), "rate": self._value(rate, f"{key}.rate")}

    def _dirichlet(self, raw: Any, parts: list[str | int]) -> Any:
        if isinstance(raw, Mapping) and not self._names_array(raw, parts):
            return _by_name(raw, "boundary.dirichlet", self._value)
        return self._single(raw, "boundary.dirichlet")

    def _robin(self, given: Any) -> Any:
        names = ("h", "ambient")
        if isinstance(given, Mapping) and set(map(folded, given)) == set(names):
            raise InputError(
                "boundary.robin: name the part too, as in { left = { h = ..., ambient = ... } }. "
                'The whole boundary is the part "boundary".'
            )

        def read(raw: Any, key: str) -> Any:
            return _by_name(
                dict(zip(names, record(raw, names, key), strict=True)), key, self._value
            )

        return _by_name(given, "boundary.robin", read)

    def _quantity(self, given: Quantity) -> Quantity:
        match given:
            case Integral(integrand, region, boundary, average):
                if _is_function(integrand) and not isinstance(integrand, GoalFunction):
                    integrand = self._snapshots.of_results(integrand)
                return changed(
                    given,
                    integrand=self._goals.integrand(integrand),
                    region=self._region(_name(region, "goal.region")),
                    boundary=_name(boundary, "goal.boundary"),
                    average=text.flag(average, "goal.average")
                    if self._is_file or isinstance(average, str)
                    else average,
                )
            case PointValue(point, radius):
                point = self._point(point, "goal.point")
                if radius is not None:
                    radius = self._numbers(radius, "goal.radius")
                return changed(given, point=point, radius=radius)
            case Outflow(part):
                return changed(given, part=_name(part, "goal.outflow"))
            case Extreme(_, region, boundary):
                region = self._region(_name(region, "goal.region"))
                return changed(given, region=region, boundary=_name(boundary, "goal.boundary"))
            case OfParameters(expression):
                return self._goals.expression(expression)
            case Transform():
                return self._goals.transform(given)
        return given

    def _region(self, raw: Any) -> Any:
        key = "goal.region"
        is_text = isinstance(raw, str) and folded(raw) not in map(folded, self._domain.materials)
        if is_text and re.search("[<>=≤≥]", raw):
            return self._condition(raw, key)
        return self._plain(self._of_the_place(raw, key), key) if callable(raw) else raw


def _is_function(raw: object) -> TypeGuard[Callable[..., Any]]:
    """Whether something is a user's Python function, and no expression."""
    return callable(raw) and not isinstance(raw, ufl.core.expr.Expr | Expression)


def _name(raw: object, key: str) -> Any:
    if isinstance(raw, bool | list | tuple | Mapping):
        raise InputError(f"{key}: give one name in quotes, or a tag, not {brief(raw)}.")
    return raw


def _by_name(given: Any, key: str, read: Callable[[Any, str], Any]) -> dict[Any, Any] | None:
    if given is None:
        return None
    return {name: read(raw, f"{key}.{name}") for name, raw in text.table(given, key).items()}


def _by_position(given: Any, key: str, read: Callable[[Any, str], Any]) -> Any:
    require_few(key, given)
    return None if given is None else [read(*entry) for entry in text.entries(given, key)]
