"""Measure speed and memory, against plain DOLFINx solves in the same run. Keep the machine idle.

python -m benchmarks.speed [PART ...]

Each run that is timed has a process of its own, with warm caches on disk and no field output.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

import goafem_dolfinx as goafem
from benchmarks import collocation, goal_cost, sampling, shared_mesh
from benchmarks.commands import commands, start
from benchmarks.large_mesh import site_study
from benchmarks.processes import Table, python
from benchmarks.workloads import GROUNDWATER, SETUPS, fine_mesh
from benchmarks.yardstick import yardstick

type Run = dict[str, Any]

#: A shared machine's speed drifts, so ratios are of neighbouring runs, in so many rounds.
_ROUNDS = 3
_PHASES = ("preparing", "solving", "estimating", "marking", "refining")


@cache
def _warm(name: str, ranks: int) -> None:
    python("-m", "benchmarks.timed", name, "--until", "3000", ranks=ranks)


def timed(name: str, *options: str, ranks: int = 1) -> Run:
    """The figures of one run of a workload."""
    _warm(name, min(ranks, 2))
    run = json.loads(python("-m", "benchmarks.timed", name, *options, ranks=ranks))
    return run | {"dofs": run["history"][-1]["dofs"]}


def weighed(name: str, *options: str, dim: int = 2) -> Run:
    """A run on one rank, and its time in yardsticks, which are taken right after it."""
    run = timed(name, *options)
    return run | {"yardsticks": run["seconds"] / yardstick(run["dofs"], dim)}


def _cost(*runs: Run) -> list[str]:
    """Unknowns, the medians of seconds and yardsticks, peak memory and its bound."""
    dofs, peak = runs[0]["dofs"], max(run["ranks"][0]["peak"] for run in runs)
    medians = (f"{np.median([run[key] for run in runs]):.1f}" for key in ("seconds", "yardsticks"))
    return [f"{dofs:,}", *medians, f"{peak / 1e6:,.0f}", f"{400 + 3e-3 * dofs:,.0f}"]


_COST = ["Unknowns", "Seconds", "Yardsticks", "Peak MB", "400 MB + 3 kB each"]


def setups() -> Table:
    """The paper's setups and a cube; the gain of two ranks, and that of two separate runs."""
    yield ["Problem", *_COST, "Two ranks", "Two separate runs"]
    for name, dim in (dict.fromkeys(SETUPS, 2) | {"quadratic_solid": 3}).items():
        runs, gains = [], []
        for _ in range(_ROUNDS):
            with ThreadPoolExecutor(2) as pool:
                separate = np.mean([run["seconds"] for run in pool.map(timed, [name] * 2)]) / 2
            together = timed(name, ranks=2)["seconds"]
            runs.append(weighed(name, dim=dim))
            gains.append(runs[-1]["seconds"] / np.array([together, separate]))
        spans = np.quantile(gains, [0.5, 0, 1], axis=0).T
        yield [name, *_cost(*runs), *("{:.2f} ({:.2f} to {:.2f})".format(*s) for s in spans)]


def fine() -> Table:
    """A fine initial mesh, against one plain solve on that mesh."""
    yield ["Vertices", "Unknowns", "Seconds", "Plain solves"]
    run, vertices = timed("fine_mesh"), len(fine_mesh().mesh.mesh.geometry.x)
    plain = run["seconds"] / yardstick(vertices)
    yield [f"{vertices:,}", f"{run['dofs']:,}", f"{run['seconds']:.1f}", f"{plain:.0f}"]


def degrees() -> Table:
    """The seconds to a true error, against sparse-grid collocation with hindsight."""
    yield [
        "Problem",
        "Error",
        "Degree",
        "Unknowns",
        "Seconds",
        "Collocation",
        "Ratio",
        "To the bar",
    ]
    for name, contest in collocation.CONTESTS.items():
        for degree in (2, 3):
            collocation.solver_seconds(contest, degree)  # This loads the compiled code.
            rounds = [
                (
                    *collocation.solver_seconds(contest, degree),
                    collocation.collocation_seconds(contest),
                )
                for _ in range(_ROUNDS)
            ]
            ours, dofs, barred, theirs = np.median(rounds, axis=0)
            times = f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}", f"{barred:.1f}"
            yield [name, f"{contest.error:.0e}", str(degree), f"{dofs:,.0f}", *times]


def phases() -> Table:
    """Where the time goes, in a run with an output folder."""
    yield [
        "Setup",
        *(phase.capitalize() for phase in _PHASES),
        "Checkpoints",
        "Final files",
        "Peak MB",
    ]
    for name in SETUPS:
        with tempfile.TemporaryDirectory() as folder:
            run = timed(name, "--output", folder)
        yield [
            name[-1],
            *(f"{run['phases'][p] / run['seconds']:.1%}" for p in (*_PHASES, "saving", "writing")),
            f"{run['ranks'][0]['peak'] / 1e6:,.0f}",
        ]


def default() -> Table:
    """The paper's setups and tolerances with the default estimator."""
    yield ["Setup", "Unknowns", "Seconds", "Slope of the estimate"]
    for name in SETUPS:
        run = timed(f"{name}_default")
        late = [(h["dofs"], h["estimate"]) for h in run["history"] if 20 * h["dofs"] > run["dofs"]]
        slope = np.polyfit(*np.log(late).T, 1)[0]
        yield [name[-1], f"{run['dofs']:,}", f"{run['seconds']:.1f}", f"{slope:.2f}"]


def small() -> Table:
    """Stochastic T-IFISS's standard example, from the first level to the last."""
    yield ["Seconds"]
    histories = [timed("energy_square")["history"] for _ in range(_ROUNDS)]
    yield [f"{np.median([h[-1]['seconds'] - h[0]['seconds'] for h in histories]):.2f}"]


def large() -> Table:
    """Setup 1 at a tenth of its tolerance."""
    yield [*_COST, "Refined meshes", "Times Setup 1"]
    before, run, after = timed("setup1"), weighed("setup1_tenth"), timed("setup1")
    ratio = 2 * run["seconds"] / (before["seconds"] + after["seconds"])
    yield [*_cost(run), f"{run['refined']:,}", f"{ratio:.1f}"]


def solids() -> Table:
    """3D with the default estimator. The yardstick is a 3D solve with CG and GAMG."""
    yield ["Mesh", *_COST, "Iterations on the last six levels"]
    for name in ("cube", "tetrahedra"):
        run = weighed(name, "--until", "400000", dim=3)
        iterations = ", ".join(str(level["iterations"]) for level in run["history"][-6:])
        yield [name.capitalize(), *_cost(run), iterations]


def goals() -> Table:
    """One level for a goal that is not quadratic, against a quadratic one on the same space."""
    yield ["Goal", "Unknowns", "Seconds", "Times the quadratic goal"]
    for name, goal in list(goal_cost.GOALS.items())[1:]:
        dofs, own, quadratic = goal_cost.seconds(goal)
        yield [name, f"{dofs:,}", f"{own:.2f}", f"{own / quadratic:.1f}"]


def samples() -> Table:
    """The time to a true relative error, against sampling."""
    ways = [f"{way} P{degree}" for way in ("Monte Carlo", "Sobol") for degree in (1, 2)]
    yield ["Problem", "Error", "This solver", *ways]
    for title, name, statistic in (
        ("Setup 1", "setup1", np.mean),
        ("Groundwater", GROUNDWATER, np.std),
    ):
        yield from ([title, *row] for row in sampling.compare(goafem.read_problem(name), statistic))


def sharing() -> Table:
    """The unknowns for one estimate, with one mesh for all indices and with a mesh for each."""
    yield ["Setup", "Estimate", "One mesh", "A mesh for each", "Ratio"]
    for name in SETUPS:
        estimate, one, each = shared_mesh.unknowns(goafem.read_problem(name), 400_000)
        yield [name[-1], f"{estimate:.1e}", f"{one:,}", f"{each:,}", f"{one / each:.1f}"]


def ranks() -> Table:
    """Setup 2, on the L-shape. Each range is that over the ranks."""
    yield ["Ranks", "Vertices", "Most ÷ mean", "Peak MB", "MB exchanged by PETSc", "By the rest"]
    for count in (1, 2, 4, 8, 16):
        each = timed("setup2", "--count", ranks=count)["ranks"]
        points, *sizes = np.array(
            [[r[k] for r in each] for k in ("points", "peak", "petsc", "other")]
        )
        spans = [
            f"{row.min():,.0f} to {row.max():,.0f}" for row in (points, *np.divide(sizes, 1e6))
        ]
        yield [str(count), spans[0], f"{points.max() / points.mean():.2f}", *spans[1:]]


PARTS: dict[str, Callable[[], Table]] = {
    part.__name__: part
    for part in (
        commands,
        start,
        setups,
        fine,
        degrees,
        phases,
        default,
        small,
        large,
        solids,
        site_study,
        goals,
        samples,
        sharing,
        ranks,
    )
}


def main() -> None:
    """Print each part as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=PARTS, metavar="PART", help=", ".join(PARTS))
    for name in parser.parse_args().parts or PARTS:
        print(f"\n{PARTS[name].__doc__}\n")
        for number, row in enumerate(PARTS[name]()):
            print("|", " | ".join(row), "|", flush=True)
            if not number:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
