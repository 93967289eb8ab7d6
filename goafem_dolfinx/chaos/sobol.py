"""Scrambled Sobol points, from the direction numbers of Joe and Kuo (2008) that SciPy ships.

SciPy's own generator is in ``scipy.stats``, whose import takes longer than a small run does.
"""

from functools import cache
from importlib.resources import files

import numpy as np

_BITS = 30


def scrambled_sobol(dimension: int, log2_size: int, rng: np.random.Generator) -> np.ndarray:
    """Points in the unit cube, as columns, each of which is uniformly distributed.

    They get Matoušek's linear scramble, in which each digit changes the later ones, and a shift.
    """
    plain, digits = direction_numbers(dimension)[:, :log2_size, None], 1 << np.arange(_BITS)
    images = digits | rng.integers(digits, size=(dimension, 1, _BITS))
    directions = np.bitwise_xor.reduce(np.where(plain & digits, images, 0), axis=2)
    points = rng.integers(2**_BITS, size=(dimension, 1))
    for k in range(log2_size):
        points = np.hstack([points, points ^ directions[:, [k]]])
    return (points + rng.random((dimension, 1))) / 2**_BITS


@cache
def direction_numbers(dimension: int) -> np.ndarray:
    """Sobol's direction numbers: a row for each axis, as whole multiples of 2 to the power -30."""
    with np.load(str(files("scipy") / "stats" / "_sobol_direction_numbers.npz")) as table:
        polynomials, first = (table[name][:dimension].tolist() for name in ("poly", "vinit"))
    rows = [[1] * _BITS]
    for polynomial, start in zip(polynomials[1:], first[1:], strict=True):
        degree = polynomial.bit_length() - 1
        rows.append(row := start[:degree])
        while len(row) < _BITS:
            new = row[-degree]
            for k in range(1, degree + 1):
                new ^= (polynomial >> (degree - k) & 1) * row[-k] << k
            row.append(new)
    return np.array(rows)[:dimension] << np.arange(_BITS)[::-1]
