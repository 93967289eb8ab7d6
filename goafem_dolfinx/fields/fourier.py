"""The benchmark expansion in Fourier modes of increasing total frequency."""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.chaos.distributions import Distribution, Uniform
from goafem_dolfinx.fields import arguments, text
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.expansion import Modes, rounded_down
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.random_field import RandomField, distributions, term_count
from goafem_dolfinx.meshes.initial import InitialMesh

_MAX_TERMS = 10_000  # As many as a list of modes may have.
_SAMPLED = 64  # The check of positivity bounds later modes by their amplitudes, which is safe.
_SUMMED = 4096  # A tail's mean squares are summed so far. The rest get the mean of the last half.
_BLOCK = 256  # The cosines at so many points stay in the processor's cache.
# Taylor's series of sin(2 pi t) / t in t², highest term first: exact to rounding for |t| <= 1/4.
_SINE = tuple(
    (-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)
)


@dataclass(frozen=True, eq=False)
class FourierField(RandomField):
    """a(x, y) = mean(x) + the sum over m >= 1 of y_m A m^(-decay) cos(2 pi i x_1) cos(2 pi j x_2).

    The frequencies (i, j) run through (0, 1), (1, 0), (0, 2), (1, 1), (2, 0), ... In 3D a third
    cosine joins them: (0, 0, 1), (0, 1, 0), (1, 0, 0), (0, 0, 2), ...

    Attributes:
        decay: Above 1, unless both ``terms`` and ``amplitude`` are given.
        amplitude: A. By default 0.9 / zeta(decay), so that the modes add up to at most 0.9.
        mean: The value a_0.
        terms: Where to cut the expansion. By default it is infinite.
        distribution: The distribution of all y_m. A skewed one, or a list, needs ``terms``.
    """

    decay: float
    amplitude: float | None = None
    mean: Any = 1.0
    terms: int | None = None
    distribution: Any = field(default_factory=Uniform)

    def __post_init__(self) -> None:
        decay = text.number(self.decay, "coefficient.decay")
        if self.amplitude is not None:
            self._store(amplitude=text.number(self.amplitude, "coefficient.amplitude"))
        if decay < 0 or (decay <= 1 and None in (self.terms, self.amplitude)):
            raise InputError(
                f"coefficient.decay: with {decay:g}, the sum of the modes diverges. Give a number "
                "above 1, or one of at least 0 together with terms and amplitude."
            )
        self._store(decay=decay, distribution=distributions(self.distribution))
        if self.terms is not None:
            self._store(terms=term_count(self.terms, _MAX_TERMS))
        elif not isinstance(self.distribution, Distribution):
            raise InputError(
                "coefficient.distribution: a list cannot cover an infinite expansion. Set "
                "coefficient.terms, or give a single distribution."
            )
        elif self.distribution.mean != 0:
            raise InputError(
                "coefficient.distribution: with a skewed distribution, every mode of the infinite "
                "expansion would shift the mean. Set coefficient.terms, or use a symmetric one."
            )

    def _value_names(self) -> tuple[str, ...]:
        return ("mean",)

    def bind(
        self, mesh: InitialMesh, parameters: int = 0, named: Named | None = None
    ) -> BoundField:
        laws = arguments.one_each(self.distribution, self.terms or 0, parameters)
        amplitude = 0.9 / _zeta(self.decay, 1) if self.amplitude is None else self.amplitude
        (mean,) = self.data(mesh, named)
        cosines = _Cosines(mesh, self.decay, amplitude, self.terms)
        return BoundField(mesh, mean, cosines, laws, named=named)


class _Cosines(Modes):
    key = "coefficient.amplitude"

    def __init__(
        self, mesh: InitialMesh, decay: float, amplitude: float, terms: int | None
    ) -> None:
        self._dim, self._decay, self._amplitude = mesh.dim, decay, amplitude
        self._placed = mesh.curved
        self._low, self._high = mesh.x.min(axis=0), mesh.x.max(axis=0)
        self.terms, self.head = terms, terms or _SAMPLED
        self.tail = 0.0 if terms else abs(amplitude) * _zeta(decay, self.head + 1)

    def _describe(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes of the modes, and their frequencies along each axis."""
        table = _frequencies(self._dim, 1 << int(modes.max()).bit_length())
        return self._amplitude * (modes + 1.0) ** -self._decay, table[modes]

    def evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        amplitudes, frequencies = self._describe(modes)
        values = np.empty((len(modes), x.shape[1]))
        table = np.ones((3, max(frequencies.max(), 1) + 1, _BLOCK))
        x = np.ascontiguousarray(self._placed(x, cells), dtype=float)
        _products(amplitudes, frequencies, frequencies.max(axis=0), x, table, values)
        return values

    def tail_square(self, first: int) -> float:
        """The means are taken over the bounding box."""
        if self.terms is not None:
            return 0.0
        amplitudes, frequencies = self._describe(np.arange(first, first + _SUMMED))
        k = frequencies[:, : self._dim]
        ripple = np.cos(2 * np.pi * k * (self._high + self._low))
        means = (0.5 + 0.5 * ripple * np.sinc(2 * k * (self._high - self._low))).prod(axis=1)
        rest = self._amplitude**2 * _zeta(2 * self._decay, first + _SUMMED + 1)
        return float((amplitudes**2 * means).sum() + rest * means[_SUMMED // 2 :].mean())

    def peaks(self, points: np.ndarray) -> np.ndarray:
        return np.rint(2 * points) / 2

    def advice(self, factor: float) -> str:
        limit = rounded_down(factor * abs(self._amplitude))
        return f"{super().advice(factor)}, with an amplitude below {limit}"


def _zeta(exponent: float, first: int) -> float:
    """The sum of m^(-exponent) over m >= first."""
    from scipy.special import zeta

    return float(zeta(min(exponent, 1e3), first))


@cache
def _frequencies(dim: int, count: int) -> np.ndarray:
    """At least ``count`` rows of three frequencies, by their sum and then lexicographically."""
    largest = math.ceil((math.factorial(dim) * count) ** (1 / dim))
    rows = np.indices((largest + 1, largest + 1, largest + 1 if dim == 3 else 1)).reshape(3, -1).T
    rows = rows[rows.sum(axis=1) <= largest]
    return rows[np.argsort(rows.sum(axis=1), kind="stable")[1:]]


@kernel
def _products(
    amplitudes: np.ndarray,
    frequencies: np.ndarray,
    highest: np.ndarray,
    x: np.ndarray,
    table: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill ``values`` block by block, with cos(2 pi k x) in table[axis, k], by Chebyshev's rule."""
    for start in range(0, x.shape[1], _BLOCK):
        n = min(_BLOCK, x.shape[1] - start)
        for axis in range(3):
            if highest[axis] == 0:
                continue
            coordinate, cosine = x[axis, start:], table[axis, 1]
            for p in range(n):
                # A polynomial vectorises, where the C library's cosine does not.
                t = 0.25 - abs(coordinate[p] - np.rint(coordinate[p]))
                series = 0.0
                for term in _SINE:
                    series = series * (t * t) + term
                cosine[p] = t * series
            for k in range(2, highest[axis] + 1):
                new, last, before = table[axis, k], table[axis, k - 1], table[axis, k - 2]
                for p in range(n):
                    new[p] = 2 * cosine[p] * last[p] - before[p]
        for m in range(len(amplitudes)):
            amplitude, row = amplitudes[m], values[m, start:]
            first, second = table[0, frequencies[m, 0]], table[1, frequencies[m, 1]]
            third = table[2, frequencies[m, 2]]
            for p in range(n):
                row[p] = amplitude * first[p] * second[p] * third[p]
