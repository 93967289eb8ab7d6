"""The body's own volume and area, as factors on the data of the mesh that stands for it.

An integral over a curved body is one over its straight cells with the factor det J, or with
|det J J⁻ᵀ n| on their facets. An axisymmetric body is solved on its section, with the factor 2πx.
The coefficient, the loads and the goals' windows get these factors when they are bound. What a
curved cell also does to gradients is in ``galerkin/strain.py``.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from goafem_dolfinx.expressions.formula import lifted, node
from goafem_dolfinx.fields.body import OfTheBody, area_vectors, inverse_jacobian
from goafem_dolfinx.fields.data import CoefficientFunction, cellwise, product
from goafem_dolfinx.fields.expansion import Modes
from goafem_dolfinx.meshes.initial import InitialMesh

#: This share of the greatest radius is added to x. It is below rounding, except on the axis
#: itself, where it lets the factor be divided out again.
_BORE = 2.0**-70


def measure(mesh: InitialMesh, facets: np.ndarray | None = None) -> CoefficientFunction | None:
    """The body's volume for each unit of the mesh's, or its area on some facets; None for one."""
    warp, bore = mesh.warp, _BORE * float(mesh.x[:, 0].max())

    def ring(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return 2 * np.pi * (np.abs(mesh.curved(x, cells)[0]) + bore)

    if warp is None:
        formula = (node("coordinate", detail=0) + bore) * (2 * np.pi)
        return CoefficientFunction("mesh", ring, formula) if mesh.axisymmetric else None
    areas = None if facets is None else area_vectors(mesh, facets)

    def ratio(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if areas:
            result = np.linalg.norm(areas(x, cells), axis=0)
        else:
            result = warp.inverse_jacobians(x, cells)[1]
        return result * ring(x, cells) if mesh.axisymmetric else result

    return as_function(OfTheBody("area" if areas else "volume", ratio))


def as_function(rule: OfTheBody) -> CoefficientFunction:
    """The coefficient function with a rule of the body."""
    return CoefficientFunction("mesh", rule, rule.formula)


def weighted(
    data: CoefficientFunction, mesh: InitialMesh, facets: np.ndarray | None = None
) -> CoefficientFunction:
    """A value for each unit of the body's volume, or area, as one for each unit of the mesh's."""
    return _combination([factor], [data]) if (factor := measure(mesh, facets)) else data


def weighted_flux(
    flux: Sequence[CoefficientFunction], mesh: InitialMesh
) -> tuple[CoefficientFunction, ...]:
    """A flux f in the body as that in the mesh: Piola's det J J⁻¹ f."""
    if mesh.plane and flux:
        constants = (
            [cellwise(np.full(len(mesh.cells), c), "mesh") for c in a] for a in mesh.plane.axes.T
        )
        flux = [_combination(row, flux) for row in constants]
    if warp := mesh.warp:
        axes = range(len(flux))
        rows = ([as_function(inverse_jacobian(warp, i, j)) for j in axes] for i in axes)
        flux = [_combination(row, flux) for row in rows]
    return tuple(weighted(component, mesh) for component in flux)


def _combination(
    factors: Sequence[CoefficientFunction], data: Sequence[CoefficientFunction]
) -> CoefficientFunction:
    """The sum of some values, which may name parameters, times functions of the place."""
    pairs = list(zip(factors, data, strict=True))

    def summed(terms: list[CoefficientFunction]) -> CoefficientFunction:
        first, *rest = [term for term in terms if not term.is_zero] or terms[:1]
        if not rest:
            return first
        formula = sum((term.formula for term in rest), first.formula)
        return CoefficientFunction(
            first.key, lambda *at: sum((term(*at) for term in rest), first(*at)), formula
        )

    base = summed([product(f, replace(d, modes={}, mixed=None)) for f, d in pairs])
    modes = {
        m: summed([product(f, d.modes[m]) for f, d in pairs if m in d.modes])
        for m in sorted({m for d in data for m in d.modes})
    }
    mixed = [node("multiply", d.mixed, f.formula) for f, d in pairs if d.mixed]
    return replace(base, modes=modes, mixed=node("add", lifted(0), *mixed) if mixed else None)


class WeightedModes(Modes):
    """The modes of a field times a factor. The size of an endless tail stays as it is."""

    def __init__(self, modes: Modes, factor: CoefficientFunction) -> None:
        self._modes, self._factor = modes, factor
        self.key, self.terms, self.head = modes.key, modes.terms, modes.head

    def mode(self, m: int) -> CoefficientFunction:
        return product(self._factor, self._modes.mode(m))

    def evaluate(self, modes: np.ndarray, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self._modes.evaluate(modes, x, cells) * self._factor(x, cells)

    def tail_square(self, first: int) -> float:
        return self._modes.tail_square(first)
