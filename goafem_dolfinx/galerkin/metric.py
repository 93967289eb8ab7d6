"""An anisotropy K = L Lᵀ, as a change of coordinates on each initial cell.

K grad u · grad v is the plain product of Lᵀ grad u and Lᵀ grad v, the gradients in the coordinates
L⁻¹ x. The diffusion takes those, and all its lengths are measured there.
"""

from dataclasses import dataclass

import numpy as np

from goafem_dolfinx.meshes.skeleton import edge_lengths


@dataclass(frozen=True, eq=False)
class Metric:
    """Arrays by initial cell.

    Attributes:
        factors: L.
        inverses: L⁻¹, which takes a flux to the new coordinates.
        least: The least eigenvalue of K.
        greatest: The greatest.
    """

    factors: np.ndarray
    inverses: np.ndarray
    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def of(cls, anisotropy: np.ndarray) -> "Metric":
        """From K on each initial cell."""
        factors = np.linalg.cholesky(anisotropy)
        return cls(factors, np.linalg.inv(factors), *np.linalg.eigvalsh(anisotropy).T[[0, -1]])


def diameters(frames: np.ndarray) -> np.ndarray:
    """Those of cells, from the gradients of their barycentric coordinates but the first."""
    edges = np.linalg.inv(frames).mT
    return edge_lengths(np.pad(edges, ((0, 0), (1, 0), (0, 0)))).max(axis=1, initial=0.0)


def all_gradients(frames: np.ndarray) -> np.ndarray:
    """Those gradients with the first, shape (cells, dim + 1, dim)."""
    return np.concatenate([-frames.sum(axis=1, keepdims=True), frames], axis=1)
