"""Dimension-adaptive Smolyak interpolation on weighted Leja points (Narayan and Jakeman, 2014).

The expansion of f is the sum over a downward-closed set of the *surpluses* ⊗ (S_k - S_(k-1)) f,
where S_k interpolates at the first 2k + 1 Leja points of one germ. Those are nested, which takes
several times fewer solves than Gauss points do.
"""

from collections.abc import Callable, Container, Iterable, Iterator
from functools import cache
from itertools import product

import numpy as np

from goafem_dolfinx.chaos.distributions import Distribution
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Distributions, Indices

#: A multi-index, as its non-zero degrees by ascending parameter.
type Index = tuple[tuple[int, int], ...]

#: The highest k. A normal germ's points then reach ±10, past which the probability is under 1e-22.
_HIGHEST = 15
#: Leja points are chosen among those of the Gauss rule of this size.
_CANDIDATES = 200
#: Surpluses change sign, and one can be small by luck. So each is taken to be at least _STEEPEST
#: times the one before it, and the error is _SAFETY times the outermost ones, or the largest change
#: since the grid had _RECENT of its points. Measured: on 60 first and second moments of two
#: lognormal layers in series, the true error was at most 0.6 of that. Without any one of the three,
#: it was up to 19, 26 and 8 times as large.
_STEEPEST, _SAFETY, _RECENT = 0.5, 2.0, 2 / 3


class SparseGrid:
    """The expansions of the rows of a function of some germs.

    Args:
        f: Takes columns of germs to columns of values.
        distributions: The distribution of each germ.
        parameters: How many there are.
        eager: The germs that are tried with others even if these have no effect without them.
            A conductivity has none while the source is at a mean of zero.
    """

    def __init__(
        self,
        f: Callable[[np.ndarray], np.ndarray],
        distributions: Distributions,
        parameters: int,
        eager: Container[int],
    ) -> None:
        self._f, self._distributions, self._eager = f, distributions, eager
        self._centre = np.array([_leja(distributions(m))[0] for m in range(parameters)])
        # A point, by its place in each germ's sequence, goes with the polynomial of those degrees.
        self._positions: dict[Index, int] = {}
        self._values: list[np.ndarray] = []
        self._surpluses: dict[Index, tuple[list[int], np.ndarray]] = {}
        self._expanded: set[Index] = set()
        self._rounds: list[tuple[int, int]] = []  # The points and surpluses before each.
        self._add([()])
        self.expand([()], np.inf)

    @property
    def solves(self) -> int:
        """The number of points at which f has been evaluated."""
        return len(self._values)

    @property
    def frontier(self) -> list[Index]:
        """The indices that have not been expanded, whose surpluses measure the error."""
        return [index for index in self._surpluses if index not in self._expanded]

    def expansions(self) -> list[Expansion]:
        """The expansion of each row of f in orthonormal polynomials."""
        degrees = np.zeros((len(self._positions), len(self._centre)), dtype=np.int16)
        coefficients = np.zeros((len(self._surpluses[()][1]), len(degrees)))
        for row, index in zip(degrees, self._positions, strict=True):
            row[[m for m, _ in index]] = [k for _, k in index]
        for positions, surplus in self._surpluses.values():
            coefficients[:, positions] += surplus
        indices = Indices(degrees)
        return [Expansion(indices, row) for row in coefficients]

    def errors(self, size: Callable[[list[int], np.ndarray], np.ndarray]) -> np.ndarray:
        """The error in some measures, as a row for each index of the frontier that adds to it.

        ``size`` takes some positions in the expansions and changes there, and measures those.
        """
        size_at = cache(lambda index: size(*self._surpluses[index]))
        frontier, surpluses = self.frontier, list(self._surpluses.values())
        rows, drift = np.zeros((len(frontier), len(size_at(())))), np.zeros(len(size_at(())))
        for row, index in zip(rows, frontier, strict=True):
            before = [size_at(_moved(index, m, -1)) for m, k in index if k > 1]
            least = _STEEPEST * np.min(before, axis=0) if before else 0.0
            row[:] = _SAFETY * np.maximum(size_at(index), least)
        change = np.zeros((len(surpluses[0][1]), self.solves))
        for solves, count in reversed(self._rounds):
            while solves >= _RECENT * self.solves and len(surpluses) > count:
                positions, surplus = surpluses.pop()
                change[:, positions] += surplus
            drift = np.maximum(drift, size(list(range(self.solves)), change))
        sums = rows.sum(axis=0)
        return rows * np.maximum(1, drift / np.where(sums, sums, np.inf))

    def expand(self, indices: Iterable[Index], most: float) -> bool:
        """Add the neighbours of some indices in turn, while there are under so many points.

        Returns:
            Whether any index was expanded.
        """
        before = len(self._expanded)
        self._rounds.append((self.solves, len(self._surpluses)))
        for index in indices:
            known = index in self._surpluses and index not in self._expanded
            if known and self.solves < most and all(k < _HIGHEST for _, k in index):
                self._expanded.add(index)
                above = (_moved(index, m, 1) for m in range(len(self._centre)))
                self._add(
                    [lower for new in above if self._is_due(new) for lower in self._missing(new)]
                )
        return len(self._expanded) > before

    def _is_due(self, index: Index) -> bool:
        return all(m in self._eager or _moved(index, m, -1) in self._expanded for m, _ in index)

    def _missing(self, index: Index) -> Iterator[Index]:
        """What the set lacks to hold an index and stay closed, with the lower indices first."""
        if index not in self._surpluses:
            for m, _ in index:
                yield from self._missing(_moved(index, m, -1))
            yield index

    def _add(self, indices: list[Index]) -> None:
        boxes = {index: list(_box(index)) for index in indices}
        new = {
            point: None for box in boxes.values() for point in box if point not in self._positions
        }
        y = np.tile(self._centre, (len(new), 1))
        for row, point in zip(y, new, strict=True):
            row[[m for m, _ in point]] = [_leja(self._distributions(m))[j] for m, j in point]
            self._positions[point] = len(self._positions)
        self._values += list(self._f(y.T).T) if new else []
        for index, box in boxes.items():
            positions = [self._positions[point] for point in box]
            values = np.reshape(
                [self._values[k] for k in positions], (*(2 * k + 1 for _, k in index), -1)
            )
            for m, k in index:  # Each step takes the first axis, and appends one.
                values = np.tensordot(values, _difference(self._distributions(m), k), (0, 1))
            self._surpluses[index] = positions, values.reshape(-1, len(box))


def as_indices(indices: Indices) -> list[Index]:
    """A set's indices in the form that a grid takes, by total degree."""
    return [tuple((m, k) for m, k in enumerate(row) if k) for row in sorted(indices, key=sum)]


def _box(index: Index) -> Iterator[Index]:
    """The points, or the polynomials, of an index's surplus."""
    for pairs in product(*([(m, j) for j in range(2 * k + 1)] for m, k in index)):
        yield tuple(pair for pair in pairs if pair[1])


def _moved(index: Index, parameter: int, step: int) -> Index:
    degrees = dict(index)
    degrees[parameter] = degrees.get(parameter, 0) + step
    return tuple(sorted(pair for pair in degrees.items() if pair[1]))


@cache
def _leja(distribution: Distribution) -> np.ndarray:
    """The mean, and then each y that maximises √w(y) Π |y - y_j|; in pairs ±y if w is even."""
    candidates, weights = distribution.gauss(_CANDIDATES)
    alpha, scores = distribution.recurrence(_CANDIDATES)[0], np.sqrt(weights)
    points = [alpha[0]]
    while len(points) <= 2 * _HIGHEST:
        scores = scores * np.abs(candidates - points[-1])
        scores /= scores.max()
        mirrored = len(points) % 2 == 0 and not alpha.any()
        points.append(-points[-1] if mirrored else candidates[scores.round(12).argmax()])
    return np.array(points)


@cache
def _difference(distribution: Distribution, k: int) -> np.ndarray:
    """The matrix from the values at the points of S_k to the coefficients of S_k f - S_(k-1) f."""
    values = distribution.polynomials(2 * k, _leja(distribution)[: 2 * k + 1])
    scales = 1 / np.linalg.norm(values, axis=0)  # Far out, the polynomials are huge.
    fine, coarse = (np.linalg.inv((values * scales).T[:n, :n]) for n in (2 * k + 1, 2 * k - 1))
    return (fine - np.pad(coarse, (0, 2))) * scales
