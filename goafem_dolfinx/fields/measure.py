"""The body's own volume and area, as factors on the data of the mesh that stands for it.

An axisymmetric body is solved on its section, with x as the radius. Each integral over the body is
that over the section with the factor 2πx. So the coefficient, the loads and the goals' windows get
that factor when they are bound, and the solver and the estimators see an ordinary plane problem.
"""

from dataclasses import replace

import numpy as np

from goafem_dolfinx.expressions.formula import node
from goafem_dolfinx.fields.data import CoefficientFunction, product
from goafem_dolfinx.fields.expansion import Modes
from goafem_dolfinx.meshes.initial import InitialMesh

#: This share of the greatest radius is added to x. It is below rounding, except on the axis
#: itself, where it lets the factor be divided out again.
_BORE = 2.0**-70


def measure(mesh: InitialMesh) -> CoefficientFunction | None:
    """The body's volume for each unit of the mesh's, unless that is one."""
    if not mesh.axisymmetric:
        return None
    bore = _BORE * float(mesh.x[:, 0].max())
    formula = (node("coordinate", detail=0) + bore) * (2 * np.pi)
    return CoefficientFunction("mesh", lambda x, _: 2 * np.pi * (np.abs(x[0]) + bore), formula)


def weighted(data: CoefficientFunction, mesh: InitialMesh) -> CoefficientFunction:
    """A value for each unit of the body's volume or area, as one for each unit of the mesh's."""
    if (factor := measure(mesh)) is None:
        return data
    base, *modes = (
        product(factor, piece)
        for piece in (replace(data, modes={}, mixed=None), *data.modes.values())
    )
    mixed = data.mixed and node("multiply", data.mixed, factor.formula)
    return replace(base, modes=dict(zip(data.modes, modes, strict=True)), mixed=mixed)


class WeightedModes(Modes):
    """The modes of a field, each :func:`weighted`. The size of an endless tail stays as it is."""

    def __init__(self, modes: Modes, mesh: InitialMesh, factor: CoefficientFunction) -> None:
        self._modes, self._mesh, self._factor = modes, mesh, factor
        self.key, self.terms, self.head = modes.key, modes.terms, modes.head

    def mode(self, m: int) -> CoefficientFunction:
        return weighted(self._modes.mode(m), self._mesh)

    def evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._modes.evaluate(modes, x, cells) * self._factor(x, cells)

    def tail_square(self, first: int) -> float:
        return self._modes.tail_square(first)
