"""The parts of some cells that lie in a region, to second order in the cells' size.

Where one condition decides, its level function is a linear one g, give or take a remainder r. The
region then holds the half space g > r, and lies in the half space g > -r.
"""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx.expressions.bounds import Bounds
from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.quadrature.isolation import constant_values


class Clipped(NamedTuple):
    """Simplices within cells.

    Attributes:
        owners: The cell of each.
        corners: Its vertices, barycentric in that cell, in rows.
        is_cut: Whether a part of it may lie outside the region.
    """

    owners: np.ndarray
    corners: np.ndarray
    is_cut: np.ndarray


def clipped(window: Formula, x: np.ndarray, roots: np.ndarray) -> Clipped:
    """Simplices that cover the region in some cut cells. A cell with a corner of it stays whole."""
    inner, outer = np.full(x.shape[:2], -1.0), np.ones(x.shape[:2])
    if len(x) and not window.is_sampled:
        bounds, is_open = Bounds(window, x, roots), np.ones(len(x), dtype=bool)
        for node, rows in bounds.live.items():
            if node.name != "sign" or not len(rows := rows[is_open[rows]]):
                continue
            sides = (window.given({node: sign}) for sign in (1.0, -1.0))
            above, below = (constant_values(side, x[rows], roots[rows]) for side in sides)
            level = bounds.of(node.operands[0], rows)
            decides = (np.abs(above - below) == 1) & np.isfinite(level.remainder)
            linear = ((above - below) * level.linear).T[decides]
            slack, rows = (level.remainder + level.noise)[decides, None], rows[decides]
            inner[rows], outer[rows], is_open[rows] = linear - slack, linear + slack, False
    owners, corners = zip(_where_positive(inner), _where_positive(outer), strict=True)
    is_cut = np.repeat([False, True], [len(part) for part in owners])
    return Clipped(np.concatenate(owners), np.concatenate(corners), is_cut)


def _where_positive(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split simplices at the zeros of linear functions on their edges; keep the positive parts."""
    owners = np.flatnonzero(levels.max(axis=1) > 0)
    corners, levels = np.tile(np.eye(levels.shape[1]), (len(owners), 1, 1)), levels[owners]
    while len(rows := np.flatnonzero(levels.min(axis=1) < 0)):
        high, low = levels[rows].argmax(axis=1), levels[rows].argmin(axis=1)
        share = (levels[rows, high] / (levels[rows, high] - levels[rows, low]))[:, None]
        zeros, new = (1 - share) * corners[rows, high] + share * corners[rows, low], len(owners)
        twice = np.append(np.arange(new), rows)
        owners, corners, levels = owners[twice], corners[twice], levels[twice]
        for changed in ((rows, low), (new + np.arange(len(rows)), high)):
            corners[changed], levels[changed] = zeros, 0.0
        kept = levels.max(axis=1) > 0
        owners, corners, levels = owners[kept], corners[kept], levels[kept]
    return owners, corners
