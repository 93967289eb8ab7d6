"""What a flat picture shows of a mesh: all of it in 2D, and a plane section in 3D."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from goafem_dolfinx.meshes.simplices import signed_volumes
from goafem_dolfinx.output.grid import Grid
from goafem_dolfinx.results.landmarks import Site

_MOST_PLANES = 6
# With a tetrahedron's corners sorted by height, and the first one, two or three of them below the
# plane: the edges that it crosses, in order around the section. A triangle repeats its last.
_CROSSED = np.array(
    [
        [[0, 1], [0, 2], [0, 3], [0, 3]],
        [[0, 2], [0, 3], [1, 3], [1, 2]],
        [[0, 3], [1, 3], [2, 3], [2, 3]],
    ]
)


@dataclass(frozen=True)
class Plane:
    """The points with a given coordinate along one axis. It shows the cells on its ``side``.

    A site within ``slack`` of it counts as lying on it.
    """

    axis: int
    level: float
    side: float = 1.0
    slack: float = 0.0

    def __str__(self) -> str:
        return f"{'xyz'[self.axis]} = {self.level + 0.0:.8g}"

    def heights(self, x: np.ndarray) -> np.ndarray:
        """How far the rows of x lie on its side. What is rounding noise is zero."""
        heights = self.side * (x[:, self.axis] - self.level)
        heights[np.abs(heights) <= 1e-12 * np.ptp(heights)] = 0.0
        return heights


def planes(grid: Grid, u: np.ndarray, points: np.ndarray) -> list[Plane | None]:
    """Three planes through the extreme of u, from the largest section down. In 2D, just None.

    Up to three more pass through any of some points that the earlier ones miss.
    """
    if grid.x.shape[1] == 2:
        return [None]
    axes = 2 - np.argsort(np.ptp(grid.x, axis=0)[::-1], kind="stable")
    extreme = _extreme(grid, u)
    result = [_through(grid, int(axis), extreme[axis]) for axis in axes]
    for x in points:
        if len(result) < _MOST_PLANES and all(x[p.axis] != p.level for p in result):
            result.append(_through(grid, int(axes[0]), x[axes[0]]))
    return [*result]


def _extreme(grid: Grid, u: np.ndarray) -> np.ndarray:
    """Where u is farthest from its average.

    Where that is so on a whole face, as a Dirichlet value is, it is the middle of the domain.
    """
    corners = grid.cells[:, :4]
    volumes = np.abs(signed_volumes(grid.x[corners]))
    distance = np.abs(u - np.average(u[corners].mean(axis=1), weights=volumes))
    is_extreme = distance >= distance.max() - 1e-9 * np.abs(u).max()
    if (is_extreme[corners].sum(axis=1) >= 3).any():
        return (grid.x.min(axis=0) + grid.x.max(axis=0)) / 2
    return grid.x[is_extreme.argmax()]


def _through(grid: Grid, axis: int, level: float) -> Plane:
    """The plane at a level, or the nearest that cuts a cell."""
    slack = 1e-3 * float(np.ptp(grid.x[:, axis]))
    for plane in (Plane(axis, float(level), side, slack) for side in (1.0, -1.0)):
        heights = np.sort(plane.heights(grid.x)[grid.cells[:, :4]], axis=1)
        if ((heights[:, 3] > 0) & ((heights[:, 0] < 0) | (heights[:, 2] == 0))).any():
            return plane
    centres = grid.x[grid.cells[:, :4], axis].mean(axis=1)
    return Plane(axis, float(centres[np.abs(centres - level).argmin()]), slack=slack)


@dataclass(frozen=True, eq=False)
class Section:
    """Flat polygons, whose vertices lie on the edges of a subdivided grid.

    Attributes:
        plane: Where a 3D grid was cut.
        x: The vertices, shape (vertices, 2).
        polygons: The vertices of each polygon, in order; some may be repeated.
        tags: The material of each polygon.
        ends: The two points of the grid that each vertex lies between.
        fraction: How far along the way from the first to the second each vertex is.
    """

    plane: Plane | None
    x: np.ndarray
    polygons: np.ndarray
    tags: np.ndarray
    ends: np.ndarray
    fraction: np.ndarray
    names: str = "xy"

    @classmethod
    def of(cls, grid: Grid, plane: Plane | None) -> "Section":
        """A 2D grid itself, or the section of a 3D one. Cells are subdivided at their points."""
        count = len(grid.x)
        if plane is None:
            names, grid = grid.plane.names if grid.plane else "xy", grid.subdivided()
            ends = np.arange(count)[:, None].repeat(2, axis=1)
            return cls(None, grid.x, grid.cells, grid.tags, ends, np.zeros(count), names)
        height = plane.heights(grid.x)
        sides = (height <= 0)[grid.cells]
        grid = grid.select(sides.any(axis=1) & ~sides.all(axis=1)).subdivided()
        below = (height <= 0)[grid.cells].sum(axis=1)
        cut = np.flatnonzero((below > 0) & (below < 4))
        cells = np.take_along_axis(grid.cells[cut], height[grid.cells[cut]].argsort(axis=1), 1)
        edges = cells[np.arange(len(cut))[:, None, None], _CROSSED[below[cut] - 1]]
        low, high = edges[..., 0], edges[..., 1]
        keys = low * count + np.where(height[low] == 0, low, high)
        flat = (keys != np.roll(keys, 1, axis=1)).sum(axis=1) >= 3  # Others only touch the plane.
        keys, polygons = np.unique(keys[flat], return_inverse=True)
        low, high = np.divmod(keys, count)
        fraction = height[low] / np.where(low == high, 1.0, height[low] - height[high])
        x = np.delete(grid.x[low] + fraction[:, None] * (grid.x[high] - grid.x[low]), plane.axis, 1)
        ends = np.column_stack([low, high])
        return cls(plane, x, polygons.reshape(-1, 4), grid.tags[cut[flat]], ends, fraction)

    @property
    def axes(self) -> list[str]:
        """The names of the horizontal and the vertical coordinate."""
        return list("xyz".replace("xyz"[self.plane.axis], "") if self.plane else self.names)

    def holding(self, sites: Iterable[Site]) -> Iterator[tuple[Site, np.ndarray]]:
        """The sites that lie on it, each with its two coordinates."""
        plane = self.plane
        for site in sites:
            if not plane or abs(site["x"][plane.axis] - plane.level) <= plane.slack:
                yield site, np.delete(site["x"], plane.axis) if plane else np.array(site["x"])

    @property
    def areas(self) -> np.ndarray:
        """The area that belongs to each vertex."""
        shares = np.abs(signed_volumes(self.x[self.triangles])).repeat(3) / 3
        return np.bincount(self.triangles.ravel(), shares, len(self.x))

    def values(self, at_points: np.ndarray) -> np.ndarray:
        """Values at the grid's points, interpolated linearly to the vertices of the section."""
        first, second = at_points[self.ends].T
        return first + self.fraction * (second - first)

    @cached_property
    def triangles(self) -> np.ndarray:
        """The polygons, split into triangles."""
        fans = [self.polygons[:, [0, k, k + 1]] for k in range(1, self.polygons.shape[1] - 1)]
        result = np.concatenate(fans)
        return result[(result != np.roll(result, 1, axis=1)).all(axis=1)]

    def lines(self, outline: bool = False) -> np.ndarray:
        """All edges, or those of the materials' outlines, as one line that NaN interrupts."""
        a, b = self.polygons, np.roll(self.polygons, 1, axis=1)
        keys = (np.minimum(a, b) * len(self.x) + np.maximum(a, b))[a != b]
        order = np.argsort(keys)
        keys, tags = keys[order], np.broadcast_to(self.tags[:, None], a.shape)[a != b][order]
        twin = keys[1:] == keys[:-1]
        keep = np.append(True, ~twin)
        if outline:
            keep &= np.append(~twin | (tags[1:] != tags[:-1]), True)
        result = np.full((keep.sum(), 3, 2), np.nan)
        result[:, :2] = self.x[np.column_stack(np.divmod(keys[keep], len(self.x)))]
        return result.reshape(-1, 2)
