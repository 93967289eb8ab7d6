"""The terms of the bar as the columns of an array, for ``sampling/bubbles.py``."""

import numpy as np

from goafem_dolfinx.estimators.bubbles import Stiffness
from goafem_dolfinx.estimators.cell_terms import resolved_terms

PRIMAL, DUAL, SIGNED, UNSIGNED = range(4)


def resolved(energies: np.ndarray, cells: Stiffness, factors: np.ndarray, _: None) -> np.ndarray:
    """``resolved_terms`` for a linear goal, with a row for each cell."""
    return np.column_stack([*vars(resolved_terms(energies, cells, factors, None)).values()])
