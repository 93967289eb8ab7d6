"""A random field given by a list of modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.fields import arguments
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.expansion import Listed
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.random_field import RandomField, distributions, listed_modes
from goafem_dolfinx.meshes.initial import InitialMesh


@dataclass(frozen=True, eq=False)
class AffineField(RandomField):
    """a(x, y) = mean(x) + y_1 modes[0](x) + y_2 modes[1](x) + ..., with independent y_m in [-1, 1].

    A *value* is a number, an expression as text, a callable on a (3, n) array of points, a dict of
    those by material name or cell tag, or a DOLFINx ``Function`` on the problem's mesh.

    Attributes:
        mean: The value a_0, which may name parameters. It is the expected value of a unless a
            distribution is skewed.
        modes: A list of values. A mode is zero in the materials that its dict leaves out.
        distribution: The distribution of all y_m, or a list with one for each. It is an object
            such as ``Beta(2, 5)``, or a name or a table as in the problem file.
    """

    mean: Any = 1.0
    modes: Sequence[Any] = ()
    distribution: Any = field(default_factory=Uniform)

    def __post_init__(self) -> None:
        self._store(modes=listed_modes(self.modes), distribution=distributions(self.distribution))

    def _value_names(self) -> tuple[str, ...]:
        return "mean", "modes"

    def bind(
        self, mesh: InitialMesh, parameters: int = 0, named: Named | None = None
    ) -> BoundField:
        laws = arguments.one_each(self.distribution, len(self.modes), parameters)
        mean, *modes = self.data(mesh, named)
        return BoundField(mesh, mean, Listed(modes), laws, named=named)
