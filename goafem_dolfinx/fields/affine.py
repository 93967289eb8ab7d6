"""A random field given by a list of modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.chaos.distributions import Uniform
from goafem_dolfinx.fields import arguments
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.fields.expansion import Listed
from goafem_dolfinx.fields.named import Named, affine_datum, certain_datum
from goafem_dolfinx.meshes.initial import InitialMesh


@dataclass(frozen=True, eq=False)
class AffineField:
    """a(x, y) = mean(x) + y_1 modes[0](x) + y_2 modes[1](x) + ..., with independent y_m in [-1, 1].

    A *value* is a number, an expression as text, a callable on a (3, n) array of points, a dict of
    those by material name or cell tag, or a DOLFINx ``Function`` on the problem's mesh.

    Attributes:
        mean: The value a_0, which may name parameters. It is the expected value of a unless a
            distribution is skewed.
        modes: A list of values. A mode is zero in the materials that its dict leaves out.
        distribution: That of all parameters, or a list with one per parameter.
    """

    mean: Any = 1.0
    modes: Sequence[Any] = ()
    distribution: arguments.Distributions = field(default_factory=Uniform)

    def __post_init__(self) -> None:
        vector = isinstance(self.modes, np.ndarray) and self.modes.ndim == 1
        if not (vector or isinstance(self.modes, list | tuple)):
            raise InputError(f"coefficient.modes: give a list of values, not {brief(self.modes)}.")
        object.__setattr__(self, "modes", tuple(self.modes))
        object.__setattr__(self, "distribution", arguments.distributions(self.distribution))

    def data(self, mesh: InitialMesh, named: Named | None = None) -> list[CoefficientFunction]:
        """Its values, on a mesh: the mean and then the modes. Collective."""
        return [affine_datum(self.mean, mesh, "coefficient.mean", named=named)] + [
            certain_datum(mode, mesh, f"coefficient.modes[{m}]", 0.0, named)
            for m, mode in enumerate(self.modes, start=1)
        ]

    def bind(
        self, mesh: InitialMesh, parameters: int = 0, named: Named | None = None
    ) -> BoundField:
        """Check the field on a mesh, beside a source with ``parameters`` modes. Collective."""
        distributions = arguments.one_each(self.distribution, len(self.modes), parameters)
        mean, *modes = self.data(mesh, named)
        return BoundField(mesh, mean, Listed(modes), distributions, named=named)
