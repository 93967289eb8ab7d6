"""Smooth lognormal fields whose modes depend on one coordinate each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from benchmarks.hard.inputs import STANDARD_NORMAL
from benchmarks.hard.laws import Value
from benchmarks.hard.statement import Example, function
from benchmarks.hard.wide.dice import WideDice
from benchmarks.hard.wide.nested import Few
from benchmarks.hard.wide.questions import EVERYTHING, MOMENTS, asked
from benchmarks.hard.wide.zones import FLOW


class Exponential:
    """The law of ∫ x^power exp(Σ y_m g_m(x)) dx from a start to 1. Its moments are integrals."""

    def __init__(self, modes: Sequence[str], power: int = 0, start: float = 0, n: int = 64) -> None:
        t, w = special.roots_sh_legendre(n)
        x = start + (1 - start) * t
        self.weights, self.inputs = (1 - start) * w * x**power, len(modes)
        self.modes = np.array([function(mode)(np.array([x, x])) for mode in modes]).reshape(-1, n)
        self._means = self.weights * np.exp((self.modes**2).sum(axis=0) / 2)

    def __call__(self, *y: Any) -> Any:
        """The integral for these factors."""
        if not y:
            return self.weights.sum()
        return np.exp(np.stack(np.broadcast_arrays(*y), axis=-1) @ self.modes) @ self.weights

    def mean(self) -> Value:
        """E[q]."""
        value = float(self._means.sum())
        return Value(value, 1e-6 * value)

    def variance(self) -> Value:
        """E[(q - E q)²]."""
        value = float(self._means @ np.expm1(self.modes.T @ self.modes) @ self._means)
        return Value(value, 1e-6 * value)


def _scaled(shapes: Sequence[str], amplitudes: np.ndarray, spread: float) -> list[str]:
    """Modes of shapes that are ±1 at the origin, where ln a then has this standard deviation."""
    amplitudes = np.floor(1e3 * spread * amplitudes / np.linalg.norm(amplitudes)) / 1e3
    return [f"{amplitude} * {shape}" for amplitude, shape in zip(amplitudes, shapes, strict=True)]


def ripples(dice: WideDice) -> Example:
    """One or two modes under a drop, or up to twelve under an inflow, where u is ∫ 1 / a.

    Linear tetrahedra cannot follow the steepest fields cheaply, and get a spread of 2 at most.
    """
    spread = min(dice.spread, 2.0) if (dice.dim, dice.degree) == (3, 1) else dice.spread
    median, probe = dice.size(1e-5, 10), dice.point(0.15)
    data: dict[str, Any] = {"dirichlet": FLOW}
    if dice.chance(0.35):
        m = np.arange(1, 1 + dice.pick(3, 5, 8, 12))
        modes = _scaled([f"cos({i}*pi*x)" for i in m], m ** -dice.between(1.5, 2.5), spread)
        goal = dice.pick({"point": probe}, {"integrand": "u"})
        law = Exponential(
            [f"-{mode}" for mode in modes], *((0, probe[0]) if "point" in goal else (1,))
        )
        response, kinds = law, MOMENTS
        data = {"dirichlet": {"right": "0"}, "neumann": {"left": str(median)}}
    else:
        shapes = [dice.pick("cos(pi*x)", "(2*x - 1)")]
        shapes += dice.pick([], ["cos(2*pi*x)"], ["cos(pi*y)"], ["cos(pi*y)"])
        modes = _scaled(shapes, np.array([1, dice.between(0.3, 0.8)])[: len(shapes)], spread)
        along = [f"-{mode}" for mode in modes if "y" not in mode]
        whole, rest = Exponential(along), Exponential(along, start=probe[0])
        aside = Exponential(modes[len(along) :])
        goal = {"outflow": "right"} if aside.inputs or dice.chance(0.6) else {"point": probe}

        def response(*y: np.ndarray) -> np.ndarray:
            above = rest(*y) if "point" in goal else median * aside(*y[len(along) :])
            return above / whole(*y[: len(along)])

        law, kinds = Few(response, [STANDARD_NORMAL] * len(modes), 30_000), EVERYTHING
    return asked(
        dice,
        law,
        kinds,
        goal,
        1e-3 * spread**2,
        grid=dice.box(),
        mean=str(median),
        modes=modes,
        lognormal={},
        laws=[STANDARD_NORMAL] * len(modes),
        response=response,
        note=f"spread {spread}",
        **data,
    )
