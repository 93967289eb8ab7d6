"""An anisotropy K = L Lᵀ, as a change of coordinates on each initial cell.

K grad u · grad v is the plain product of Lᵀ grad u and Lᵀ grad v, the gradients in the coordinates
L⁻¹ x. The diffusion takes those, and all its lengths are measured there.
"""

from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.meshes.simplices import all_gradients
from goafem_dolfinx.meshes.skeleton import edge_lengths


@dataclass(frozen=True, eq=False)
class Metric:
    """The factors and the extreme eigenvalues of K on each initial cell."""

    factors: np.ndarray  #: L.
    inverses: np.ndarray  #: L⁻¹, which takes a flux to the new coordinates.
    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def of(cls, anisotropy: np.ndarray) -> "Metric":
        """The metric of the matrices K, shape (initial cells, dim, dim)."""
        factors = np.linalg.cholesky(anisotropy)
        return cls(factors, np.linalg.inv(factors), *np.linalg.eigvalsh(anisotropy).T[[0, -1]])


def diameters(frames: np.ndarray) -> np.ndarray:
    """The diameter of each cell, from its gradients ∇λ_1, ..., ∇λ_dim in any coordinates."""
    edges = np.linalg.inv(frames).mT
    return edge_lengths(np.pad(edges, ((0, 0), (1, 0), (0, 0)))).max(axis=1, initial=0.0)


def aspect_ratios(frames: np.ndarray) -> np.ndarray:
    """Each cell's diameter over its least height 1 / max |∇λ_i|, from ∇λ_1, ..., ∇λ_dim."""
    return diameters(frames) * np.linalg.norm(all_gradients(frames), axis=2).max(axis=1)
