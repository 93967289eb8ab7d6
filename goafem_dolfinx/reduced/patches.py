"""The factor exp(Σ y_m g_m(x)) of a lognormal field, as a short sum Σ θ_k(y) φ_k(x).

The mesh is divided into patches. If the g_m are constant on each, that sum is exact. Otherwise the
factor is replaced on each patch by the nearest linear function, whose effect on an integral is of
the fourth order in the patch's size. Only the reduced model uses it, and its error is measured.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx.reduced.rules import MeshRule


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
    rule: MeshRule, exponents: np.ndarray, first: int, count: int
) -> tuple[Patches, np.ndarray, np.ndarray]:
    """Up to so many patches of about equal volume, for the g_m at the points of a rule.

    Cells follow a space-filling curve, so a range of them is compact.

    Returns:
        The patches; the patch of each cell; and 1 and the ξ_i at the rule's points, as rows.
    """
    volumes, dim = rule.cuts.volumes, rule.cuts.forest.dim
    middles = (np.cumsum(volumes) - volumes / 2) / volumes.sum()
    labels = np.unique(np.floor(count * middles + 1e-6), return_inverse=True)[1]
    own = labels[rule.cells]
    shares = rule.weights / np.bincount(own, rule.weights)[own]
    mean = sparse.csr_array((shares, (own, np.arange(len(own)))))
    x = rule.x[:dim].T - (mean @ rule.x[:dim].T)[own]
    covariances = (mean @ (x[:, :, None] * x[:, None]).reshape(len(x), -1)).reshape(-1, dim, dim)
    xi = np.einsum("pij,pj->ip", np.linalg.inv(np.linalg.cholesky(covariances))[own], x)
    shapes, radii = np.vstack([np.ones(len(x)), xi]), np.zeros(labels[-1] + 1)
    np.maximum.at(radii, own, np.linalg.norm(xi, axis=0))
    fitted = np.stack([(mean * shape) @ exponents.T for shape in shapes], axis=1)
    return Patches(first, fitted, radii), labels, shapes
