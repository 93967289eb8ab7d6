"""The joint law of the parameters: from independent germs to the multipliers of the data.

Every value is a sum Σ ξ_m a_m(x). The multipliers ξ_m are first those of the named parameters, then
the *factors*, and then those of a field's modes. A factor is any function θ of the named
parameters, such as ``k*b`` or ``wind^0.8``. It has no germ of its own, so a column of germs is
shorter than its column of multipliers by the number of factors.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.germs import germ_from_dict
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.expressions.formula import Formula, node

#: A formula as plain data: each node's name, its detail, and the positions of its operands.
type Steps = list[list[Any]]


@dataclass(frozen=True, eq=False)
class JointLaw(Sequence[Distribution]):
    """The laws of the independent germs, with what the data make of them. It is plain data.

    Attributes:
        germs: The law of each germ. Those of the named parameters come first.
        named: The named parameters.
        factors: Each factor θ, as a formula in the named parameters.
    """

    germs: tuple[Distribution, ...]
    named: Mapping[str, Parameter]
    factors: Sequence[Formula]

    def __len__(self) -> int:
        return len(self.germs)

    def __getitem__(self, m: Any) -> Any:
        return self.germs[m]

    def multipliers(self, y: np.ndarray) -> list[np.ndarray]:
        """A row for each multiplier, at columns of germs."""
        own, count = list(map(_multiplier, self.germs, y)), len(self.named)
        values = {name: p.value(y[m]) for m, (name, p) in enumerate(self.named.items())}
        shared: dict[Formula, Any] = {}
        thetas = [theta.values(values, results=shared) for theta in self.factors]
        return [*own[:count], *thetas, *own[count:]]


type Laws = Sequence[Distribution]


def multipliers(laws: Laws, y: np.ndarray) -> np.ndarray:
    """The multipliers at columns of germs, and then a row of ones.

    A plain sequence of laws is that of independent parameters without factors.
    """
    rows = laws.multipliers(y) if isinstance(laws, JointLaw) else map(_multiplier, laws, y)
    return np.array([*rows, np.ones(y.shape[1])])


def stored_laws(laws: Laws) -> Any:
    """Some laws as lists and tables of numbers and text."""
    germs = [law.to_dict() for law in laws]
    if not isinstance(laws, JointLaw):
        return germs
    named = {name: parameter.to_dict() for name, parameter in laws.named.items()}
    return {"germs": germs, "named": list(named.items()), "factors": [*map(_steps, laws.factors)]}


def restored_laws(stored: Any) -> Laws:
    """The laws that :func:`stored_laws` wrote."""
    if not isinstance(stored, Mapping):
        return tuple(map(germ_from_dict, stored))
    named = {name: Parameter(**entry) for name, entry in stored["named"]}
    germs = tuple(map(germ_from_dict, stored["germs"]))
    return JointLaw(germs, named, [*map(_formula, stored["factors"])])


def _multiplier(law: Distribution, y: np.ndarray) -> np.ndarray:
    return law.multiplier(y)


def _steps(formula: Formula) -> Steps:
    positions = {part: k for k, part in enumerate(formula.nodes)}
    return [[part.name, part.detail, *map(positions.get, part.operands)] for part in positions]


def _formula(steps: Steps) -> Formula:
    nodes: list[Formula] = []
    for name, detail, *operands in steps:
        nodes.append(node(name, *(nodes[k] for k in operands), detail=detail))
    return nodes[-1]
