"""The normal form of a NumPy function, found by calling it with symbols for the points."""

import math
import types
import warnings
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from goafem_dolfinx.expressions import formula as f
from goafem_dolfinx.expressions.formula import Formula, Rule, lifted, node
from goafem_dolfinx.expressions.ufuncs import ON_TRUTHS, PREDICATES, UFUNCS

# Each entry of an array, and each knot of np.interp, becomes nodes. More are faster to sample.
_MOST_ENTRIES, _MOST_KNOTS = 4096, 256


class Traced(NDArrayOperatorsMixin):
    """An array of formulas, in which the axis over the points has length one.

    Whatever depends on values, such as ``if``, raises a TypeError.
    """

    def __init__(self, entries: Any, boolean: bool = False) -> None:
        self.entries, self.boolean = np.asarray(entries, dtype=object), boolean

    shape = property(lambda self: self.entries.shape)
    ndim = property(lambda self: self.entries.ndim)
    size = property(lambda self: self.entries.size)
    dtype = property(lambda self: np.dtype(bool if self.boolean else float))
    T = property(lambda self: Traced(self.entries.T, self.boolean))

    def __len__(self) -> int:
        return len(self.entries)

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no truth value")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("a symbol has no values")

    def __getitem__(self, key: Any) -> "Traced":
        key, mask = _unmasked(key)
        entries = self.entries[key]
        return Traced(entries if mask is None else entries.copy(), self.boolean)

    def __setitem__(self, key: Any, value: Any) -> None:
        key, mask = _unmasked(key)
        new = _traced(value).astype(self.dtype)
        self.entries[key] = (new if mask is None else _where(mask, new, self[key])).entries[()]

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in ("sum", "prod", "min", "max", "any", "all", "clip", "dot", "copy", "ravel"):
            raise AttributeError(name)
        return lambda *arguments, **keywords: getattr(np, name)(self, *arguments, **keywords)

    def reshape(self, *shape: Any) -> "Traced":
        """The entries in another shape."""
        return Traced(self.entries.reshape(*shape), self.boolean)

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        """The entries as truth values or as numbers. Only truth values can become integers."""
        kind = np.dtype(dtype).kind
        if kind == "b":
            return Traced(_each(f.truth, self), True)
        if kind != "f" and not (kind == "i" and self.boolean):
            raise TypeError(dtype)
        return Traced(self.entries.copy() if copy else self.entries)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None) -> Any:
        name, operands = ufunc.__name__, list(map(_traced, inputs))
        if method != "__call__":
            raise TypeError(method)
        if name == "matmul":
            return Traced(np.matmul(*(operand.entries for operand in operands)))
        if all(operand.boolean for operand in operands):
            name = ON_TRUTHS.get(name, name)
        result = Traced(_each(UFUNCS[name], *operands), name in PREDICATES)
        if out is None:
            return result
        out[0].entries[...] = result.entries
        return out[0]

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        name = function.__name__
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*arguments, **keywords)
        if name in _STACKING:
            parts = list(map(_traced, arguments[0]))
            entries = function([part.entries for part in parts], *arguments[1:], **keywords)
            return Traced(entries, all(part.boolean for part in parts))
        if name in _REARRANGING:
            return Traced(function(self.entries, *arguments[1:], **keywords), self.boolean)
        raise TypeError(name)


def _traced(value: Any) -> Traced:
    if isinstance(value, Traced):
        return value
    if isinstance(value, list | tuple) and value:
        return np.stack(list(map(_traced, value)))  # type: ignore[return-value,arg-type]
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.size > _MOST_ENTRIES:
        raise TypeError(array.dtype)
    return Traced(np.frompyfunc(lifted, 1, 1)(array), array.dtype == bool)


def _each(action: Callable[..., Formula], *operands: Any) -> Any:
    return np.frompyfunc(action, len(operands), 1)(*(_traced(o).entries for o in operands))


def _unmasked(key: Any) -> tuple[Any, Traced | None]:
    """An index in which a mask over the points selects them all, and that mask."""
    parts = key if isinstance(key, tuple) else (key,)
    masks = [part for part in parts if isinstance(part, Traced)]
    if len(masks) > 1 or any(mask.shape != (1,) or not mask.boolean for mask in masks):
        raise TypeError("only a mask over the points can be an index")
    return tuple(np.s_[:] if isinstance(p, Traced) else p for p in parts), next(iter(masks), None)


def _where(condition: Any, a: Any, b: Any) -> Traced:
    return Traced(_each(f.where, condition, a, b), _traced(a).boolean and _traced(b).boolean)


def _reduction(ufunc: np.ufunc, dtype: type | None = None) -> Callable[..., Traced]:
    def reduced(array: Any, axis: int) -> Traced:
        array = _traced(array)
        rows = np.moveaxis(array.astype(dtype or array.dtype), axis, 0)
        return reduce(ufunc, (rows[k] for k in range(len(rows))))

    return reduced


def _filled(shape: Any, fill_value: Any, dtype: Any = float) -> Traced:
    value = _traced(fill_value).astype(dtype)
    return Traced(np.broadcast_to(value.entries, shape).copy(), value.boolean)


def _select(conditions: Any, choices: Any, default: Any = 0.0) -> Traced:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def _interp(x: Traced, xp: Any, fp: Any) -> Traced:
    if len(xp) > _MOST_KNOTS:
        raise TypeError("too many knots")
    rates = np.diff(fp) / np.diff(xp)
    lines = [value + rate * (x - knot) for knot, value, rate in zip(xp, fp, rates, strict=False)]
    return _select([x < knot for knot in xp], [fp[0], *lines], fp[-1])


def _clip(a: Any, low: Any = None, high: Any = None) -> Traced:
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


_STACKING = ("stack", "vstack", "column_stack", "concatenate")
_REARRANGING = ("broadcast_to", "copy", "moveaxis", "ravel", "reshape", "transpose")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "select": _select,
    "interp": _interp,
    "clip": _clip,
    "sum": _reduction(np.add, float),
    "prod": _reduction(np.multiply, float),
    "min": _reduction(np.minimum),
    "max": _reduction(np.maximum),
    "any": _reduction(np.logical_or, bool),
    "all": _reduction(np.logical_and, bool),
    "norm": lambda x, *, axis: np.sqrt(np.sum(x * x, axis=axis)),
    "dot": lambda a, b: Traced(np.dot(_traced(a).entries, _traced(b).entries)),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    "astype": lambda x, dtype, copy=True: x.astype(dtype, copy),
    "shape": lambda x: x.shape,
    "full_like": lambda x, fill_value, dtype=None: _filled(x.shape, fill_value, dtype or x.dtype),
    "zeros_like": lambda x, dtype=None: _filled(x.shape, 0, dtype or x.dtype),
    "empty_like": lambda x, dtype=None: _filled(x.shape, 0, dtype or x.dtype),
    "ones_like": lambda x, dtype=None: _filled(x.shape, 1, dtype or x.dtype),
}


class _NumPy:
    """A stand-in for NumPy whose new arrays take symbols. No protocol hands those calls over."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def full(shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
        return _filled(shape, fill_value, dtype or np.asarray(fill_value).dtype)

    @staticmethod
    def array(values: Any, dtype: Any = None) -> Any:
        try:
            return np.array(values, dtype)
        except TypeError:
            return _traced(values).astype(dtype or _traced(values).dtype)

    asarray = array
    zeros = empty = staticmethod(lambda shape, dtype=float: _filled(shape, 0, dtype))
    ones = staticmethod(lambda shape, dtype=float: _filled(shape, 1, dtype))


class SymbolicPoints(Traced):
    """The symbol for x, of shape (3, 1). A function with a known formula answers by :meth:`told`.

    Attributes:
        formulas: The formulas that functions have answered with so far.
    """

    def __init__(self, dim: int) -> None:
        super().__init__(
            [[node("coordinate", detail=k) if k < dim else lifted(0)] for k in range(3)]
        )
        self.formulas: list[Formula] = []

    def told(self, formula: Formula) -> Any:
        """The symbol for a formula's values."""
        self.formulas.append(formula)
        return Traced([formula])


def _attempt(function: Callable[..., Any], *arguments: Any) -> list[Formula] | None:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            formulas = _traced(function(*arguments)).entries.ravel().tolist()
    except Exception:  # Any function may be given. Its faults show when it gets real points.
        return None
    return formulas


def _with_symbolic_numpy(function: Callable[..., Any]) -> Callable[..., Any] | None:
    """A copy of a function, which sees a NumPy whose new arrays take symbols."""
    if isinstance(function, partial):
        inner = _with_symbolic_numpy(function.func)
        return inner and partial(inner, *function.args, **function.keywords)
    if not isinstance(function, types.FunctionType):
        return None
    names = {k: _NumPy() if v is np else v for k, v in function.__globals__.items()}
    copy = types.FunctionType(
        function.__code__, names, None, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def trace(function: Callable[[Any], Any], dim: int) -> Formula | None:
    """The formula of a user's function of x, if one can be found. It has yet to be verified."""
    formulas = _attempt(function, SymbolicPoints(dim))
    if formulas is None and (copy := _with_symbolic_numpy(function)):
        formulas = _attempt(copy, SymbolicPoints(dim))
    if formulas is None or len(formulas) != 1:
        return None
    return None if any(math.isnan(n.number or 0) for n in formulas[0].nodes) else formulas[0]


def formulas_of(rule: Rule, dim: int, count: int = 1) -> list[Formula]:
    """The formula of each row of a rule's values.

    A rule that cannot be followed is ``sampled``, and keeps the formulas of the data it called.
    """
    x = SymbolicPoints(dim)
    formulas = _attempt(rule, x, Traced([Formula("cell")]))
    if formulas is not None and len(formulas) == count:
        return formulas

    def row(k: int) -> Rule:
        return lambda x, cells: rule(x, cells).reshape(count, -1)[k]

    return [Formula("sampled", tuple(dict.fromkeys(x.formulas)), row(k)) for k in range(count)]
