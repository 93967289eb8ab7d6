"""A few steps of conjugate gradients on a pair of functions, each in one pass over the nodes."""

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators.bubbles import Stiffness
from goafem_dolfinx.meshes.dofmap import DofMap


def conjugate_gradients(
    stiffness: Stiffness,
    dofmap: DofMap,
    diagonal: np.ndarray,
    x: np.ndarray,
    residuals: np.ndarray,
    steps: int,
) -> None:
    """Improve a pair x where a diagonal is positive, and update its residuals. Collective."""

    def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.divide(a, b, out=np.zeros_like(a), where=b > 0)

    comm, owned = dofmap.forest.comm, dofmap.owned.astype(float)
    inverse = ratio(np.ones(len(dofmap)), diagonal)
    direction, previous, weights = np.zeros_like(x), np.zeros(2), inverse * owned
    for _ in range(steps):
        size = total(comm, _dot(weights, residuals, residuals))
        _turn(direction, ratio(size, previous), inverse, residuals)
        image, previous = dofmap.combine(stiffness.apply(direction[None])[0]), size
        step = ratio(size, total(comm, _dot(owned, direction, image)))
        _advance(x, residuals, step, direction, image)


@kernel
def _dot(weights: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    primal, dual = 0.0, 0.0
    for i, weight in enumerate(weights):
        primal += weight * a[i, 0] * b[i, 0]
        dual += weight * a[i, 1] * b[i, 1]
    return np.array([primal, dual])


@kernel
def _turn(
    direction: np.ndarray, factors: np.ndarray, inverse: np.ndarray, residuals: np.ndarray
) -> None:
    for i, weight in enumerate(inverse):
        for k in range(2):
            direction[i, k] = weight * residuals[i, k] + factors[k] * direction[i, k]


@kernel
def _advance(
    x: np.ndarray, residuals: np.ndarray, step: np.ndarray, direction: np.ndarray, image: np.ndarray
) -> None:
    for i in range(len(x)):
        for k in range(2):
            x[i, k] += step[k] * direction[i, k]
            residuals[i, k] -= step[k] * image[i, k]
