"""The published benchmarks: our values with their error bars, beside the published ones.

python -m benchmarks.published [NAME ...]

It prints the tables of docs/internals/benchmarks.md, which says where the published values come
from. The exit status is 0 only if every run converges and agrees with them.
"""

import argparse
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import goafem_dolfinx as goafem
from benchmarks.workloads import FILES


class Published(NamedTuple):
    """A value as it is printed, and how far it may be from the truth: mostly half a last digit."""

    value: str
    uncertainty: float

    def agrees(self, goal: float, estimate: float) -> bool:
        """Whether the error bar reaches the values that are printed so."""
        return abs(goal - float(self.value)) <= estimate + self.uncertainty


_ROOF = {"flow": "9.5", "A": "7.1", "B": "0.8", "C": "7.9", "D": "6.3", "E": "0.8"}
_ROOF |= {"F": "16.4", "G": "16.3", "H": "16.8", "I": "18.3"}
#: By problem file and goal. That of the cookies is from a mesh that does not follow the discs.
VALUES = {
    "nafems_t4": {"temperature": Published("18.3", 0.05)},
    "iso10211_2": {name: Published(value, 0.05) for name, value in _ROOF.items()},
    "iso10211_4": {"flow": Published("0.54", 0.005), "warmest": Published("0.805", 0.005)},
    "cookies": {"integral": Published("0.0642024", 6e-5)},
}
SHARING = "sharing"


class Timed(NamedTuple):
    """A result, and the CPU seconds of its run."""

    result: goafem.Result
    seconds: float


def timed(problem: goafem.Problem) -> Timed:
    """Solve twice, since the first run loads or compiles code, and keep the quicker. Collective."""
    runs = []
    for _ in range(2):
        began = time.process_time()
        runs.append(Timed(goafem.solve(problem), time.process_time() - began))
    return min(runs, key=lambda run: run.seconds)


def with_bar(goal: float, estimate: float) -> str:
    """A value and its bar, to the bar's second digit."""
    digits = max(0, 1 - math.floor(math.log10(estimate))) if 0 < estimate < math.inf else 6
    return f"{goal:.{digits}f} ± {estimate:.{digits}f}"


def table(name: str, run: Timed) -> Iterator[str]:
    """A benchmark's goals in Markdown, and its cost."""
    yield "| Goal | Published | Ours | Agrees |\n|---|---|---|---|"
    for key, found in run.result.goals.items():
        published = VALUES[name][key]
        agrees = "Yes" if published.agrees(found.goal, found.estimate) else "No"
        yield f"| `{key}` | {published.value} | {with_bar(found.goal, found.estimate)} | {agrees} |"
    yield f"\n{run.result.dofs:,} unknowns, {run.seconds:.1f} s."
    if not run.result.converged:
        yield run.result.reason


def holds(name: str, result: goafem.Result) -> bool:
    """Whether the run converged, and agrees with every published value."""
    pairs = ((published, result.goals[key]) for key, published in VALUES[name].items())
    return result.converged and all(p.agrees(found.goal, found.estimate) for p, found in pairs)


def sharing() -> Iterator[str]:
    """The ten goals of ISO 10211's case 2 in one run, against each in a run of its own."""
    problem = goafem.read_problem(FILES / "iso10211_2.toml")
    alone = {name: timed(replace(problem, goal={name: g})) for name, g in problem.goal.items()}
    name, together = max(alone, key=lambda name: alone[name].seconds), timed(problem)
    rows = {
        f"The dearest alone, `{name}`": [alone[name]],
        "All ten in one run": [together],
        "Each in a run of its own": list(alone.values()),
    }
    yield "| Goals | Unknowns | Seconds | Times the dearest |\n|---|---|---|---|"
    for title, runs in rows.items():
        dofs, seconds = sum(run.result.dofs for run in runs), sum(run.seconds for run in runs)
        yield f"| {title} | {dofs:,} | {seconds:.1f} | {seconds / alone[name].seconds:.1f} |"


def main() -> int:
    """Print a table for each name."""
    parser, names = argparse.ArgumentParser(description=__doc__.splitlines()[0]), [*VALUES, SHARING]
    parser.add_argument("names", nargs="*", choices=names, metavar="NAME", help=", ".join(names))
    good = True
    for name in parser.parse_args().names or names:
        if name == SHARING:
            lines = list(sharing())
        else:
            run = timed(goafem.read_problem(FILES / f"{name}.toml"))
            lines, good = list(table(name, run)), holds(name, run.result) and good
        if MPI.COMM_WORLD.rank == 0:
            print(f"\n## {name}\n", *lines, sep="\n", flush=True)
    return int(not good)


if __name__ == "__main__":
    sys.exit(main())
