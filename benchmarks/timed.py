"""Time one workload in this process, and print the figures as JSON. It also runs under mpirun."""

import argparse
import json
import math
import re
import time
from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from benchmarks import traffic
from benchmarks.workloads import WORKLOADS
from goafem_dolfinx.api import solving


class Stopwatch(solving.Watcher):
    """Adds up the seconds of each phase."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._name, self._since = "preparing", time.perf_counter()

    def phase(self, name: str) -> None:
        now = time.perf_counter()
        self.seconds[self._name] += now - self._since
        self._name, self._since = name, now


def peak_bytes() -> int:
    """This process's largest resident size. getrusage would count that of its parent too."""
    return 1024 * int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def measure(name: str, until: float, output: str | None, count: bool) -> dict[str, Any]:
    """Solve to the tolerance, or until a level has so many unknowns. Collective."""
    problem, comm = WORKLOADS[name](), MPI.COMM_WORLD
    with traffic.counted() if count else nullcontext(dict) as moved:
        watch = Stopwatch()
        levels = solving.levels(
            problem, solving.chosen(problem, {}), output, False, True, False, watch
        )
        while (result := next(levels))._record.stop is None and result.dofs < until:
            del result
        watch.phase("done")
    points = result._solution.dofmap
    own = {
        "points": int(points.owned.sum()),
        "peak": peak_bytes(),
        **moved(),
    }
    return {
        "seconds": sum(watch.seconds.values()),
        "phases": watch.seconds,
        "history": [vars(level) for level in result.history],
        "refined": sum(dofs > result.history[0].dofs for dofs in result._record.dofs),
        "ranks": comm.allgather(own),
    }


def main() -> None:
    """Read the arguments."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=WORKLOADS)
    parser.add_argument("--until", type=float, default=math.inf, help="so many unknowns")
    parser.add_argument("--output", help="a folder for checkpoints")
    parser.add_argument("--count", action="store_true", help="count the bytes exchanged")
    figures = measure(**vars(parser.parse_args()))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
