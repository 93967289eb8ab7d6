"""The multipliers that values may have: those of the named parameters, and then the factors."""

from bisect import bisect
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.marginals import Empirical
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.chaos.sobol import scrambled_sobol
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.fields.interpolation import Interpolation, at_points, is_interpolated

_LOG2_TYPICAL = 8  # So many samples give a factor's mean and variance, which only scale things.
#: An interpolation's table has 2 to this power of columns, from normal scores so much wider.
_LOG2_COLUMNS, _WIDER = 10, 2.0
#: So many random corners show every combination of the ends of any five parameters.
_CORNERS = 256
#: The normal scores at which a parameter without a range is tried. No plain sample passes the
#: first. Beyond the second lies a probability of 6e-7, and a factor may overflow there.
_REACH, _FINITE = 8.2, 5.0


@dataclass(frozen=True, eq=False)
class Factor:
    """A function θ of the named parameters that multiplies a function of the place.

    Attributes:
        formula: θ, which is its own multiplier.
        key: The problem-file key of the first value that has it.
        germ: Its distribution, from a few samples. Only sampled runs have factors, and they use
            this for scales alone.
    """

    formula: Formula
    key: str
    germ: Distribution


class Named(Mapping[str, Parameter]):
    """A problem's named parameters, and the factors that its values have had so far.

    The parameters are numbered in order, and the factors after them.

    Attributes:
        fixed: The names that stand for plain numbers.
        correlation: That of the parameters' normal scores, unless they are independent.
        interpolations: Those of the terms that do not separate, whose factors are among the others.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter] | None = None,
        fixed: Mapping[str, float] | None = None,
        correlation: np.ndarray | None = None,
    ) -> None:
        self._parameters, self.fixed = dict(parameters or {}), dict(fixed or {})
        self.correlation, self.factors = correlation, list[Factor]()
        self.interpolations: dict[Any, Interpolation] = {}

    def __getitem__(self, name: str) -> Parameter:
        return self._parameters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parameters)

    def __len__(self) -> int:
        return len(self._parameters)

    @property
    def germs(self) -> list[Distribution]:
        """The distribution of each multiplier."""
        return [*(p.germ for p in self.values()), *(factor.germ for factor in self.factors)]

    @property
    def correlations(self) -> dict[tuple[str, str], float] | None:
        """The correlation of each pair of parameters that has one, if any has."""
        if self.correlation is None:
            return None
        names, matrix = list(self), np.triu(self.correlation, 1)
        return {(names[i], names[j]): float(matrix[i, j]) for i, j in np.argwhere(matrix)}

    def number(self, theta: Formula, key: str) -> int:
        """The number of a parameter, or of a factor, which is entered if it is new.

        Raises:
            InputError: If the factor has no value for some values of the parameters.
        """
        if theta.name == "variable":
            return list(self).index(theta.detail)
        known = [factor.formula for factor in self.factors]
        if theta not in known:
            self.require_finite(theta, values := theta.values(self.trials), key)
            self._enter(theta, key, values)
            known.append(theta)
        return len(self) + known.index(theta)

    def interpolated(
        self, theta: Formula, key: str, points: tuple[np.ndarray, np.ndarray], scale: Formula | None
    ) -> dict[int, dict[str, float]]:
        """Enter the factors of a function that does not separate, which is needed at some points.

        The ``scale`` is that of ``Interpolation``.

        Returns:
            For the number of each factor, the values of the parameters in its snapshot.
        """
        if (identity := (theta, points[0].tobytes(), scale)) not in self.interpolations:
            self.require_finite(theta, at_points(theta, *points).values(self.trials), key)
            is_open = [n in theta.variables and not p.germ.bounded for n, p in self.items()]
            weights = np.exp(-np.square(self._column_scores[is_open]).sum(axis=0) / 4)
            new = Interpolation(theta, points, self.columns, weights, scale)
            self.interpolations[identity], shared = new, dict[Formula, Any]()
            for factor in new.factors:
                self._enter(factor, key, factor.values(self.trials, results=shared))
        found, known = self.interpolations[identity], [factor.formula for factor in self.factors]
        numbers = (len(self) + known.index(factor) for factor in found.factors)
        return dict(zip(numbers, found.snapshots, strict=True))

    def is_interpolated(self, m: int) -> bool:
        """Whether a multiplier is a factor of an interpolation."""
        k = m - len(self)
        return 0 <= k < len(self.factors) and is_interpolated(self.factors[k].formula)

    def stated[T](self, entries: Iterable[tuple[int, T]]) -> dict[int, T]:
        """Entries by multiplier, without those of interpolations, and numbered without them.

        How a term is interpolated is no part of the problem, and another release may differ in it.
        """
        skipped = list(filter(self.is_interpolated, range(len(self.germs))))
        return {m - bisect(skipped, m): entry for m, entry in entries if m not in skipped}

    def require_finite(self, theta: Formula, values: np.ndarray, key: str) -> None:
        """Refuse a function unless its values at the trials, along the last axis, are finite."""
        bad = np.isnan(values) | (np.isinf(values) & ~self.is_far(theta.variables))
        if (bad := np.atleast_2d(bad).any(axis=0)).any():
            raise InputError(
                f"{key}: this has no finite value{self.when(int(bad.argmax()), theta.variables)}. "
                "Look for a division by zero, or a root or logarithm of a negative number, and "
                "give the parameters ranges that avoid it."
            )

    def is_far(self, names: Iterable[str]) -> np.ndarray:
        """The trials at which one of some parameters is far out in a tail that has no end."""
        rows = [list(self).index(name) for name in names if not self[name].germ.bounded]
        return (np.abs(self._scores[rows]) > _FINITE).any(axis=0)

    def values_at(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters' values, at columns of germs."""
        return {name: p.value(y[m]) for m, (name, p) in enumerate(self.items())}

    def _enter(self, theta: Formula, key: str, at_trials: np.ndarray) -> None:
        typical = np.nan_to_num(at_trials[-(2**_LOG2_TYPICAL) :]).clip(-1e150, 1e150)
        self.factors.append(Factor(theta, key, Empirical(tuple(typical))))

    def is_affine(self, theta: Formula) -> bool:
        """Whether a normal form without jumps is affine within the ranges, as abs(k) can be."""
        if not theta.operands:
            return True
        if theta.is_spatial or {part.name for part in theta.nodes} & {"where", "positive", "floor"}:
            return False
        if not np.isfinite(values := theta.values(self.trials)).all():
            return False
        columns = np.column_stack(
            [np.ones(len(values)), *(self.trials[n] for n in theta.variables)]
        )
        columns /= np.abs(columns).max(axis=0)
        fit = columns @ np.linalg.lstsq(columns, values)[0]
        return bool(
            (
                np.abs(fit - values) <= 1e-9 * np.abs(values) + 1e-13 * np.median(np.abs(values))
            ).all()
        )

    def names(self, numbers: Iterable[int]) -> list[str]:
        """The parameters that some multipliers depend on, in order."""
        count, listed = len(self), list(self)
        groups = (
            [listed[m]] if m < count else self.factors[m - count].formula.variables for m in numbers
        )
        used = set[str]().union(*groups)
        return [name for name in listed if name in used]

    def by_value(self) -> dict[str, list[Formula]]:
        """The stated factors, under words for the value that each first stands in."""
        result: dict[str, list[Formula]] = {}
        for factor in self.stated(enumerate(self.factors, len(self))).values():
            result.setdefault(f"the expression of {factor.key}", []).append(factor.formula)
        return result

    def multiplier(self, m: int) -> np.ndarray:
        """A multiplier at the :attr:`trials`."""
        if m >= len(self):
            return self.factors[m - len(self)].formula.values(self.trials)
        return self.germs[m].multiplier(self._germs[m])

    @cached_property
    def trials(self) -> dict[str, np.ndarray]:
        """Values of the parameters at which a factor is likely to be extreme, or undefined.

        They are the medians; each parameter's two ends alone; corners of the box of all ranges;
        points spread evenly over the scores in that box; and last, typical samples.
        """
        return self.values_at(self._germs)

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The values of the parameters in an interpolation's table. The first are the medians."""
        return self.values_at(germs_at([p.germ for p in self.values()], self._column_scores))

    @cached_property
    def _column_scores(self) -> np.ndarray:
        wide, rng = Proposal.centred(len(self), _WIDER), np.random.default_rng(0)
        return np.pad(wide.quasi_random(_LOG2_COLUMNS, rng), ((0, 0), (1, 0)))

    def when(self, trial: int, names: Iterable[str]) -> str:
        """The values of some parameters at a trial, as a clause."""
        values = [f"{name} = {self.trials[name][trial]:.4g}" for name in names]
        return f", when {' and '.join(values)}" if values else ""

    @cached_property
    def _scores(self) -> np.ndarray:
        count, rng = len(self), np.random.default_rng(0)
        signs = np.hstack([np.eye(count), -np.eye(count), np.ones((count, 1)) * [1, -1]])
        signs = np.hstack([signs, rng.choice([-1.0, 1.0], (count, _CORNERS))])
        signs = np.hstack([signs, signs[:, : 2 * count] * _FINITE / _REACH])
        unit = scrambled_sobol(count, _LOG2_TYPICAL, rng)
        ends = _REACH * np.hstack([np.zeros((count, 1)), signs, 2 * unit - 1])
        return np.hstack([ends, Proposal.centred(count).scores(unit)])

    @cached_property
    def _germs(self) -> np.ndarray:
        laws = [parameter.germ for parameter in self.values()]
        y = germs_at(laws, self._scores)
        for row, law, scores in zip(y, laws, self._scores, strict=True):
            if law.bounded:
                row[scores == -_REACH], row[scores == _REACH] = law.support
        return y
