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

from goafem_dolfinx.chaos.joint import Laws, germs_at, interpolated, multipliers
from goafem_dolfinx.chaos.scores import products
from goafem_dolfinx.goals.likelihood import Likelihood
from goafem_dolfinx.reduced.dense import solve_dense
from goafem_dolfinx.reduced.forms import Affine, Candidates, Cubature, factors
from goafem_dolfinx.reduced.patches import Patches
from goafem_dolfinx.reduced.zones import ZoneEnergies, scale

_ENTRIES = 2**20  # In the matrices of the samples that are solved together.
#: In place of an outflow's test function: the quantity has none, or is the energy.
NO_TEST, ENERGY = -1, -2


class ProjectedQuantity(NamedTuple):
    """q = affine(u) - B(u, test) for the coefficients of u, or else an integral or an extreme.

    For those, ``affine`` is its derivative at the medians, and gives its dual solution.
    """

    affine: Affine
    test: int
    cubature: Cubature | Candidates | None = None
    states: np.ndarray | None = None


class Evaluated(NamedTuple):
    """Some quantities at some samples. Each array has the shape (quantities, samples).

    Attributes:
        values: The quantities.
        sizes: What their errors scale with: products of the energy norms of u and of the dual.
        changes: The same product for what the last third of the basis adds to u and the dual.
    """

    values: np.ndarray
    sizes: np.ndarray
    changes: np.ndarray


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """The projected equation Σ θ_k(y) B_k x = f(y), and the quantities of its solution x.

    It is the same on every rank. Its methods take columns of germs, and do not communicate.

    Attributes:
        laws: The parameters' distributions.
        monomials: The multipliers in each θ_k.
        numbers: The number of the patch's factor in each θ_k, or -1.
        patches: The patches of a lognormal field.
        inner: Each B_k on the basis: the lower triangle, row by row.
        border: Each B_k between the functions after the basis, and all.
        lifts: The multipliers that go with each lift.
        load: F on the basis.
        quantities: The basic quantities.
        zones: The diffusion's zones, if it has a few.
        likelihood: That of any observations. Its logarithm is then the last quantity.
    """

    laws: Laws
    monomials: np.ndarray
    numbers: np.ndarray
    patches: Patches | None
    inner: np.ndarray
    border: np.ndarray
    lifts: np.ndarray
    load: Affine
    quantities: Sequence[ProjectedQuantity]
    zones: ZoneEnergies | None
    likelihood: Likelihood | None = None

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.load.vectors.shape[1]

    def values(self, y: np.ndarray, chosen: Sequence[int]) -> np.ndarray:
        """Some of the quantities, shape (quantities, samples)."""
        if not self.likelihood:
            return np.hstack([self._evaluate(c, chosen, None)[0] for c in self._chunks(y)])
        last, parts = len(self.quantities) - 1, self.likelihood.parts
        needed = sorted({*chosen, *(parts if last in chosen else ())} - {last})
        rows = np.hstack([self._read(self._system(c, needed), needed) for c in self._chunks(y)])
        if last in chosen:
            rows = np.vstack([rows, self.likelihood(rows[np.searchsorted(needed, parts)])])
        return rows[np.searchsorted(needed, chosen)]

    def _read(self, system: "_DenseSystem", chosen: Sequence[int]) -> np.ndarray:
        """The quantities of a system, from u alone. That is the quicker way to very many."""
        x = self._solved(system, ())[:, 0]
        values = (system.loads[:, 2:] @ x[:, : self.size, None])[..., 0].T
        values += np.reshape(system.constants, values.shape)
        for row, k in enumerate(chosen):
            _, _, cubature, states = self.quantities[k]
            if cubature and states is not None:
                values[row] = cubature.reduced(states, x[:, : states.shape[2]].T, system.xi)[0]
        return values

    def evaluate(self, y: np.ndarray, chosen: Sequence[int]) -> Evaluated:
        """Some of the quantities with the scales of their errors, which cost as much again."""
        parts = [self._evaluate(chunk, chosen, self.zones) for chunk in self._chunks(y)]
        return Evaluated(*np.concatenate(parts, axis=2))

    def contrasts(self, y: np.ndarray) -> np.ndarray:
        """By how much the terms' factors differ, over what they are at the medians.

        The basis is orthonormal at the medians, so this is about the condition number.
        """
        y = np.hstack([germs_at(self.laws, np.zeros((len(self.laws), 1))), y])
        theta = factors(self.monomials, self.numbers, self.patches, multipliers(self.laws, y))
        theta[np.isin(self.monomials, interpolated(self.laws)).any(axis=1)] = 1.0  # These cancel.
        ratios = np.abs(theta[:, 1:] / np.where(theta[:, :1], theta[:, :1], np.nan))
        return np.fmax.reduce(ratios) / np.fmin.reduce(ratios).clip(min=1e-300)

    def coefficients(self, y: np.ndarray, duals: Sequence[int] = ()) -> np.ndarray:
        """The coefficients of u and of some duals: shape (1 + duals, functions, samples)."""
        systems = (self._system(chunk, duals) for chunk in self._chunks(y))
        return np.concatenate([self._solved(s, duals) for s in systems]).transpose(1, 2, 0)

    def _solved(self, system: "_DenseSystem", duals: Sequence[int]) -> np.ndarray:
        result = np.zeros((len(system.loads), 1 + len(duals), self.border.shape[2]))
        loads = system.loads[:, 1 : 2 + len(duals)]
        result[..., : self.size] = solve_dense(system.matrices, loads, True)
        result[:, 0, self.size : self.size + len(self.lifts)] = system.lifts
        for row, k in enumerate(duals, start=1):
            if (test := self.quantities[k].test) == ENERGY:
                result[:, row] = result[:, 0]
            elif test != NO_TEST:
                result[:, row, self.size + test] = 1.0
        return result

    def _chunks(self, y: np.ndarray) -> list[np.ndarray]:
        entries = self.inner.shape[1] + self.border[0].size + len(self.inner)
        entries += self.size * len(self.likelihood.parts) if self.likelihood else 0
        step = int(np.clip(_ENTRIES // entries // 8 * 8, 32, 2048))
        return [y[:, start : start + step] for start in range(0, max(1, y.shape[1]), step)]

    def _system(self, y: np.ndarray, chosen: Sequence[int]) -> "_DenseSystem":
        xi, r, count = multipliers(self.laws, y), self.size, len(self.lifts)
        theta = factors(self.monomials, self.numbers, self.patches, xi).T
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
        system = _DenseSystem(
            xi, theta, theta @ self.inner, loads, lifts, constants, energies, tests
        )
        if self.likelihood and (last := len(self.quantities) - 1) in chosen:
            self._linearise(
                self._system(y, self.likelihood.parts), system, list(chosen).index(last)
            )
        return system

    def _linearise(self, observed: "_DenseSystem", system: "_DenseSystem", row: int) -> None:
        """Give the log-likelihood a typical load, and the constant with which it has its value."""
        assert self.likelihood
        values = self._read(observed, self.likelihood.parts)
        load = np.einsum("ks,skr->sr", self.likelihood.slopes(values, 1.0), observed.loads[:, 2:])
        x = self._solved(observed, ())[:, 0, : self.size]
        system.loads[:, 2 + row], system.constants[row] = (
            load,
            self.likelihood(values) - _dot(load, x),
        )

    def _evaluate(
        self, y: np.ndarray, chosen: Sequence[int], zones: ZoneEnergies | None
    ) -> np.ndarray:
        system, last = self._system(y, chosen), np.s_[:, 2 * self.size // 3 :]
        lifted, u, *duals = solve_dense(system.matrices, system.loads, False).swapaxes(0, 1)
        energy, added = np.abs(_dot(u, u + 2 * lifted) + system.energies), _dot(u[last], u[last])
        result = np.empty((3, len(chosen), y.shape[1]))
        x: np.ndarray = np.empty(0)
        if zones or any(self.quantities[k].cubature for k in chosen):
            x = self._solved(system, chosen if zones else ())
        local = (
            [zones.energies(system.theta, x[:, i]) for i in range(1 + len(chosen))] if zones else []
        )
        for row, (k, z, constant) in enumerate(zip(chosen, duals, system.constants, strict=True)):
            _, test, cubature, states = self.quantities[k]
            dual = np.abs(_dot(z, z) - (system.tests[test] if test >= 0 else 0.0))
            value, size = _dot(z, u) + constant, np.sqrt(energy * dual)
            change = np.sqrt(added * _dot(z[last], z[last]))
            if test == ENERGY:
                value, size, change = energy, energy, added
            elif cubature and states is not None:
                value, whole = cubature.reduced(states, x[:, 0, : states.shape[2]].T, system.xi)
                size = np.where(np.isfinite(whole), whole, size)
                change = size * np.sqrt(added / (energy + 1e-300))
            elif local:
                size = scale(local[0], local[1 + row], energy, dual)
            result[:, row] = value, size, change
        return result


class _DenseSystem(NamedTuple):
    """The reduced equations at some samples, which run along the first axis."""

    xi: np.ndarray
    theta: np.ndarray
    matrices: np.ndarray
    loads: np.ndarray  #: B of the lifts, the load of u less that, and the load of each dual.
    lifts: np.ndarray  #: The lifts' coefficients.
    constants: list[np.ndarray]  #: Each quantity at the lifts alone.
    energies: np.ndarray  #: The energy of the lifts.
    tests: np.ndarray  #: The energy of each function after the basis.


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("sr,sr->s", a, b)
