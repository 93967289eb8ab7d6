"""The reduced model: Galerkin's method on a few functions of x, as plain data.

Its functions are the *basis*, which vanishes on the Dirichlet boundary; then the *lifts*, which
carry the Dirichlet data; and then the test functions of the outflows. With the operator
Σ θ_k(y) B_k, a sample costs one small Cholesky factorisation A = L Lᵀ. A linear quantity is then
(L⁻¹ l) · (L⁻¹ f), and its error is the product of the errors of u and of its dual solution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.scores import Laws, multipliers, products
from goafem_dolfinx.reduced.cholesky import solve_dense
from goafem_dolfinx.reduced.integrals import Cubature
from goafem_dolfinx.reduced.patches import Patches
from goafem_dolfinx.reduced.quantities import Affine
from goafem_dolfinx.reduced.terms import factors

_ENTRIES = 2**20  # In the matrices of the samples that are solved together.
#: In place of an outflow's test function: the quantity has none, or is the energy.
NO_TEST, ENERGY = -1, -2


class ReducedQuantity(NamedTuple):
    """q = affine(u) - B(u, test) for the coefficients of u, or else an integral.

    For an integral, ``affine`` is its derivative at the medians, and gives its dual solution.
    """

    affine: Affine
    test: int
    cubature: Cubature | None = None
    states: np.ndarray | None = None


class Evaluated(NamedTuple):
    """Some quantities at some samples. Each array has the shape (quantities, samples).

    Attributes:
        values: The quantities.
        sizes: The product of the energy norms of u and of the dual solution. Errors scale with it.
        changes: Likewise for what the last third of the basis adds to the two.
    """

    values: np.ndarray
    sizes: np.ndarray
    changes: np.ndarray


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """The same on every rank. Its methods take columns of germs, and do not communicate.

    Attributes:
        laws: Those of the parameters.
        monomials: The multipliers in each θ_k,
        numbers: and the number of its patch's factor, or -1.
        patches: Those of a lognormal field.
        inner: Each B_k on the basis: the lower triangle, row by row.
        border: Each B_k between the functions after the basis, and all.
        lifts: The multipliers that go with each lift.
        load: F on the basis.
        quantities: The basic quantities.
    """

    laws: Laws
    monomials: np.ndarray
    numbers: np.ndarray
    patches: Patches | None
    inner: np.ndarray
    border: np.ndarray
    lifts: np.ndarray
    load: Affine
    quantities: Sequence[ReducedQuantity]

    @property
    def size(self) -> int:
        """That of the basis."""
        return self.load.vectors.shape[1]

    def evaluate(self, y: np.ndarray, chosen: Sequence[int]) -> Evaluated:
        """Some of the quantities."""
        return Evaluated(*np.concatenate([self._evaluate(c, chosen) for c in self._chunks(y)], 2))

    def coefficients(self, y: np.ndarray, duals: Sequence[int] = ()) -> np.ndarray:
        """Those of u and of some quantities' duals: (1 + duals, all functions, samples)."""
        parts = []
        for chunk in self._chunks(y):
            system = self._system(chunk, duals)
            result = np.zeros((chunk.shape[1], 1 + len(duals), self.border.shape[2]))
            result[..., : self.size] = solve_dense(system.matrices, system.loads[:, 1:], True)
            result[:, 0, self.size : self.size + len(self.lifts)] = system.lifts
            for row, k in enumerate(duals, start=1):
                if (test := self.quantities[k].test) == ENERGY:
                    result[:, row] = result[:, 0]
                elif test != NO_TEST:
                    result[:, row, self.size + test] = 1.0
            parts.append(result.transpose(1, 2, 0))
        return np.concatenate(parts, axis=2)

    def _chunks(self, y: np.ndarray) -> list[np.ndarray]:
        entries = self.inner.shape[1] + self.border[0].size + len(self.inner)
        step = int(np.clip(_ENTRIES // entries // 8 * 8, 32, 2048))
        return [y[:, start : start + step] for start in range(0, max(1, y.shape[1]), step)]

    def _system(self, y: np.ndarray, chosen: Sequence[int]) -> "_System":
        xi, r, count = multipliers(self.laws, y), self.size, len(self.lifts)
        theta = factors(self.monomials, self.numbers, self.patches, y, xi).T
        border = theta @ self.border.reshape(len(self.border), -1)
        border = border.reshape(len(theta), *self.border.shape[1:])
        lifts = products(self.lifts, xi).T
        lifted = np.einsum("sl,slc->sc", lifts, border[:, :count, : r + count])
        loads, constants = np.empty((len(theta), 2 + len(chosen), r)), []
        loads[:, 0], loads[:, 1] = lifted[:, :r], self.load.at(xi)[0] - lifted[:, :r]
        for row, k in enumerate(chosen, start=2):
            vector, constant = self.quantities[k].affine.at(xi)
            if (test := self.quantities[k].test) >= 0:
                vector = vector - border[:, test, : r + count]
            loads[:, row] = vector[:, :r]
            constants.append(constant + np.einsum("sl,sl->s", vector[:, r:], lifts))
        energies = np.einsum("sl,sl->s", lifted[:, r:], lifts)
        tests = np.einsum("see->es", border[:, :, r:])
        return _System(xi, theta @ self.inner, loads, lifts, constants, energies, tests)

    def _evaluate(self, y: np.ndarray, chosen: Sequence[int]) -> np.ndarray:
        system, last = self._system(y, chosen), np.s_[:, 2 * self.size // 3 :]
        lifted, u, *duals = solve_dense(system.matrices, system.loads, False).swapaxes(0, 1)
        energy, added = np.abs(_dot(u, u + 2 * lifted) + system.energies), _dot(u[last], u[last])
        result, x = np.empty((3, len(chosen), y.shape[1])), None
        for row, (k, z, constant) in enumerate(zip(chosen, duals, system.constants, strict=True)):
            _, test, cubature, states = self.quantities[k]
            dual = np.abs(_dot(z, z) - (system.tests[test] if test >= 0 else 0.0))
            value, size = _dot(z, u) + constant, np.sqrt(energy * dual)
            change = np.sqrt(added * _dot(z[last], z[last]))
            if test == ENERGY:
                value, size, change = energy, energy, added
            elif cubature and states is not None:
                if x is None:
                    x = solve_dense(system.matrices, system.loads[:, 1:2], True)[:, 0]
                    x = np.hstack([x, system.lifts]).T
                value, whole = cubature.reduced(states, x, y, system.xi)
                size = np.where(np.isfinite(whole), whole, size)
                change = size * np.sqrt(added / (energy + 1e-300))
            result[:, row] = value, size, change
        return result


class _System(NamedTuple):
    """The reduced equations at some samples, which run along the first axis."""

    xi: np.ndarray
    matrices: np.ndarray
    loads: np.ndarray  #: B of the lifts, the load of u less that, and the load of each dual.
    lifts: np.ndarray  #: Their coefficients.
    constants: list[np.ndarray]  #: Each quantity at the lifts alone.
    energies: np.ndarray  #: The energy of the lifts,
    tests: np.ndarray  #: and that of each function after the basis.


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("sr,sr->s", a, b)
