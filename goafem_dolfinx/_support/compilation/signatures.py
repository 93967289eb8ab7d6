"""The types of a kernel's arguments as text, which another process can read."""

import importlib
import json
from typing import Any

import numba
import numpy as np
from numba import types

type Signature = tuple[types.Type, ...]


def text_of(signature: Signature) -> str:
    """One line of JSON. A ``jit.constant`` is its size, and an array is like ``float64:2C``."""
    return json.dumps([_encoded(kind) for kind in signature], separators=(",", ":"))


def signature_of(text: str) -> Signature:
    """The inverse of :func:`text_of` for numbers, arrays and tuples. Other types raise an error."""
    return tuple(map(_decoded, json.loads(text)))


def _encoded(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        home = kind.instance_class
        return {f"{home.__module__}:{home.__qualname__}": [_encoded(item) for item in kind]}
    if isinstance(kind, types.BaseTuple):
        is_constant = all(item == types.int64 for item in kind)
        return len(kind) if is_constant else [_encoded(item) for item in kind]
    if type(kind) is types.Array and kind.aligned:
        return f"{kind.dtype}:{kind.ndim}{kind.layout}" + "r" * (not kind.mutable)
    return str(kind)


def _decoded(code: Any) -> Any:
    if isinstance(code, int):
        return types.BaseTuple.from_types([types.int64] * code)
    if isinstance(code, list):
        return types.BaseTuple.from_types([_decoded(item) for item in code])
    if isinstance(code, dict):
        ((home, items),) = code.items()
        module, name = home.split(":")
        named = getattr(importlib.import_module(module), name)
        return types.BaseTuple.from_types(named(*map(_decoded, items)), named)
    name, _, shape = code.partition(":")
    number = types.none if name == "none" else numba.from_dtype(np.dtype(name))
    return types.Array(number, int(shape[0]), shape[1], shape.endswith("r")) if shape else number
