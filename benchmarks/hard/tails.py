"""Problems that are hard in the parameters: flat goals, probabilities and strong modes."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.hard import laws
from benchmarks.hard.dice import Dice
from benchmarks.hard.patterns import layer, proportional
from benchmarks.hard.statement import Example


def _rod(dice: Dice, **data: Any) -> Example:
    """The integral of u = x (1 - x) / (2 a)."""
    data = {"goal": {"integrand": "u"}} | data
    return proportional(dice, 1 / 12, -1, source="1", dirichlet={"left": "0", "right": "0"}, **data)


def _two_layers(dice: Dice, shares: list[float], **data: Any) -> Example:
    """Layers in series that meet on a mesh line, so that only the parameters are hard."""
    n = dice.pick(4, 8) if dice.dim == 2 else 4
    lines = np.linspace(0, 1, n + 1)
    ends = float(lines[dice.rng.integers(1, n)]), 1
    return layer(dice, ends, dice.size(0.3, 3), shares, grid=dice.slab(lines, lines), **data)


def _monotone(dice: Dice) -> Example:
    """A quantity that is monotone in each of one or two parameters."""
    shares = [dice.between(0.2, 0.6) for _ in range(2)]
    if dice.chance(0.6):
        return _two_layers(dice, shares, rtol=1)
    return _rod(dice, shares=shares[:1], rtol=1)


def transformed(base: Example, text: str, f: laws.Response, at: float, rtol: float) -> Example:
    """The mean of a function of the base's quantity, which is smooth but at one value."""
    goal = base.goal | {"transform": text, "statistic": "mean"}
    truth = laws.kinked_mean(f, base.response, at, base.laws)
    return replace(base, goal=goal, truth=truth, rtol=rtol)


def shortfall(dice: Dice) -> Example:
    """By how much a quantity passes a threshold in one of its tails, or the square of that."""
    base, tail, power = _monotone(dice), dice.size(0.01, 0.25), dice.pick(1, 1, 2)
    sign = dice.pick(1, -1)
    at = laws.quantile(base.response, base.laws, 1 - tail if sign > 0 else tail)
    text = (f"max(q - {at}, 0)" if sign > 0 else f"max({at} - q, 0)") + "**2" * (power == 2)
    return transformed(base, text, lambda q: np.maximum(sign * (q - at), 0) ** power, at, 2e-2)


def excess(dice: Dice) -> Example:
    """The integral of max(u - level, 0), which is a parabola's cap if u peaks above the level."""
    base = _rod(dice, shares=[dice.between(0.3, 0.7)], rtol=1)

    def peak(y: np.ndarray) -> np.ndarray:
        return 1.5 * base.response(y)

    def cap(top: np.ndarray) -> np.ndarray:
        return 2 / 3 * np.maximum(top - level, 0) ** 1.5 / np.sqrt(top)

    level = laws.quantile(peak, base.laws, 1 - dice.size(0.05, 0.3))
    return replace(
        base,
        goal={"integrand": f"max(u - {level}, 0)"},
        response=lambda y: cap(peak(y)),
        truth=laws.kinked_mean(cap, peak, level, base.laws),
        rtol=3e-2,
    )


def step(dice: Dice) -> Example:
    """The probability of a tail, sharp or smoothed over a narrow step."""
    base, tail = _monotone(dice), dice.size(0.01, 0.4)
    at = laws.quantile(base.response, base.laws, 1 - tail)
    rtol = 1e-3 if base.source == "0.0" else 2e-2  # Without a source, the mesh holds u exactly.
    if dice.chance(0.65):
        return transformed(base, f"q > {at}", lambda q: 1.0 * (q > at), at, rtol)
    width = dice.size(1e-3 * at, 1e-2 * at)
    text = f"(1 + tanh((q - {at}) / {width})) / 2"
    return transformed(base, text, lambda q: (1 + np.tanh((q - at) / width)) / 2, at, rtol)


def many_layers(dice: Dice) -> Example:
    """The probability of a large flow along up to 20 layers, each with its own parameter."""
    n = dice.pick(5, 10, 20)
    shares = np.array([dice.between(0.3, 0.8) for _ in range(n)])
    at = round(1 + dice.between(0.3, 2) * float(np.linalg.norm(shares)) / n / 3**0.5, 5)
    return Example(
        grid=dice.slab(np.linspace(0, 1, 4), np.linspace(0, 1, n + 1)),
        mean="1",
        modes=[
            f"where(abs(y - {(i + 0.5) / n}) < {0.5 / n}, {s}, 0)" for i, s in enumerate(shares)
        ],
        laws=[("uniform",)] * n,
        goal={"outflow": "right", "transform": f"q > {at}"},
        response=lambda *y: 1 + shares @ y / n,
        truth=laws.uniform_sum_exceeds(shares / n, at - 1),
        rtol=2e-2,
        dirichlet={"left": "1", "right": "0"},
    )


def _strong(dice: Dice, law: laws.Law) -> Example:
    share = round(1 - dice.size(0.01, 0.1), 4)
    if dice.chance(0.6):
        return _rod(dice, shares=[share], laws=[law], rtol=1e-2)
    data = {"source": dice.pick(0.0, 1.0), "laws": [law, dice.law()], "rtol": 1e-2}
    return _two_layers(dice, [share, dice.between(0.1, 0.5)], **data)


def strong_mode(dice: Dice) -> Example:
    """A mode of 90 to 99% of the mean."""
    return _strong(dice, dice.law())


def u_shaped(dice: Dice) -> Example:
    """Such a mode, with a density that is infinite at both ends."""
    return _strong(dice, ("beta", dice.between(0.3, 0.9), dice.between(0.3, 0.9)))
