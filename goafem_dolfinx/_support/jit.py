"""How the hot loops are compiled, and how their machine code is kept."""

import fcntl
import hashlib
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.extending import is_jitted


def kernel[F: Callable](function: F) -> F:
    """Compile a loop that Python calls, and keep the machine code on disk."""
    # Numba names the files after the function, and would miss a change to a helper elsewhere.
    function.__qualname__ += "_" + _digest(function.__module__)
    dispatcher = numba.njit(cache=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    if store := getattr(dispatcher, "_cache", None):
        store.save_overload = _one_at_a_time(store.save_overload, store.cache_path)
    return cast(F, dispatcher)


def helper[F: Callable](function: F) -> F:
    """Compile a function that only kernels call, and that allocates nothing.

    Reference counting is off: on a tuple of arrays it would cost more than the work itself. Nor
    does it get an entry for Python, which would take longer to compile than the function.
    """
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", forceinline=True, **bare)(function))


@helper
def unsigned(index: Any) -> Any:
    """An index that is known not to be negative, which spares the test for wrapping around."""
    return np.uint64(index)


@helper
def signed(number: Any) -> Any:
    """A small unsigned number as an ordinary integer, which can be subtracted from."""
    return np.int64(number)


def constant(size: int) -> tuple[int, ...]:
    """A size that a kernel is compiled for: the length of a tuple is part of its type."""
    return (0,) * size


@cache
def _digest(module: str) -> str:
    """A hash of a module's source, and of each module from which it has imported a helper."""
    namespace = vars(sys.modules[module])
    others = {value.__module__ for value in namespace.values() if is_jitted(value)} - {module}
    source = Path(namespace["__file__"]).read_bytes()
    return hashlib.sha256(source + "".join(map(_digest, sorted(others))).encode()).hexdigest()[:8]


def _one_at_a_time(save: Callable[..., None], folder: str) -> Callable[..., None]:
    """Without a lock, two jobs can give one file name to the code for two signatures."""

    def locked(*arguments: Any) -> None:
        with suppress(OSError):  # Code that cannot be kept, as on a full disk, still runs.
            os.makedirs(folder, exist_ok=True)
            with open(os.path.join(folder, "goafem.lock"), "ab") as lock:
                with suppress(OSError):  # Some file systems have no locks.
                    fcntl.flock(lock, fcntl.LOCK_EX)
                save(*arguments)

    return locked
