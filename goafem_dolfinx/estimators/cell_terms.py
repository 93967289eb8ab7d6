"""The terms of the bar on each cell, from the energies of the errors e and f there.

In both functions, ``factors`` are the cells' E[ā / a], which multiply all terms but the squared
norms. ``curvature`` is the goal's, as in ``second_order``. The last axis of the terms runs over the
cells, unless they are ``summed`` over those.
"""

import numpy as np

from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.bubbles import Stiffness


def second_order(curvature: np.ndarray, values2: np.ndarray, gradients2: np.ndarray) -> np.ndarray:
    """c0 e² + 2 c1 |e| |grad e| + c2 |grad e|², for an integrand's curvature (c0, c1, c2)."""
    c0, c1, c2 = curvature.T
    return c0 * values2 + 2 * c1 * np.sqrt(values2 * gradients2) + c2 * gradients2


def resolved_terms(
    energies: np.ndarray,
    stiffness: Stiffness,
    factors: np.ndarray,
    curvature: np.ndarray | None,
    summed: bool = False,
) -> BarTerms:
    """signed = A(e, f) and unsigned = |e| |f|, for computed errors with ``Stiffness.energies``."""
    primal2, dual2, product, mean_square = np.moveaxis(energies, -1, 0)
    products = {"signed": product, "unsigned": np.sqrt(primal2 * dual2)}
    if curvature is not None:
        values2, gradients2 = mean_square * stiffness.volumes, primal2 / stiffness.means
        products["remainder"] = second_order(curvature, values2, gradients2)
    return _weighed({"primal2": primal2, "dual2": dual2}, products, factors, summed)


def unresolved_terms(
    energies: np.ndarray,
    stiffness: Stiffness,
    factors: np.ndarray,
    curvature: np.ndarray | None,
    summed: bool = False,
) -> BarTerms:
    """unresolved = |e| |f|, for errors that oscillate in a cell, given their squared norms.

    The ``energies`` have shape (..., cells, 2). The values of such errors are negligible.
    """
    primal2, dual2 = np.moveaxis(energies, -1, 0)
    products = {"unresolved": np.sqrt(primal2 * dual2)}
    if curvature is not None:
        *_, of_gradient = curvature.T
        products["remainder"] = of_gradient / stiffness.means * primal2
    norms = {"primal2": primal2, "dual2": dual2, "unresolved_primal2": primal2}
    return _weighed(norms, products, factors, summed)


def _weighed(norms: dict, products: dict, factors: np.ndarray, summed: bool) -> BarTerms:
    return BarTerms.of(
        **{name: term.sum(axis=-1) if summed else term for name, term in norms.items()},
        **{name: term @ factors if summed else term * factors for name, term in products.items()},
    )
