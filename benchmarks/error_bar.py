"""Does the default error bar hold? Solve seeded problems, and compare with their true values.

python -m benchmarks.error_bar [SEED ...] [-o DIR]

The exit status is 1 if a run misses its tolerance, or ends with an error above its estimate.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

import goafem_dolfinx as goafem
from benchmarks import truths
from benchmarks.figures import save
from benchmarks.problems import problem

MAX_DOFS = 1_500_000


class Outcome(NamedTuple):
    """A run, with an entry for each level in the lists."""

    seed: int
    dim: int
    converged: bool
    reason: str
    seconds: float
    tol: float
    dofs: list[int]
    estimates: list[float]
    errors: list[float]

    @property
    def ratio(self) -> float:
        """Estimate over error, where the run stopped."""
        return self.estimates[-1] / self.errors[-1]


def measure(truth: truths.Truth) -> Outcome:
    """Solve a problem with the defaults. Collective."""
    result = goafem.solve(problem(truth.case), tol=truth.tol, max_dofs=MAX_DOFS)
    history = result.history
    return Outcome(
        truth.case.seed,
        truth.case.dim,
        result.converged,
        result.reason,
        history[-1].seconds,
        truth.tol,
        [level.dofs for level in history],
        [level.estimate for level in history],
        [truth.error(level.goal) for level in history],
    )


def summary(outcomes: list[Outcome]) -> str:
    """A Markdown table of estimate over error at the stopping level."""
    lines = ["| Problems | Runs | Held | Least | Median | Greatest |", "|---" * 6 + "|"]
    for title, dims in (("2D", [2]), ("3D", [3]), ("All", [2, 3])):
        if ratios := [o.ratio for o in outcomes if o.dim in dims]:
            spread = " | ".join(f"{r:.2f}" for r in np.quantile(ratios, [0, 0.5, 1]))
            lines.append(f"| {title} | {len(ratios)} | {sum(r >= 1 for r in ratios)} | {spread} |")
    earlier = np.concatenate([np.less(o.estimates, o.errors)[:-1] for o in outcomes])
    lines.append(
        f"\nThe error is above the estimate on {earlier.sum()} of {len(earlier)} earlier levels."
    )
    lines += [
        f"Seed {o.seed} missed its tolerance. {o.reason}" for o in outcomes if not o.converged
    ]
    return "\n".join(lines)


def draw(outcomes: list[Outcome], path: Path) -> None:
    """Estimate over error against the unknowns, with each run's last level marked."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for o in outcomes:
        (line,) = axes.loglog(o.dofs, np.divide(o.estimates, o.errors), color="0.8", lw=0.6)
    line.set_label("each run, level by level")
    for dim, marker in ((2, "o"), (3, "^")):
        ends = [(o.dofs[-1], o.ratio) for o in outcomes if o.dim == dim]
        axes.plot(*zip(*ends, strict=True), marker, ms=5, label=f"where a {dim}D run stopped")
    axes.axhline(1, color="k", lw=1)
    axes.set(xlabel="unknowns", ylabel="estimate ÷ true error", xlim=(10, None), ylim=(0.3, 3000))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    save(figure, path, colours=32)


def main() -> int:
    """Run the problems, and write error-bar.json and error-bar.png."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", type=int, nargs="*", help="default: all that have a true value")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("benchmark-result"), metavar="DIR"
    )
    args = parser.parse_args()
    known, outcomes, first = truths.load(), [], MPI.COMM_WORLD.rank == 0
    for seed in args.seeds or known:
        outcomes.append(o := measure(known[seed]))
        if first:
            verdict = "held" if o.converged and o.ratio >= 1 else "FAILED"
            cost = f"{o.dofs[-1]:9,} unknowns {o.seconds:5.1f} s"
            print(f"{seed:3} {verdict} {o.ratio:6.2f} {cost}  {known[seed].case}", flush=True)
    if first:
        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / "error-bar.json").write_text(json.dumps([o._asdict() for o in outcomes]))
        draw(outcomes, args.output / "error-bar.png")
        print(summary(outcomes))
    return not all(o.converged and o.ratio >= 1 for o in outcomes)


if __name__ == "__main__":
    sys.exit(main())
