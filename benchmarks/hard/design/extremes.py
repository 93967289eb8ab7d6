"""Maxima and minima: ridges, peaks that move, and rivals of nearly equal height."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import integrate

from benchmarks.hard.design.inputs import Inputs
from benchmarks.hard.design.questions import asked
from benchmarks.hard.dice import Dice
from benchmarks.hard.statement import ENDS, Example, function


def _squared(dice: Dice, centre: Sequence[Any], width: Any) -> str:
    """The square of the distance from a centre, in widths."""
    squares = (f"({x} - {c})**2" for x, c in zip(dice.axes, centre, strict=False))
    return f"(({' + '.join(squares)}) / {width}**2)"


def _cap(dice: Dice, centre: Sequence[float], width: float) -> str:
    """Minus the Laplacian of (1 - s)⁴ for s < 1, where s is the squared distance in widths."""
    s = _squared(dice, centre, width)
    return f"max(1 - {s}, 0)**2 * ({8 * dice.dim} * (1 - {s}) - 48 * {s}) / {width}**2"


def ridge(dice: Dice) -> Example:
    """A heated strip in two graded layers. u rises until the flux a u' = c - ∫ f changes sign."""
    inputs, lines = Inputs(dice), np.linspace(0, 1, 5)
    inputs.positive("k", 1)
    inputs.positive("b", dice.contrast(1, 30), 0.5)
    inputs.within("T", 0.05, 1)
    half, split, rate = dice.size(0.01, 0.25), dice.pick(0.25, 0.5, 0.75), dice.between(0.5, 2)
    centre, low, high = dice.between(0.3, 0.7), dice.between(0.1, 0.45), dice.between(0.55, 0.9)
    band = f"abs(x - {(low + high) / 2}) < {(high - low) / 2}"
    goal, low, high = dice.pick(
        ({"maximum": "u"}, 0, 1),
        ({"maximum": "u", "boundary": "side"}, 0, 1),
        ({"maximum": "u", "region": "1"}, 0, split),
        ({"maximum": "u", "region": band}, low, high),
        ({"minimum": "u", "region": band}, low, high),
    )
    x = np.linspace(0, 1, 100_001)
    heat = 8 * np.clip((x - centre + half) / (2 * half), 0, 1)
    tables = [
        integrate.cumulative_simpson(f * np.exp(-rate * x), x=x, initial=0) for f in (1, heat)
    ]

    def response(k: np.ndarray, b: np.ndarray, end: np.ndarray) -> np.ndarray:
        def over_a(table: np.ndarray, at: Any) -> np.ndarray:
            first = np.interp(np.minimum(at, split), x, table)
            return first / k + (np.interp(at, x, table) - first) / b

        c = (end + over_a(tables[1], 1)) / over_a(tables[0], 1)
        top = np.where(c > 8, 1, centre + half * (c / 4 - 1)).clip(low, high)
        u = [c * over_a(tables[0], at) - over_a(tables[1], at) for at in (top, low, high)]
        return u[0] if "maximum" in goal else np.minimum(*u[1:])

    is_material = goal.get("region") == "1"
    return asked(
        *(inputs, response, goal | ({"region": 1} if is_material else {}), 4e-3),
        grid=dice.slab(lines, lines) if is_material or dice.chance(0.6) else dice.box(),
        materials=f"1 + (x > {split})" if is_material else None,
        mean=f"where(x < {split}, k, b) * exp({rate} * x)",
        source=f"where(abs(x - {centre}) < {half}, {4 / half}, 0)",
        parts=ENDS | {"side": "y < 1e-6"},
        dirichlet={"left": "0", "right": "T"},
    )


def wanderer(dice: Dice) -> Example:
    """A Gaussian peak that moves in and out of a ball or a half space, or along the boundary."""
    inputs, width = Inputs(dice), dice.size(0.15, 0.4) * (dice.dim / 2)
    inputs.positive("k", dice.size(0.1, 10))
    centre = [inputs.within("s", 0.25, 0.75), *dice.point(0.3)[1:]]
    ball, radius, s = dice.point(0.4), dice.between(0.1, 0.3), _squared(dice, centre, width)
    place = dice.pick("domain", "ball", "ball", "half", "side")
    goal = {
        "ball": {"region": f"{dice.distance(ball)} < {radius}"},
        "half": {"region": f"x + y / 2 < {0.45 + centre[1] / 2}"},
        "side": {"boundary": "side"},
    }.get(place, {})

    def response(k: np.ndarray, x: np.ndarray) -> np.ndarray:
        aside = np.linalg.norm(np.subtract(centre[1:], ball[1:]))
        gaps = {"ball": np.hypot(x - ball[0], aside) - radius, "half": (x - 0.45) / 1.25**0.5}
        gap = np.maximum((gaps | {"side": centre[1]}).get(place, 0), 0)
        return np.exp(-((gap / width) ** 2)) / k

    inflow = f"-2 * {centre[1]} * exp(-{s}) / {width}**2"
    rest = " + ".join(f"(abs({x} - 0.5) > 0.5 - 1e-6)" for x in dice.axes if x != "y")
    return asked(
        *(inputs, response, {"maximum": "u"} | goal, 1e-2),
        grid=dice.box(),
        mean="k",
        source=f"({2 * dice.dim} - 4 * {s}) * exp(-{s}) / {width}**2",
        parts={"side": "y < 1e-6", "rest": f"{rest} + (y > 1 - 1e-6) > 0"},
        neumann={"side": inflow},
        dirichlet={"rest": f"exp(-{s}) / k"},
    )


def rivals(dice: Dice) -> Example:
    """A broad and a narrow peak or pit, each on its side of a jump, which the narrow one touches.

    The broad one is a product of squared sines. Neither has a net source,
    so coarse cells show nothing of the narrow one.
    """
    inputs, lines, sign = Inputs(dice), np.linspace(0, 1, dice.pick(3, 5)), dice.pick(1, -1)
    inputs.positive("k", 1, dice.pick(0.05, 0.5))
    inputs.within("A", *dice.pick((0.9, 1.1), (1.0, 1.05), (0.5, 1.5)))
    width, contrast = dice.size(0.01 if dice.dim == 2 else 0.1, 0.2), dice.contrast(1, 1000)
    waves = ["2 * pi * x", *(f"pi * {x}" for x in dice.axes[1:])]
    squares = [f"sin({wave})**2" for wave in waves]
    bends = [f"{-8 if m == 0 else -2} * pi**2 * cos(2 * {wave})" for m, wave in enumerate(waves)]
    terms = (" * ".join([bend, *squares[:m], *squares[m + 1 :]]) for m, bend in enumerate(bends))
    broad = f"where(x < 0.5, {' + '.join(terms)}, 0)"
    narrow = _cap(dice, [0.5 + width, *dice.point(0.25)[1:]], width)
    return asked(
        inputs,
        lambda k, height: sign * np.maximum(1 / k, height),
        {"maximum" if sign > 0 else "minimum": "u"},
        1.5e-2,
        grid=dice.slab(lines, lines),
        mean=f"where(x < 0.5, k, {contrast})",
        source=f"{sign} * ({broad} + A * {contrast} * {narrow})",
        dirichlet={"left": "0", "right": "0"},
    )


def notch(dice: Dice) -> Example:
    """On an L, the maximum over a small disc at the corner and a larger one at a wall.

    u = k (r^⅔ sin ⅔θ + A r^(4/3) sin 4θ/3) is harmonic, so it peaks on a rim. They tie near A = 0.
    """
    inputs, lines, near = Inputs(dice), np.linspace(-1, 1, dice.pick(3, 5)), dice.size(0.01, 0.08)
    inputs.positive("k", 1, 0.4)
    inputs.within("A", *dice.pick((-0.1, 0.1), (-0.1, 0), (-0.3, 0.3)))
    points, cells = dice.slab(lines, lines)
    x, y = points[cells].mean(axis=1).T[:2]
    used, cells = np.unique(cells[(x < 0) | (y > 0)], return_inverse=True)
    angle, far = "(atan2(-x - y, y - x) + 3 * pi / 4)", round(near ** (2 / 3) / 0.75, 4)
    waves = [f"(x**2 + y**2)**({n} / 3) * sin({2 * n} / 3 * {angle})" for n in (1, 2)]
    turn = np.exp(1j * np.linspace(0, np.pi, 2001))
    rims, shares = np.append(near * turn**1.5, 0.7 + far * turn), np.linspace(-0.3, 0.3, 2001)
    first, second = (function(wave)(np.array([rims.real, rims.imag])) for wave in waves)
    tops = (first + shares[:, None] * second).max(axis=1)
    discs = f"(hypot(x, y) < {near}) + (hypot(x - 0.7, y) < {far}) > 0"
    return asked(
        inputs,
        lambda k, share: k * np.interp(share, shares, tops),
        {"maximum": "u", "region": discs},
        1.5e-2,
        grid=(points[used], cells.reshape(-1, dice.dim + 1)),
        mean="1",
        parts={"sides": "(max(abs(x), abs(y)) > 1 - 1e-6) + (x > -1e-6) * (y < 1e-6) > 0"},
        dirichlet={"sides": f"k * ({waves[0]} + A * {waves[1]})"},
    )
