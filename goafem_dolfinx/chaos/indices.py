"""Sets of multi-indices, and how a parameter's multiplier couples their polynomials."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.distributions import Distribution

#: The distribution of each parameter, numbered from 0.
type Distributions = Callable[[int], Distribution]


@cache
def _steps(width: int) -> np.ndarray:
    """What one degree in each parameter adds to a key. Shorter tables start the longer ones."""
    return np.random.PCG64(0).random_raw(width).view(np.int64)


@dataclass(frozen=True, eq=False)
class Indices:
    """Distinct multi-indices, as rows of degrees. Parameters past the last column have degree 0."""

    degrees: np.ndarray

    @classmethod
    def of(cls, indices: Iterable[Sequence[int]]) -> "Indices":
        """The indices with some sequences of degrees of any lengths."""
        rows = [list(index) for index in indices]
        width = max(map(len, rows), default=0)
        padded = [row + [0] * (width - len(row)) for row in rows]
        return cls(np.array(padded, dtype=np.int16).reshape(len(rows), width))

    @classmethod
    def units(cls, parameters: np.ndarray) -> "Indices":
        """The indices e_m of degree one."""
        columns = np.arange(parameters.max(initial=-1) + 1)
        return cls((parameters[:, None] == columns).astype(np.int16))

    def __len__(self) -> int:
        return len(self.degrees)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        """Each index as its degrees, without trailing zeros."""
        ends = ((self.degrees > 0) * np.arange(1, self.degrees.shape[1] + 1)).max(axis=1, initial=0)
        return (tuple(row[:end].tolist()) for row, end in zip(self.degrees, ends, strict=True))

    def __getitem__(self, which: np.ndarray | slice) -> "Indices":
        return Indices(self.degrees[which])

    def padded(self, width: int) -> np.ndarray:
        """The degrees, with at least so many columns."""
        return np.pad(self.degrees, ((0, 0), (0, max(0, width - self.degrees.shape[1]))))

    def outside(self, parameters: np.ndarray) -> np.ndarray:
        """The degrees in all other parameters than these, and zeros in these."""
        return self.degrees * ~np.isin(np.arange(self.degrees.shape[1]), parameters)

    @cached_property
    def parameters(self) -> np.ndarray:
        """The parameters that some index depends on."""
        return np.flatnonzero(self.degrees.any(axis=0))

    @cached_property
    def keys(self) -> np.ndarray:
        """A 64-bit hash of each index, linear in its degrees."""
        return np.einsum("im,m->i", self.degrees, _steps(self.degrees.shape[1]))

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.keys)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of the index with each key, or -1."""
        if not len(self):
            return np.full(keys.shape, -1)
        nearest = self._order[np.searchsorted(self.keys[self._order], keys) % len(self)]
        return np.where(self.keys[nearest] == keys, nearest, -1)

    def joined(self, other: "Indices") -> "Indices":
        """These indices, and then those of the other set that are new."""
        new = other[self.find(other.keys) < 0]
        width = max(self.parameters.max(initial=-1), new.parameters.max(initial=-1)) + 1
        return Indices(np.vstack([self.padded(width)[:, :width], new.padded(width)[:, :width]]))

    def neighbours(self, parameters: np.ndarray) -> "Indices":
        """The indices nu + e_m and nu - e_m outside this set, with m among the parameters."""
        degrees = self.padded(parameters.max(initial=-1) + 1)
        rows, columns, signs = _moves(degrees, parameters)
        keys = self.keys[rows] + signs * _steps(degrees.shape[1])[columns]
        first = np.sort(np.unique(keys, return_index=True)[1])
        first = first[self.find(keys[first]) < 0]
        result = degrees[rows[first]]
        result[np.arange(len(first)), columns[first]] += signs[first]
        return Indices(result)

    def closure(self) -> "Indices":
        """These indices, and then all others that lie below one of them in every degree."""
        result = new = self
        while len(new):
            rows, columns = np.nonzero(new.degrees)
            keys = new.keys[rows] - _steps(new.degrees.shape[1])[columns]
            first = np.sort(np.unique(keys, return_index=True)[1])
            first = first[result.find(keys[first]) < 0]
            degrees = new.degrees[rows[first]]
            degrees[np.arange(len(first)), columns[first]] -= 1
            new, result = Indices(degrees), Indices(np.vstack([result.degrees, degrees]))
        return result


def _moves(degrees: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, ...]:
    """The row, the parameter and the sign of each step up or down from some indices."""
    up = np.ones((len(degrees), len(parameters)), dtype=bool)
    columns, down, rows = np.nonzero(np.stack([up.T, degrees[:, parameters].T > 0], axis=1))
    return rows, parameters[columns], (1 - 2 * down).astype(np.int16)


class CouplingMatrices(NamedTuple):
    """The non-zero entries of the matrices G_m = E[(ξ_m - E ξ_m) P_test P_trial], ordered by m."""

    test: np.ndarray
    trial: np.ndarray
    parameter: np.ndarray
    weight: np.ndarray

    @classmethod
    def single(cls, test: int, trial: int) -> "CouplingMatrices":
        """A single entry of weight one."""
        return cls(np.array([test]), np.array([trial]), np.zeros(1, dtype=int), np.ones(1))

    def take(self, which: np.ndarray | slice) -> "CouplingMatrices":
        """Some of the entries."""
        return CouplingMatrices(*(array[which] for array in self))

    def of_tests(self, tests: np.ndarray) -> "CouplingMatrices":
        """The entries of some test indices in ascending order, which are renumbered."""
        kept = self.take(np.isin(self.test, tests))
        return kept._replace(test=np.searchsorted(tests, kept.test))

    def by_parameter(self) -> Iterator[tuple[int, "CouplingMatrices"]]:
        """The entries of each parameter that has any."""
        parameters, starts = np.unique(self.parameter, return_index=True)
        for m, start, end in zip(parameters, starts, [*starts[1:], None], strict=False):
            yield int(m), self.take(slice(start, end))


def coupling_matrices(
    test: Indices, trial: Indices, distributions: Distributions
) -> CouplingMatrices:
    """How the centred multipliers couple two sets.

    An affine one couples neighbours, and an index to itself only if it is skewed. Any other
    couples all indices that differ in its degree alone.
    """
    parameters = np.union1d(test.parameters, trial.parameters)
    degrees = trial.padded(parameters.max(initial=-1) + 1)
    affine = np.array([distributions(m).affine for m in parameters], dtype=bool)
    dense = [_dense_entries(test, trial, m, distributions(m)) for m in parameters[~affine]]
    parameters = parameters[affine]
    top = int(degrees.max(initial=0)) + 1
    alpha, beta = np.zeros((2, degrees.shape[1], top + 1))
    for m in parameters:
        alpha[m], beta[m] = distributions(m).recurrence(top)

    rows, columns, signs = _moves(degrees, parameters)
    others = test.find(trial.keys[rows] + signs * _steps(degrees.shape[1])[columns])
    steps = CouplingMatrices(
        others, rows, columns, beta[columns, degrees[rows, columns] + (signs > 0)]
    )
    rows, columns = np.nonzero(degrees)
    shifts = alpha[columns, degrees[rows, columns]] - alpha[columns, 0]
    stays = CouplingMatrices(test.find(trial.keys)[rows], rows, columns, shifts)

    result = CouplingMatrices(*map(np.concatenate, zip(steps, stays, *dense, strict=True)))
    result = result.take((result.test >= 0) & (result.weight != 0))
    return result.take(np.argsort(result.parameter, kind="stable"))


def _dense_entries(
    test: Indices, trial: Indices, m: int, distribution: Distribution
) -> CouplingMatrices:
    """The entries of G_m from each trial index to each degree. An absent test index is -1."""
    starts = trial.padded(m + 1)[:, m].astype(int)
    targets = np.unique(test.padded(m + 1)[:, m]).astype(int)
    matrix = distribution.matrix(int(max(starts.max(initial=0), targets.max(initial=0))))
    matrix = matrix - matrix[0, 0] * np.eye(len(matrix))
    rows, to = np.repeat(np.arange(len(trial)), len(targets)), np.tile(targets, len(trial))
    others = test.find(trial.keys[rows] + (to - starts[rows]) * _steps(m + 1)[m])
    return CouplingMatrices(others, rows, np.full(len(rows), m), matrix[to, starts[rows]])
