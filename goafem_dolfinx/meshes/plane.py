"""The plane of a section that is stored in 3D. The section is solved in the plane's coordinates."""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.errors import InputError

#: The share of a section's extent by which a point may miss its plane. Files may have six digits.
FLAT = 1e-5


def has_height(x: np.ndarray) -> bool:
    """Whether z varies among some points."""
    return x.shape[1] == 3 and bool(np.ptp(x[:, 2]) > 1e-9 * np.ptp(x[:, :2], axis=0).max())


class SectionPlane(NamedTuple):
    """The points ``origin + axes @ (s, t)``, with two orthonormal columns in ``axes``.

    The axes are two of x, y and z if that can be. Otherwise s is horizontal, and t points up.
    """

    origin: np.ndarray
    axes: np.ndarray

    @classmethod
    def through(cls, x: np.ndarray, key: str) -> "SectionPlane | None":
        """The plane of some triangles' vertices, or None if z is the same for all."""
        if not has_height(x):
            return None
        extents = np.ptp(x, axis=0)
        if extents[axis := int(extents[:2].argmin())] <= 1e-7 * extents.max():
            level = np.median(x[:, axis])
            level *= abs(level) > 1e-7 * extents.max()
            return cls(level * np.eye(3)[axis], np.delete(np.eye(3), axis, axis=1))
        x = x[np.lexsort(x.T)]  # The sums must not depend on the ranks.
        arms = x - (middle := x.mean(axis=0))
        normal = np.linalg.eigh(arms.T @ arms)[1][:, 0]
        if np.abs(arms @ normal).max() > FLAT * extents.max():
            raise InputError(
                f"{key}: the triangles form a curved surface in 3D, with z from {x[:, 2].min():g} "
                f"to {x[:, 2].max():g}. Mesh the volume (gmsh -3), or a plane."
            )
        s = np.array([normal[1], -normal[0], 0.0]) / np.hypot(*normal[:2])
        s *= np.sign(s[0] if abs(s[0]) > 0.1 else s[1])
        t = np.cross(normal, s)
        return cls((middle @ normal) * normal, np.column_stack([s, t * np.sign(t[2])]))

    @property
    def names(self) -> str:
        """The letters of its two coordinates."""
        is_aligned = np.count_nonzero(self.axes) == 2
        return "".join("xyz"[k] for k in self.axes.argmax(axis=0)) if is_aligned else "st"

    def inside(self, x: np.ndarray) -> np.ndarray:
        """The plane's coordinates of points along the last axis."""
        return (x - self.origin) @ self.axes

    def in_space(self, x: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`inside`."""
        return self.origin + x @ self.axes.T

    def __str__(self) -> str:
        if self.names != "st":
            return f"the plane of {self.names[0]} and {self.names[1]}"
        s, t = (", ".join(f"{c + 0.0:.4g}" for c in axis.round(12)) for axis in self.axes.T)
        return f"the plane of s along ({s}) and t along ({t})"
