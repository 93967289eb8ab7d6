"""Which cells some segments or triangles meet.

The cells are halved again and again, and each group passes on only the probes that reach it. A
group is bounded and halved in the barycentric coordinates of one of its own cells. The search is
therefore the same on any affine image of a mesh. DOLFINx's tree has boxes along the axes, which
for stretched cells at an angle hold thousands of their neighbours.
"""

import numpy as np

from goafem_dolfinx._support.jit import kernel

#: Room for a triangle that was clipped at eight planes, however the rounding fell.
_MOST_CORNERS = 64


def cells_met(corners: np.ndarray, probes: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each probe, some cell other than its owner that it meets, or -1.

    Args:
        corners: The cells, shape (cells, dim + 1, dim).
        probes: Shape (probes, dim, dim). In 3D, a segment repeats one of its ends.
        owners: The cell that does not count for each probe.
    """
    met = np.full(len(probes), -1, dtype=np.int64)
    if len(probes):
        # Copies, since the search reorders the rows of both.
        corners, probes = (np.array(a, dtype=float, order="C") for a in (corners, probes))
        _search(corners, probes, np.ascontiguousarray(owners, dtype=np.int64), met)
    return met


@kernel
def _search(corners: np.ndarray, probes: np.ndarray, owners: np.ndarray, met: np.ndarray) -> None:
    """Write to ``met`` a cell that each probe meets, by halving groups of cells."""
    count, dim = len(corners), corners.shape[2]
    cell_at, probe_at = np.arange(count), np.arange(len(probes))
    frame, bounds = np.zeros((dim + 2, dim)), np.zeros((dim + 1, 2))
    centres, polygons = np.zeros((count, dim + 1)), np.zeros((2, _MOST_CORNERS, dim + 1))
    # A group is a range of the cells, and the probes that reach its parent come first of all.
    groups = [(0, count, len(probes))]
    while groups:
        start, stop, offered = groups.pop()
        _set_frame(corners[(start + stop) // 2], frame)
        _set_bounds(corners[start:stop], frame, bounds, centres[start:stop])
        single, reaching = stop - start == 1, 0
        for p in range(offered):
            probe = probe_at[p]
            if met[probe] >= 0 or (single and owners[probe] == cell_at[start]):
                continue
            # A probe that is wider than the group may pass by its corner, and so is clipped.
            apart, wide = False, single
            for k in range(dim + 1):
                low, high = np.inf, -np.inf
                for v in range(dim):
                    value = 0.0
                    for i in range(dim):
                        value += frame[k, i] * (probes[p, v, i] - frame[dim + 1, i])
                    polygons[0, v, k], low, high = value, min(low, value), max(high, value)
                if high < bounds[k, 0] or low > bounds[k, 1]:
                    apart = True
                    break
                wide |= high - low > 4 * (bounds[k, 1] - bounds[k, 0])
            if apart or (wide and not _survives_clipping(polygons, bounds)):
                continue
            if single:
                met[probe] = cell_at[start]
            else:
                _swap(probes, probe_at, p, reaching)
                reaching += 1
        if reaching:
            middle = start + _halve(corners[start:stop], cell_at[start:stop], centres[start:stop])
            groups.append((middle, stop, reaching))
            groups.append((start, middle, reaching))


@kernel
def _set_frame(cell: np.ndarray, frame: np.ndarray) -> None:
    """The gradients of a cell's barycentric coordinates times one factor, and then an origin."""
    dim = cell.shape[1]
    for i in range(dim):
        frame[0, i], frame[dim + 1, i] = 0.0, cell[0, i]
        for k in range(dim):
            a, b, j, m = 1 + (k + 1) % dim, 1 + (k + 2) % dim, (i + 1) % dim, (i + 2) % dim
            cofactor = cell[a, j] - cell[0, j]
            if dim == 3:
                cofactor *= cell[b, m] - cell[0, m]
                cofactor -= (cell[a, m] - cell[0, m]) * (cell[b, j] - cell[0, j])
            elif i != k:
                cofactor = -cofactor
            frame[k + 1, i] = cofactor
            frame[0, i] -= cofactor


@kernel
def _set_bounds(
    corners: np.ndarray, frame: np.ndarray, bounds: np.ndarray, centres: np.ndarray
) -> None:
    """The range of each of the frame's coordinates on some cells, and its sum on each cell."""
    dim = corners.shape[2]
    for k in range(dim + 1):
        low, high = np.inf, -np.inf
        for cell in range(len(corners)):
            total = 0.0
            for v in range(dim + 1):
                value = 0.0
                for i in range(dim):
                    value += frame[k, i] * (corners[cell, v, i] - frame[dim + 1, i])
                total, low, high = total + value, min(low, value), max(high, value)
            centres[cell, k] = total
        bounds[k, 0], bounds[k, 1] = low, high


@kernel
def _halve(corners: np.ndarray, numbers: np.ndarray, centres: np.ndarray) -> int:
    """Put first the cells below the mean of the most varied coordinate, and count them."""
    count, axis, cut, widest = len(corners), 0, 0.0, -1.0
    for k in range(centres.shape[1]):
        mean = spread = 0.0
        for cell in range(count):
            mean += centres[cell, k] / count
        for cell in range(count):
            spread += abs(centres[cell, k] - mean)
        if spread > widest:
            axis, cut, widest = k, mean, spread
    below = 0
    for cell in range(count):
        if centres[cell, axis] < cut:
            _swap(corners, numbers, cell, below)
            below += 1
    return below if 0 < below < count else count // 2


@kernel
def _swap(simplices: np.ndarray, numbers: np.ndarray, a: int, b: int) -> None:
    numbers[a], numbers[b] = numbers[b], numbers[a]
    for v in range(simplices.shape[1]):
        for i in range(simplices.shape[2]):
            simplices[a, v, i], simplices[b, v, i] = simplices[b, v, i], simplices[a, v, i]


@kernel
def _survives_clipping(polygons: np.ndarray, bounds: np.ndarray) -> bool:
    """Whether part of ``polygons[0]`` is left after it is clipped at each bound in turn."""
    count = len(bounds) - 1
    for k in range(len(bounds)):
        for end in range(2):
            kept, sign = 0, 1 - 2 * end
            for v in range(count):
                w = v + 1 if v + 1 < count else 0
                here = sign * (polygons[end, v, k] - bounds[k, end])
                there = sign * (polygons[end, w, k] - bounds[k, end])
                if here >= 0:
                    for i in range(len(bounds)):
                        polygons[1 - end, kept, i] = polygons[end, v, i]
                    kept += 1
                if (here >= 0) != (there >= 0):
                    for i in range(len(bounds)):
                        step = (polygons[end, w, i] - polygons[end, v, i]) * here / (here - there)
                        polygons[1 - end, kept, i] = polygons[end, v, i] + step
                    kept += 1
            count = kept
            if not count:
                return False
    return True
