"""What a user waits for: whole processes, with their imports and their files."""

import contextlib
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np

from benchmarks.processes import Table, python
from benchmarks.workloads import FILES
from benchmarks.yardstick import yardstick

_UNIT = 100_000  # The unknowns of the yardstick that whole commands are measured in.
_ROUNDS = 3


def commands() -> Table:
    """Whole commands, in yardsticks of 100,000 unknowns. All but the first have warm caches."""
    yield ["Run", "Seconds", "Units"]
    example = re.findall(r"```python\n(.*?)```", (FILES.parents[1] / "README.md").read_text(), re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("wall.py").write_text(example[0])
        wall = partial(python, "wall.py", NUMBA_CACHE_DIR=folder)
        yield _row("The README's wall with its report, from empty caches", wall, 1)
        yield _row("The same with warm caches", wall, _ROUNDS)
        for title, name in (
            ("Three aquifers with 15 wells, and nothing uncertain", "aquifers_certain"),
            ("A chessboard with a contrast of 500", "chessboard"),
        ):
            (run := partial(_run, str(FILES / f"{name}.toml")))()
            yield _row(title, run, _ROUNDS)


def start() -> Table:
    """The command for two levels of Setup 1, against a process that imports DOLFINx and Numba."""
    yield ["Two levels", "Imports", "Ratio"]
    pair = (
        partial(_run, "setup1", "--tol", "3e-4"),
        partial(python, "-c", "import mpi4py.MPI, dolfinx, numba"),
    )
    pair[0]()
    ours, theirs = np.median([[_seconds(run, 1) for run in pair] for _ in range(7)], axis=0)
    yield [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"]


def _run(*words: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        options = "--no-fields", "--overwrite", "-o", out
        python("-m", "goafem_dolfinx", "run", *words, *options, statuses=(0, 3))


def _row(title: str, run: Callable[[], object], rounds: int) -> list[str]:
    seconds = _seconds(run, rounds)
    return [title, f"{seconds:.1f}", f"{seconds / yardstick(_UNIT):.1f}"]


def _seconds(run: Callable[[], object], rounds: int) -> float:
    return float(np.median(repeat(run, number=1, repeat=rounds)))
