"""The factor exp(Σ y_m g_m(x)) of a lognormal field, as a short sum Σ θ_k(y) φ_k(x).

The domain is divided into patches in which the g_m vary little. If they are constant there,
that sum is exact. Otherwise the factor is replaced on each patch by the nearest linear function,
whose effect on an integral is of the fourth order in the patch's size. Only the reduced model uses
it, and its error is measured.
"""

from __future__ import annotations

import heapq
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

if TYPE_CHECKING:  # A pickled surrogate loads this module, and must not load MPI.
    from goafem_dolfinx.reduced.rules import MeshRule


#: ln a at so many random samples stands for a field with more modes.
_SAMPLES = 16
#: A direction gets a slope if it has this share of the first one's variance.
_MATTERS = 0.01
_CONSTANT = 1e-20  # A variance of ln a that is rounding.


class Patches(NamedTuple):
    """Each g_m on each patch, in coordinates ξ of zero mean and unit covariance there.

    Attributes:
        first: The parameter of the first g_m.
        exponents: The means of the g_m, then any slopes; shape (patches, 1 or 1 + dim, modes).
        radii: The greatest |ξ| in each patch.
    """

    first: int
    exponents: np.ndarray
    radii: np.ndarray

    def factors(self, xi: np.ndarray) -> np.ndarray:
        """θ for 1 and for each ξ_i, patch after patch, at columns of multipliers.

        With the slope s of the exponent, the mean of exp(s · ξ) is about exp(|s|² / 2), and its
        slope is s times that. The slope is limited, so that the function stays positive.
        """
        count, width, modes = self.exponents.shape
        theta = self.exponents.reshape(-1, modes) @ xi[self.first : self.first + modes]
        theta = theta.reshape(count, width, -1)
        squares = np.square(theta[:, 1:]).sum(axis=1)
        theta[:, 0] = np.exp(theta[:, 0] + np.minimum(squares, np.sqrt(squares)) / 2)
        limits = np.maximum(1.0, np.sqrt(squares) * self.radii[:, None])
        theta[:, 1:] *= (theta[:, 0] / limits)[:, None]
        return theta.reshape(count * width, -1)


def linear_patches(
    rule: MeshRule, exponents: np.ndarray, first: int, count: int
) -> tuple[Patches, np.ndarray, np.ndarray]:
    """Divide the domain into up to ``count`` patches, for the g_m at the points of a rule.

    The patch with the largest error, which is about its volume times the square of the variance
    of ln a in it, is halved across the direction in which that varies most. So a layered field
    gets thin layers.

    Returns:
        The patches; the patch of each point; and 1 and the ξ_i at the points, as rows.
    """
    features, weights = exponents.T, np.abs(rule.weights) + 1e-300
    if len(exponents) > _SAMPLES:
        mixing = np.random.default_rng(0).standard_normal((len(exponents), _SAMPLES))
        features = features @ mixing / np.sqrt(_SAMPLES)
    x, features = (
        np.ascontiguousarray(a) for a in (rule.x[: rule.leaf_meshes.forest.dim].T, features)
    )
    tensors, heap = _structure(rule.cells, weights, x, features), list[tuple[float, int, _Patch]]()

    def push(points: np.ndarray) -> None:
        data = weights[points], x[points], features[points], tensors[rule.cells[points]]
        patch = _patch(points, *data)
        heapq.heappush(heap, (-patch.weight * patch.variances.sum() ** 2, points[0], patch))

    push(np.arange(len(weights)))
    while len(heap) < count and heap[0][0] < 0:
        worst = heapq.heappop(heap)[2]
        for half in (worst.xi[:, 0] > 0, worst.xi[:, 0] <= 0):
            push(worst.points[half])
    variances = np.sum([patch.weight * patch.variances for *_, patch in heap], axis=0)
    width = max(1, int(np.sum(variances > _MATTERS * variances[0])))
    labels, shapes = np.empty(len(weights), dtype=np.int64), np.ones((1 + width, len(weights)))
    for number, (*_, patch) in enumerate(heap):
        labels[patch.points], shapes[1:, patch.points] = number, patch.xi[:, :width].T
    mean, radii = _averaging(labels, weights), np.zeros(len(heap))
    np.maximum.at(radii, labels, np.linalg.norm(shapes[1:], axis=0))
    fitted = np.stack([(mean * shape) @ exponents.T for shape in shapes], axis=1)
    return Patches(first, fitted, radii), labels, shapes


class _Patch(NamedTuple):
    """Some points, their coordinates ξ, and the variance of ln a along each, the largest first."""

    points: np.ndarray
    weight: float
    xi: np.ndarray
    variances: np.ndarray


def _patch(
    points: np.ndarray, weights: np.ndarray, x: np.ndarray, ln_a: np.ndarray, tensors: np.ndarray
) -> _Patch:
    fractions, dim = weights / weights.sum(), x.shape[1]
    x, total = x - fractions @ x, fractions @ np.square(ln_a - fractions @ ln_a).sum(axis=1)
    squares, axes = np.linalg.eigh((fractions * x.T) @ x)
    if total <= _CONSTANT or squares[-1] <= 0:
        return _Patch(points, weights.sum(), 0 * x, np.zeros(dim))
    spreads = np.sqrt(squares * (squares > 1e-12 * squares[-1]))
    gradients = (axes * spreads).T @ np.tensordot(fractions, tensors, 1) @ (axes * spreads)
    # Jumps between cells have no gradient. They are put down to the patch's extent.
    jumps = max(0.0, total / 2 - np.trace(gradients)) * np.diag(spreads**2) / squares.sum()
    variances, turn = np.linalg.eigh(gradients + jumps)
    xi = x @ (axes / np.where(spreads, spreads, np.inf)) @ turn
    return _Patch(points, weights.sum(), xi[:, ::-1], variances[::-1])


def _structure(
    cells: np.ndarray, weights: np.ndarray, x: np.ndarray, features: np.ndarray
) -> np.ndarray:
    """On each cell, the sum of ∇f ∇fᵀ over the features f, from their least-squares planes."""
    mean = _averaging(cells, weights)
    x = x - (mean @ x)[cells]
    covariances, products = (np.stack([(mean * c) @ a for c in x.T], axis=1) for a in (x, features))
    gradients = np.linalg.pinv(covariances, hermitian=True) @ products
    return gradients @ gradients.mT


def _averaging(labels: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The matrix that takes the weighted mean over the points of each label."""
    fractions = weights / np.bincount(labels, weights)[labels]
    return sparse.csr_array((fractions, (labels, np.arange(len(labels)))))
