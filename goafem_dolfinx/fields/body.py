"""The position, the normal and the Jacobian of a curved body, as formulas on its straight cells."""

from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.expressions.formula import Formula, Rule, node
from goafem_dolfinx.fields.piecewise import NormalComponent
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.warp import Warp


@dataclass(frozen=True)
class OfTheBody:
    """A smooth rule that the mesh determines, so that a signature needs only its name."""

    name: str
    rule: Rule
    per_cell = None

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.array(self.rule(x, cells))

    @property
    def formula(self) -> Formula:
        """The leaf with this rule."""
        return node("smooth", detail=self)


@dataclass(frozen=True)
class _Shift:
    """A component of F(x) - x. Equal ones are one leaf, so that data can share an interface."""

    warp: Warp
    axis: int

    def __call__(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return self.warp.displacement(x, cells)[self.axis]


def position(warp: Warp, axis: int) -> Formula:
    """A coordinate of F(x)."""
    return node("coordinate", detail=axis) + OfTheBody(f"d {axis}", _Shift(warp, axis)).formula


def on_the_body(formula: Formula, mesh: InitialMesh) -> Formula:
    """A formula in the body's coordinates, in those of the straight cells."""
    if mesh.warp is None:
        return formula
    positions = [position(mesh.warp, axis) for axis in range(mesh.dim)]

    def moved(part: Formula, operands: list[Formula]) -> Formula:
        if part.name == "coordinate":
            return positions[part.detail]
        if operands == list(part.operands):
            return part
        result = node(part.name, *operands, detail=part.detail)
        result.is_truth |= part.is_truth
        return result

    return formula.fold(moved)


def inverse_jacobian(warp: Warp, i: int, j: int) -> OfTheBody:
    """An entry of J⁻¹. The body's derivative along j is the sum of these times those along i."""
    return OfTheBody(f"inverse {i} {j}", lambda x, cells: warp.inverse_jacobians(x, cells)[0][i, j])


def area_vectors(mesh: InitialMesh, facets: np.ndarray) -> Rule:
    """det J J⁻ᵀ n on some facets: the body's normal, times its area for each unit of theirs."""
    warp, normal = mesh.warp, NormalComponent(mesh, facets, 0)
    assert warp is not None

    def vectors(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        inverses, volumes = warp.inverse_jacobians(x, cells)
        return volumes * np.einsum("ijp,ip->jp", inverses, normal.vectors(x, cells))

    return vectors


def body_normal(mesh: InitialMesh, facets: np.ndarray, axis: int) -> OfTheBody:
    """A component of the curved boundary's outward unit normal."""
    vectors = area_vectors(mesh, facets)

    def component(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return (v := vectors(x, cells))[axis] / np.linalg.norm(v, axis=0)

    return OfTheBody(f"normal {axis}", component)
