"""The default error bar, in the goal's own units: its terms and its formula.

With the errors e = u - u_h and f = z - z_h, the goal's error is B(e, f) plus a remainder of second
order in e. The paper bounds both by norms, up to an unknown constant, in (29) and (33). Here e and
f are computed approximately, so that B(e, f) itself is the best guess of the error. A part of the
product of their local norms covers cancellation that cannot be relied on.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.galerkin.space import Space


@dataclass(frozen=True, eq=False)
class BarTerms:
    """The terms of the bar on cells, on indices or in total. No array is ever changed in place."""

    primal2: np.ndarray  #: The squared energy norm of e. Its total is mu².
    dual2: np.ndarray  #: The squared energy norm of f. Its total is zeta².
    signed: np.ndarray  #: B(e, f), of the computed parts of e and f.
    unsigned: np.ndarray  #: The products of the local norms of those parts.
    unresolved: np.ndarray  #: A bound on the rest of B(e, f), and the loads' quadrature errors.
    remainder: np.ndarray  #: The size of g(u_h + e) - g(u_h) - g'(u_h) e.
    unresolved_primal2: np.ndarray  #: The part of ``primal2`` that is bounded and not computed.

    @classmethod
    def of(cls, **terms: np.ndarray) -> Self:
        """Some terms by name, with zeros for the others."""
        zeros = np.zeros(np.shape(next(iter(terms.values()))))
        return cls(**dict.fromkeys(cls.__dataclass_fields__, zeros) | terms)

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """The entries of several parts, one after the other."""
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def plus(self, **terms: np.ndarray) -> Self:
        """A copy with additions to some terms, by name."""
        return replace(self, **{name: getattr(self, name) + more for name, more in terms.items()})

    def __add__(self, other: Self) -> Self:
        return self.plus(**vars(other))

    def map(self, function: Callable[[np.ndarray], Any]) -> Self:
        """A function of each term."""
        return type(self)(*map(function, vars(self).values()))

    def __getitem__(self, which: Any) -> Self:
        return self.map(lambda term: term[which])

    def sum(self) -> Self:
        """The sums over the last axis."""
        return self.map(lambda term: term.sum(axis=-1))

    def total(self, comm: MPI.Comm) -> Self:
        """The sums over the ranks. Collective."""
        return type(self)(*total(comm, np.array([*vars(self).values()], dtype=float)))

    def placed(self, positions: np.ndarray, count: int) -> Self:
        """The entries at some positions among ``count``, with zeros elsewhere."""
        return self.map(lambda term: np.bincount(positions, term, count).astype(float))

    def by_index(self, space: Space) -> Self:
        """The sums over each active index's cells. Collective."""
        return type(self)(*sums_by_index(space, *vars(self).values()))

    def amplified(self, products: Any, remainder: Any = 1.0) -> Self:
        """A copy with factors on the products of e and f, and on the remainder, where above one."""
        factor = np.maximum(products, 1.0)
        return replace(
            self,
            signed=factor * self.signed,
            unsigned=factor * self.unsigned,
            unresolved=factor * self.unresolved,
            remainder=np.maximum(remainder, 1.0) * self.remainder,
        )


class LevelTerms(NamedTuple):
    """The terms of one level's bar, wherever they arise."""

    cells: BarTerms  #: On this rank's cells of all meshes: the spatial error.
    active: BarTerms  #: The spatial error again, summed over each active index's cells.
    details: BarTerms  #: On each detail index: the parametric error.


def sums_by_index(space: Space, *by_cell: np.ndarray) -> np.ndarray:
    """A row for each array over this rank's cells, with its sum on each mesh. Collective."""
    starts = space.leaf_meshes.offsets[:-1]
    sums = [np.add.reduceat(v, starts) if len(v) else np.zeros(len(starts)) for v in by_cell]
    return total(space.discretisation.comm, np.array(sums))


def first_order_error(terms: BarTerms) -> np.ndarray:
    """1.2 |signed| + 0.3 unsigned + 1.3 unresolved: the modelled size of B(e, f)."""
    c = CALIBRATION.estimator
    computed = c.signed_weight * np.abs(terms.signed) + c.unsigned_weight * terms.unsigned
    return computed + c.unresolved_weight * terms.unresolved


def modelled_error(terms: BarTerms) -> np.ndarray:
    """η = 1.2 |signed| + 0.3 unsigned + 1.3 unresolved + 1.5 remainder.

    On each cell and detail index this is the local indicator. Those sum to the η of the summed
    terms if ``signed`` has one sign everywhere, and otherwise to more.
    """
    return first_order_error(terms) + CALIBRATION.estimator.remainder_weight * terms.remainder


def error_bar(
    spatial: BarTerms,
    parametric: BarTerms,
    *,
    observed: float,
    algebraic: float,
    quadrature: float,
    rounding: float,
) -> float:
    """bar = observed (η(spatial) + η(parametric)) + 1.2 algebraic + quadrature + rounding.

    Space and parameters converge at their own pace, so neither is allowed to cancel the other.

    Args:
        spatial: The terms, summed over the cells of all meshes.
        parametric: The terms, summed over the detail indices.
        observed: How far η has understated the run's own progress; at least one.
        algebraic: What the linear solver's residual changes in the goal, to first order.
        quadrature: The error of the goal's own quadrature, in space and in the parameters.
        rounding: What rounding changes in it, and the solver's residual beyond the first order.
    """
    model = modelled_error(spatial) + modelled_error(parametric)
    solver = CALIBRATION.estimator.signed_weight * algebraic
    return float(observed * model + solver + quadrature + rounding)
