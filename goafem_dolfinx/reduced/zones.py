"""The energies of reduced solutions zone by zone, whose products are the scale of an error.

An error in a quantity is B(e_u, e_z). Where a has a contrast, u and z hold their energies in
different zones, and the product of their whole norms says little of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # A pickled surrogate loads this module, and must not load MPI.
    from goafem_dolfinx.reduced.terms import Piece


#: With more zones than this, their energies would cost more than the model's own solve.
_MOST = 64
#: The scale is at least this share of the product of the whole norms.
_FLOOR = 1e-3


class ZoneEnergies(NamedTuple):
    """Sets of cells on which the same pieces of the diffusion act.

    Attributes:
        ratios: Takes the factors θ to each zone's mean of a, over that at the medians.
        matrices: Each zone's part of the diffusion at the medians, on all the model's functions.
    """

    ratios: np.ndarray
    matrices: np.ndarray

    def energies(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """For rows of factors and of coefficients: shape (samples, zones)."""
        images = (x @ self.matrices.reshape(-1, x.shape[1]).T).reshape(len(x), -1, x.shape[1])
        ratios = theta[:, : self.ratios.shape[1]] @ self.ratios.T
        return np.abs(ratios * (images @ x[:, :, None])[..., 0])


def scale(
    of_u: np.ndarray, of_z: np.ndarray, whole_u: np.ndarray, whole_z: np.ndarray
) -> np.ndarray:
    """Σ_Z ‖u‖_Z ‖z‖_Z over the zones Z and the terms that take values, from squared norms."""
    rests = (whole_u - of_u.sum(axis=1)).clip(0) * (whole_z - of_z.sum(axis=1)).clip(0)
    return np.sqrt(of_u * of_z).sum(axis=1) + np.sqrt(rests) + _FLOOR * np.sqrt(whole_u * whole_z)


def zone_labels(pieces: Sequence[Piece], cells: int) -> np.ndarray:
    """Numbers that are equal for the cells on which the same pieces act."""
    keys = np.zeros(cells, dtype=np.int64)
    for piece, key in zip(
        pieces, np.random.default_rng(0).integers(2**40, size=len(pieces)), strict=True
    ):
        keys[piece.cells[piece.moments.any(axis=1)]] += key
    return np.unique(keys, return_inverse=True)[1]


def zones_of(pieces: Sequence[Piece], cells: int) -> np.ndarray | None:
    """The zone of each cell, if there are several and not too many."""
    labels = zone_labels(pieces, cells)
    return labels if 0 < labels.max() < _MOST else None
