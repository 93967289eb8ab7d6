"""The joint law of the parameters: from independent normal scores to the data's multipliers.

Every value is a sum Σ ξ_m a_m(x). The multipliers ξ_m are first those of the named parameters, then
the *factors*, and then those of a field's modes. A factor is any function θ of the named
parameters, such as ``k*b`` or ``wind^0.8``. It has no germ of its own, so a column of germs is
shorter than its column of multipliers by the number of factors.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from goafem_dolfinx.chaos.distributions import KINDS, Distribution, read
from goafem_dolfinx.chaos.marginals import Empirical
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.expressions.steps import formulas_from, steps_of

#: The operations at which a factor jumps.
_JUMPS = {"where", "indicator", "sign", "floor", "ceil", "mod", "positive"}


@dataclass(frozen=True, eq=False)
class JointLaw(Sequence[Distribution]):
    """The law of each germ, with what joins them and what the data make of them. It is plain data.

    Attributes:
        germs: The law of each germ. Those of the named parameters come first.
        named: The named parameters.
        factors: Each factor θ, as a formula in the named parameters.
        correlation: That of the named parameters' normal scores, unless they are independent.
    """

    germs: tuple[Distribution, ...]
    named: Mapping[str, Parameter]
    factors: Sequence[Formula]
    correlation: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.germs)

    def __getitem__(self, m: Any) -> Any:
        return self.germs[m]

    @cached_property
    def root(self) -> np.ndarray:
        """Cholesky's factor L of all germs' correlation. It takes independent scores to theirs."""
        result, count = np.eye(len(self)), len(self.named)
        if self.correlation is not None:
            result[:count, :count] = np.linalg.cholesky(self.correlation)
        return result

    def multipliers(self, y: np.ndarray) -> list[np.ndarray]:
        """A row for each multiplier, at columns of germs."""
        own, count = list(map(_multiplier, self.germs, y)), len(self.named)
        values = {  # From its germ, the lower end of a wide range keeps its digits.
            name: p.value(y[m]) if p.germ.bounded else p.offset + p.scale * own[m]
            for m, (name, p) in enumerate(self.named.items())
        }
        shared: dict[Formula, Any] = {}
        thetas = [theta.values(values, results=shared) for theta in self.factors]
        return [*own[:count], *thetas, *own[count:]]

    def __reduce__(self) -> tuple:
        return restored_laws, (stored_laws(self),)


#: A plain sequence of laws is that of independent parameters without factors.
type Laws = Sequence[Distribution]


def multipliers(laws: Laws, y: np.ndarray) -> np.ndarray:
    """The multipliers at columns of germs, and then a row of ones."""
    rows = laws.multipliers(y) if isinstance(laws, JointLaw) else map(_multiplier, laws, y)
    return np.array([*rows, np.ones(y.shape[1])])


def correlation_root(laws: Laws) -> np.ndarray | None:
    """The ``root`` of some laws, if they are correlated."""
    return laws.root if isinstance(laws, JointLaw) and laws.correlation is not None else None


def germs_at(laws: Laws, scores: np.ndarray) -> np.ndarray:
    """The germs at some independent normal scores. Both have a row for each parameter."""
    root = correlation_root(laws)
    y = np.array(scores, dtype=float) if root is None else root @ scores
    for m, law in enumerate(laws):
        y[m] = law.at_scores(y[m])
    return y


def independent(laws: Laws, y: np.ndarray) -> np.ndarray:
    """Germs with the same laws that are independent: each less what the earlier ones explain."""
    if (root := correlation_root(laws)) is None:
        return y
    scores = [law.scores(row) for law, row in zip(laws, y, strict=True)]
    return germs_at(tuple(laws), np.linalg.solve(root, scores))


def has_jumps(laws: Laws) -> bool:
    """Whether some multiplier may jump as the scores change."""
    factors = laws.factors if isinstance(laws, JointLaw) else ()
    return any(isinstance(law, Empirical) for law in laws) or any(
        part.name in _JUMPS for theta in factors for part in theta.nodes
    )


def interpolated(laws: Laws) -> list[int]:
    """The multipliers that are the weights of an interpolation."""
    if not isinstance(laws, JointLaw):
        return []
    return [m for m, f in enumerate(laws.factors, len(laws.named)) if f.name == "component"]


def germ_from_dict(entry: Mapping[str, Any]) -> Distribution:
    """The distribution of any kind that :meth:`Distribution.to_dict` wrote."""
    return read(entry, KINDS.values())


def stored_laws(laws: Laws) -> Any:
    """Some laws as lists and tables of numbers, text and arrays."""
    germs = [law.to_dict() for law in laws]
    if not isinstance(laws, JointLaw):
        return germs
    return {
        "germs": germs,
        "named": [[name, parameter.to_dict()] for name, parameter in laws.named.items()],
        "factors": steps_of(laws.factors),
        "correlation": laws.correlation,
    }


def restored_laws(stored: Any) -> Laws:
    """The laws that :func:`stored_laws` wrote."""
    if not isinstance(stored, Mapping):
        return tuple(map(germ_from_dict, stored))
    named = {name: Parameter(**entry) for name, entry in stored["named"]}
    germs = tuple(map(germ_from_dict, stored["germs"]))
    return JointLaw(germs, named, formulas_from(stored["factors"]), stored["correlation"])


def _multiplier(law: Distribution, y: np.ndarray) -> np.ndarray:
    return law.multiplier(y)
