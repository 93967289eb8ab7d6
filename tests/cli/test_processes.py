"""What only a process of its own can show: signals, launchers, limits and a bare start."""

import os
import pty
import random
import re
import signal
import subprocess
import time
from contextlib import suppress

import pytest

import goafem_dolfinx as goafem
from tests.support.stored_runs import (
    FILE,
    assert_same_history,
    command,
    environment,
    needs_mpirun,
    run,
    starts_processes,
    strict,
    written,
)

pytestmark = starts_processes
LEVELS = 16


def python(code, ranks=1, **options):
    return run(command(ranks=ranks, python=("-c", code)), **options)


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    """A problem file, and the history of its uninterrupted run."""
    path = tmp_path_factory.mktemp("plate") / "plate.toml"
    path.write_text(FILE)
    return path, goafem.solve(goafem.read_problem(path), max_levels=LEVELS).history


def started(line, level):
    """A run, once it has printed the row of a level."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen(line, **pipes, text=True, env=environment())
    assert any(row.split()[:1] == [str(level)] for row in process.stdout), process.stderr.read()
    return process


@needs_mpirun
@pytest.mark.acceptance
def test_runs_that_are_killed_resume_on_other_numbers_of_ranks(plate, tmp_path):
    (path, expected), chance = plate, random.Random(0)
    words = "run", path, "-o", tmp_path, "--resume", "--no-fields", "--max-levels", LEVELS
    # Each rank notes its process, so that the test can kill exactly those.
    code = (
        "import os, sys; from goafem_dolfinx.cli.main import main; "
        "open(f'{sys.argv[4]}/{os.getpid()}.pid', 'w').close(); sys.exit(main())"
    )
    for ranks, level in ((1, 1), (2, 5), (1, 9)):
        process = started(command(*words, ranks=ranks, python=("-c", code)), level)
        time.sleep(chance.uniform(0, 0.1))
        for note in tmp_path.glob("*.pid"):
            with suppress(ProcessLookupError):
                os.kill(int(note.stem), signal.SIGKILL)
            note.unlink()
        process.communicate(timeout=60)
        loaded = goafem.load(tmp_path)
        assert loaded.level >= level
        assert_same_history(loaded.history, expected[: loaded.level + 1])
    done = run(command(*words, ranks=2))
    assert done.returncode == 3 and done.stdout.count("Goal:") == 1
    assert_same_history(strict(tmp_path / "result.json")["history"], expected)


def test_a_kill_in_the_middle_of_a_checkpoint(tmp_path, tmp_path_factory):
    path = written(tmp_path_factory.mktemp("problem") / "plate.toml", FILE)
    expected = goafem.solve(goafem.read_problem(path), max_levels=4).history
    code = f"""
import os, signal, numpy, goafem_dolfinx as goafem
levels = goafem.iterate(goafem.read_problem({str(path)!r}), output={str(tmp_path)!r})
next(levels), next(levels)
numpy.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
next(levels)
"""
    assert python(code).returncode == -signal.SIGKILL
    assert goafem.load(tmp_path).level == 1
    options = {"output": tmp_path, "resume": True, "fields": False, "max_levels": 4}
    assert_same_history(goafem.solve(goafem.read_problem(path), **options).history, expected)
    assert not list(tmp_path.glob("*partial"))


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGTERM, 1), pytest.param(signal.SIGINT, 2, marks=needs_mpirun)]
)
@pytest.mark.acceptance
def test_signals_leave_a_checkpoint_and_say_so(plate, tmp_path, number, ranks):
    process = started(command("run", plate[0], "-o", tmp_path, "--max-dofs", 1e6, ranks=ranks), 3)
    process.send_signal(number)
    _, err = process.communicate(timeout=120)
    assert process.returncode not in (0, 2, 3)
    assert err.count("--resume") == 1 and "Traceback" not in err
    assert goafem.load(tmp_path).level >= 3


@needs_mpirun
@pytest.mark.acceptance
def test_an_error_on_one_rank_ends_the_job():
    code = """
from mpi4py import MPI
import goafem_dolfinx as goafem, goafem_dolfinx._support.failures
goafem_dolfinx._support.failures._PATIENCE = 0.5
class Faulty(goafem.Mean):
    def evaluate(self, samples, weights):
        if MPI.COMM_WORLD.rank == 1:
            raise KeyError("only here")
        return super().evaluate(samples, weights)
goal = Faulty(goafem.Integral(lambda u, x: u))
goafem.solve(goafem.Problem(goafem.builtin_domain("square", 4), 1.0, 1.0, goal))
"""
    done = python(code, ranks=2)
    assert done.returncode != 0 and "only here" in done.stderr


@pytest.mark.acceptance
def test_a_limit_on_address_space_ends_a_run_in_good_order(plate, tmp_path):
    code = f"""
import re, resource, sys, goafem_dolfinx as goafem
from goafem_dolfinx.cli.main import main
goafem.solve(goafem.read_problem({str(plate[0])!r}), max_levels=8).quantity([0])
size = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (size + 150 * 10**6,) * 2)
sys.exit(main(["run", {str(plate[0])!r}, "-o", {str(tmp_path)!r}, "--no-fields"]))
"""
    done = python(code)
    assert done.returncode == 3, done.stderr
    assert "ulimit -v" in done.stdout and "needs about" in done.stdout
    assert len(strict(tmp_path / "result.json")["history"]) > 8


@pytest.mark.acceptance
def test_a_terminal_shows_the_phase(plate, tmp_path):
    ours, theirs = pty.openpty()
    line = command("run", plate[0], "-o", tmp_path, "--no-fields", "--max-levels", 3)
    variables = environment(TERM="xterm", PETSC_OPTIONS=f"-goafem_ksp_view :{tmp_path}/view.txt")
    process = subprocess.Popen(line, stdout=theirs, stderr=theirs, env=variables)
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # That is how a terminal ends.
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert process.wait() == 3
    assert re.search(rb"(reading|preparing|solving) \(\d+ s\)", shown) and b"Goal:" in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # The cursor is back.
    assert "(goafem_)" in (tmp_path / "view.txt").read_text()


def test_help_loads_nothing_heavy():
    code = """
import sys
from goafem_dolfinx.cli.main import main
for name in ("run", "check", "init", "validate", "sample"):
    assert main([name, "--help"]) == 0
sys.exit(", ".join({"dolfinx", "mpi4py", "numba", "numpy"} & set(sys.modules)) or 0)
"""
    done = python(code)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("dolfinx", "scalar", "message"),
    [
        ("raise ModuleNotFoundError('no dolfinx')", "float", "cannot be loaded"),
        ("__version__ = '0.9.0'", "float", "0.9.0 is too old"),
        ("__version__ = '0.11.0'", "complex", "complex128"),
    ],
)
def test_an_unfit_dolfinx_is_explained(tmp_path, dolfinx, scalar, message):
    (tmp_path / "dolfinx.py").write_text(dolfinx)
    (tmp_path / "petsc4py.py").write_text(f"class PETSc: ScalarType = {scalar}")
    done = run(command("run", "setup1"), cwd=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert all(word in done.stderr for word in (message, "pip", "conda", "Docker"))


def test_an_unwritable_install_and_home_still_get_a_cache(tmp_path):
    """A file in a folder's place stops even root from writing there."""
    package = tmp_path / "goafem_dolfinx"
    (package / "_support").mkdir(parents=True)
    support = [f"_support/{name}" for name in ("errors", "jit", "mpi_first", "runtime")]
    for name in ("__init__", "_version", *support):
        source = os.path.join(os.path.dirname(goafem.__file__), f"{name}.py")
        (package / f"{name}.py").symlink_to(source)
    compilation = os.path.join(os.path.dirname(goafem.__file__), "_support", "compilation")
    (package / "_support" / "compilation").symlink_to(compilation)
    (package / "loop.py").write_text(
        "from ._support.jit import kernel\n@kernel\ndef f(x): return 2 * x"
    )
    for blocked in (package / "__pycache__", package / "_support/__pycache__", tmp_path / "home"):
        blocked.touch()
    variables = environment(HOME=str(tmp_path / "home"), TMPDIR=str(tmp_path))
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        variables.pop(name, None)
    done = python("from goafem_dolfinx.loop import f; print(f(2))", cwd=tmp_path, env=variables)
    assert done.stdout == "4\n", done.stderr
    assert list(tmp_path.glob("goafem-cache-*/*/*.nbc"))


@pytest.mark.acceptance
def test_a_script_may_load_petsc_for_dolfinx_first(tmp_path):
    """That import exposes PETSc's HDF5, which h5py must not take for its own."""
    code = (
        "from mpi4py import MPI; import dolfinx.fem.petsc; import goafem_dolfinx as goafem\n"
        "problem = goafem.Problem(goafem.builtin_domain('square', 2), 1.0, 1.0)\n"
        "goafem.solve(problem, max_levels=1, output='out')\n"
        "print(goafem.read_mesh('out/statistics.xdmf').mesh.topology.index_map(2).size_global)"
    )
    done = python(code, cwd=tmp_path)
    assert (done.stdout, done.stderr) == ("8\n", "")
