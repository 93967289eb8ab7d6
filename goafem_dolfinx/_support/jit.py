"""The decorators of the hot loops. ``compilation/`` compiles them, and keeps their code."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.extending import _Intrinsic, is_jitted

from goafem_dolfinx._support.compilation.kernels import Kernel


def kernel[F: Callable](function: F) -> F:
    """Compile a loop that Python calls, and keep the machine code on disk."""
    name = f"{function.__module__}:{function.__qualname__}"
    # Its files and symbols are named after the function, and so change with the source.
    function.__qualname__ += "_" + _digest(function.__module__)
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True)(function)
    if is_jitted(dispatcher):  # It is not under NUMBA_DISABLE_JIT.
        Kernel(name, dispatcher)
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
    """A hash of a module's source, of this one, and of each from which it imports a helper."""
    namespace = vars(sys.modules[module])
    compiled = (v for v in namespace.values() if is_jitted(v) or isinstance(v, _Intrinsic))
    others = {__name__, *(value.__module__ for value in compiled)} - {module}
    source = Path(namespace["__file__"]).read_bytes()
    return hashlib.sha256(source + "".join(map(_digest, sorted(others))).encode()).hexdigest()[:8]
