"""A quadrature rule on each forest node, for a lognormal field at all values of its parameters.

Its couplings are too many to keep their moments, so they are formed at points. A rule is judged by
a few fixed samples of the field. Most nodes take the first Gauss rule that agrees with the next.
Where the field jumps or may hide something, the adaptive rule's many points are thinned to a few
that have the same moments (Tchakaloff's theorem). All weights are positive, which keeps the matrix
positive definite. The rule of a node depends on it alone, so the matrix and the residuals agree.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from goafem_dolfinx._support.allocation import grown
from goafem_dolfinx._support.vectors import LANES
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import offsets_of
from goafem_dolfinx.meshes.partition import ranges
from goafem_dolfinx.quadrature.adaptive import Resolution, adapted_rule
from goafem_dolfinx.quadrature.rules import gauss, physical, polynomials
from goafem_dolfinx.quadrature.screening import hiding_places, screen, spread

type Rule = tuple[np.ndarray, np.ndarray]

#: The degrees of the Gauss rules, by dimension. Their points nearly fill whole packets.
_DEGREES = {2: (5, 8, 11, 14, 17, 20, 25), 3: (5, 6, 8, 10, 12, 14, 15)}
#: The relative error in a sample's mean on one node, for the first rule. Each later one is allowed
#: ten times more: the flux's oscillation, which the estimators count, exceeds the first's error.
_TOLERANCE = 1e-6
_ADAPTIVE = 1e-4  # The most that is allowed, since the adaptive rule aims no higher.
_SAMPLES, _FITTED = 7, 5  # Thinning keeps the moments of the first samples; the others check it.
_POINTS = 2**16  # Evaluated at once.
_NODES = {2: 1024, 3: 128}  # Given to the adaptive rule at once.


class Rules:
    """The rules, in *packets* of ``LANES`` points. Nothing here communicates.

    Args:
        field: The field.
        forest: Where the nodes live.
        survey: How closely to look at the field.
        degree: That of the test functions. Polynomials of twice that are integrated exactly,
            less two where the rule is thinned.

    Attributes:
        packets: Shape (packets, dim + 2, LANES): barycentric coordinates, and then the weights,
            which sum to one over a rule.
    """

    def __init__(self, field: BoundField, forest: Forest, survey: Resolution, degree: int) -> None:
        self.field, self.forest, self._survey, self._degree = field, forest, survey, degree
        degrees = [k for k in _DEGREES[forest.dim] if k >= 2 * degree]
        self._ladder = [gauss(forest.dim, k, "xiao_gimbutas") for k in degrees]
        self.packets, self._used = np.empty((0, forest.dim + 2, LANES)), 0
        self._rungs = np.array([self._kept(*rule) for rule in self._ladder])
        self._spans = np.zeros((0, 2), dtype=np.int32)  # A node's first packet and their number.

    def of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of each node's range in a list of packets, and that list."""
        if (more := self.forest.num_nodes - len(self._spans)) > 0:
            self._spans = np.pad(self._spans, ((0, more), (0, 0)))
        new = nodes[self._spans[nodes, 1] == 0]
        for start in range(0, len(new), step := _POINTS // 32):
            self._choose(new[start : start + step])
        firsts, counts = self._spans[nodes].T
        return offsets_of(counts), ranges(firsts, counts)

    def _kept(self, points: np.ndarray, weights: np.ndarray) -> tuple[int, int]:
        """Store a rule, filled up with points of no weight."""
        spare = (0, -len(weights) % LANES)
        rows = np.vstack([np.pad(points.T, ((0, 0), spare), "edge"), np.pad(weights, spare)])
        first, self._used = self._used, self._used + rows.shape[1] // LANES
        self.packets = grown(self.packets, first, self._used)
        self.packets[first : self._used] = rows.reshape(len(rows), -1, LANES).transpose(1, 0, 2)
        return first, self._used - first

    def _choose(self, nodes: np.ndarray) -> None:
        rungs, rest = np.full(len(nodes), -1), np.arange(len(nodes))
        moments = self._moments(nodes, *self._ladder[0])
        for rung, rule in enumerate(self._ladder[1:]):
            finer = self._moments(nodes[rest], *rule)
            good = _agree(moments[rest], finer, min(_TOLERANCE * 10**rung, _ADAPTIVE))
            rungs[rest[good]], moments[rest], rest = rung, finer, rest[~good]
            if not len(rest):
                break
        self._spans[nodes] = self._rungs[rungs]
        doubtful = np.flatnonzero((rungs < 0) | self._may_hide(nodes))
        for start in range(0, len(doubtful), step := _NODES[self.forest.dim]):
            some = doubtful[start : start + step]
            # Each of these nodes has hundreds of points, and most need a solve of their own.
            for k, (points, weights) in zip(some, self._adapted(nodes[some]), strict=True):
                values = self._at(nodes[k : k + 1], points)[..., 0]
                found = (values * weights) @ points
                if not _agree(moments[k], found, 10 * _TOLERANCE if rungs[k] == 0 else _ADAPTIVE):
                    self._spans[nodes[k]] = self._kept(*self._thinned(points, weights, values))

    @cached_property
    def _named(self) -> list[int]:
        return [m for m in range(self.field.exponential.start) if not self.field.mode(m).is_zero]

    @cached_property
    def _factors(self) -> np.ndarray:
        """The samples' germs. The first is zero, and the rest are as wide as those that matter."""
        normal = np.random.default_rng(0).standard_normal((self.field.exponential.stop, _SAMPLES))
        for m in self._named:
            normal[m] *= min(1.0, np.sqrt(self.field.distribution(m).variance)) / 2
        return 1.5 * normal.T * (np.arange(_SAMPLES) > 0)[:, None]

    def _samples(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """E[a] exp(Σ c_m g_m), in which a named parameter has its mode over E[a] for g_m."""
        field, ms = self.field, np.array(self.field.exponential)
        expected = field.expected(x, cells)
        exponents = self._factors[:, ms] @ field.exponents(ms, x, cells)
        for m in self._named:
            exponents += self._factors[:, m, None] * np.tanh(field.mode(m)(x, cells) / expected)
        return expected * np.exp(exponents)

    def _generic(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """A function with all the features of the field, whose formula can be traced."""
        field, factors = self.field, self._factors[1] / 4
        exponent = sum(factors[m] * field.exponent(m)(x, cells) for m in field.exponential)
        named = sum(factors[m] * field.mode(m)(x, cells) for m in self._named)
        return (field.expected(x, cells) + named) * np.exp(exponent)

    @cached_property
    def _scales(self) -> np.ndarray:
        mesh = self.forest.mesh
        centroids = physical(mesh.x[mesh.cells].mean(axis=1))
        return self.field.expected(centroids, np.arange(len(mesh.cells)))

    def _may_hide(self, nodes: np.ndarray) -> np.ndarray:
        """Where the points of two Gauss rules might both miss a feature."""
        field, forest, ones = self.field, self.forest, np.ones(len(self._scales))
        sizes = [field.expected.formula, *(field.mode(m).formula for m in self._named)]
        exponents = [field.exponent(m).formula for m in field.exponential]
        if any(formula.is_sampled for formula in sizes + exponents):
            settings = [0], 0, self._scales, self._survey
            return screen(forest, nodes, lambda _, x, c: self._generic(x, c), *settings)[2][0]
        hiding = hiding_places(forest, nodes, sizes, self._scales).any(axis=0)
        return hiding | hiding_places(forest, nodes, exponents, ones).any(axis=0)

    def _at(self, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The samples at barycentric points of some nodes: (samples, points, nodes)."""
        trees = self.forest.trees
        x = spread(trees, nodes, np.ascontiguousarray(points))[0].reshape(3, -1)
        values = self._samples(x, np.tile(trees.root[nodes], len(points)))
        return values.reshape(_SAMPLES, len(points), len(nodes))

    def _moments(self, nodes: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The means of the samples times each barycentric coordinate: (nodes, samples, dim + 1)."""
        parts = np.array_split(nodes, -(-len(nodes) * len(points) // _POINTS))
        found = [self._at(some, points).mT @ (weights[:, None] * points) for some in parts]
        return np.concatenate(found, axis=1).transpose(1, 0, 2)

    def _adapted(self, nodes: np.ndarray) -> Iterator[Rule]:
        """The adaptive rule of each node."""
        corners, roots = self.forest.corners(nodes), self.forest.trees.root[nodes]
        settings = self._scales[roots], self._survey, None, 1, False
        pieces = [
            (batch.owners, batch.vertices, batch.weights.sum(axis=1))
            for batch in adapted_rule(self._generic, corners, roots, *settings)
        ]
        owners, vertices, shares = map(np.concatenate, zip(*pieces, strict=True))
        # The order of a node's pieces must not depend on the nodes that came with it.
        order = np.lexsort((*vertices.sum(axis=1).T, owners))
        points, weights = self._ladder[0]
        for own in np.split(order, np.cumsum(np.bincount(owners))[:-1]):
            at = (points @ vertices[own]).reshape(-1, points.shape[1])
            yield at, np.outer(shares[own], weights).ravel()

    def _thinned(self, points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> Rule:
        """A part of a rule that does as well on the samples, or else all of it."""
        samples = values.T / (values @ weights)
        low = polynomials(points, max(2, 2 * self._degree - 3))
        fitted = (samples[:, :_FITTED, None] * low[:, None]).reshape(len(points), -1)
        functions = np.column_stack([polynomials(points, 2 * self._degree - 2), fitted])
        kept, new = _recombined(functions, weights)
        exact = np.allclose(new @ functions[kept], weights @ functions, rtol=0, atol=1e-11)
        moments = (samples[kept].T * new) @ points[kept], (samples.T * weights) @ points
        return (points[kept], new) if exact and _agree(*moments, _ADAPTIVE) else (points, weights)


def _agree(moments: np.ndarray, better: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether the samples' means do, and their first moments, which meet smaller parts of u."""
    errors = (moments - better) / better.sum(axis=-1, keepdims=True)
    worst = np.maximum(np.abs(errors.sum(axis=-1)), np.abs(errors).max(axis=-1) / 10)
    return worst.max(axis=-1) <= tolerance


def _recombined(functions: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most as many points as functions, and positive weights that give the same integrals.

    Each round puts the points in twice that many groups, and drops half of the groups.
    """
    kept, count = np.arange(len(weights)), functions.shape[1]
    for _ in range(len(weights).bit_length()):
        groups = min(2 * count, len(kept))
        labels = np.arange(len(kept)) * groups // len(kept)
        starts = labels.searchsorted(np.arange(groups))
        sums = np.add.reduceat(functions[kept] * weights[:, None], starts)
        try:
            from scipy.optimize import nnls  # It is slow to load, and few runs need it.

            weights = weights * nnls(sums.T, sums.sum(axis=0), maxiter=50 * groups)[0][labels]
        except RuntimeError:
            break
        kept, weights = kept[weights > 0], weights[weights > 0]
        if groups == len(labels):
            break
    return kept, weights
