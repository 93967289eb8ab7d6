"""Kernels are compiled once, kept safely, and compiled ahead by workers that leave no trace."""

import os
import subprocess
import sys
import textwrap
import time
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

import numba
import numpy as np
import pytest

from goafem_dolfinx._support.compilation import forecast, kernels
from goafem_dolfinx._support.compilation.signatures import signature_of, text_of
from goafem_dolfinx.galerkin.tables import Table
from tests.support.paths import ROOT

pytestmark = pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="starts processes of its own")

STALE = "The record of kernels is out of date. Run: python scripts/record_kernels.py"
LOOPS = """
from goafem_dolfinx._support.jit import helper, kernel

@helper
def checked(x):
    if x < 0:
        raise ValueError("negative")
    return x

@kernel
def scaled(x):
    return 3 * checked(x)
"""
#: Starts a worker, as if a run had found its first kernel missing.
AHEAD = """
import os, time
from goafem_dolfinx._support.compilation import kernels, workers
import goafem_dolfinx.api.solving
start = workers._start
workers._start = lambda journal: globals().setdefault("worker", start(journal))
workers.free_bytes = list
with workers.compiling_ahead(1):
    kernels.LISTENERS[0](True)
    print(worker.pid, flush=True)
"""


def python(code, folder, **variables):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | variables
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_signatures_survive_as_text_and_stay_apart():
    frozen, table = np.zeros(3), Table(1, np.zeros((2, 2)))
    frozen.flags.writeable = False
    arrays = [np.zeros(3), frozen, np.zeros(6)[::2], np.zeros((2, 3)).T, np.zeros(3, bool)]
    values = [*arrays, 1, 1.0, True, np.int32(1), None, (), (0,), (0, 0), (0, 1.0), (1.0,), table]
    signatures = [(numba.typeof(value),) for value in [*values, tuple(table)]]
    assert [signature_of(text_of(signature)) for signature in signatures] == signatures
    assert len(set(map(text_of, signatures))) == len(signatures)


def test_the_forecast_follows_the_runs_that_match():
    runs = {name: ["a", f"{name}1", f"{name}2", "y", "z"] for name in "pqrs"}
    uses = forecast.parsed(forecast.record_of(runs))
    assert forecast.likely(["a", "unknown"], uses) == ["z", "y"]
    assert forecast.likely(["a", "q1"], uses) == ["z", "y", "q2"]


def test_a_script_is_told_once_and_damaged_code_is_compiled_again(tmp_path):
    (tmp_path / "loops.py").write_text(LOOPS)
    code = """
        from loops import scaled
        try:
            scaled(-1)
        except ValueError as error:
            print(error, scaled(2), scaled(0.5), sum(scaled.stats.cache_hits.values()))
    """
    cold, warm = python(code, tmp_path), python(code, tmp_path)
    assert (cold.stdout, cold.stderr.count("Compiling")) == ("negative 6 1.5 0\n", 1)
    assert (warm.stdout, warm.stderr) == ("negative 6 1.5 2\n", "")
    file = next(tmp_path.glob("cache/*/*.nbc"))
    file.write_bytes(file.read_bytes()[:-100])
    assert python(code, tmp_path).stdout == "negative 6 1.5 1\n"


def test_the_record_names_kernels_and_types_that_exist():
    for variant in forecast.recorded():
        name, text = variant.split(" ", 1)
        import_module(name.partition(":")[0])
        assert name in kernels.KERNELS, STALE
        assert text_of(signature_of(text)) == text, STALE


def test_the_record_has_what_the_first_example_needs():
    command = [sys.executable, str(ROOT / "scripts" / "record_kernels.py"), "--only", "wall-2-2"]
    needed = subprocess.check_output(command, text=True).splitlines()
    assert np.mean([variant in forecast.recorded() for variant in needed]) > 0.9, STALE


@pytest.mark.acceptance
def test_a_worker_fills_the_store_beside_a_launcher_and_ends_with_the_run(tmp_path):
    code = """
    before = len(list(kernels.missing([])))
    while len(list(kernels.missing([]))) == before:
        assert worker.poll() is None
        time.sleep(0.2)
assert worker.poll() is not None
"""
    launcher = 'import dolfinx.fem.petsc, os; os.environ.update(PMI_FD="9", PMI_RANK="0")'
    python(f"from mpi4py import MPI; {launcher}{AHEAD}{code}", tmp_path, NUMBA_NUM_THREADS="2")
    assert list(tmp_path.glob("cache/*/*.nbc"))


def test_a_worker_ends_when_its_run_is_killed(tmp_path):
    worker = int(python(f"{AHEAD}    os._exit(0)", tmp_path, NUMBA_NUM_THREADS="2").stdout)
    for _ in range(1200):
        if not is_running(worker):
            break
        time.sleep(0.1)
    assert not is_running(worker) and not list(tmp_path.glob("cache/*/*.nbc"))
