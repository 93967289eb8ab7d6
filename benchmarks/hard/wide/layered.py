"""Two or three layers with a source, a Robin end or a reaction, where the mesh matters."""

import math
from typing import Any

import numpy as np
from scipy import special

from benchmarks.grids import Arrays
from benchmarks.hard.layers import End, across
from benchmarks.hard.statement import Example
from benchmarks.hard.wide.dice import WideDice
from benchmarks.hard.wide.nested import Few
from benchmarks.hard.wide.questions import EVERYTHING, SMOOTH, asked
from benchmarks.hard.wide.zones import FLOW, table


def layers(dice: WideDice, count: int) -> tuple[np.ndarray, Arrays]:
    """The ends of so many layers, and a mesh that mostly has lines there."""
    lines = np.linspace(0, 1, 1 + (dice.pick(4, 5, 10) if dice.dim == 2 else 4)).round(6)
    inner = np.sort(dice.rng.choice(lines[1:-1], count - 1, replace=False))
    return np.array([0, *inner, 1]), dice.box() if dice.chance(0.2) else dice.slab(lines, lines)


def barrier(dice: WideDice) -> Example:
    """Two layers with u = 1 + 0.9 cos(πy) on the left, and any of a film, a source and a leak."""
    (ends, grid), k = layers(dice, 2), dice.size(1e-4, 10)
    typical = {"first": k, "second": k * dice.contrast(1, 10)}
    typical |= {"h": k * dice.size(0.3, 30)} if dice.chance(0.6) else {}
    typical |= {"leak": k * dice.size(0.3, 10)} if dice.chance(0.45) else {}
    load = k * dice.size(1, 10) if "leak" in typical or dice.chance(0.5) else 0.0
    names = dice.rng.permutation(list(typical)).tolist()[: dice.pick(1, 2, 2, 2, 3)]
    parameters = {n: (dice.lesser if i else dice.entry)(typical[n]) for i, n in enumerate(names)}
    text = {name: name if name in parameters else repr(value) for name, value in typical.items()}
    probe = dice.point(0.1)
    others = [{"outflow": "right"}, {"integrand": "u"}] if "leak" in typical else []
    goal = dice.pick({"point": probe}, *others)
    nodes = sorted({*ends, probe[0]})

    def response(*values: np.ndarray) -> np.ndarray:
        v = typical | dict(zip(parameters, values, strict=True))
        a = [v["first" if x < ends[1] else "second"] for x in nodes[:-1]]
        c, right = v.get("leak", 0.0), End(0.0, v.get("h"))
        even = across(nodes, a, [c] * len(a), End(1.0), right, load)
        if "point" not in goal:
            robin = "outflow" in goal and "h" in v  # This form has no cancellation at a small h.
            return (
                v["h"] * even.values[-1]
                if robin
                else getattr(even, goal.get("outflow", "integral"))
            )
        odd = across(nodes, a, [c + k * np.pi**2 for k in a], End(1.0), right)
        at = nodes.index(probe[0])
        return even.values[at] + 0.9 * math.cos(math.pi * probe[1]) * odd.values[at]

    robin = {"right": {"h": text["h"], "ambient": "0"}} if "h" in text else {}
    return asked(
        dice,
        Few(response, list(parameters.values()), 60_000 if len(parameters) < 3 else 200_000),
        EVERYTHING if len(parameters) < 3 else SMOOTH,
        goal,
        3e-3 if "leak" in typical else 1e-3,
        grid=grid,
        mean=table([text["first"], text["second"]], [ends], "x"),
        parameters=parameters,
        response=response,
        reaction=text.get("leak", ""),
        source=str(load),
        dirichlet={"left": "1 + 0.9 * cos(pi * y)"} | ({} if robin else {"right": "0"}),
        robin=robin,
    )


def mound(dice: WideDice) -> Example:
    """Integrals of u, u² and max(u - t, 0) in layers with a = k exp(b x), and u = 0 on the right.

    Either u = 1 on the left, or a source feeds the layers and the left is closed. The flux is
    c x^n, with n = 0 or 1, so u falls by c / k times the increase of P_n = ∫ x^n exp(-b x).
    """
    integrand = dice.pick("u", "u**2", "u**2", "excess", "excess")
    count = 2 if integrand == "excess" else dice.pick(2, 3)
    (ends, grid), b, n = layers(dice, count), dice.between(1, 3), dice.pick(0, 1, 1)
    middle, level = dice.size(1e-4, 10), dice.between(0.2, 0.8)
    entries = [dice.entry(middle)]
    entries += [dice.lesser(middle * dice.contrast(1, 5)) for _ in range(count - 1)]

    def primitive(power: int, x: np.ndarray) -> np.ndarray:
        return math.factorial(power) * special.gammainc(power + 1, b * x) / b ** (power + 1)

    fine, (t, w) = np.linspace(0, 1, 20_001), special.roots_sh_legendre(12)
    own, next_, at = primitive(n, fine), primitive(n + 1, fine), primitive(n, ends)

    def response(*k: np.ndarray) -> np.ndarray:
        c = middle if n else 1 / sum(rise / a for rise, a in zip(np.diff(at), k, strict=True))
        total: Any = 0.0
        after: Any = 0.0  # u at the right end of the layer.
        for i in reversed(range(count)):
            slope, width = c / k[i], ends[i + 1] - ends[i]
            rise = at[i + 1] - primitive(n, ends[i] + width * t)
            if integrand == "excess":  # By parts, it is the integral of -x u' where u > level.
                crossing = np.clip(at[i + 1] - (level - after) / slope, at[i], at[i + 1])
                total += slope * (np.interp(crossing, own, next_) - np.interp(at[i], own, next_))
            elif integrand == "u":
                total += width * (after + slope * (w @ rise))
            else:
                total += width * (
                    after**2 + slope * (2 * after * (w @ rise) + slope * (w @ rise**2))
                )
            after = after + slope * (at[i + 1] - at[i])
        return total + 1e-300  # An excess may be zero, and its logarithm sorts the inputs.

    # With a source, the square of u² would be a fourth moment of 1 / k.
    kinds = ("mean", "mean", "log") if integrand == "u**2" and n else SMOOTH
    kinds = {"excess": ("mean", "mean", "std"), "u": EVERYTHING}.get(integrand, kinds)
    parameters = {f"k{i}": entry for i, entry in enumerate(entries)}
    return asked(
        dice,
        Few(response, entries),
        kinds,
        {"integrand": f"max(u - {level}, 0)" if integrand == "excess" else integrand},
        1e-3 if integrand == "u" else 3e-3,
        grid=grid,
        mean=f"{table(list(parameters), [ends], 'x')} * exp({b} * x)",
        parameters=parameters,
        response=response,
        source=str(middle * n),
        dirichlet={"right": "0"} if n else FLOW,
    )
