"""The variables of a netCDF file: classic, with 64-bit offsets or data, or netCDF-4.

h5py reads netCDF-4. SciPy 1.18 reads the other versions except that with 64-bit data, whose reader
serves all three. The wheel of netCDF4 1.7.6 fills a file that is cut off with zeros, and opens no
HDF5 file once ``dolfinx.fem.petsc`` is loaded.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support import hdf5

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))


class Variable(NamedTuple):
    """An array, only the first time step if it has such, and its attributes as bytes."""

    values: np.ndarray
    attributes: dict[str, bytes]


def variables(path: Path) -> dict[str, Variable]:
    """The variables of a file by name."""
    with path.open("rb") as file:
        if file.read(3) == b"CDF":
            return _Classic(np.memmap(path, mode="r").data).variables()
    with hdf5.File(path, "r") as file:
        return {
            name: Variable(
                item[:1] if item.ndim and item.maxshape[0] is None else item[()],
                {key: _bytes(item.attrs[key]) for key in item.attrs if key.islower()},
            )
            for name, item in file.items()
            if hasattr(item, "shape")
            and b"not a netCDF variable" not in _bytes(item.attrs.get("NAME", b""))
        }


def _bytes(attribute: object) -> bytes:
    return attribute if isinstance(attribute, bytes) else str(attribute).encode()


class _Classic:
    """A header that lists dimensions, attributes and variables, and then the values."""

    def __init__(self, data: memoryview) -> None:
        if data[3] not in (1, 2, 5):
            raise ValueError("its version of netCDF is not known")
        self._data, self._at = data, 4
        self._count_size, self._offset_size = (8 if data[3] == 5 else 4), (4 if data[3] == 1 else 8)

    def variables(self) -> dict[str, Variable]:
        records = self._number()
        lengths = [self._number() for _ in self._entries()]
        self._attributes()
        by_name, ends, record_size = {}, [0], 0
        for name in self._entries():
            shape = [lengths[self._number()] for _ in range(self._number())]
            attributes, dtype = self._attributes(), np.dtype(">" + _TYPES[self._number(4)])
            self._number()
            start = self._number(self._offset_size)
            if shape[:1] == [0]:
                shape[0] = min(records, 1)
                record_size += math.prod(shape) * dtype.itemsize
                ends += [start + math.prod(shape) * dtype.itemsize] * shape[0]
            count = math.prod(shape)
            values = np.frombuffer(self._data, dtype, count, start if count else 0)
            by_name[name] = Variable(values.reshape(shape).copy(), attributes)
        if max(ends) + (records - 1) * record_size > len(self._data):
            raise ValueError("its last time step is incomplete")
        return by_name

    def _take(self, size: int) -> bytes:
        """The next so many bytes. The file pads them to a multiple of four."""
        start, self._at = self._at, self._at + size + -size % 4
        if self._at > len(self._data):
            raise ValueError("its header is incomplete")
        return bytes(self._data[start : start + size])

    def _number(self, size: int = 0) -> int:
        return int.from_bytes(self._take(size or self._count_size))

    def _entries(self) -> Iterator[str]:
        """The names in a list. What follows each must be taken before the next."""
        self._number(4)
        for _ in range(self._number()):
            yield self._take(self._number()).decode()

    def _attributes(self) -> dict[str, bytes]:
        return {
            name: self._take(np.dtype(_TYPES[self._number(4)]).itemsize * self._number())
            for name in self._entries()
        }
