"""The factor exp(Σ y_m g_m(x)) of a lognormal field, as a short sum Σ θ_k(y) φ_k(x).

The domain is divided into patches in which the g_m vary little. If they are constant there,
that sum is exact. Otherwise the factor is replaced on each patch by the nearest linear function,
whose effect on an integral is of the fourth order in the patch's size. Only the reduced model uses
it, and its error is measured.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

#: Points are compared by ln a at so many random samples, which keeps distances to about a fifth.
_SAMPLES = 16
#: A principal direction gets a slope if it has this share of the first one's variance.
_MATTERS = 0.01
_CONSTANT = 1e-20  # A variance of ln a that is rounding.


class Patches(NamedTuple):
    """Each g_m on each patch, in coordinates ξ of zero mean and unit covariance there.

    Attributes:
        first: The parameter of the first g_m.
        exponents: Their means, and then any slopes; shape (patches, 1 or 1 + dim, modes).
        radii: The greatest |ξ| in each patch.
    """

    first: int
    exponents: np.ndarray
    radii: np.ndarray

    def factors(self, y: np.ndarray) -> np.ndarray:
        """θ for 1 and for each ξ_i, patch after patch, at columns of germs.

        With the slope s of the exponent, the mean of exp(s · ξ) is about exp(|s|² / 2), and its
        slope is s times that. The slope is limited, so that the function stays positive.
        """
        count, width, modes = self.exponents.shape
        theta = self.exponents.reshape(-1, modes) @ y[self.first : self.first + modes]
        theta = theta.reshape(count, width, -1)
        squares = np.square(theta[:, 1:]).sum(axis=1)
        theta[:, 0] = np.exp(theta[:, 0] + np.minimum(squares, np.sqrt(squares)) / 2)
        limits = np.maximum(1.0, np.sqrt(squares) * self.radii[:, None])
        theta[:, 1:] *= (theta[:, 0] / limits)[:, None]
        return theta.reshape(count * width, -1)


def linear_patches(
    weights: np.ndarray, exponents: np.ndarray, first: int, count: int, dim: int
) -> tuple[Patches, np.ndarray, np.ndarray]:
    """Up to so many patches, for the g_m at the points of a rule with these weights.

    Returns:
        The patches; the patch of each point; and 1 and the ξ_i at the points, as rows.
    """
    features = exponents.T
    if len(exponents) > _SAMPLES:
        features = features @ np.random.default_rng(0).standard_normal((len(exponents), _SAMPLES))
    clusters = _clusters(np.ascontiguousarray(features), np.abs(weights), count)
    variances = np.sum([c.weight * c.variances for c in clusters], axis=0)
    width = max(1, int(np.sum(variances[:dim] > _MATTERS * variances[0])))
    labels, shapes = np.empty(len(weights), dtype=np.int64), np.ones((1 + width, len(weights)))
    for number, cluster in enumerate(clusters):
        spreads = np.sqrt(np.where(cluster.variances > _CONSTANT, cluster.variances, np.inf))
        centred = features[cluster.points] - cluster.mean
        labels[cluster.points] = number
        shapes[1:, cluster.points] = (centred @ (cluster.axes / spreads)[:, :width]).T
    shares = np.abs(weights) / np.array([c.weight for c in clusters])[labels]
    mean, radii = sparse.csr_array((shares, (labels, range(len(labels))))), np.zeros(len(clusters))
    np.maximum.at(radii, labels, np.linalg.norm(shapes[1:], axis=0))
    fitted = np.stack([(mean * shape) @ exponents.T for shape in shapes], axis=1)
    return Patches(first, fitted, radii), labels, shapes


class _Cluster(NamedTuple):
    """Some points, with their mean and their principal axes, from the largest variance down."""

    points: np.ndarray
    weight: float
    mean: np.ndarray
    variances: np.ndarray
    axes: np.ndarray


def _clusters(features: np.ndarray, weights: np.ndarray, count: int) -> list[_Cluster]:
    """Principal direction divisive partitioning of weighted rows.

    A patch's error is about its weight times its variance squared. The worst one is cut at its
    mean, across its first principal axis. So a layered field gets thin layers, and zones are found.
    """
    heap: list[tuple[float, int, _Cluster]] = []

    def push(points: np.ndarray) -> None:
        weight = weights[points].sum() or 1e-300
        rows, shares = features[points], weights[points] / weight
        rows -= (mean := shares @ rows)
        variances, axes = np.linalg.eigh((shares * rows.T) @ rows)
        cluster = _Cluster(points, weight, mean, variances[::-1], axes[:, ::-1])
        error = weight * variances.sum() ** 2 * (variances[-1] > _CONSTANT)
        heapq.heappush(heap, (-error, points[0], cluster))

    push(np.arange(len(weights)))
    while len(heap) < count and heap[0][0] < 0:
        worst = heapq.heappop(heap)[2]
        is_above = (features[worst.points] - worst.mean) @ worst.axes[:, 0] > 0
        push(worst.points[is_above])
        push(worst.points[~is_above])
    return [cluster for *_, cluster in heap]
