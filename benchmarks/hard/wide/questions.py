"""The goal that is asked of a quantity with a known law, and a tolerance that is cheap to meet."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from benchmarks.hard.dice import LOOSEST
from benchmarks.hard.laws import Value
from benchmarks.hard.statement import Example
from benchmarks.hard.wide.dice import WideDice

MOMENTS = ("mean", "mean", "mean", "std", "std", "second-moment", "variance")
SMOOTH = (*MOMENTS, "log", "log")
TAILS = ("above", "above", "above", "below", "below")
EVERYTHING = (*SMOOTH, *TAILS, "excess", "excess")
#: A tolerance is drawn from up to so many times the tightest.
LEEWAY = 8
_PROBABILITIES = (1e-5, 1e-4, 1e-3, 1e-2, 0.05, 0.3)
_CONFIRMED = 1e-4  # Second methods confirm probabilities to this share, so no more is claimed.


@dataclass(frozen=True)
class WideExample(Example):
    """An example that sums its inputs up when it is printed. The note tells of the rest."""

    note: str = ""

    def __str__(self) -> str:
        quantity = self.goal.get("integrand", "point" if "point" in self.goal else "outflow")
        names = Counter(entry["distribution"] for entry in self.parameters.values())
        inputs = ", ".join(
            f"{n} {name}" for name, n in (names or {"modes": len(self.laws)}).items()
        )
        return (
            f"{'file' if self.from_file else 'Python'}, {len(self.grid[1])} cells"
            f"{'' if self.rotation is None else ' rotated'}, rtol {self.rtol}, "
            f"{self.goal.get('transform') or self.goal.get('statistic', 'mean')} of {quantity} "
            f"= {self.truth.value:.3g}, {inputs}, {self.note}"
        )


def asked(
    dice: WideDice,
    law: Any,
    kinds: Sequence[str],
    goal: dict[str, Any],
    triangles: float,
    **data: Any,
) -> WideExample:
    """An example with one of these kinds of goal.

    Args:
        dice: They choose the kind, and choose again if its true value is not known well enough.
        law: That of the quantity, with those methods of ``nested.Few`` that the kinds need.
        kinds: The kinds to choose from.
        goal: The keys of the quantity.
        triangles: The quantity's relative accuracy with 10,000 unknowns in linear triangles.
        data: The other attributes of the example.
    """
    resolution = dice.resolution(triangles)
    for _ in range(20):
        kind = dice.pick(*kinds)
        keys, truth, gain = _question(dice, law, kind, resolution)
        plain, few = kind in ("mean", "log"), law.inputs <= 3
        floor = 0.003 if plain and few and dice.dim == 2 else 0.02 if plain or few else 0.04
        rtol = float(f"{min(max(floor, gain * resolution), LOOSEST / 2):.3g}")
        if gain * resolution <= LOOSEST and truth.uncertainty <= rtol / 100 * truth.value:
            break
    else:
        raise ValueError("No goal of these kinds is both well known and cheap.")
    data = {"modes": [], "laws": list(data.get("parameters", {}).values())} | data
    data.setdefault("note", f"spread {dice.spread}")
    return WideExample(goal=goal | keys, truth=truth, rtol=rtol, leeway=LEEWAY, **data)


def _question(
    dice: WideDice, law: Any, kind: str, resolution: float
) -> tuple[dict[str, str], Value, float]:
    """The goal's keys, its value, and by how much it magnifies a relative error of the quantity."""
    if kind == "log":
        mean = law.mean_log()
        scale = float(f"{math.exp(mean.value - 2):.3g}")  # The goal is about 2, and so not zero.
        truth = Value(mean.value - math.log(scale), mean.uncertainty)
        return {"transform": f"log(q / {scale})"}, truth, 1.0
    if kind in ("above", "below", "excess"):
        return _tail(dice, law, kind, resolution)
    mean = law.mean()
    if kind == "mean":
        return {"statistic": kind}, mean, 1.0
    variance, doubt = law.variance()
    if kind == "second-moment":
        truth = Value(variance + mean.value**2, doubt + 2 * mean.value * mean.uncertainty)
        return {"statistic": kind}, truth, 2.0
    std = math.sqrt(variance)
    gain = max(1.0, 0.2 * mean.value / std)
    if kind == "std":
        return {"statistic": kind}, Value(std, doubt / std), 1.5 * gain
    return {"statistic": kind}, Value(variance, doubt), 3 * gain


def _tail(
    dice: WideDice, law: Any, kind: str, resolution: float
) -> tuple[dict[str, str], Value, float]:
    """A probability or an expected excess.

    Near the end of a bounded quantity's range, a rare event needs more digits of the quantity than
    a cheap mesh has. The event is then made likelier.
    """
    first = dice.pick(2, 3, 4, 5) if kind == "excess" else dice.pick(0, 0, 0, 1, 2, 3, 4, 5)
    for p in _PROBABILITIES[first:]:
        at, nearer = (law.quantile(s if kind == "below" else 1 - s) for s in (p, 2 * p))
        gain = 1 + math.log(2) / max(abs(math.log(at / nearer)), 1e-9)
        if gain * resolution <= LOOSEST / 2:
            break
    at = float(f"{at:.6g}")
    if kind == "excess":
        return {"transform": f"max(q - {at}, 0)"}, law.excess(at), gain
    sign = ">" if kind == "above" else "<"
    value, doubt = law.beyond(at, kind == "above")
    return {"transform": f"q {sign} {at}"}, Value(value, max(doubt, _CONFIRMED * value)), gain
