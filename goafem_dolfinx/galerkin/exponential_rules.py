"""A quadrature rule on each forest node, for a lognormal field at all values of its parameters.

The field couples too many pairs of indices to keep moments for each, so it is applied at points. A
rule is judged by a few fixed samples of the field. Most nodes take the first Gauss rule that agrees
with the next. Where the field jumps or may hide something, the adaptive rule's many points are
thinned to a few that have the same moments. All weights are positive, which keeps the matrix
positive definite. The rule of a node depends on it alone, so the matrix and the residuals agree.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from goafem_dolfinx._support.vectors import LANES
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import offsets_of
from goafem_dolfinx.meshes.node_cache import GrowingArrays, NodeCache, NodeRows
from goafem_dolfinx.meshes.partition import ranges
from goafem_dolfinx.quadrature.adaptive import Resolution
from goafem_dolfinx.quadrature.nodes import NodeQuadrature, spread
from goafem_dolfinx.quadrature.rules import at_centroids, gauss, polynomials

type Rule = tuple[np.ndarray, np.ndarray]

#: The degrees of the Gauss rules, by dimension. Their points nearly fill whole packets.
_DEGREES = {2: (5, 8, 11, 14, 17, 20, 25), 3: (5, 6, 8, 10, 12, 14, 15)}
#: The relative error in a sample's mean on one node, for the first rule. Each later one is allowed
#: ten times more: the flux's oscillation, which the estimators count, exceeds the first's error.
_TOLERANCE = 1e-6
_ADAPTIVE = 1e-4  # The most that is allowed, since the adaptive rule aims no higher.
_SAMPLES, _FITTED = 7, 5  # Thinning keeps the moments of the first samples; the others check it.
_WIDTH = 1.5  # The samples' standard deviation, since errors come mostly from the tails.
_POINTS = 2**16  # Evaluated at once, which keeps the samples to some megabytes.
_NODES = {2: 1024, 3: 128}  # Given to the adaptive rule at once. Each gets hundreds of points.


class LognormalRules:
    """The rules of all nodes, in *packets* of ``LANES`` points. Nothing here communicates.

    For test functions of a ``degree``, polynomials of twice that degree are integrated exactly, and
    of two less where the rule is thinned.
    """

    def __init__(self, field: BoundField, forest: Forest, resolution: Resolution, degree: int):
        self.field, self.forest, self._resolution, self._degree = field, forest, resolution, degree
        degrees = [k for k in _DEGREES[forest.dim] if k >= 2 * degree]
        self._gauss = [gauss(forest.dim, k, "xiao_gimbutas") for k in degrees]
        self._packets = GrowingArrays((forest.dim + 2, LANES))
        self._gauss_spans = np.array([self._stored(*rule) for rule in self._gauss])
        self._spans = NodeCache(forest, (2,), dtype=np.int32)

    @property
    def packets(self) -> np.ndarray:
        """Shape (packets, dim + 2, LANES): barycentric points, and weights that sum to one."""
        return self._packets.arrays[0]

    def of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of each node's range in a list of packets, and that list."""
        self._spans.update(self._choose, _POINTS // 32, nodes)
        firsts, counts = self._spans.take(nodes).T
        return offsets_of(counts), ranges(firsts, counts)

    def _stored(self, points: np.ndarray, weights: np.ndarray) -> tuple[int, int]:
        """Pad a rule with points of no weight and store it; return its first packet and count."""
        spare = (0, -len(weights) % LANES)
        rows = np.vstack([np.pad(points.T, ((0, 0), spare), "edge"), np.pad(weights, spare)])
        packets = rows.reshape(len(rows), -1, LANES).transpose(1, 0, 2)
        return self._packets.append(packets), len(packets)

    def _choose(self, nodes: np.ndarray) -> NodeRows:
        """The first packet and the number of packets of each node's rule."""
        choices, undecided = np.full(len(nodes), -1), np.arange(len(nodes))
        moments = self._moments(nodes, *self._gauss[0])
        for number, rule in enumerate(self._gauss[1:]):
            finer = self._moments(nodes[undecided], *rule)
            good = _agree(moments[undecided], finer, min(_TOLERANCE * 10**number, _ADAPTIVE))
            choices[undecided[good]], moments[undecided] = number, finer
            if not len(undecided := undecided[~good]):
                break
        spans = self._gauss_spans[choices]
        doubtful = np.flatnonzero((choices < 0) | self._may_hide(nodes))
        for start in range(0, len(doubtful), step := _NODES[self.forest.dim]):
            batch = doubtful[start : start + step]
            # Each of these nodes has hundreds of points, and most need a solve of their own.
            for k, (points, weights) in zip(batch, self._adapted(nodes[batch]), strict=True):
                values = self._at(nodes[k : k + 1], points)[..., 0]
                tolerance = 10 * _TOLERANCE if choices[k] == 0 else _ADAPTIVE
                if not _agree(moments[k], (values * weights) @ points, tolerance):
                    spans[k] = self._stored(*self._thinned(points, weights, values))
        return nodes, spans

    @cached_property
    def _named(self) -> list[int]:
        return [m for m in range(self.field.exponential.start) if not self.field.mode(m).is_zero]

    @cached_property
    def _factors(self) -> np.ndarray:
        """The factors c_m of each sample, shape (samples, parameters). Sample 0 has none."""
        normal = np.random.default_rng(0).standard_normal((self.field.exponential.stop, _SAMPLES))
        for m in self._named:
            normal[m] *= min(1.0, np.sqrt(self.field.distribution(m).variance)) / 2
        return _WIDTH * normal.T * (np.arange(_SAMPLES) > 0)[:, None]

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
    def _quadrature(self) -> NodeQuadrature:
        scales = at_centroids(self.field.expected, self.forest.mesh)
        return NodeQuadrature(self.forest, scales, self._resolution)

    def _may_hide(self, nodes: np.ndarray) -> np.ndarray:
        """The nodes on which the points of two Gauss rules might both miss a feature."""
        field, quadrature = self.field, self._quadrature
        sizes = [field.expected.formula, *(field.mode(m).formula for m in self._named)]
        exponents = [field.exponent(m).formula for m in field.exponential]
        if any(formula.is_sampled for formula in sizes + exponents):
            return quadrature.probe(self._generic, nodes)[1]
        absolute = NodeQuadrature(self.forest, np.ones_like(quadrature.scales), self._resolution)
        hiding = quadrature.may_hide(sizes, nodes), absolute.may_hide(exponents, nodes)
        return np.vstack(hiding).any(axis=0)

    def _at(self, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The samples at barycentric points of some nodes: (samples, points, nodes)."""
        trees = self.forest.trees
        x = spread(trees, nodes, np.ascontiguousarray(points))[0].reshape(3, -1)
        values = self._samples(x, np.tile(trees.root[nodes], len(points)))
        return values.reshape(_SAMPLES, len(points), len(nodes))

    def _moments(self, nodes: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The means of the samples times each barycentric coordinate: (nodes, samples, dim + 1)."""
        parts = np.array_split(nodes, -(-len(nodes) * len(points) // _POINTS))
        means = [self._at(part, points).mT @ (weights[:, None] * points) for part in parts]
        return np.concatenate(means, axis=1).transpose(1, 0, 2)

    def _adapted(self, nodes: np.ndarray) -> Iterator[Rule]:
        """The adaptive rule of each node."""
        batches = self._quadrature.adapted(self._generic, nodes, 1, held=False)
        pieces = [(batch.owners, batch.vertices, batch.weights.sum(axis=1)) for batch in batches]
        owners, vertices, fractions = map(np.concatenate, zip(*pieces, strict=True))
        # The order of a node's pieces must not depend on the nodes that came with it.
        order = np.lexsort((*vertices.sum(axis=1).T, owners))
        points, weights = self._gauss[0]
        for of_node in np.split(order, np.cumsum(np.bincount(owners))[:-1]):
            at = (points @ vertices[of_node]).reshape(-1, points.shape[1])
            yield at, np.outer(fractions[of_node], weights).ravel()

    def _thinned(self, points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> Rule:
        """A rule on few of these points that does as well on the samples, or else this one."""
        samples = values.T / (values @ weights)
        low = polynomials(points, max(2, 2 * self._degree - 3))
        fitted = (samples[:, :_FITTED, None] * low[:, None]).reshape(len(points), -1)
        functions = np.column_stack([polynomials(points, 2 * self._degree - 2), fitted])
        kept, new = _recombined(functions, weights)
        exact = np.allclose(new @ functions[kept], weights @ functions, rtol=0, atol=1e-11)
        moments = (samples[kept].T * new) @ points[kept], (samples.T * weights) @ points
        return (points[kept], new) if exact and _agree(*moments, _ADAPTIVE) else (points, weights)


def _agree(moments: np.ndarray, better: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether two rules agree on the samples' means, and to ten times that on their moments.

    The first moments may be less exact, since they meet smaller parts of u.
    """
    errors = (moments - better) / better.sum(axis=-1, keepdims=True)
    worst = np.maximum(np.abs(errors.sum(axis=-1)), np.abs(errors).max(axis=-1) / 10)
    return worst.max(axis=-1) <= tolerance


def _recombined(functions: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most as many points as functions, and positive weights that give the same integrals.

    Such points exist by Carathéodory's theorem, since the integrals lie in the cone of the points'
    values. Each round puts the points in twice that many groups, and drops half of the groups by
    nonnegative least squares.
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
