"""A random field, checked and tied to the initial mesh."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from goafem_dolfinx.chaos.distributions import Distribution, Uniform
from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices, coupling_matrices
from goafem_dolfinx.expressions.tracing import SymbolicPoints
from goafem_dolfinx.fields.data import CoefficientFunction, bind_value, cellwise
from goafem_dolfinx.fields.expansion import Joined, Listed, Modes
from goafem_dolfinx.fields.measure import WeightedModes, measure, weighted
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.positivity import field_range
from goafem_dolfinx.fields.ranges import Ranges, require_sign
from goafem_dolfinx.fields.whole import WholeField
from goafem_dolfinx.meshes.initial import InitialMesh


class ComputedModes(Protocol):
    """Modes that only approximate those of the stated field. Its methods are collective."""

    first: "BoundField"

    @property
    def factor(self) -> float:
        """The modes' error over their difference from the ``other`` modes, at most."""

    def other(self) -> "BoundField | None":
        """The field with the modes of the next grid, if those can be computed."""

    def finer(self, factor: float) -> "BoundField | None":
        """The field with modes whose error is so many times less, or as near as is affordable."""


class BoundField:
    """a(x, y) = a_0(x) + the sum of ξ_m(y_m) a_m(x), with m from 0. The same on every rank.

    Making one is collective, and checks that a is positive. Its methods do not communicate.
    Its functions include the body's ``measure``, and ``lower_bound`` does not.

    Args:
        mesh: The initial mesh.
        mean: a_0, with the modes of the named parameters. If ``centred``, it includes the
            expected value of the expansion.
        expansion: The modes of the parameters after the named ones.
        distributions: At least one for each term of a finite expansion. The last also serves all
            later parameters.
        centred: See ``mean``.
        captured: The share of the variance that a truncated expansion keeps.
        named: The problem's named parameters, whether the coefficient names them or not.
        log_variance: For a subclass: the variance of the logarithm of a lognormal factor on a.

    Attributes:
        mean: a_0.
        expected: The expected value of a. It is ``mean`` itself if no parameter is skewed.
        mixed: The terms of a that do not separate, as for a coefficient function.
        named: The number of the named parameters and their factors.
        terms: The number of modes, the named ones included, or None for infinitely many.
        exponential: The parameters that stand in an exponent.
        lower_bound: The infimum of a over the domain and all parameters. If that is 0, a is
            lognormal somewhere.
        spread: On each initial cell, the largest sum of |a_m| (1 + |E ξ_m|) over ``expected``,
            capped below 1. It is the cap wherever an unbounded parameter acts.
        variation: On each initial cell, the mean of the variance of a over ``expected`` squared.
        log_std: The largest standard deviation that lognormal parameters and factors give ln a.
        splines: If its modes are computed eigenfunctions, the way to those of other grids.
        whole: For a lognormal field with its whole variance, its random factor. All else is then
            of the median.
    """

    exponential = range(0)
    splines: "ComputedModes | None" = None
    whole: WholeField | None = None

    @property
    def as_bound(self) -> "BoundField":
        """The field as it was first bound, before a run gave it finer modes."""
        return self.splines.first if self.splines else self

    def __init__(
        self,
        mesh: InitialMesh,
        mean: CoefficientFunction,
        expansion: Modes,
        distributions: Sequence[Distribution],
        centred: bool = False,
        captured: float | None = None,
        named: Named | None = None,
        log_variance: CoefficientFunction | None = None,
    ) -> None:
        named = Named() if named is None else named
        self.named, self.captured = len(named.germs), captured
        self._distributions = [*named.germs, *distributions]
        self._zero = bind_value(0.0, mesh, expansion.key)
        self._modes: dict[int, CoefficientFunction] = {}
        first = [mean.modes.get(m, self._zero) for m in range(self.named)]
        self._expansion = joined = Joined(first, expansion) if first else expansion
        self.terms = joined.terms
        sampled = [self.distribution(m) for m in range(joined.head)]
        shifts = np.array([distribution.mean for distribution in sampled])
        variances = np.array([distribution.variance for distribution in sampled])
        included = shifts * (centred & (np.arange(joined.head) >= self.named))
        base, self.mixed = replace(mean, modes={}, mixed=None), mean.mixed
        require_sign(mean, named, mesh, "the coefficient", is_strict=True)
        self.mean = _shifted(base, joined, -included)
        self.expected = _shifted(base, joined, shifts - included)
        self.lower_bound, self.spread, self.variation, self.log_std = field_range(
            mesh,
            Ranges(mean, named, "the coefficient"),
            expansion,
            centred,
            (shifts[self.named :], variances[self.named :], self.tail_variance(joined.head)),
            log_variance,
        )
        if factor := measure(mesh):
            self._expansion = WeightedModes(joined, factor)
            self.mixed, is_centred = weighted(mean, mesh).mixed, self.expected is self.mean
            self.mean = weighted(self.mean, mesh)
            self.expected = self.mean if is_centred else weighted(self.expected, mesh)

    def distribution(self, m: int) -> Distribution:
        """The distribution of y_m."""
        return self._distributions[min(m, len(self._distributions) - 1)]

    @property
    def has_bounded_affine_germs(self) -> bool:
        """Whether all germs are bounded and affine, also those that a does not depend on."""
        return all(law.bounded and law.affine for law in self._distributions)

    @property
    def is_lognormal(self) -> bool:
        """Whether a has an exponential factor, so that it is not affine in the multipliers."""
        return bool(self.exponential)

    @property
    def is_infinite(self) -> bool:
        """Whether the expansion has no last mode."""
        return self.terms is None

    def mode_count(self, if_infinite: int) -> int:
        """The number of modes, or the number that is to stand for an infinite expansion."""
        return if_infinite if self.terms is None else self.terms

    def mode(self, m: int) -> CoefficientFunction:
        """a_m, which is zero beyond ``terms``."""
        if self.terms is not None and m >= self.terms:
            return self._zero
        if m not in self._modes:
            self._modes[m] = self._mode(m)
        return self._modes[m]

    def separated(self, count: int) -> list[tuple[tuple[int, ...], CoefficientFunction]]:
        """a_0, and the a_m of the first so many parameters, each with the parameter it goes with.

        a is the sum of these times the multipliers, times the exponential factor if it has one.
        """
        affine = range(min(count, self.named if self.is_lognormal else self.mode_count(count)))
        parts = [((), self.mean), *(((m,), self._expansion.mode(m)) for m in affine)]
        return [(m, part) for m, part in parts if not part.is_zero]

    def factor(self, y: np.ndarray) -> CoefficientFunction | None:
        """The exponential factor at one value of all germs, if a has one."""
        return None

    def evaluate(
        self, modes: Sequence[int] | np.ndarray, x: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Several modes at points ``x``, shape (3, n), in the initial ``cells``: (modes, n)."""
        wanted = np.asarray(modes, dtype=np.int64)
        if isinstance(x, SymbolicPoints) and len(wanted):
            return np.vstack([self.mode(m)(x, cells) for m in wanted.tolist()])
        return self._evaluate(wanted, x, cells) if len(wanted) else np.zeros((0, x.shape[1]))

    def exponent(self, m: int) -> CoefficientFunction:
        """g_m, which y_m multiplies in the exponent. It is zero outside ``exponential``."""
        return self._zero

    def exponents(
        self, modes: Sequence[int] | np.ndarray, x: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Several g_m at points ``x``, shape (3, n), in the initial ``cells``: (modes, n)."""
        return np.zeros((len(modes), x.shape[1]))

    def sample(
        self,
        parameters: Sequence[int] | np.ndarray,
        y: np.ndarray,
        x: np.ndarray,
        cells: np.ndarray,
    ) -> np.ndarray:
        """a at points, shape (samples, n), for germs y of shape (parameters, samples).

        It is the expected value over the parameters that are not listed.
        """
        listed, y = np.asarray(parameters, dtype=np.int64), np.asarray(y, dtype=float)
        inside = (listed >= self.exponential.start) & (listed < self.exponential.stop)
        centred = np.empty(y[~inside].shape)
        for row, m, germs in zip(centred, listed[~inside].tolist(), y[~inside], strict=True):
            row[:] = self.distribution(m).multiplier(germs) - self.distribution(m).mean
        values = self.expected(x, cells) + centred.T @ self.evaluate(listed[~inside], x, cells)
        if inside.any():
            g = self.exponents(listed[inside], x, cells)
            values *= np.exp(y[inside].T @ g - np.square(g).sum(axis=0) / 2)
        return values

    def couplings(self, test: Indices, trial: Indices) -> CouplingMatrices:
        """How the modes couple two sets of indices, by mode. Exponential ones are left out."""
        matrices = coupling_matrices(test, trial, self.distribution)
        zero = [m for m in np.unique(matrices.parameter).tolist() if self.mode(m).is_zero]
        return matrices.take(~np.isin(matrices.parameter, zero)) if zero else matrices

    def details(self, indices: Indices, parameters: np.ndarray) -> Indices:
        """The indices outside a set that some parameters couple to it."""
        return indices.neighbours(parameters)

    def tail_variance(self, first: int) -> float:
        """The sum over m >= first of Var(y_m) times the mean of a_m²; 0 for a finite expansion.

        The named parameters are no part of a tail.
        """
        first = max(first, self.named)
        return self.distribution(first).variance * self._expansion.tail_square(first)

    def _mode(self, m: int) -> CoefficientFunction:
        return self._expansion.mode(m)

    def _evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._expansion.padded(modes, x, cells)


class CertainField(BoundField):
    """A coefficient without parameters that is known to be positive, and so is not surveyed."""

    def __init__(self, mesh: InitialMesh, value: CoefficientFunction) -> None:
        self.named, self.captured, self.terms = 0, None, 0
        self._distributions, self._expansion, self._modes = [Uniform()], Listed([]), {}
        self._zero, self.mean, self.expected = bind_value(0.0, mesh, value.key), value, value
        self.lower_bound, self.log_std, self.mixed = 0.0, 0.0, None
        self.spread, self.variation = np.zeros((2, len(mesh.cells)))


def _shifted(
    base: CoefficientFunction, expansion: Modes, weights: np.ndarray
) -> CoefficientFunction:
    """``base`` plus the sum of weights[m] a_m."""
    modes = [m for m in np.flatnonzero(weights).tolist() if not expansion.mode(m).is_zero]
    if not modes:
        return base
    tables = [base.per_cell, *(expansion.mode(m).per_cell for m in modes)]
    if all(table is not None for table in tables):
        factors = np.append(1.0, weights[modes])
        return cellwise((factors[:, None] * np.array(tables)).sum(axis=0), base.key)
    formula = base.formula + sum(expansion.mode(m).formula * weights[m] for m in modes)
    return CoefficientFunction(
        base.key,
        lambda x, cells: base(x, cells) + expansion.combination(weights, x, cells),
        formula,
    )
