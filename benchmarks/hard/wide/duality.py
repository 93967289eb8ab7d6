"""Plane patterns with no closed form, whose zones a quarter turn maps onto each other.

All zones have one law, under which k and median² / k are alike. By Keller's duality, ln(conductance
/ median) is then symmetric about zero. In 3D the pattern does not depend on z.
"""

import numpy as np

from benchmarks.hard.laws import Value
from benchmarks.hard.statement import Example
from benchmarks.hard.wide.dice import WideDice
from benchmarks.hard.wide.questions import LEEWAY, WideExample
from benchmarks.hard.wide.zones import FLOW, table


def pattern(name: str, n: int) -> np.ndarray:
    """The zone of each square: n × n tiles, n × n blocks in a matrix, or a pinwheel of five."""
    if name == "pinwheel":
        return np.array([[0, 0, 1], [3, 4, 1], [3, 2, 2]])
    tiles = np.arange(n * n).reshape(n, n)
    if name == "tiles":
        return tiles
    zones = np.full((2 * n + 1, 2 * n + 1), n * n)
    zones[1::2, 1::2] = tiles
    return zones


def mosaic(dice: WideDice) -> Example:
    """Up to 50 zones. Where four tiles meet, u is so singular that they get half of the spread."""
    name = dice.pick("tiles", "tiles", "blocks", "blocks", "pinwheel")
    n = dice.pick(2, 3, 5, 7, 7) if dice.dim == 2 else dice.pick(2, 3, 4 if name == "tiles" else 2)
    zones, median, event = pattern(name, n), dice.size(1e-5, 10), dice.chance(0.35)
    spread = dice.spread / 2 if name == "tiles" else dice.spread
    entry = dice.entry(median, dice.pick("lognormal", "lognormal", "log-uniform"), spread)
    parameters = {f"k{i}": entry for i in range(zones.max() + 1)}
    lines = np.linspace(0, 1, len(zones) + 1)
    transform = f"q > {median}" if event else f"1 + log(q / {median})"
    return WideExample(
        grid=dice.slab(lines, lines),
        mean=table(np.array(list(parameters))[zones], [lines, lines], "xy"),
        modes=[],
        parameters=parameters,
        laws=list(parameters.values()),
        goal={"outflow": "right", "transform": transform},
        response=None,
        truth=Value(0.5 if event else 1.0, 1e-9),
        rtol=0.1 if dice.dim == 3 else 0.05 if len(parameters) > 10 else 0.03,
        leeway=LEEWAY,
        dirichlet=FLOW,
        note=f"{name}, spread {spread}",
    )
