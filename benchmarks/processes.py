"""Runs in processes of their own, for the tables of speed."""

import os
import shutil
import subprocess
import sys
from collections.abc import Collection, Iterator

type Table = Iterator[list[str]]

_PATH = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])


def python(*words: str, ranks: int = 1, statuses: Collection[int] = (0,), **variables: str) -> str:
    """What a new Python process prints. It must end with one of some ``statuses``."""
    launcher = [shutil.which("mpirun", path=_PATH) or "mpirun", "-n", str(ranks)] * (ranks > 1)
    if ranks > (os.cpu_count() or 1):  # A rank that waits must leave its core to the others.
        variables |= {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_POLLS_BEFORE_YIELD": "1"}
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    line = [*launcher, sys.executable, *words]
    done = subprocess.run(line, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode not in statuses:
        done.check_returncode()
    return done.stdout
