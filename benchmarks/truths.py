"""The stored true values of the benchmark. ``python -m benchmarks.truths`` remakes them."""

import argparse
import json
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks import truth
from benchmarks.cases import Case, Scales
from benchmarks.problems import draw

FILE = Path(__file__).with_suffix(".json")
SEEDS = range(64)
#: A tolerance is at least this many times the uncertainty of its true value.
MARGIN = 20


@dataclass(frozen=True)
class Truth:
    """A case, its true goal, and the absolute tolerance to solve it to.

    Attributes:
        case: The problem, with its scales.
        value: The goal, or the energy norm if there is none.
        uncertainty: By how much a coarser mesh and fewer nodes change :meth:`error`.
        tol: The tolerance.
    """

    case: Case
    value: float
    uncertainty: float
    tol: float

    def error(self, goal: float) -> float:
        """The error of a computed goal. In the energy norm it follows by Galerkin orthogonality."""
        if self.case.target.quantity == "energy":
            return math.sqrt(abs(self.value**2 - goal**2))
        return abs(self.value - goal)


def load() -> dict[int, Truth]:
    """The stored truths by seed."""
    truths = {}
    for entry in json.loads(FILE.read_text())["truths"] if FILE.exists() else []:
        case = replace(draw(entry["seed"]), scales=Scales(**entry["scales"]))
        if str(case) != entry["problem"]:
            raise RuntimeError(f"Seed {case.seed} now draws another problem. Remake {FILE.name}.")
        truths[case.seed] = Truth(case, entry["value"], entry["uncertainty"], entry["tol"])
    return truths


def compute(seed: int) -> Truth:
    """Solve a seed's problem ever more finely, until its value is sharp or levels run out."""
    case = _scaled(draw(seed))
    value = truth.goal(case, 1)
    for level in (2, 3):
        coarse, value = value, truth.goal(case, level)
        tol, uncertainty = _relative_tolerance(case) * abs(value), abs(value - coarse)
        least = MARGIN * uncertainty
        if case.target.quantity == "energy":
            least = math.sqrt(MARGIN * abs(value**2 - coarse**2))
            uncertainty = abs(value**2 - coarse**2) / max(tol, least)
        if least <= 1.5 * tol:
            break
    return Truth(case, value, _rounded(uncertainty), _rounded(max(tol, 1.02 * least)))


def _rounded(value: float) -> float:
    return float(f"{value:.2e}")


def _scaled(case: Case) -> Case:
    """The case with the scales that a rough solve gives."""
    _, sizes, weights = truth.samples(
        replace(case, target=replace(case.target, quantity="energy")), 0
    )
    case = replace(case, scales=Scales(_rounded(max(sizes @ weights, sizes.max() / 2) / 2)))
    if case.target.statistic != "exceedance":
        return case
    q, _, weights = truth.samples(case, 0)
    std = math.sqrt((q - q @ weights) ** 2 @ weights)
    threshold = float(f"{q @ weights + std:.3e}")
    width = _rounded(max(0.6 * std, 0.05 * abs(threshold)))
    return replace(case, scales=replace(case.scales, threshold=threshold, width=width))


def _relative_tolerance(case: Case) -> float:
    """About what linear elements reach with some ten thousand unknowns."""
    target = case.target
    hardness = (
        (
            1
            if target.statistic in ("mean", "margin")
            else 2
            if target.statistic == "second-moment"
            else 4
        )
        * (1 if target.quantity in ("linear", "point", "outflow", "exponential") else 2)
        * (1 if case.domain == "box" else 1.5)
        * (1 + 2 * sum(mode.amplitude for mode in case.modes) ** 2)
    )
    spread = 2 ** np.random.default_rng([case.seed, 2]).uniform(-0.5, 0.5)
    if target.quantity == "energy":
        return spread * (0.03 if case.dim == 2 else 0.15)
    low, high = (3e-4, 2e-2) if case.dim == 2 else (1e-2, 1e-1)
    return float(np.clip(spread * hardness * (6e-4 if case.dim == 2 else 1e-2), low, high))


def _store(truths: dict[int, Truth]) -> None:
    entries = [
        {"seed": seed, "problem": str(t.case), **asdict(t), "scales": asdict(t.case.scales)}
        for seed, t in sorted(truths.items())
    ]
    for entry in entries:
        del entry["case"]
    draft = FILE.with_suffix(".part")
    contents = {"command": "python -m benchmarks.truths", "truths": entries}
    draft.write_text(json.dumps(contents, indent=1) + "\n")
    draft.replace(FILE)


def main() -> None:
    """Compute the truths of some seeds, and store each as it is done."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="default: all, in a new file")
    seeds = parser.parse_args().seeds
    truths = load() if seeds else {}
    for seed in seeds or SEEDS:
        truths[seed] = new = compute(seed)
        _store(truths)
        sizes = f"{new.value:.6g} ± {new.uncertainty:.0e}, tol {new.tol:.1e}"
        print(f"{seed:2} {new.case}: {sizes}", flush=True)


if __name__ == "__main__":
    main()
