"""The position, the normal and the Jacobian of the body, as formulas on its straight cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from goafem_dolfinx.expressions.formula import Formula, Rule, lifted, node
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


def position(mesh: InitialMesh) -> list[Formula]:
    """The user's coordinates of a point of the straight cells."""
    x = [node("coordinate", detail=axis) for axis in range(mesh.dim)]
    if mesh.warp:
        x = [c + OfTheBody(f"d {k}", _Shift(mesh.warp, k)).formula for k, c in enumerate(x)]
    if not mesh.plane:
        return x
    pairs = zip(mesh.plane.origin.tolist(), in_space(x, mesh), strict=True)
    return [lifted(at) + c if at else lifted(c) for at, c in pairs]


def in_space(vector: Sequence[Any], mesh: InitialMesh) -> list[Any]:
    """The components of a vector in the user's coordinates, which a section may have more of."""
    if not mesh.plane:
        return list(vector)
    result = []
    for row in mesh.plane.axes.tolist():
        terms = [v if f == 1 else v * f for v, f in zip(vector, row, strict=True) if f]
        result.append(sum(terms[1:], terms[0]) if terms else 0.0)
    return result


def on_the_body(formula: Formula, mesh: InitialMesh) -> Formula:
    """A formula in the body's coordinates, in those of the straight cells."""
    if not (mesh.warp or mesh.plane):
        return formula
    positions = position(mesh)

    def moved(part: Formula, operands: list[Formula]) -> Formula:
        if part.name == "coordinate":
            return positions[part.detail] if part.detail < len(positions) else part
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
    if warp is None:
        return normal.vectors

    def vectors(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        inverses, volumes = warp.inverse_jacobians(x, cells)
        return volumes * np.einsum("ijp,ip->jp", inverses, normal.vectors(x, cells))

    return vectors


def body_normal(mesh: InitialMesh, facets: np.ndarray, axis: int) -> OfTheBody:
    """A component of the body's outward unit normal."""
    vectors = area_vectors(mesh, facets)

    def component(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return in_space(list(v := vectors(x, cells)), mesh)[axis] / np.linalg.norm(v, axis=0)

    return OfTheBody(f"normal {axis}", component)
