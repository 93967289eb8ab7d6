"""How the hot loops are compiled."""

from collections.abc import Callable
from typing import cast

import numba
import numpy as np


def kernel[F: Callable](function: F) -> F:
    """Compile a loop that Python calls, and keep the machine code on disk."""
    return cast(F, numba.njit(cache=True, error_model="numpy")(function))


def helper[F: Callable](function: F) -> F:
    """Compile a function that only kernels call, and that allocates nothing.

    Reference counting is off: on a tuple of arrays it would cost more than the work itself.
    """
    return cast(F, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))


@helper
def plain(index: int) -> np.uint64:
    """An index that is known not to be negative, which spares the test for wrapping around."""
    return np.uint64(index)
