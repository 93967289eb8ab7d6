"""Record the kernels that typical runs need, so that a first run can compile them ahead.

Run this after adding a kernel or changing the arguments of one. It rewrites
goafem_dolfinx/_support/compilation/recorded.txt, and takes minutes if the caches are empty.
"""

import argparse
import subprocess
import sys
import tempfile
from typing import Any

import goafem_dolfinx as goafem
from goafem_dolfinx._support.compilation import forecast, kernels


def wall(dim: int) -> dict[str, Any]:
    """The README's wall, which is sampled."""
    name = "square" if dim == 2 else "cube"
    return {
        "mesh": goafem.builtin_domain(name, [6, 4, 1][:dim], size=[0.3, 1, 0.3][:dim]),
        "parameters": {
            "brick": goafem.Parameter("uniform", range=(0.5, 0.9)),
            "wool": goafem.Parameter("log-uniform", range=(0.02, 0.08)),
            "winter": goafem.Parameter("normal", mean=-5, std=4),
        },
        "coefficient": "where(x < 0.2, brick, wool)",
        "robin": {"left": {"h": 7.7, "ambient": 20}, "right": {"h": 25, "ambient": "winter"}},
        "goal": goafem.Mean(goafem.Outflow("right")),
    }


def plate(dim: int) -> dict[str, Any]:
    """A heated plate of two materials, for the Galerkin method."""
    return {
        "mesh": goafem.builtin_domain("square" if dim == 2 else "cube", 2),
        "parameters": {"k": goafem.Parameter("uniform", range=(0.5, 1.5))},
        "coefficient": "where(x < 0.5, k, 1)",
        "source": 1,
        "dirichlet": {"boundary": 0},
        "goal": goafem.Mean(goafem.Integral("u")),
    }


#: Each run is named after its problem, its dimension and its degree.
RUNS = ["setup1"] + [f"{p}-{d}" for p in ("wall", "plate") for d in ("2-1", "2-2", "3-1", "3-2")]


def solve(run: str, folder: str) -> None:
    """Solve a few levels, and write all files."""
    if run == "setup1":
        goafem.solve(goafem.read_problem(run), max_levels=4, output=folder)
        return
    name, dim, degree = run.split("-")
    problem = goafem.Problem(**{"wall": wall, "plate": plate}[name](int(dim)))
    rtol = 1e-3 if name == "wall" else 0.1 ** int(degree) * (int(dim) - 1) ** 2 / 2
    goafem.solve(problem, degree=int(degree), rtol=rtol, max_dofs=20_000, output=folder)


def needed(run: str) -> list[str]:
    """The variants that a run needs, in a process of its own."""
    command = [sys.executable, __file__, "--only", run]
    return subprocess.check_output(command, text=True).splitlines()


def main() -> None:
    """Read the arguments."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=RUNS, help="print what this run needs, and write nothing")
    if run := parser.parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            solve(run, folder)
        print("\n".join(kernels.NEEDED))
    else:
        record = forecast.record_of({run: needed(run) for run in RUNS})
        forecast.RECORD.write_text(record, encoding="utf-8")


if __name__ == "__main__":
    main()
