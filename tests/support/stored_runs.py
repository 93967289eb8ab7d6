"""Small problems, and ways to run and compare them, for the tests of results and their files."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import goafem_dolfinx as goafem

COMM = MPI.COMM_WORLD
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")

starts_processes = pytest.mark.skipif(COMM.size > 1, reason="starts processes of its own")
needs_mpirun = pytest.mark.skipif(MPIRUN is None, reason="needs mpirun")

FILE = """
[mesh]
domain = "square"
divisions = 4
[coefficient]
modes = ["0.4 * cos(pi * x)", "0.2 * sin(pi * y)"]
distribution = ["uniform", {name = "beta", alpha = 2, beta = 3}]
[source]
value = 1
[boundary]
parts = {inlet = "x < 1e-9 and y < 0.51"}
dirichlet = {inlet = 1, right = 0}
[goal]
integrand = "u"
statistic = "second-moment"
[adaptivity]
estimator = "paper"
tol = 1e-9
"""


def problem(dim=2, cells=4, **changes):
    """A problem in two parameters on the unit square or cube."""
    domain = goafem.builtin_domain(("square", "cube")[dim - 2], cells)
    modes = [lambda x: 0.4 * np.cos(np.pi * x[0]), lambda x: 0.2 * x[1]]
    given = {
        "coefficient": goafem.AffineField(1.0, modes),
        "source": 1.0,
        "goal": goafem.Mean(goafem.Integral(lambda u, x: u)),
        "adaptivity": goafem.Adaptivity(tol=1e-12, estimator="paper"),
    }
    return goafem.Problem(domain, **given | changes)


def written(path, text):
    """Write a file on one rank, for all."""
    if COMM.rank == 0:
        path.write_text(text)
    COMM.barrier()
    return path


def integral(f, power=1):
    """The integral of a power of a DOLFINx function, by DOLFINx."""
    msh = f.function_space.mesh
    form = dolfinx.fem.form(f**power * ufl.dx)
    return msh.comm.allreduce(dolfinx.fem.assemble_scalar(form))


def strict(path):
    """The content of a JSON file that has none of Python's extensions."""
    return json.loads(path.read_text(), parse_constant=lambda word: pytest.fail(word))


def assert_same_history(got, expected):
    """Histories, as levels or as result.json has them, agree up to the solver's tolerance."""
    got, expected = ([e if isinstance(e, dict) else vars(e) for e in h] for h in (got, expected))
    for key in ("level", "dofs", "indices", "parameters"):
        assert [entry[key] for entry in got] == [entry[key] for entry in expected]
    for key, rtol in (("goal", 1e-7), ("estimate", 1e-4)):
        assert [e[key] for e in got] == pytest.approx([e[key] for e in expected], rel=rtol)


def command(*words, ranks=1, python=("-m", "goafem_dolfinx")):
    """The command line of goafem, or of some other use of Python."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *python, *map(str, words)]


def environment(**changes):
    """This process's environment with some changes. Ranks that wait leave their cores to others."""
    yielding = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_POLLS_BEFORE_YIELD": "1"}
    return {**yielding, **os.environ, **changes}


def run(line, **options):
    """Run a command line to its end."""
    options.setdefault("env", environment())
    return subprocess.run(line, capture_output=True, text=True, timeout=600, **options)
