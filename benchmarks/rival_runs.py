"""Timed runs of goafem for ``benchmarks.rival``. As a script it times one, also under mpirun."""

import argparse
import json
import math
import time
from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI

import goafem_dolfinx as goafem
from benchmarks.rival_cases import CASES, Case
from benchmarks.rival_sobol import Mesh
from goafem_dolfinx.api import solving


class Run(NamedTuple):
    """One run of goafem.

    Attributes:
        levels: Those that were finished, each with its mesh.
        converged: Whether the last one met the tolerance.
        gave_up: Whether the run ended by itself without that.
    """

    levels: list[tuple[goafem.Level, Mesh]]
    converged: bool
    gave_up: bool


class _OutOfTime(Exception):
    """Ends a run in the middle of a level."""


class _Timer(solving.Watcher):
    """Ends a run at the first phase that begins after some seconds."""

    def __init__(self, seconds: float) -> None:
        self._deadline = time.perf_counter() + seconds

    def phase(self, name: str) -> None:
        if time.perf_counter() > self._deadline:
            raise _OutOfTime


def warm_up() -> None:
    """Load the compiled code, with small sampled runs. Collective."""
    parameters = {"k": goafem.Parameter("lognormal", median=1, log_std=1)}
    for shape, coefficient, named in (
        ("square", "k", parameters),
        ("cube", "k", parameters),
        ("square", goafem.LognormalField(1.0, ["0.3 * cos(pi*x)"]), {}),
    ):
        domain = goafem.builtin_domain(shape, 2)
        point = goafem.PointValue((0.4,) * domain.mesh.topology.dim)
        goals = {
            "std": goafem.StandardDeviation(point),
            "flow": goafem.Mean(goafem.Outflow("left")),
        }
        problem = goafem.Problem(
            domain, coefficient, source=1.0, goal=goals, parameters=named, dirichlet={"left": 0.0}
        )
        goafem.solve(problem, degree=2, rtol=0.2, max_levels=3)


def timed(case: Case, rtol: float, cap: float = math.inf) -> Run:
    """Solve as a user would, with no output. Collective; a cap of seconds needs one rank."""
    problem, levels, converged = case.problem(), [], False
    choice = solving.chosen(problem, {"rtol": rtol})
    with suppress(_OutOfTime):
        for result in solving.levels(problem, choice, None, False, False, False, _Timer(cap)):
            design = result._record.design
            assert design is not None, "The benchmark is of sampled runs."
            levels.append((result.history[-1], Mesh.of(choice.settings.degree, design.depths)))
            converged = result.converged
        return Run(levels, converged, gave_up=not converged)
    return Run(levels, converged, gave_up=False)


def main() -> None:
    """Print the last level of one run as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("rtol", type=float)
    arguments = parser.parse_args()
    warm_up()
    run = timed(CASES[arguments.case], arguments.rtol)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(vars(run.levels[-1][0])))


if __name__ == "__main__":
    main()
