"""The terms of the calibrated estimate, which add up over cells and over indices."""

from collections.abc import Sequence

import numpy as np

from goafem_dolfinx.estimators import bubbles

#: The columns of an array of shares. With e and f the estimated errors of u and z:
PRIMAL = 0  #: the squared energy norm of e,
DUAL = 1  #: that of f,
SIGNED = 2  #: their product B(e, f),
UNSIGNED = 3  #: the product of their norms,
UNRESOLVED = 4  #: a bound on the product of what no test function resolves, and quadrature errors,
REMAINDER = 5  #: the goal's second-order change,
UNRESOLVED_PRIMAL = (
    6  #: and the squared energy norm of the part of e that no test function resolves.
)
COLUMNS = 7


def amplify(shares: np.ndarray, factors: np.ndarray) -> None:
    """Raise rows of shares by factors of shape (2, rows): on products, and on the remainder."""
    shares[:, SIGNED : UNRESOLVED + 1] *= np.maximum(factors[0], 1)[:, None]
    shares[:, REMAINDER] *= np.maximum(factors[1], 1)


def resolved(
    energies: np.ndarray,
    cells: bubbles.Stiffness,
    factors: np.ndarray,
    curvature: np.ndarray | None,
    summed: bool = False,
) -> np.ndarray:
    """The shares of computed errors: of each cell, or ``summed`` over the cells.

    Args:
        energies: From ``Stiffness.energies``.
        cells: The cells.
        factors: The amplification on each.
        curvature: The goal's curvature on each, if it has any.
        summed: Whether to sum over the cells.
    """
    primal, dual, product, square = np.moveaxis(energies, -1, 0)
    norms = {PRIMAL: primal, DUAL: dual}
    amplified = {SIGNED: product, UNSIGNED: np.sqrt(primal * dual)}
    if curvature is not None:
        (c0, c1, c2), values2, gradients2 = (
            curvature.T,
            square * cells.volumes,
            primal / cells.means,
        )
        amplified[REMAINDER] = (
            c0 * values2 + 2 * c1 * np.sqrt(values2 * gradients2) + c2 * gradients2
        )
    return _table(norms, amplified, factors, summed)


def oscillation_energies(
    fluxes2: Sequence[np.ndarray], resistances: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The energy that answers each term's squared flux, of shape (..., cells, 2), as ∫ σ² / a."""
    return [flux2 / own[:, None] for flux2, own in zip(fluxes2, resistances, strict=True)]


def unresolved(
    energies: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    curvature: np.ndarray | None,
    summed: bool = False,
) -> np.ndarray:
    """Likewise for errors known only by the energies of e and f, shape (..., cells, 2)."""
    primal, dual = energies[..., 0], energies[..., 1]
    amplified = {UNRESOLVED: np.sqrt(primal * dual)}
    if curvature is not None:
        amplified[REMAINDER] = curvature[:, 2] / means * primal
    return _table(
        {PRIMAL: primal, DUAL: dual, UNRESOLVED_PRIMAL: primal}, amplified, factors, summed
    )


def _table(
    norms: dict[int, np.ndarray],
    amplified: dict[int, np.ndarray],
    factors: np.ndarray,
    summed: bool,
) -> np.ndarray:
    shape = norms[PRIMAL].shape
    result = np.zeros((COLUMNS, *(shape[:-1] if summed else shape)))
    for column, values in norms.items():
        result[column] = values.sum(axis=-1) if summed else values
    for column, values in amplified.items():
        result[column] = values @ factors if summed else values * factors
    return np.moveaxis(result, 0, -1)
