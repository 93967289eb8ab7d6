"""The moments of a function on forest nodes, as kernels read them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import constant, helper, unsigned
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.forest import Forest

_NONE = np.empty(0, dtype=np.int32)


class Table(NamedTuple):
    """The moments (1 / |T|) ∫_T f λ^alpha of a function f on nodes T, for |alpha| = ``degree``.

    A node's row is its own number, taken through ``root`` and then through ``rows``, each unless
    it is empty. Row -1 stands for zero.
    """

    degree: int
    values: np.ndarray
    squares: np.ndarray = np.empty((0, 0))  #: The moments of f², if they are kept.
    root: np.ndarray = _NONE
    rows: np.ndarray = _NONE

    @classmethod
    def of_constants(
        cls, forest: Forest, constants: np.ndarray, degree: int, squares: int = 0
    ) -> "Table":
        """The table of a function that is constant on each initial cell."""
        distinct, rows = np.unique(constants, return_inverse=True)
        return cls(
            degree,
            np.outer(distinct, polynomials.means(forest.dim, degree)),
            np.outer(distinct**2, polynomials.means(forest.dim, squares)),
            forest.trees.root,
            np.where(constants != 0, rows, -1).astype(np.int32),
        )

    def following(self, forest: Forest) -> "Table":
        """A table of constants, extended to the nodes that the forest has now."""
        return self._replace(root=forest.trees.root)

    def rows_of(self, nodes: np.ndarray) -> np.ndarray:
        """The row of each of some nodes."""
        rows = self.root.take(nodes) if len(self.root) else nodes
        return self.rows.take(rows) if len(self.rows) else rows

    def means(self, dim: int, nodes: np.ndarray, squared: bool = False) -> np.ndarray:
        """The mean of f, or of f², on some nodes."""
        moments, rows = self.squares if squared else self.values, self.rows_of(nodes)
        if not len(moments):
            return np.zeros(len(nodes))
        degree = next(n for n in range(99) if polynomials.size(dim, n) == moments.shape[1])
        taken = moments.take(rows, axis=0)
        means = taken @ polynomials.raising(dim, 0, degree)[0] if degree else taken[:, 0]
        return means * (rows >= 0) if len(self.rows) else means


class Product(NamedTuple):
    """How a table gives the means of f times a test monomial times a trial monomial."""

    columns: np.ndarray  #: For each moment of the product's degree, the columns that sum to it.
    factors: np.ndarray  #: The factors in that sum.
    numbers: np.ndarray  #: The moment of each pair of a test and a trial monomial.
    moments: tuple[int, ...]  #: With ``terms``, the shape of ``columns`` at compile time.
    terms: tuple[int, ...]


@cache
def product(dim: int, table: int, test: int, trial: int) -> Product:
    """The :class:`Product` for a table, test monomials and trial monomials of these degrees."""
    raising = polynomials.raising(dim, test + trial, table)
    columns = polynomials.products(dim, test + trial, table - test - trial)
    factors = np.take_along_axis(raising, columns, axis=1)
    numbers = polynomials.products(dim, test, trial)
    return Product(columns, factors, numbers, *map(constant, columns.shape))


@helper
def row_of(table: Table, node: int) -> int:
    """A node's row in a table, or -1 where the function is zero."""
    row = table.root[unsigned(node)] if len(table.root) else node
    return table.rows[unsigned(row)] if len(table.rows) else row


@helper
def integrate(table: Table, p: Product, row: int, factor: float, out: np.ndarray) -> None:
    """Write ``factor`` times one row's moments, lowered to the degree of a product."""
    for k in range(len(p.moments)):
        value = 0.0
        for j in range(len(p.terms)):
            value += p.factors[k, j] * table.values[unsigned(row), unsigned(p.columns[k, j])]
        out[k] = factor * value
