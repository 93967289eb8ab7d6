"""The statistic that is asked of a known quantity, its true value, and how both are stated."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import stats

import goafem_dolfinx as goafem
from benchmarks.grids import simplex_mesh
from benchmarks.hard.design.inputs import Inputs
from benchmarks.hard.dice import LOOSEST, Dice
from benchmarks.hard.inputs import STANDARD_NORMAL
from benchmarks.hard.laws import Response, Value
from benchmarks.hard.statement import Example, function

ANY = ("mean", "mean", "std", "quantile", "quantile")
_PROBABILITIES = (1e-4, 1e-3, 0.01, 0.05, 0.5, 0.9, 0.95, 0.99, 0.999)
_TABLE = 1e-6  # The relative error of the tables of quantiles, and of a response's own.
_QUANTITIES = {
    "integrand": goafem.Integral,
    "point": goafem.PointValue,
    "outflow": goafem.Outflow,
    "maximum": goafem.Maximum,
    "minimum": goafem.Minimum,
}


class DesignDice(Dice):
    """The draws of a seed."""

    def tolerance(self, tightest: float, leeway: float) -> float:
        """A relative tolerance. The question has allowed for the dimension and the degree."""
        return self.size(tightest, min(leeway * tightest, LOOSEST))


@dataclass(frozen=True)
class DesignExample(Example):
    """An example whose text goes to the solver as it is, in Python too.

    Attributes:
        correlation: The section of that name.
        tensors: The anisotropy: a matrix of expressions, or one for each material.
    """

    correlation: dict[str, dict[str, float]] = field(default_factory=dict)
    tensors: Any = None

    def problem(self) -> goafem.Problem:
        """The problem as the solver takes it. Collective."""
        if self.from_file or self.materials is not None:
            return self._read()
        sections = self._sections()
        keys, goal = sections["coefficient"], dict(sections["goal"])
        name, p, transform = (goal.pop(k, None) for k in ("statistic", "probability", "transform"))
        kind = next(key for key in goal if key in _QUANTITIES)
        q = _QUANTITIES[kind](goal.pop(kind), **goal)
        q = goafem.Transform(q, transform) if transform else q
        statistic = goafem.StandardDeviation if name == "std" else goafem.Mean
        return goafem.Problem(
            simplex_mesh(self._mesh(), MPI.COMM_WORLD),
            goafem.LognormalField(keys["median"], keys["modes"]) if self.modes else keys["mean"],
            sections["source"]["value"],
            goafem.Quantile(q, p) if p else statistic(q),
            parameters=self.parameters,
            correlation=self.correlation,
            anisotropy=self.tensors,
            reaction=keys["reaction"] or None,
            **sections["boundary"],
        )

    def _sections(self) -> dict[str, Any]:
        sections = super()._sections() | {"correlation": self.correlation}
        sections["coefficient"]["anisotropy"] = self.tensors
        return sections

    def __str__(self) -> str:
        names = [entry["distribution"] for entry in self.parameters.values()]
        return (
            f"{len(self.grid[1])} cells, rtol {self.rtol}, "
            f"{', '.join(f'{key} {value}' for key, value in self.goal.items())}, "
            f"{' '.join(names) if len(names) < 7 else f'{len(names)} inputs'}"
            f"{', correlated' * bool(self.correlation)}"
        )


def statistic(q: np.ndarray, weights: np.ndarray, name: str, probability: float) -> float:
    """A statistic of weighted samples."""
    if name == "quantile":
        return float(np.quantile(q, probability, method="inverted_cdf", weights=weights))
    mean = q @ weights
    return float(mean if name == "mean" else np.sqrt((q - mean) ** 2 @ weights))


def asked(
    inputs: Inputs,
    response: Response,
    goal: dict[str, Any],
    triangles: float,
    kinds: Sequence[str] = ANY,
    **data: Any,
) -> DesignExample:
    """An example with one of these statistics, a third of the time of a transform.

    Args:
        inputs: The named parameters.
        response: The quantity, as a function of those, and then of the modes' factors.
        goal: The keys of the quantity.
        triangles: The quantity's relative accuracy with 3,000 unknowns in linear triangles.
        kinds: The statistics to choose from. One is dropped if it is badly known or very small.
        data: The other attributes of the example.
    """
    dice, parameters, modes = inputs.dice, dict(inputs.entries), data.setdefault("modes", [])
    inputs.correlate()
    inputs.entries |= {f"y{m}": STANDARD_NORMAL for m in range(len(modes))}
    first, transformed = next(iter(parameters)), dice.chance(0.35)
    transform = dice.pick(f"q * sqrt({first})", "sqrt(1 + q**2) - 1 + q", f"q / (1 + {first})")
    transform, goal = (transform, goal | {"transform": transform}) if transformed else ("q", goal)
    outer = function(transform, ["q", first])
    samples = list(
        inputs.sampled(lambda *v: outer(np.zeros((3, len(v[0]))), q=response(*v), **{first: v[0]}))
    )
    resolution = (triangles if dice.dim == 2 else 2 * triangles ** (2 / 3)) / dice.degree
    typical = statistic(np.abs(samples[0][0]), samples[0][1], "quantile", 0.5)
    for _ in range(50):
        name, p = dice.pick(*kinds), dice.pick(*_PROBABILITIES)
        values = [statistic(*sample, name, p) for sample in samples]
        size = abs(np.mean(values))
        truth = Value(float(np.mean(values)), float(4 * stats.sem(values) + _TABLE * size))
        floor = 0.003 if name == "mean" else 0.01
        if size > typical / 30 and truth.uncertainty < size * LOOSEST / 50:
            rtol = max(floor, resolution * max(1, typical / size) ** 0.5)
            rtol = float(f"{min(max(rtol, 25 * truth.uncertainty / size), LOOSEST / 2):.3g}")
            break
    else:
        raise ValueError("No goal of these kinds is well known.")
    return DesignExample(
        goal=goal | {"statistic": name} | ({"probability": p} if name == "quantile" else {}),
        response=response,
        truth=truth,
        rtol=rtol,
        leeway=15,
        laws=list(inputs.entries.values()),
        parameters=parameters,
        correlation=inputs.correlation,
        lognormal={} if modes else None,
        **data,
    )
