"""Processes on idle cores, which compile into the store the kernels that a run will need next.

The run never depends on them: it compiles whatever it does not find. They learn what it has needed
from a file without a name, which is their standard input.
"""

import importlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import IO

import numba

from goafem_dolfinx._support.compilation import forecast, kernels
from goafem_dolfinx._support.memory import free_bytes

#: A worker takes as long to start as a few variants do to compile, so each needs so many of them.
_VARIANTS_EACH = 5
#: The most workers, and the free bytes that each asks for. It takes about a quarter of those.
_MOST, _BYTES_EACH = 4, 1.5e9
#: The variables by which a launcher tells a process that it is a rank.
_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "SLURM_")


@contextmanager
def compiling_ahead(ranks: int) -> Iterator[None]:
    """Have workers once a kernel must be compiled, on the cores that so many ranks leave idle."""
    with ExitStack() as stack:
        journal: IO[bytes] | None = None

        def listener(is_missing: bool) -> None:
            nonlocal journal
            with suppress(OSError):
                if journal:
                    journal.write(f"{kernels.NEEDED[-1]}\n".encode())
                elif is_missing and (count := _worthwhile(ranks)):
                    journal = stack.enter_context(tempfile.TemporaryFile(buffering=0))
                    journal.write("".join(f"{line}\n" for line in kernels.NEEDED).encode())
                    for _ in range(count):
                        stack.callback(_stop, _start(journal))

        kernels.LISTENERS.append(listener)
        stack.callback(kernels.LISTENERS.remove, listener)
        yield


def _worthwhile(ranks: int) -> int:
    """The number of workers for which there are cores, memory and work."""
    if not sys.executable or getattr(sys, "frozen", False):
        return 0
    room = [int(free // _BYTES_EACH) for _, _, free in free_bytes()]
    most = max(min(_MOST, numba.config.NUMBA_NUM_THREADS - ranks, *room), 0)
    work = islice(kernels.missing(kernels.NEEDED), most * _VARIANTS_EACH)
    return len(list(work)) // _VARIANTS_EACH


def _start(journal: IO[bytes]) -> subprocess.Popen:
    variables = {key: text for key, text in os.environ.items() if not key.startswith(_LAUNCHERS)}
    variables["PYTHONPATH"] = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
    variables["OPENBLAS_NUM_THREADS"] = "1"
    if numba.config.CACHE_DIR:
        variables["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR
    command = [sys.executable, "-P", "-m", __name__, str(os.getpid())]
    silent = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=journal, stdout=silent, stderr=silent, env=variables)


def _stop(worker: subprocess.Popen) -> None:
    worker.kill()
    worker.wait()


def _work(parent: int) -> None:
    """Compile until nothing likely is left, or until the run's process has gone."""

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(0)

    def needed() -> list[str]:
        return os.pread(0, os.fstat(0).st_size, 0).decode().splitlines()

    threading.Thread(target=end_with_parent, daemon=True).start()
    os.nice(19)
    _load_without_mpi()
    for module in {variant.partition(":")[0] for variant in forecast.recorded()}:
        with suppress(ImportError):
            importlib.import_module(module)
    while kernels.compile_ahead(needed()):
        pass
    os._exit(0)


def _load_without_mpi() -> None:
    """Let the kernels' modules import mpi4py and petsc4py, though neither library is started."""
    os.environ["MPI4PY_RC_INITIALIZE"] = "0"
    from mpi4py import MPI  # noqa: F401

    import petsc4py.lib

    petsc4py.PETSc = petsc4py.lib.ImportPETSc()


if __name__ == "__main__":
    _work(int(sys.argv[1]))
