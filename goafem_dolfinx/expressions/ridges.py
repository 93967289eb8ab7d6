"""Planes that a formula implies: where sin(20 y) changes sign, or around a small ball."""

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.expressions.formula import Formula, lifted, node

_SAMPLES = 1 << 14  # Along the line. With 44 bisections after them, a root is exact to rounding.
_REACH = 40.0  # Beyond this t, exp(-t) is below the rounding of its peak.


def planes(discontinuity: Formula, x: np.ndarray) -> list[Formula]:
    """Linear functions that vanish where a sign or a floor jumps, among some points (n, dim).

    There are none unless it is a function of one linear function.
    """
    normal = _direction(discontinuity)
    if normal is None:
        return []

    def values(t: np.ndarray) -> np.ndarray:
        return discontinuity.evaluate(np.outer(normal, t), np.zeros(len(t), dtype=int))

    along = x @ normal[: x.shape[1]]
    t = np.linspace(along.min(), along.max(), _SAMPLES)
    before = values(t)
    jumps = np.flatnonzero(np.abs(np.diff(before)) > 0)
    low, high = t[jumps], t[jumps + 1]
    for _ in range(44):
        middle = (low + high) / 2
        same = values(middle) == before[jumps]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    line = sum((node("coordinate", detail=k) * c for k, c in enumerate(normal)), lifted(0))
    return [line - root for root in high.tolist()]


def contours(feature: Formula, x: np.ndarray) -> list[Formula]:
    """Functions that vanish on planes which resolve a Gaussian ridge or a smooth step.

    There are none unless it is much thinner than some simplices, shape (n, vertices, dim).
    """
    around = slabs(feature)
    if feature.name == "exp" and len(around) == 1:
        line = around[0][0] * (_REACH**0.5 / around[0][1])
    elif feature.name in ("tanh", "erf"):
        line = feature.operands[0]
    else:
        return []
    if _direction(node("sign", line)) is None:
        return []
    points = np.pad(x.reshape(-1, x.shape[2]).T, ((0, 3 - x.shape[2]), (0, 0)))
    values = line.evaluate(points, np.zeros(points.shape[1], dtype=int)).reshape(x.shape[:2])
    if np.ptp(values, axis=1).max() < CALIBRATION.features.thin_ridge:
        return []
    levels = np.linspace(-3.5, 3.5, CALIBRATION.features.ridge_cuts)
    return [line - level for level in levels.tolist()]


def slabs(feature: Formula) -> list[tuple[Formula, float]]:
    """Functions s and widths w, such that a sign or an exponential matters only where |s| < w.

    There are none unless its argument is a number and a sum of squares with factors of one sign.
    """
    constant, squares, stack = 0.0, [], [(feature.operands[0], 1.0)]
    while stack:
        part, factor = stack.pop()
        if part.number is not None:
            constant += factor * part.number
        elif part.name == "add":
            stack += [(operand, factor) for operand in part.operands]
        elif part.name == "multiply" and (number := part.operands[1].number):
            stack.append((part.operands[0], factor * number))
        elif part.name == "power" and part.detail == 2:
            squares.append((part.operands[0], factor))
        else:
            return []
    # The slabs of a ball are √1.5 times as wide as it is, so that their planes do not touch it.
    reach = {"sign": -1.5 * constant, "exp": -_REACH}.get(feature.name, 0.0)
    if not all(reach * factor > 0 for _, factor in squares):
        return []
    return [(line, (reach / factor) ** 0.5) for line, factor in squares]


def gradients(formula: Formula) -> dict[Formula, np.ndarray]:
    """The gradient of each part of a formula that is linear in the coordinates."""
    result: dict[Formula, np.ndarray] = {}
    for part in formula.nodes:
        linear = [result[o] for o in part.operands if o in result]
        if part.name in ("number", "coordinate"):
            result[part] = np.eye(3)[part.detail] if part.number is None else np.zeros(3)
        elif part.name == "add" and len(linear) == 2:
            result[part] = linear[0] + linear[1]
        elif part.name == "multiply" and len(linear) == 2 and part.operands[1].number:
            result[part] = linear[0] * part.operands[1].number
    return result


def _direction(formula: Formula) -> np.ndarray | None:
    """The unit vector along which all the largest linear parts of a formula vary, if any."""
    if any(part.name in ("table", "smooth", "sampled") for part in formula.nodes):
        return None
    linear = gradients(formula)
    largest = (o for part in formula.nodes if part not in linear for o in part.operands)
    units = [g / np.linalg.norm(g) for o in largest if (g := linear.get(o)) is not None and g.any()]
    if units and np.abs(np.cross(units, units[0])).max() < 1e-14:
        return units[0]
    return None
