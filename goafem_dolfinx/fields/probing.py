"""Python functions whose arguments are named after parameters.

Such a function is traced with the parameters as variables, and its formula is split to prove it
affine. Where that fails, its values on a lattice decide. Its modes are differences of calls in both
cases: the function, and not its formula, gives the values, and stored signatures hold those modes.
A function of the parameters alone may return a UFL expression, whose formula is split likewise.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import folded, listing, look_up
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.expressions.formula import Formula, node
from goafem_dolfinx.expressions.scope import remark
from goafem_dolfinx.expressions.separation import split
from goafem_dolfinx.expressions.text import Expression
from goafem_dolfinx.expressions.tracing import Traced, trace
from goafem_dolfinx.fields import sampling
from goafem_dolfinx.fields.calls import checked_call, reproduces
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value, combined, written_ufl
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.separating import Pieces, separated
from goafem_dolfinx.fields.table_rows import Place
from goafem_dolfinx.fields.ufl_values import ParameterSymbol
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place

_ADVICE = (
    "Nor can it be followed step by step. Write it as text, or with arithmetic and NumPy's "
    "elementwise functions, and with np.where in place of an if."
)
_TRIALS = 6  # Sets of values of the parameters at which a function must be affine.
_ROUNDING = 1e-12  # Of the terms of a value: room for thousands of rounded operations.
_REACH = 4.0  # How far an unbounded germ is tried. A normal one is beyond with probability 6e-5.
_AFFINE = ("number", "add", "multiply", "where")


class ParametricFunction:
    """A function whose arguments, but for the points, are named after parameters."""

    def __init__(self, function: Callable, arguments: dict[str, str], takes_x: bool) -> None:
        self._function, self._arguments, self._takes_x = function, arguments, takes_x

    @classmethod
    def of(
        cls, value: object, named: Mapping[str, Parameter], key: str
    ) -> "ParametricFunction | None":
        """The value as such a function, if it is one. ``**keywords`` takes all parameters."""
        opaque = np.ufunc | ufl.core.expr.Expr | ufl.form.BaseForm
        if not callable(value) or isinstance(value, opaque):
            return None
        try:
            given = list(inspect.signature(value).parameters.values())
        except (TypeError, ValueError):
            return None
        spellings, kinds = {folded(name): name for name in named}, {a.kind for a in given}
        needed = [a.name for a in given if a.default is a.empty and a.kind != a.VAR_KEYWORD]
        for name in needed if len(needed) > 1 else ():
            is_points = name == needed[0] and all(folded(n) in spellings for n in needed[1:])
            if not is_points and folded(name) not in spellings and (told := remark(name)):
                raise InputError(f"{key}: the function's argument {name} is no parameter. {told}")
        if not named:
            return None
        takes_x = bool(given) and given[0].kind < inspect.Parameter.KEYWORD_ONLY
        takes_x = takes_x and (given[0].name == "x" or folded(given[0].name) not in spellings)
        arguments = {
            a.name: look_up(a.name, named, key, "parameter for the argument")
            for a in given[takes_x:]
            if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)
            and (a.default is a.empty or a.name in named)
        }
        if inspect.Parameter.VAR_KEYWORD in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
            arguments |= {name: name for name in named if name not in arguments.values()}
        return cls(value, arguments, takes_x) if arguments else None

    def reciprocal(self) -> "ParametricFunction":
        """One over this function."""
        function = self._function
        return type(self)(lambda *x, **y: 1 / function(*x, **y), self._arguments, self._takes_x)

    def formula(self, dim: int) -> Formula | None:
        """The function's unverified formula in the parameters, if it can be traced."""
        names = list(self._arguments.values())
        return trace(self._at(names, [Traced(node("variable", detail=n)) for n in names]), dim)

    def split(self, named: Named, key: str, place: Place) -> Pieces:
        """The function's pieces, as ``separating.separated`` gives them. Collective.

        An affine function is called for its pieces, so it need not be one that can be traced.

        Raises:
            InputError: If it is neither affine nor can be traced.
        """
        mesh, cells, facets = place
        used = {name: p for name, p in named.items() if name in self._arguments.values()}
        if is_ufl := self.gives_ufl(named):
            formula: Formula | None = self._ufl_formula(used, mesh, key, facets)
        else:
            with together(mesh.comm):
                formula = self._verified(used, mesh, facets)
        if formula and not all(map(named.is_affine, (t.theta for t in split(formula)))):
            return separated(Expression("the function", formula, False), named, key, place)
        offsets, scales = np.array([(p.offset, p.scale) for p in used.values()]).T
        rows = np.vstack([offsets, offsets + np.diag(scales)])
        values = (self._at(used, r.tolist())(None) if is_ufl else self._at(used, r) for r in rows)
        probes = [bind_value(value, mesh, key, facets=facets) for value in values]
        with together(mesh.comm):
            if formula is None:
                self._require_affine(
                    used, probes, mesh, key, sampling.covering(mesh, cells, facets)
                )
        base, *moved = probes
        modes = (combined([data, base], [1.0, -1.0], mesh, facets) for data in moved)
        numbers = [m for m, name in enumerate(named) if name in used]
        return {
            None: combined([base], [1.0], mesh, facets),
            **dict(zip(numbers, modes, strict=True)),
        }

    def gives_ufl(self, named: Mapping[str, Parameter]) -> bool:
        """Whether it takes parameters alone, and returns a UFL expression."""
        values = [float(p.offset + p.scale) for p in named.values()]
        with suppress(Exception), np.errstate(all="ignore"):  # Reported where values are needed.
            return not self._takes_x and isinstance(self._at(named, values)(None), ufl.classes.Expr)
        return False

    def _ufl_formula(
        self, used: Mapping[str, Parameter], mesh: InitialMesh, key: str, facets: np.ndarray | None
    ) -> Formula:
        """The formula of its UFL expression, with symbols for the parameters. Collective."""
        assert mesh.origin is not None
        symbols = [ParameterSymbol(mesh.origin.mesh.ufl_domain(), name) for name in used]
        value: Any = None
        with suppress(Exception):  # As from an if, or a function of NumPy's, on a symbol.
            value = ufl.as_ufl(self._at(used, symbols)(None))
        if value is None:
            raise InputError(
                f"{key}: the function fails when {listing(used)} is a UFL symbol. Write it with "
                "ufl.exp, ufl.conditional and the like."
            )
        return written_ufl(value, mesh, key, facets)

    def _at(self, names: Iterable[str], values: Iterable) -> Callable:
        """The function of the points alone, at some values of the parameters."""
        given = dict(zip(names, values, strict=True))
        fixed = partial(self._function, **{a: given[name] for a, name in self._arguments.items()})
        return fixed if self._takes_x else lambda _: fixed()

    def _verified(
        self, used: Mapping[str, Parameter], mesh: InitialMesh, facets: np.ndarray | None
    ) -> Formula | None:
        """The formula that it traces to, if that gives its values in all trials."""
        if (formula := self.formula(mesh.gdim)) is None:
            return None
        is_right = all(
            reproduces(
                formula, dict(zip(used, row, strict=True)), self._at(used, row), mesh, facets
            )
            for row in _trial_values(used)
        )
        return formula if is_right else None

    def _require_affine(
        self,
        used: Mapping[str, Parameter],
        probes: list[CoefficientFunction],
        mesh: InitialMesh,
        key: str,
        batches: Iterable[tuple[np.ndarray, np.ndarray]],
    ) -> None:
        """Raise unless the probes' affine combinations give its values at batches of points."""

        def refuse(cause: str) -> NoReturn:
            raise InputError(
                f"{key}: the function is not affine in {listing(used)}: {cause}. {_ADVICE}"
            )

        values = _trial_values(used)
        offsets, scales = np.array([(p.offset, p.scale) for p in used.values()]).T
        trials, multipliers = [self._at(used, row) for row in values], (values - offsets) / scales
        for x, cells in batches:
            at = mesh.placed(x, cells)
            actual = np.array([checked_call(f, at, key, mesh.gdim) for f in trials])
            try:
                base, *moved = (probe(x, cells) for probe in probes)
            except InputError:
                refuse("it has no finite value where they are zero, or in mid-range")
            modes = np.array(moved) - base
            # Each mode is a difference, which has the rounding of the terms that cancel in it.
            size = np.abs(base) + (1 + np.abs(offsets) / scales) @ np.abs(modes)
            size = np.outer(1 + np.abs(multipliers).sum(axis=1), size + 1e-2 * size.max())
            wrong = np.abs(base + multipliers @ modes - actual) > _ROUNDING * size
            if wrong.any():
                refuse(
                    f"its values at {place(at[: mesh.gdim, wrong.any(axis=0).argmax()])} show so"
                )
        # Points miss a small feature that moves with a parameter. Its formula does not.
        one, other = (trace(f, mesh.gdim) for f in trials[:2])
        if one and other and _nonlinear_parts(one) != _nonlinear_parts(other):
            refuse("a condition, or the argument of a function, depends on a parameter")


def with_fixed(function: Any, fixed: Mapping[str, float]) -> Any:
    """A function with those of its arguments filled in that are named after fixed values."""
    try:
        arguments = inspect.signature(function).parameters if fixed else {}
    except (TypeError, ValueError):
        return function
    if any(a.kind == a.VAR_KEYWORD for a in arguments.values()):
        return partial(function, **fixed)
    given = {name: value for name, value in fixed.items() if name in arguments}
    if not given:
        return function
    return function(**given) if len(given) == len(arguments) else partial(function, **given)


def _trial_values(parameters: Mapping[str, Parameter]) -> np.ndarray:
    """A row of values of the parameters for each trial. The last two are the ends of the ranges."""
    shares = np.random.default_rng(0).uniform(0, 1, (len(parameters), _TRIALS))
    shares[:, -2:] = 0, 1
    rows = []
    for p, share in zip(parameters.values(), shares, strict=True):
        ends = p.germ.support if p.germ.bounded else (-_REACH, _REACH)
        rows.append(p.value(np.interp(share, (0, 1), ends)))
    return np.array(rows).T


def _nonlinear_parts(formula: Formula) -> set[Formula]:
    return {part for part in formula.nodes if part.name not in _AFFINE}
