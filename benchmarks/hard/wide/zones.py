"""Up to 50 zones between u = 1 and u = 0, in patterns in which u depends on x alone."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.grids import tensor_grid
from benchmarks.hard.inputs import STANDARD_NORMAL
from benchmarks.hard.laws import Entry
from benchmarks.hard.statement import Example
from benchmarks.hard.wide.dice import WideDice
from benchmarks.hard.wide.questions import SMOOTH, TAILS, asked
from benchmarks.hard.wide.sums import Product, Zones

FLOW = {"left": "1", "right": "0"}
_OUTFLOW = {"outflow": "right"}


def table(names: Any, lines: Sequence[np.ndarray], axes: str) -> str:
    """The expression for an array of names between these lines, by halving: it nests little."""
    names = np.asarray(names)
    if names.ndim == 0:
        return str(names)
    if len(names) == 1:
        return table(names[0], lines[1:], axes[1:])
    half, (line, *rest) = len(names) // 2, lines
    low, high = table(names[:half], lines, axes), table(names[half:], [line[half:], *rest], axes)
    return low if low == high else f"where({axes[0]} < {line[half]}, {low}, {high})"


def _lines(dice: WideDice, count: int) -> np.ndarray:
    """The ends of so many zones in the unit interval, which are equal or not."""
    lines = np.linspace(0, 1, count + 1)
    lines[1:-1] += dice.pick(0, 0.3) * dice.rng.uniform(-1, 1, count - 1) / count
    return lines.round(4)


def _meshed(lines: np.ndarray) -> np.ndarray:
    """The lines of a mesh with four cells at least."""
    zones = len(lines) - 1
    return np.interp(np.linspace(0, zones, zones * -(-4 // zones) + 1), range(zones + 1), lines)


def _resistances(lines: np.ndarray, b: float) -> np.ndarray:
    """The integrals of exp(-b x) between the lines."""
    return -np.diff(np.exp(-b * lines)) / b if b else np.diff(lines)


def _parameters(dice: WideDice, count: int) -> dict[str, Entry]:
    """Zones that are alike, or that differ in their middles and spreads, or in everything."""
    middle, name = dice.size(1e-6, 10), dice.distribution()
    entries, variety = [dice.entry(middle, name)] * count, dice.pick(name, "", None, None)
    if variety is not None:
        entries[1:] = [dice.lesser(middle * dice.contrast(1, 10), variety) for _ in entries[1:]]
    return {f"k{i}": entry for i, entry in enumerate(entries)}


def _triangles(b: float) -> float:
    """Without a grading the mesh is exact, but rounding and a reduced basis are not."""
    return 5e-4 if b else 1e-5


def chain(dice: WideDice) -> Example:
    """Zones in series, in a cube or in a bar."""
    count, (factor, b) = dice.pick(2, 3, 5, 10, 20, 35, 50, 50), dice.grading()
    lines, parameters = _lines(dice, count), _parameters(dice, count)
    width = min(1, round(dice.pick(2, 5, 20) / count, 3))
    weights = _resistances(lines, b) / width ** (dice.dim - 1)
    law = Zones(weights, list(parameters.values()), -1)
    grid = tensor_grid([_meshed(lines), *[np.linspace(0, width, 3)] * (dice.dim - 1)])
    return asked(
        dice,
        law,
        (*SMOOTH, *TAILS, "below"),
        _OUTFLOW,
        _triangles(b),
        grid=dice.box() if count <= 3 and width == 1 and dice.chance(0.5) else grid,
        mean=table(list(parameters), [lines], "x") + factor,
        parameters=parameters,
        response=law,
        dirichlet=FLOW,
    )


def bundle(dice: WideDice) -> Example:
    """Zones side by side: strips in 2D, and a pattern of columns in 3D."""
    columns = (2, 2), (3, 4), (5, 5), (7, 7), (5, 10)
    shape = dice.pick(*columns) if dice.dim == 3 else (dice.pick(2, 3, 6, 12, 25, 50),)
    lines, parameters = [_lines(dice, n) for n in shape], _parameters(dice, math.prod(shape))
    factor, b = dice.grading()
    areas = math.prod(np.ix_(*map(np.diff, lines))).ravel()
    law = Zones(areas / _resistances(np.arange(2), b), list(parameters.values()), 1)
    along = np.linspace(0, 1, 1 + (4 if dice.dim == 3 else dice.pick(4, 10)))
    return asked(
        dice,
        law,
        (*SMOOTH, *TAILS),
        _OUTFLOW,
        _triangles(b),
        grid=tensor_grid([along, *map(_meshed, lines)]),
        mean=table(np.reshape(list(parameters), shape), lines, "yz") + factor,
        parameters=parameters,
        response=law,
        dirichlet=FLOW,
    )


def plaid(dice: WideDice) -> Example:
    """A field that is a product of zones along each axis. Its modes are their indicators."""
    flat, solid = [(2, 2), (3, 5), (5, 3), (7, 7), (10, 5)], [(2, 2, 2), (3, 3, 3), (3, 4, 4)]
    shape, median = dice.pick(*(flat if dice.dim == 2 else solid)), dice.size(1e-5, 10)
    lines, (factor, b) = [_lines(dice, n) for n in shape], dice.grading()
    sigma = math.floor(1e3 * dice.spread / math.sqrt(dice.dim)) / 1e3
    entry = dice.entry(1.0, "lognormal", sigma)
    factors = [Zones(_resistances(lines[0], b) / median, [entry] * shape[0], -1)]
    factors += [Zones(np.diff(line), [entry] * (len(line) - 1), 1) for line in lines[1:]]
    modes = [
        table([sigma if i == j else 0.0 for j in range(n)], [line], axis)
        for axis, line, n in zip(dice.axes, lines, shape, strict=True)
        for i in range(n)
    ]

    def response(*y: np.ndarray) -> np.ndarray:
        k = (np.exp(sigma * score) for score in y)
        return math.prod(zones(*itertools.islice(k, zones.inputs)) for zones in factors)

    return asked(
        dice,
        Product(factors),
        SMOOTH,
        _OUTFLOW,
        _triangles(b),
        grid=tensor_grid([_meshed(line) for line in lines]),
        mean=f"{median}{factor}",
        modes=modes,
        lognormal={},
        laws=[STANDARD_NORMAL] * len(modes),
        response=response,
        dirichlet=FLOW,
    )
