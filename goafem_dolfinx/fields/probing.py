"""Taking apart a Python function that is affine in some parameters, by calling it."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NoReturn

import dolfinx
import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import folded, listing, look_up
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.enclosures.formula import Formula
from goafem_dolfinx.enclosures.tracing import trace
from goafem_dolfinx.fields import sampling
from goafem_dolfinx.fields.calls import checked_call
from goafem_dolfinx.fields.data import CoefficientFunction, combined, datum
from goafem_dolfinx.fields.linear import ADVICE
from goafem_dolfinx.fields.scope import remark
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place

_TRIALS = 6  # Sets of values of the parameters at which a function must be affine.
_ROUNDING = 1e-12
_REACH = 4.0  # How far an unbounded germ is tried.
_AFFINE = ("number", "add", "multiply", "where")


class Dependent:
    """A function whose arguments, but for the points, are named after parameters."""

    def __init__(self, function: Callable, arguments: dict[str, str], takes_x: bool) -> None:
        self._function, self._arguments, self._takes_x = function, arguments, takes_x

    @classmethod
    def of(cls, value: object, named: Mapping[str, Parameter], key: str) -> "Dependent | None":
        """The value as such a function, if it is one. ``**keywords`` takes all parameters."""
        opaque = np.ufunc | dolfinx.fem.Function | ufl.core.expr.Expr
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
        takes_x = takes_x and folded(given[0].name) not in spellings
        arguments = {
            a.name: look_up(a.name, named, key, "parameter for the argument")
            for a in given[takes_x:]
            if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)
            and (a.default is a.empty or a.name in named)
        }
        if inspect.Parameter.VAR_KEYWORD in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
            arguments |= {name: name for name in named if name not in arguments.values()}
        return cls(value, arguments, takes_x) if arguments else None

    def split(
        self,
        named: Mapping[str, Parameter],
        mesh: InitialMesh,
        key: str,
        cells: np.ndarray,
        facets: np.ndarray | None,
    ) -> dict[str | None, CoefficientFunction]:
        """What each multiplier multiplies, and under None the rest. Collective.

        Raises:
            InputError: If it is not affine, on a mask of cells or on their facets in a mask.
        """
        own = {name: p for name, p in named.items() if name in self._arguments.values()}
        offsets, scales = np.array([(p.offset, p.scale) for p in own.values()]).T
        rows = np.vstack([offsets, offsets + np.diag(scales)])
        probes = [datum(self._at(own, row), mesh, key, facets=facets) for row in rows]
        with together(mesh.comm):
            self._require_affine(own, probes, mesh, key, sampling.covering(mesh, cells, facets))
        base, *moved = probes
        modes = (combined([data, base], [1.0, -1.0], mesh, facets) for data in moved)
        return {None: combined([base], [1.0], mesh, facets), **dict(zip(own, modes, strict=True))}

    def _at(self, names: Iterable[str], values: np.ndarray) -> Callable:
        """The function of the points alone, at some values of the parameters."""
        given = dict(zip(names, values, strict=True))
        fixed = partial(self._function, **{a: given[name] for a, name in self._arguments.items()})
        return fixed if self._takes_x else lambda _: fixed()

    def _require_affine(
        self,
        own: Mapping[str, Parameter],
        probes: list[CoefficientFunction],
        mesh: InitialMesh,
        key: str,
        batches: Iterable[tuple[np.ndarray, np.ndarray]],
    ) -> None:
        def refuse(cause: str) -> NoReturn:
            raise InputError(
                f"{key}: the function is not affine in {listing(own)}: {cause}. {ADVICE}"
            )

        germs = np.random.default_rng(0).uniform(-1, 1, (len(own), _TRIALS))
        germs[:, -2:] = -1, 1
        pairs = zip(own.values(), germs, strict=True)
        values = np.array([p.value(y * (1 if p.germ.bounded else _REACH)) for p, y in pairs]).T
        offsets, scales = np.array([(p.offset, p.scale) for p in own.values()]).T
        trials, multipliers = [self._at(own, row) for row in values], (values - offsets) / scales
        for x, cells in batches:
            actual = np.array([checked_call(f, x, key, mesh.dim) for f in trials])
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
                refuse(f"its values at {place(x[: mesh.dim, wrong.any(axis=0).argmax()])} show so")
        # Points miss a small feature that moves with a parameter. Its formula does not.
        one, other = (trace(f, mesh.dim) for f in trials[:2])
        if one and other and _bends(one) != _bends(other):
            refuse("a condition, or the argument of a function, depends on a parameter")


def _bends(formula: Formula) -> set[Formula]:
    return {node for node in formula.nodes if node.name not in _AFFINE}
