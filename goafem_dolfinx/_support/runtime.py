"""What must hold in the process before the solver loads. Imports nothing heavy by itself."""

import gc
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

#: The variables by which users choose the number of BLAS threads.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_HOW = """goafem-dolfinx needs DOLFINx 0.11 with real scalars, and petsc4py. Get them by one of:
  pip (Linux x86-64):  pip install ".[binary]"   (in a checkout of goafem-dolfinx)
  conda:               conda install -c conda-forge fenics-dolfinx=0.11 mpich "petsc=*=real*"
  Docker:              docker run -it dolfinx/dolfinx:v0.11.0"""


class MissingDolfinx(ImportError):
    """There is no DOLFINx that the package can run on."""


@cache
def require_dolfinx() -> None:
    """Load MPI, and then DOLFINx.

    Raises:
        MissingDolfinx: If it is missing, too old or complex-valued, saying how to get it.
    """
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    # mpi4py raises a RuntimeError when it finds no MPI library.
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise MissingDolfinx(f"DOLFINx cannot be loaded ({cause}).\n{_HOW}") from error
    if [int(number) for number in re.findall(r"\d+", dolfinx.__version__)[:2]] < [0, 11]:
        raise MissingDolfinx(f"DOLFINx {dolfinx.__version__} is too old.\n{_HOW}")
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise MissingDolfinx(
            f"This DOLFINx computes in {scalar}. In its Docker image, switch with "
            f"'source dolfinx-real-mode'.\n{_HOW}"
        )


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, for work that makes many objects and few arrays.

    Its searches take up to a fifth of the time of importing, compiling and drawing.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def loading() -> Iterator[None]:
    """For a command's imports: what they make lives to the end, so the collector may ignore it."""
    before = len(sys.modules)
    with uncollected():
        yield
        if len(sys.modules) > before:
            gc.freeze()


def one_thread() -> AbstractContextManager:
    """No BLAS threads, unless they are asked for. They fight other ranks for the cores, slow small
    matrices down, and would round differently on another number of ranks.
    """
    if any(name in os.environ for name in THREAD_VARIABLES):
        return nullcontext()
    return _threads().limit(limits=1, user_api="blas")


@cache
def _threads() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def provide_cache() -> None:
    """Give Numba a temporary folder if it can write neither beside the package nor at home."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [Path(__file__).with_name("__pycache__"), Path(home, "numba")]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places.append(Path(chosen))
    if any(map(_writable, places)):
        return
    folder = Path(tempfile.gettempdir(), f"goafem-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    # The cache holds code, so it must not be one that somebody else can fill.
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        folder = Path(tempfile.mkdtemp(prefix="goafem-cache-"))
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def _writable(folder: Path) -> bool:
    """Whether a folder can be written to, or made."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)
