"""Formulas of variables as plain data, which can be stored and pickled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from goafem_dolfinx.expressions.formula import Formula, node


def steps_of(formulas: Sequence[Formula]) -> dict[str, list]:
    """Each distinct part as its name, detail and operands' positions; and each formula's position.

    The only details that are no plain data are the arrays of an interpolation.
    """
    parts = dict.fromkeys(part for formula in formulas for part in formula.nodes)
    positions = {part: k for k, part in enumerate(parts)}
    steps = [[part.name, part.detail, *map(positions.get, part.operands)] for part in parts]
    return {"steps": steps, "results": [positions[formula] for formula in formulas]}


def formulas_from(stored: dict[str, list]) -> list[Formula]:
    """The formulas that :func:`steps_of` took apart."""
    parts: list[Formula] = []
    for name, detail, *positions in stored["steps"]:
        operands: Any = tuple(parts[k] for k in positions)
        is_array = isinstance(detail, np.ndarray)
        parts.append(
            Formula(name, operands, detail) if is_array else node(name, *operands, detail=detail)
        )
    return [parts[k] for k in stored["results"]]
