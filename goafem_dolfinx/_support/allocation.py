"""Arrays that grow, and memory that is given back, so that the peak stays near what is in use."""

import ctypes
import mmap
from contextlib import suppress

import numpy as np

#: Bytes from which an array gets pages of its own. In the heap, each that moves leaves a hole.
_LARGE = 2**20
#: Bytes from which those are huge pages. They are quicker to get, but the last is half wasted.
_HUGE = 2**24
#: A level with fewer unknowns leaves holes that are too small to be worth the search for them.
_MANY_UNKNOWNS = 50_000

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def grown(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    """The array, or a longer one with its first rows. Spare rows cost no memory until written."""
    if needed <= len(array):
        return array
    shape = 3 * needed, *array.shape[1:]
    size = array.itemsize * int(np.prod(shape))
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) if size > _LARGE else None
    except OSError as error:
        raise MemoryError(f"Unable to allocate {size:,} bytes") from error
    if pages and size >= _HUGE:
        with suppress(AttributeError, OSError):  # Not every system has them.
            pages.madvise(mmap.MADV_HUGEPAGE)
    result = np.ndarray(shape, array.dtype, pages)
    result[:used] = array[:used]
    return result


def release(unknowns: int) -> None:
    """Hand the holes in glibc's heap back to the system, if the level is large enough to matter."""
    if _trim and unknowns > _MANY_UNKNOWNS:
        _trim(0)
