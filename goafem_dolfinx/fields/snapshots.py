"""Copies of UFL data, which stay as they are when the user's objects change."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_post_traversal


class _CopiedConstant(fem.Constant):
    """UFL orders constants by their ``repr``. This one sorts as its original does."""

    def __init__(self, original: fem.Constant) -> None:
        self._name = f"{original!r} copied"
        super().__init__(original.ufl_domain(), np.array(original.value))

    def __repr__(self) -> str:
        return self._name


class Snapshots:
    """Reads each ``Constant`` and ``Function`` once, when it first meets it. Collective."""

    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}

    def of(self, value: Any) -> Any:
        """A UFL expression in copies of its data. Anything else stays as it is."""
        if not isinstance(value, ufl.core.expr.Expr):
            return value
        copies = self._copies
        for part in (part for part in unique_post_traversal(value) if part not in copies):
            operands = [copies[operand] for operand in part.ufl_operands]
            if isinstance(part, fem.Constant):
                copies[part] = _CopiedConstant(part)
            elif isinstance(part, fem.Function):
                copies[part] = part.copy()
            elif any(new is not old for new, old in zip(operands, part.ufl_operands, strict=True)):
                copies[part] = part._ufl_expr_reconstruct_(*operands)
            else:
                copies[part] = part
        return copies[value]

    def of_results(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function with the same signature, whose results are in copies of their data."""
        wrapper = functools.wraps(function, updated=())(lambda *a, **k: self.of(function(*a, **k)))
        return self._copies.setdefault(id(function), wrapper)
