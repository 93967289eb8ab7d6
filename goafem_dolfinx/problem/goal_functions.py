"""Integrands, transforms and expressions, as text or in Python, with the parameters in them."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, look_up
from goafem_dolfinx.expressions.text import Expression, parse
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.probing import with_fixed
from goafem_dolfinx.problem.goal_tree import changed, operands
from goafem_dolfinx.problem.quantities import Integral, Transform


class GoalFunction:
    """An integrand that names parameters. It takes u, x, a, and UFL scalars for those by name."""

    def __init__(
        self, function: Callable[..., Any], names: Collection[str], text: str | None = None
    ) -> None:
        self._function, self.names, self.text = function, tuple(names), text

    def __call__(self, u: Any, x: Any, a: Any, /, **parameters: Any) -> Any:
        return self._function(u, x, a, parameters)


class GoalFunctions:
    """Reads the functions in the goals of one problem.

    A quantity of the parameters alone becomes the average of an integrand without u. A parameter in
    a transform becomes a further operand of that kind. So only integrands have to know parameters.
    """

    def __init__(self, dim: int, named: Named, is_file: bool) -> None:
        self._axes, self._named, self._is_file = "xyz"[:dim], named, is_file
        self._operands: dict[str, Integral] = {}

    def integrand(self, raw: Any) -> Callable[..., Any]:
        """A function of (u, x) or (u, x, a), or a :class:`GoalFunction`."""
        if isinstance(raw, GoalFunction):  # It was read before, perhaps with other parameters.
            fixed = {name: v for name, v in self._named.fixed.items() if name in raw.names}
            names = [name for name in raw.names if name not in fixed]
            for name in names:
                look_up(name, self._named, "goal", "parameter")
            return GoalFunction(lambda u, x, a, p: raw(u, x, a, **fixed, **p), names, raw.text)
        if _is_function(raw):
            function = with_fixed(raw, self._named.fixed)
            if not (names := [name for name in needed(function)[2:] if name in self._named]):
                return function
            count = len(needed(function)) - len(names)
            return GoalFunction(lambda u, x, a, p: function(*(u, x, a)[:count], **p), names)
        axes = self._axes
        variables = ["u", *(f"u_{c}" for c in axes), "a", *axes]
        expression, names = self._parsed(raw, variables, "goal.integrand")

        def integrand(u: Any, x: Any, a: Any, parameters: dict[str, Any]) -> Any:
            known = {c: x[i] for i, c in enumerate(axes)} | parameters
            known |= {f"u_{c}": u.dx(i) for i, c in enumerate(axes) if expression.uses(f"u_{c}")}
            return expression.to_ufl(u=u, a=a, **known)

        if names:
            return GoalFunction(integrand, names, raw)
        plain: Any = (
            (lambda u, x, a: integrand(u, x, a, {}))
            if expression.uses("a")
            else (lambda u, x: integrand(u, x, None, {}))
        )
        plain.text = raw
        return plain

    def expression(self, raw: Any) -> Integral:
        """A quantity of the parameters alone."""
        key = "goal.expression"
        if _is_function(raw):
            function = with_fixed(raw, self._named.fixed)
            names = [look_up(n, self._named, key, "parameter") for n in needed(function)]
            arguments = dict(zip(needed(function), names, strict=True))

            def value(parameters: dict[str, Any]) -> Any:
                given = {argument: parameters[name] for argument, name in arguments.items()}
                return function(**given) if callable(function) else function
        else:
            expression, names = self._parsed(raw, [], key)

            def value(parameters: dict[str, Any]) -> Any:
                return expression.to_ufl(**parameters)

        text = raw if isinstance(raw, str) else None
        return Integral(GoalFunction(lambda u, x, a, p: value(p), names, text), average=True)

    def transform(self, given: Transform) -> Transform:
        """A transform whose function takes its operands, which include any parameters."""
        quantities, raw = operands(given), given.function
        if callable(raw):
            function = with_fixed(raw, self._named.fixed)
            names = [name for name in needed(function)[len(quantities) :] if name in self._named]
        elif len(quantities) != 1:
            raise InputError(
                "goal.transform: text is an expression in one quantity q. For several, "
                "give a function with an argument for each."
            )
        else:
            expression, names = self._parsed(raw, ["q"], "goal.transform")

            def function(q: Any, /, **parameters: Any) -> Any:
                return expression.to_ufl(q=q, **parameters)

        if not names:
            return changed(given, function=function)

        def of_operands(*values: Any) -> Any:
            own, rest = values[: len(quantities)], values[len(quantities) :]
            return function(*own, **dict(zip(names, rest, strict=True)))

        further = (self._operands.setdefault(name, self.expression(name)) for name in names)
        return Transform((*quantities, *further), of_operands)

    def _parsed(self, raw: Any, variables: list[str], key: str) -> tuple[Expression, list[str]]:
        """A text's expression, and the parameters in it."""
        if not isinstance(raw, str):
            python = "" if self._is_file else " as text, or a function of UFL objects"
            subject = variables[0] if variables else "the parameters"
            raise InputError(f"{key}: give an expression in {subject}{python}, not {brief(raw)}.")
        expression = parse(raw, variables, key, True, self._named, self._named.fixed)
        return expression, [name for name in self._named if expression.uses(name)]


def _is_function(raw: Any) -> bool:
    return callable(raw) and not hasattr(raw, "ufl_shape")


def needed(function: Any) -> list[str]:
    """The arguments of a function that have no default."""
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    listed = (a for a in given if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD))
    return [a.name for a in listed if a.default is a.empty]
