"""The multipliers that values may have: those of the named parameters, and then the factors."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.germs import Tabulated
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.chaos.scores import Proposal, germs_at
from goafem_dolfinx.chaos.sobol import scrambled_sobol
from goafem_dolfinx.expressions.formula import Formula

_LOG2_TYPICAL = 8  # So many samples give a factor's mean and variance, which only scale things.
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
    """

    def __init__(self, parameters: Mapping[str, Parameter] | None = None) -> None:
        self._parameters = dict(parameters or {})
        self.factors: list[Factor] = []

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

    def number(self, theta: Formula, key: str) -> int:
        """The number of a parameter, or of a factor, which is entered if it is new.

        Raises:
            InputError: If the factor has no value for some values of the parameters.
        """
        if theta.name == "variable":
            return list(self).index(theta.detail)
        known = [factor.formula for factor in self.factors]
        if theta not in known:
            values = theta.values(self.trials)
            is_far = np.abs(self._scores[[list(self).index(n) for n in theta.variables]]) > _FINITE
            is_far &= np.array([[not self[name].germ.bounded] for name in theta.variables])
            bad = np.isnan(values) | (np.isinf(values) & ~is_far.any(axis=0))
            if bad.any():
                when = self.when(int(bad.argmax()), theta.variables)
                raise InputError(
                    f"{key}: this has no finite value{when}. Look for a division by zero, or a "
                    "root or logarithm of a negative number, and give the parameters ranges that "
                    "avoid it."
                )
            typical = np.sort(values[-(2**_LOG2_TYPICAL) :])
            self.factors.append(Factor(theta, key, Tabulated(tuple(typical.tolist()))))
            known.append(theta)
        return len(self) + known.index(theta)

    def is_affine(self, theta: Formula) -> bool:
        """Whether a normal form without jumps is affine within the ranges, as abs(k) can be."""
        if not theta.operands:
            return True
        if theta.is_spatial or {part.name for part in theta.nodes} & {"where", "positive", "floor"}:
            return False
        if not np.isfinite(values := theta.values(self.trials)).all():
            return False
        columns = np.column_stack([np.ones(len(values)), *map(self.trials.get, theta.variables)])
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
        """The factors, under words for the value that each first stands in."""
        result: dict[str, list[Formula]] = {}
        for factor in self.factors:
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
        return {name: p.value(y) for (name, p), y in zip(self.items(), self._germs, strict=True)}

    def when(self, trial: int, names: Iterable[str]) -> str:
        """The values of some parameters at a trial, as a clause."""
        values = [f"{name} = {self.trials[name][trial]:.4g}" for name in names]
        return f", when {' and '.join(values)}" if values else ""

    @cached_property
    def _scores(self) -> np.ndarray:
        count, rng = len(self), np.random.default_rng(0)
        signs = np.hstack([np.eye(count), -np.eye(count), np.ones((count, 1)) * [1, -1]])
        signs = np.hstack([signs, rng.choice([-1.0, 1.0], (count, _CORNERS))])
        unit = scrambled_sobol(count, _LOG2_TYPICAL, rng)
        ends = _REACH * np.hstack([np.zeros((count, 1)), signs, 2 * unit - 1])
        return np.hstack([ends, Proposal.centred(count).scores(unit)])

    @cached_property
    def _germs(self) -> np.ndarray:
        laws = [parameter.germ for parameter in self.values()]
        y, is_bounded = germs_at(laws, self._scores), np.array([[law.bounded] for law in laws])
        return np.where(is_bounded & (np.abs(self._scores) == _REACH), np.sign(self._scores), y)
