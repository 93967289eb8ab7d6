"""The check by fluxes: the shares of the active indices and of the details, batch by batch."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators import shares
from goafem_dolfinx.estimators.details import ParametricError
from goafem_dolfinx.estimators.equilibration.boundary import Boundary
from goafem_dolfinx.estimators.equilibration.coefficient import Weights
from goafem_dolfinx.estimators.equilibration.details import checked_details
from goafem_dolfinx.estimators.equilibration.mixed import BATCH, Equilibrium, Mixed, copies_at_once
from goafem_dolfinx.estimators.equilibration.reference import hybrid
from goafem_dolfinx.estimators.equilibration.shares import coupled, shares_of
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.spatial import SpatialError, polished
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.partition import ranges
from goafem_dolfinx.meshes.transfer import interpolate
from goafem_dolfinx.solvers.primal_dual import Solution

#: A mixed problem with up to so many entries in its cells' matrices waits for the next check.
_HELD = 2**20
#: In 2D a batch has so many cells for each rank: a factorisation of more is slower for each cell.
#: Its result does not depend on the batches. That of multigrid, in 3D, does.
_FACTORISED = 12_000


class Fluxes:
    """Checks errors on one discretisation. What it holds is released with ``initial``.

    Attributes:
        stalled: How many solves have not reached their tolerance.
    """

    def __init__(self, discretisation: Discretisation, initial: InitialProblem) -> None:
        self._discretisation, self._initial = discretisation, initial
        self._weights, self._boundary = Weights(discretisation), Boundary(discretisation)
        self._held: dict[tuple[bool, int], tuple[object, Mixed]] = {}
        self.stalled = 0
        initial.callback(self._release)

    def active(self, solution: Solution, spatial: SpatialError) -> np.ndarray:
        """The shares of the cells of the active indices. Collective."""
        with self._on_initial_mesh() as shared:
            return self._active(solution, spatial, shared)

    def all(
        self, solution: Solution, spatial: SpatialError, parametric: ParametricError
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those, and the shares of the details. Collective."""
        with self._on_initial_mesh() as shared:

            def solve(test: Space, errors: np.ndarray) -> Equilibrium:
                return self._counted(shared(1).equilibrate(solution, test, errors, None))

            active = self._active(solution, spatial, shared)
            return active, checked_details(solution, parametric, self._initial, solve)

    def _counted(self, found: Equilibrium) -> Equilibrium:
        self.stalled += not found.converged
        return found

    @contextmanager
    def _on_initial_mesh(self) -> Iterator[Callable[[int], Mixed]]:
        """The problem there in any degree, made at its first use."""
        roots = self._initial.dofmap.leaf_meshes
        with ExitStack() as stack:
            yield cache(lambda degree: stack.enter_context(self._mixed(roots, degree, roots)))

    @contextmanager
    def _mixed(self, leaf_meshes: LeafMeshes, degree: int, key: object) -> Iterator[Mixed]:
        """The problem on some meshes. A small one is held for the next call with the same key.

        That on the initial mesh then serves all levels, and another all goals of one level.
        """
        discretisation, slot = (
            self._discretisation,
            (leaf_meshes is self._initial.dofmap.leaf_meshes, degree),
        )
        held, mixed = self._held.pop(slot, (None, None))
        if mixed is None or held is not key:
            if mixed is not None:
                mixed.close()
            mixed = Mixed(discretisation, leaf_meshes, degree, self._weights)
        self._held[slot] = key, mixed
        yield mixed
        size = hybrid(leaf_meshes.forest.dim, degree).weak_gradient.shape[2]
        if discretisation.comm.allreduce(len(leaf_meshes.nodes)) * size**2 > _HELD:
            self._held.pop(slot)[1].close()

    def _release(self) -> None:
        while self._held:
            self._held.popitem()[1][1].close()

    def _batches(
        self, leaf_meshes: LeafMeshes, shared: Callable[[int], Mixed]
    ) -> Iterator[tuple[np.ndarray, Mixed]]:
        """Some meshes at a time, with their mixed problem."""
        cells, roots = (
            total(leaf_meshes.forest.comm, np.diff(leaf_meshes.offsets)),
            len(leaf_meshes.forest.mesh.cells),
        )
        refined, unrefined = np.flatnonzero(cells > roots), np.flatnonzero(cells == roots)
        most = _FACTORISED * leaf_meshes.forest.comm.size if leaf_meshes.forest.dim == 2 else BATCH
        ends = np.cumsum(cells[refined]) // most
        batches = np.split(refined, np.flatnonzero(np.diff(ends)) + 1) if len(refined) else []
        degree = self._discretisation.element.degree
        for meshes in batches:
            key = leaf_meshes if len(batches) == 1 else meshes
            with self._mixed(leaf_meshes.select(meshes), degree, key) as mixed:
                yield meshes, mixed
        step = copies_at_once(roots)
        for start in range(0, len(unrefined), step):
            yield unrefined[start : start + step], shared(degree)

    def _active(
        self, solution: Solution, spatial: SpatialError, shared: Callable[[int], Mixed]
    ) -> np.ndarray:
        space, discretisation = solution.space, solution.space.discretisation
        leaf_meshes, degree, spatial = (
            space.leaf_meshes,
            space.dofmap.degree,
            polished(space, spatial),
        )
        raising = polynomials.raising(leaf_meshes.forest.dim, degree - 1, degree)
        result, norms2 = np.empty_like(spatial.shares), np.empty((len(leaf_meshes.nodes), 2))
        spill = _spill(solution, raising)
        starts, sizes = spatial.test.offsets, np.diff(spatial.test.offsets)
        for meshes, mixed in self._batches(leaf_meshes, shared):
            cells = leaf_meshes.positions(meshes)
            dofmap = DofMap(leaf_meshes.select(meshes), degree + 1)
            test = Space(discretisation, space.indices[meshes], dofmap)
            errors = spatial.errors.take(ranges(starts[meshes], sizes[meshes]), axis=0)
            own = solution.derivatives[0].coefficients.take(cells, axis=0)
            own = np.einsum("ab,cakd->cbkd", raising, own)
            found = self._counted(mixed.equilibrate(solution, test, errors, own))
            work = self._add_boundary(solution, meshes, test, errors, found)
            part = shares_of(found, test)
            part[:, [shares.SIGNED, shares.UNRESOLVED]] += work
            if spill is not None:
                missed = np.einsum("cda,cad->c", found.flux, spill.take(cells, axis=0))
                part[:, shares.SIGNED] += missed
                part[:, shares.UNSIGNED] += np.abs(missed)
            result[cells], norms2[cells] = part, found.norms2

        # The goal's second-order change grows with the error of u.
        primal = np.array([part[:, shares.PRIMAL].sum() for part in (result, spatial.shares)])
        new, old = total(discretisation.comm, primal)
        growth = new / old if new > old > 0 else 1.0
        result[:, shares.REMAINDER] = growth * spatial.shares[:, shares.REMAINDER]
        result[:, [shares.SIGNED, shares.UNSIGNED]] += spatial.coupling.T
        result[:, shares.UNRESOLVED] += spatial.quadrature + coupled(space, norms2)
        return result

    def _add_boundary(
        self,
        solution: Solution,
        meshes: np.ndarray,
        test: Space,
        errors: np.ndarray,
        found: Equilibrium,
    ) -> np.ndarray:
        """Enter the error of the Dirichlet data on some meshes, as a lifting.

        Returns:
            By cell, its product with the residual of z, which is what it changes in the goal, and
            the quadrature error of that.
        """
        space, work = solution.space, np.zeros((len(test.leaf_meshes.nodes), 2))
        factors = space.discretisation.boundary_factors(test.indices)
        for k in np.flatnonzero(factors.any(axis=0)).tolist():
            cells, dofmap = (
                test.leaf_meshes.cells(k),
                DofMap(test.leaf_meshes.select(np.array([k])), test.dofmap.degree),
            )
            u = interpolate(space.dofmap, solution.values[:, :1], dofmap, meshes[k : k + 1])[:, 0]
            improved = u + errors[test.dofmap.of_mesh(k), 0]
            misfit = self._boundary.misfit(dofmap, factors[:, k], u, improved)
            found.lifting[cells, : 1 if solution.goal else 2] = misfit.energy[:, None]
            reaction = found.reaction[cells] * (solution.goal is not None)
            work[cells, 0] = np.einsum("cft,cft->c", misfit.traces, reaction)
            work[cells, 1] = np.einsum("cf,cft->c", misfit.errors, np.abs(reaction))
        return work


def _spill(solution: Solution, raising: np.ndarray) -> np.ndarray | None:
    """The field whose product with the true flux is the error in an outflow's own formula.

    Where its part meets other Dirichlet facets, that formula is exact only for a flux of the
    degree of the gradients. The one for a degree more is exact for the equilibrated flux.
    """
    space, load = solution.space, solution.loads[1]
    if not load.lifts:
        return None
    used, better = (load.lift(space, extra).correction for extra in (0, 1))
    return raising.T @ used - better


def bytes_needed(space: Space) -> float:
    """What the largest batch takes on this rank: about 24 bytes for each entry of a cell's matrix.

    A factorisation, as in 2D, takes four times that, but copies of the initial mesh share theirs.
    """
    forest, cells = space.leaf_meshes.forest, np.diff(space.leaf_meshes.offsets)
    entries = hybrid(forest.dim, space.dofmap.degree).traces.size ** 2
    factor, batch = (4, _FACTORISED) if forest.dim == 2 else (1, BATCH)
    copies = copies_at_once(len(forest.mesh.cells))
    shared = len(forest.partition.cells) * (factor + min(copies, len(cells) + 1) - 1)
    return 24.0 * entries * float(max(factor * min(cells.sum(), cells.max() + batch), shared))
