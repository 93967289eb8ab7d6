"""Wells and cooled plates. Their series depend on one ratio of inputs, in which they are tabled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.hard.layers import End, across
from benchmarks.hard.statement import ENDS, Example
from benchmarks.hard.wide.dice import WideDice
from benchmarks.hard.wide.layered import layers
from benchmarks.hard.wide.nested import Few
from benchmarks.hard.wide.questions import EVERYTHING, asked

_TERMS = 400  # Of the plate's series. Its tail is an integral, which errs by 1 / (40 terms²).


def tabled(f: Callable[[np.ndarray], np.ndarray]) -> Callable[[Any], np.ndarray]:
    """A spline of a positive function of a ratio, in their logarithms. It errs by under 1e-6."""
    t = 3 * np.sinh(np.linspace(-4.1, 4.1, 401))
    spline = CubicSpline(t, np.log(f(np.exp(t))))
    return lambda ratio: np.exp(spline(np.log(ratio)))


def green(ratio: np.ndarray, middle: float, well: list[float], probe: list[float]) -> np.ndarray:
    """Green's function of the unit box with u = 0 at its ends, as a series of cosines across it.

    The coefficient is 1 up to x = middle, and the ratio from there on.
    """
    nodes, reach = sorted({0, well[0], middle, probe[0], 1}), 20 / (probe[0] - well[0])
    orders = [np.pi * np.arange(reach / np.pi)] * (len(well) - 1)
    waves = np.stack(np.meshgrid(*orders), axis=-1).reshape(-1, len(orders))
    waves = waves[np.linalg.norm(waves, axis=1) < reach]  # Terms fall like exp(-wave dx).
    factors = (1 + (waves > 0)) * np.cos(waves * well[1:]) * np.cos(waves * probe[1:])
    a = [1.0 if x < middle else ratio[:, None] for x in nodes[:-1]]
    c, rates = [k * (waves**2).sum(axis=1) for k in a], [1.0 * (x == well[0]) for x in nodes]
    u = across(nodes, a, c, End(), End(), rates=rates).values[nodes.index(probe[0])]
    return u @ factors.prod(axis=1)


def drawdown(dice: WideDice) -> Example:
    """The drawdown near a well with an uncertain pump, in an aquifer of one zone or two."""
    (ends, grid), well, probe = layers(dice, 2), dice.point(0.15), dice.point(0.1)
    well[0] = dice.between(0.15, 0.45)
    probe[0] = round(well[0] + dice.between(0.1 if dice.dim == 2 else 0.25, 0.45), 4)
    middle, zoned = dice.size(1e-5, 0.1), dice.chance(0.5)
    pump = dice.entry(dice.size(1e-3, 0.1), spread=dice.between(0.15, 1))
    parameters = {"pump": pump, "T": dice.entry(middle)}
    parameters |= {"T2": dice.lesser(middle * dice.contrast(1, 5))} if zoned else {}
    unit = tabled(lambda ratio: green(ratio, ends[1], well, probe))

    def response(pump: np.ndarray, first: np.ndarray, second: Any = None) -> np.ndarray:
        return pump / first * unit(1.0 if second is None else second / first)

    return asked(
        dice,
        Few(response, list(parameters.values())),
        (*EVERYTHING, *["above"] * 6),
        {"point": probe},
        2e-3,
        grid=grid,
        mean=f"where(x < {ends[1]}, T, T2)" if zoned else "T",
        parameters=parameters,
        response=response,
        points=[{"at": well, "rate": "pump"}],
        dirichlet={"left": "0", "right": "0"},
    )


def plate(biot: np.ndarray, probe: list[float] | None) -> np.ndarray:
    """u at a probe, or the heat loss, of a unit plate with u = 1 on the left and cooled on top.

    With β tan β = Bi, u is Σ c cos(βy) cosh(β (1 - x)) / cosh β, where c = 2 sin β / (β + sin β
    cos β). The angle by which β exceeds a multiple of π is kept apart, since it may be tiny.
    """
    base, biot = np.pi * np.append(np.arange(_TERMS), _TERMS - 0.5), biot[:, None]
    angle = np.arctan(biot / (base + np.sqrt(biot)))
    for _ in range(6):
        beta = base + angle
        angle = angle - (angle - np.arctan(biot / beta)) / (1 + biot / (beta**2 + biot**2))
    beta, last, angle = (base + angle)[:, :-1], (base + angle)[:, -1:], angle[:, :-1]
    c = 2 * np.sin(angle) / (beta + np.sin(2 * angle) / 2)
    if probe is None:
        tail = np.log1p((biot / last) ** 2)[:, 0] / np.pi
        return (c * np.sin(angle) * np.tanh(beta)).sum(axis=1) + tail
    decay = (np.exp(-beta * probe[0]) + np.exp(beta * (probe[0] - 2))) / (1 + np.exp(-2 * beta))
    return (c * np.cos(beta * probe[1]) * decay) @ (-1.0) ** np.arange(_TERMS)


def radiator(dice: WideDice) -> Example:
    """A plate with a wide h. The heat loss feels the corner so much that only 2D asks for it."""
    k, probe = dice.size(1, 100), dice.point(0.1) if dice.dim == 3 or dice.chance(0.4) else None
    name = dice.pick("uniform", "uniform", "log-uniform", "lognormal")
    parameters = {"h": dice.entry(k * dice.size(0.1, 1 if name == "uniform" else 10), name)}
    parameters |= {"k": dice.entry(k, spread=dice.between(0.3, 1.5))} if dice.chance(0.6) else {}
    unit = tabled(lambda biot: plate(biot, probe))

    def response(h: np.ndarray, k: Any = k) -> np.ndarray:
        return unit(h / k) * (1 if probe else k)

    return asked(
        dice,
        Few(response, list(parameters.values())),
        EVERYTHING,
        {"point": probe} if probe else {"outflow": "top"},
        2e-3 if probe else 4e-3,
        grid=dice.box(),
        mean="k" if "k" in parameters else repr(k),
        parameters=parameters,
        response=response,
        parts={"left": ENDS["left"], "top": "y > 1 - 1e-6"},
        dirichlet={"left": "1"},
        robin={"top": {"h": "h", "ambient": "0"}},
    )
