"""Values that are products, powers and tensors of the parameters, or that do not separate."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from benchmarks.hard.design.inputs import Inputs
from benchmarks.hard.design.questions import asked
from benchmarks.hard.dice import Dice
from benchmarks.hard.layers import End, across
from benchmarks.hard.statement import Example, function
from benchmarks.hard.wide.layered import layers
from benchmarks.hard.wide.zones import FLOW, table


def along(text: str, x: Any, **named: np.ndarray) -> np.ndarray:
    """An expression at some places on the x-axis, with a row for each sample of the parameters."""
    columns = {name: values[:, None] for name, values in named.items()}
    return function(f"{text} + 0 * x * {next(iter(named))}", named)(np.array([x]), **columns)


def products(dice: Dice) -> Example:
    """Two layers with Joule heat, and a film whose coefficient goes with the wind or jumps."""
    inputs, (ends, grid), probe = Inputs(dice), layers(dice, 2), dice.point(0.1)
    inputs.positive("k", dice.size(0.1, 10))
    inputs.positive("b", 1, 0.4)
    inputs.positive("I", 2, 0.2)
    inputs.within("v", 0.2, 9)
    second = dice.pick("b**2", "1 / b", "sqrt(k * b)", "where(b > 1.1, 20, 1)")
    film = dice.pick("0.5 + v**0.8", "where(v > 5, 2 * v**0.8, 1 + v / 4)", "max(1, v * b)")
    goal = dice.pick({"point": probe}, {"outflow": "right"}, {"integrand": "u * sqrt(v)"})
    nodes = sorted({*ends, probe[0]})

    def response(k: Any, b: Any, current: Any, v: Any) -> Any:
        other, h = (along(text, [0], k=k, b=b, v=v)[:, 0] for text in (second, film))
        a = [k * b if x < ends[1] else other for x in nodes[:-1]]
        even = across(nodes, a, [0.0] * len(a), End(1.0), End(0.0, h), current**2 * b)
        if "point" not in goal:
            return h * even.values[-1] if "outflow" in goal else even.integral * np.sqrt(v)
        odd = across(nodes, a, [c * np.pi**2 for c in a], End(1.0), End(0.0, h))
        at = nodes.index(probe[0])
        return even.values[at] + 0.9 * np.cos(np.pi * probe[1]) * odd.values[at]

    return asked(
        *(inputs, response, goal, 2e-3),
        grid=grid,
        mean=table(["k * b", second], [ends], "x"),
        source="I**2 * b",
        dirichlet={"left": "1 + 0.9 * cos(pi * y)"},
        robin={"right": {"h": film, "ambient": "0"}},
    )


def _column(inputs: Inputs, coefficient: str, modes: list[str]) -> Example:
    """Flow along x, where u falls in proportion to ∫ 1 / a."""
    dice, names = inputs.dice, [*inputs.entries, *(f"y{m}" for m in range(len(modes)))]
    probe, (t, w) = dice.point(0.2), special.roots_sh_legendre(40)
    goal = dice.pick({"point": probe}, {"outflow": "right"}, {"outflow": "right"})
    exponent = " + ".join(["0", *(f"y{m} * {mode}" for m, mode in enumerate(modes))])

    def response(*values: np.ndarray) -> np.ndarray:
        def resistance(start: float) -> np.ndarray:
            x, named = start + (1 - start) * t, dict(zip(names, values, strict=True))
            return (1 - start) * along(f"exp(-({exponent})) / ({coefficient})", x, **named) @ w

        return (resistance(probe[0]) if "point" in goal else 1) / resistance(0)

    return asked(
        inputs, response, goal, 3e-3, grid=dice.box(), mean=coefficient, modes=modes, dirichlet=FLOW
    )


def decay(dice: Dice) -> Example:
    """A conductivity that falls with depth at an uncertain rate, or at an uncertain place."""
    inputs = Inputs(dice)
    inputs.positive("k", dice.size(1e-5, 10))
    inputs.within("d", dice.between(0.15, 0.3), 0.8)
    shapes = "exp(-x / d)", "(0.1 + x)**(-3 * d)", "(1.05 - exp(-(x - d)**2 / 0.04))"
    return _column(inputs, f"k * {dice.pick(*shapes, '(0.02 + exp(-(x / d)**2))')}", [])


def seams(dice: Dice) -> Example:
    """A lognormal field whose median is a product of parameters, or decays with depth."""
    inputs, m = Inputs(dice), np.arange(1, 1 + dice.pick(1, 3, 6))
    inputs.positive("k", dice.size(1e-5, 10), 0.5)
    inputs.within("d", 0.3, 2)
    sizes = dice.spread * m**-1.5 / np.linalg.norm(m**-1.5)
    modes = [f"{size:.3f} * cos({i} * pi * x)" for i, size in zip(m, sizes, strict=True)]
    return _column(inputs, dice.pick("k * d**2", "k * (d + x)", "k * exp(-x / d)"), modes)


def plume(dice: Dice) -> Example:
    """A Gaussian source, or a Gaussian value on the left, of uncertain place or width.

    The mean of u across the flow solves an equation in x alone.
    """
    inputs, width, is_source = (
        Inputs(dice),
        dice.size(0.01 if dice.dim == 2 else 0.12, 0.3),
        dice.chance(0.6),
    )
    inputs.positive("k", dice.size(0.1, 10))
    ranges = {"s": (0.2, 0.7), "t": (0.05, 0.6), "w": (width / 2, 2 * width)}
    chosen = dice.pick("s", "w", "sw", "st") if is_source else dice.pick("t", "w", "tw")
    fixed = {"s": 0.37, "t": 0.21, "w": width}
    text = fixed | {name: inputs.within(name, *ranges[name]) for name in chosen}
    squares = [f"(x - {text['s']})**2"] * is_source + [f"(y - {text['t']})**2"]
    bump = f"exp(-({' + '.join(squares)}) / {text['w']}**2)"
    goal = dice.pick({"outflow": "right"}, {"integrand": "u"})

    def response(k: np.ndarray, *values: np.ndarray) -> np.ndarray:
        s, t, w = (fixed | dict(zip(chosen, values, strict=True))).values()

        def mass(c: Any) -> Any:
            return np.sqrt(np.pi) * w / 2 * (special.erf((1 - c) / w) + special.erf(c / w))

        if not is_source:
            return mass(t) * (k if "outflow" in goal else 0.5)
        left, right = np.exp(-((s / w) ** 2)), np.exp(-(((1 - s) / w) ** 2))
        first = s * mass(s) + w**2 / 2 * (left - right)
        second = s * first + w**2 / 2 * (mass(s) - right)
        return mass(t) * (first if "outflow" in goal else (first - second) / (2 * k))

    return asked(
        *(inputs, response, goal, 3e-3),
        grid=dice.box(),
        mean="k",
        source=bump if is_source else "0",
        dirichlet={"left": "0" if is_source else bump, "right": "0"},
    )


def fabric(dice: Dice) -> Example:
    """A wave through one or two materials whose uncertain principal values are turned.

    With det K the same in both, u = exp(-m √det K ∫ 1 / K_xx) cos(m (y - ∫ K_xy / K_xx)).
    """
    inputs, (ends, grid), probe = Inputs(dice), layers(dice, 2), dice.point(0.25)
    inputs.positive("k", dice.size(1, 8), 0.4)
    inputs.within("b", 0.3, 1.5)
    lines = np.linspace(0, 1, 5)
    is_layered, m, turn = dice.chance(0.5), dice.between(1, 2), dice.between(-1, 1)
    angle = inputs.within("t", turn, turn + dice.between(0.2, 1.5)) if dice.chance(0.7) else turn
    if is_layered:
        ends[1], grid = dice.pick(0.25, 0.5), dice.slab(lines, lines)

    def tensor(t: Any) -> list[list[str]]:
        xx, yy = (
            f"(k * {f}({t})**2 + b * {g}({t})**2)"
            for f, g in [["cos", "sin"][::s] for s in (1, -1)]
        )
        xy = f"((k - b) * sin({t}) * cos({t}))"
        return [row[: dice.dim] for row in ([xx, xy, "0"], [xy, yy, "0"], ["0", "0", "b"])][
            : dice.dim
        ]

    pair = tensor(angle), tensor(dice.between(-1.5, 1.5) if is_layered else angle)
    lengths = (f"min(x, {ends[1]})", f"max(x - {ends[1]}, 0)") if is_layered else ("x",)
    depth = " + ".join(f"{d} / {k[0][0]}" for d, k in zip(lengths, pair, strict=False))
    shift = " + ".join(f"{d} * {k[0][1]} / {k[0][0]}" for d, k in zip(lengths, pair, strict=False))
    u, names = (
        f"exp(-{m} * sqrt(k * b) * ({depth})) * cos({m} * (y - ({shift})))",
        [*inputs.entries],
    )

    def response(*values: np.ndarray) -> np.ndarray:
        return 1 + function(u, names)(np.c_[probe], **dict(zip(names, values, strict=True)))

    example = asked(
        *(inputs, response, {"point": probe}, 1e-3),
        grid=grid,
        mean="1",
        parts={},
        dirichlet={"boundary": f"1 + {u}"},
        tensors={"1": pair[0], "2": pair[1]} if is_layered else pair[0],
    )
    return replace(example, materials=f"1 + (x > {ends[1]})") if is_layered else example


def stack(dice: Dice) -> Example:
    """Quantiles of the flow through up to 24 layers, which is capped or floored at times."""
    inputs, count = Inputs(dice), dice.pick(1, 2, 6, 12, 24)
    names = [inputs.positive(f"k{i}", dice.size(0.5, 2)) for i in range(count)]
    ends, head = np.linspace(0, 1, count + 1), dice.pick("1", "min(k0, 1.2)", "max(k0, 0.8)")

    def response(*k: np.ndarray) -> np.ndarray:
        drop = along(head, [0], k0=k[0])[:, 0]
        return drop * 2 / -np.expm1(-2) / sum(c / a for c, a in zip(shares, k, strict=True))

    shares = np.diff(np.exp(-2 * ends)) / np.expm1(-2)
    return asked(
        *(inputs, response, {"outflow": "right"}, 2e-3, ["quantile"]),
        grid=dice.slab(ends, [0, 0.5, 1]),
        mean=f"{table(names, [ends], 'x')} * exp(2 * x)",
        dirichlet={"left": head, "right": "0"},
    )
