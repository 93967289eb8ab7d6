"""The matrix E[a P_kappa P_nu] of a lognormal field at one point, as a list of row operations.

With y standard normal, E[exp(g·y) f(y)] = exp(|g|²/2) E[f(y + g)]. For a = b exp(g·y), that gives

    E[a P_kappa P_nu] = E[a] (Uᵀ M U)_(kappa nu).

U takes the Hermite coefficients of w(y) to those of w(y + g). M is the identity plus, if b has
named parameters, their coupling matrices times their modes over E[a]. In one parameter U is a
Taylor shift. Horner's scheme does it in passes p = 0, 1, ..., each from the highest degree j down
to p + 1, of the step

    w[j - 1] += g w[j] / sqrt(j).

U only lowers degrees, so nothing is truncated on a set that is closed downward, and the steps are
as many as the sum of its degrees. The inverse of U is the shift by -g.
"""

from typing import NamedTuple, Self

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices
from goafem_dolfinx.fields.bound import BoundField

#: In place of a parameter's number: the function that is one everywhere.
ONE = -1


class RowOperations(NamedTuple):
    """In this order: ``rows[target] += factor × function(x) × rows[source]``."""

    target: np.ndarray
    source: np.ndarray
    function: np.ndarray  #: ``ONE``, a named m for its mode over E[a], or another m for g_m.
    factor: np.ndarray

    @classmethod
    def joined(cls, *parts: "RowOperations") -> "RowOperations":
        """The steps of all parts, one part after the other."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def copying(cls, target: np.ndarray, source: np.ndarray, factor: float = 1.0) -> Self:
        """Steps that add one multiple of some rows to others."""
        return cls(target, source, np.full(len(target), ONE), np.full(len(target), factor))

    def take(self, which: np.ndarray | slice) -> "RowOperations":
        """The steps that a mask, numbers or a slice select."""
        return RowOperations(*(array[which] for array in self))

    def moved(self, target: int, source: int) -> "RowOperations":
        """These steps, with the numbers of their target and source rows raised."""
        return self._replace(target=self.target + target, source=self.source + source)

    def transposed(self) -> "RowOperations":
        """The steps of the transposed matrix."""
        return self._replace(target=self.source, source=self.target).take(np.s_[::-1])


class Program(NamedTuple):
    """Steps on rows that start as the trial indices' values and zeros. E[a] is left out."""

    steps: RowOperations
    rows: int
    trials: int
    outputs: np.ndarray  #: The row in which each test index ends.


def product(field: BoundField, test: Indices, trial: Indices, own: bool = True) -> Program:
    """The program for Uᵀ M U, or for Uᵀ M U - I if an index's ``own`` part is left out."""
    indices = trial.joined(test).closure()
    forward, count = shift(field, indices), len(indices)
    steps, first = _around(forward, field.couplings(indices, indices), count)
    if not own:
        each, spare = np.arange(len(trial)), first + count + np.arange(len(trial))
        subtract = RowOperations.copying(first + each, spare, -1)
        steps = RowOperations.joined(RowOperations.copying(spare, each), steps, subtract)
    return _pruned(steps, len(trial), first + indices.find(test.keys))


def inverse_product(field: BoundField, trial: Indices) -> Program:
    """The program for U⁻¹ D U⁻ᵀ, with D the diagonal of M. If M = D, it is D (Uᵀ M U)⁻¹ D."""
    indices = trial.closure()
    forward, couplings = shift(field, indices), field.couplings(indices, indices)
    back = forward._replace(factor=-forward.factor).transposed()
    steps, first = _around(back, couplings.take(couplings.test == couplings.trial), len(indices))
    return _pruned(steps, len(trial), first + np.arange(len(trial)))


def _around(
    outer: RowOperations, couplings: CouplingMatrices, count: int
) -> tuple[RowOperations, int]:
    """The steps of Vᵀ (I + couplings) V on so many rows, given V's, and the result's first row."""
    if not len(couplings.test):  # Working in place keeps the rows in the fastest cache.
        return RowOperations.joined(outer, outer.transposed()), 0
    identity = RowOperations.copying(np.arange(count), np.arange(count))
    middle = RowOperations.joined(identity, RowOperations(*couplings)).moved(count, 0)
    return RowOperations.joined(outer, middle, outer.transposed().moved(count, count)), count


def shift(field: BoundField, indices: Indices) -> RowOperations:
    """The steps of U on a set of indices. A step's target is -1 if the set lacks the index below.

    The late parameters come first, so that few rows are filled when Uᵀ reaches them.
    """
    rows, columns = np.nonzero(indices.degrees[:, field.exponential.start : field.exponential.stop])
    columns = columns + field.exponential.start
    degrees, lower = indices.degrees[rows, columns].astype(int), indices.degrees[rows]
    lower[np.arange(len(rows)), columns] -= 1
    each = np.repeat(np.arange(len(rows)), degrees)
    passes = np.arange(len(each)) - (np.cumsum(degrees) - degrees)[each]
    each = each[np.lexsort((-degrees[each], passes, -columns[each]))]
    return RowOperations(indices.find(Indices(lower).keys), rows, columns, degrees**-0.5).take(each)


def _pruned(steps: RowOperations, trials: int, outputs: np.ndarray) -> Program:
    """The program without the steps that add zero or reach no output, and without unused rows."""
    inputs = np.arange(trials)
    count = 1 + np.concatenate([inputs, outputs, steps.target, steps.source]).max()
    steps = steps.take(_reached(steps.target, steps.source, inputs, count))
    back = steps.transposed()
    steps = steps.take(_reached(back.target.copy(), back.source.copy(), outputs, count)[::-1])
    used = np.unique(np.concatenate([inputs, outputs, steps.target, steps.source]))
    target, source, outputs = (used.searchsorted(a) for a in (steps.target, steps.source, outputs))
    return Program(steps._replace(target=target, source=source), len(used), trials, outputs)


@kernel
def _reached(target: np.ndarray, source: np.ndarray, first: np.ndarray, rows: int) -> np.ndarray:
    """Which steps find something in their source, if at first just some rows hold anything."""
    filled, result = np.zeros(rows, dtype=np.bool_), np.empty(len(target), dtype=np.bool_)
    for row in first:
        filled[row] = True
    for step in range(len(target)):
        result[step] = filled[source[step]]
        filled[target[step]] |= result[step]
    return result
