"""The part of the goal's error that is not linear in the solution's error.

For a smooth goal that is its second derivative, applied to the estimated error. A goal with kinks
or steps may be flat where it stands, so it is itself evaluated at the solution plus and minus that
error.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.envelope import Envelope
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.auxiliary import Key, Measured
from goafem_dolfinx.estimators.details import ParametricError
from goafem_dolfinx.estimators.shares import (
    PRIMAL,
    REMAINDER,
    SIGNED,
    UNRESOLVED,
    UNRESOLVED_PRIMAL,
    UNSIGNED,
    amplify,
)
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.goals.expanded import Evaluation, Remainder
from goafem_dolfinx.goals.functional import Linearisation

#: A product of two global norms counts errors that lie far apart, and need not fall at all beside
#: a point value or a well. It is cut off at this multiple of the sum of the cells' products.
_LOCALITY = 3.0


class Shares(NamedTuple):
    """Those of this rank's cells, their sums for each active index, and those of the details."""

    cells: np.ndarray
    active: np.ndarray
    details: np.ndarray


def _dual_errors2(space: Space, resolution: float) -> np.ndarray:
    """The squared energy error of a quantity's dual on each mesh. Collective.

    It is extrapolated from that of linear elements on the initial mesh, at their rate h².
    """
    cells, mesh = (
        total(space.discretisation.comm, np.diff(space.leaf_meshes.offsets)),
        space.dofmap.forest.mesh,
    )
    return resolution**2 * (len(mesh.cells) / cells) ** (2 / mesh.dim)


def add_remainders(
    space: Space,
    goal: Linearisation,
    directions: list[Direction],
    parametric: ParametricError,
    gain: float,
    shares: Shares,
    measured: Mapping[Key, Measured],
) -> None:
    """Add to all the shares. The active indices' squared errors have some gain. Collective.

    Errors in space are modelled, and then held within what duals have ``measured``.
    """
    remainders = _Remainders(space, parametric, shares, measured)
    inside = {k: remainders.add_integrand(k, *kinked) for k, kinked in goal.kinked.items()}
    none = np.zeros(len(shares.active) + len(shares.details))
    squares = [
        remainders.add_direction(direction, k, gain, inside.get(direction.quantity, none))
        for k, direction in enumerate(directions)
    ]
    for j, k in combinations(range(len(directions)), 2):
        remainders.add_pair(directions[j], directions[k], np.array([squares[j], squares[k]]))
    # The details' shares have the mean of ā / a, and a step may lie where that is larger.
    raised = remainders.gain_at_steps / parametric.gains[0]
    amplify(shares.details, np.array([raised, np.ones(len(raised))]))


class _Remainders:
    """Adds to some shares. Its methods are collective."""

    def __init__(
        self,
        space: Space,
        parametric: ParametricError,
        shares: Shares,
        measured: Mapping[Key, Measured],
    ) -> None:
        self.space, self.parametric, self.shares = space, parametric, shares
        self.measured = measured
        self.comm, self.field = space.discretisation.comm, space.discretisation.field
        self.zones = Zones.of(space.discretisation)
        self.gain_at_steps = 0.0

    def add_direction(
        self, direction: Direction, k: int, gain: float, inside: np.ndarray
    ) -> np.ndarray:
        """Add what the error of one quantity does, and return its square at each index.

        An active coefficient of the quantity is off by at most the product of two energy errors:
        that of its own index, and that of the quantity's dual on the same mesh. A detail's is what
        its solve finds, and the same product for the flux that the solve does not resolve. What
        switches ``inside`` its integrand add is given, squared, for all indices.
        """
        parametric, (cells, active, details) = self.parametric, self.shares
        resolution, changes, count = parametric.resolution[k], parametric.changes[k], len(active)
        overlap = min(resolution, _LOCALITY * parametric.bubbles[k] @ np.sqrt(parametric.cells))
        unresolved = overlap * np.sqrt(parametric.shares[:, UNRESOLVED_PRIMAL])
        of_details = (np.abs(changes) + unresolved) ** 2
        of_details = parametric.tail * (of_details + parametric.mixed[k] ** 2)
        meshes, products = (
            self.space.leaf_meshes.meshes,
            parametric.products(k, self.space, cells[:, PRIMAL]),
        )
        local = (
            _LOCALITY * total(self.comm, np.bincount(meshes, products, count).astype(float))
        ) ** 2
        of_active = np.minimum(_dual_errors2(self.space, resolution) * active[:, PRIMAL], local)
        weights = np.where((of_active == local)[meshes], products, cells[:, PRIMAL])
        # The dual of an outflow has a bounded energy, so its square needs ā / a only once.
        power = 1 if direction.load.lifts else 2
        if found := self.measured.get((direction.quantity, None)):
            modelled, scale = of_active, gain ** (power / 4)
            of_active = np.sqrt(modelled).clip(found.sizes / scale, found.most / scale) ** 2
            is_shown = ~np.isclose(of_active, modelled, rtol=1e-9, atol=0)
            weights = np.where(is_shown[meshes], found.cells, weights)
        gained = gain ** (power / 2) * of_active, parametric.gains[power - 1] * of_details
        squares = np.concatenate(gained) + inside

        added = np.zeros(len(squares))
        added[0] = direction.remainder(np.sqrt(squares[0]), 0.0)
        if noise2 := squares[1:].sum():
            added[1:] = direction.remainder(0.0, np.sqrt(noise2)) * squares[1:] / noise2
        if direction.unloaded:
            first_order = direction.unloaded.at(parametric.details) * changes * parametric.gains[0]
            details[:, SIGNED] += first_order
            details[:, UNSIGNED] += np.abs(first_order)

        if direction.has_switches:
            error = self._envelope(
                self.space.indices.joined(parametric.details),
                np.sqrt(np.append(of_active, of_details + parametric.indirect[k] ** 2) + inside),
                np.append(np.zeros(count), changes),
                power / 2,
            )
            added += direction.worst_remainder(error)
            sizes = np.append(np.zeros(count), np.abs(changes))
            beyond = direction.beyond(error.indices, sizes, self._decay)
            details[:, UNRESOLVED] += parametric.gains[0] * beyond[count:]
            self.gain_at_steps = max(self.gain_at_steps, direction.gain_at_steps(error))
        details[:, REMAINDER] += added[count:]
        self._spread(added[:count], weights)
        return squares

    def add_pair(self, first: Direction, second: Direction, squares: np.ndarray) -> None:
        """Add what the errors of two quantities do together, given their squares at each index."""
        noises2, count = squares[:, 1:].sum(axis=1), len(self.shares.active)
        shifted, noisy = first.mixed(second, np.sqrt(squares[:, 0]), np.sqrt(noises2))
        parts = (squares[:, 1:] / (noises2[:, None] + 1e-300)).mean(axis=0)
        added = np.append(shifted, noisy * parts)
        self.shares.details[:, REMAINDER] += added[count:]
        self._spread(added[:count], self.shares.cells[:, PRIMAL])

    def add_integrand(self, k: int, weight: float, evaluation: Evaluation) -> np.ndarray:
        """Add what an integrand's switches do, and return its largest square, shared by index.

        On a cell of size h, an error that vanishes at the vertices is about h / 2 times its
        gradient. The mean of that over the domain is added, for the error at the vertices. That
        misses what a singularity or a barrier does afar, so a measured error is tried as an offset.
        """
        space, parametric, (cells, active, details) = self.space, self.parametric, self.shares
        leaf_meshes, forest, comm = space.leaf_meshes, space.dofmap.forest, self.comm
        own, volumes = forest.partition.cells, forest.mesh.volumes
        roots, term = leaf_meshes.roots - own[:1], space.discretisation.operator.diffusion
        gradients2 = cells[:, PRIMAL] / (
            term.coefficient.means(leaf_meshes) * term.derivative.least(leaf_meshes.roots)
        )
        values2 = gradients2 * leaf_meshes.volumes ** (2 / forest.dim) / 4
        sums = np.column_stack([np.bincount(roots, s, len(own)) for s in (values2, gradients2)])
        profile2 = sums / volumes[own, None] + [comm.allreduce(values2.sum()) / volumes.sum(), 0.0]

        def evaluated(indices: Indices, energies: np.ndarray, profile2: np.ndarray) -> Remainder:
            sizes = np.sqrt(energies / (energies.sum() or 1.0))
            signed = sizes * self.zones.signs(indices, parametric.zones)
            return evaluation(self._envelope(indices, sizes, signed, 1.0), np.sqrt(profile2))

        found = [evaluated(space.indices, active[:, PRIMAL], profile2)]
        # The error at a kink comes from all the mesh, if less from afar.
        density = found[0].by_root / np.maximum(sums[:, 0], 1e-300)
        density /= comm.allreduce(density.max(initial=0.0), op=MPI.MAX) or 1.0
        by_cell = values2 * (density[roots] + 0.1)
        for order in (0, 1):
            if offset := self.measured.get((k, order)):
                profile2 = np.outer(np.ones(len(own)), np.eye(2)[order] * (offset.sizes**2).sum())
                other = evaluated(space.indices, offset.sizes**2, profile2)
                if comm.allreduce(other.by_root.sum() - found[0].by_root.sum()) > 0:
                    found[0], by_cell = other, offset.cells
        if len(details):
            profile2 = details[:, PRIMAL].sum() * parametric.profile[own]
            found.append(evaluated(parametric.details, details[:, PRIMAL], profile2))
            self.gain_at_steps = max(self.gain_at_steps, found[1].gain)
        added = np.concatenate(
            [weight * comm.allreduce(f.by_root.sum()) * f.by_index for f in found]
        )
        details[:, REMAINDER] += added[len(active) :]
        self._spread(added[: len(active)], by_cell)
        return np.concatenate([f.largest**2 * f.by_index for f in found])

    def _decay(self, parameters: np.ndarray) -> np.ndarray:
        """About the ratio of successive coefficients of the error, along some parameters."""
        return self.zones.decay(self.parametric.zones, parameters)

    def _envelope(
        self, indices: Indices, sizes: np.ndarray, signed: np.ndarray, power: float
    ) -> Envelope:
        def gain(parameters: np.ndarray, y: np.ndarray, worst: bool) -> np.ndarray:
            return self.parametric.zones @ self.zones.inverse(parameters, y, worst) ** power

        return Envelope(self.field.distribution, indices, sizes, signed, gain)

    def _spread(self, remainders: np.ndarray, weights: np.ndarray) -> None:
        """Add a remainder for each active index, and divide it among its cells."""
        meshes = self.space.leaf_meshes.meshes
        sums = total(self.comm, np.bincount(meshes, weights, len(remainders)).astype(float))
        self.shares.active[:, REMAINDER] += remainders
        parts = weights / np.where(sums > 0, sums, 1.0)[meshes]
        self.shares.cells[:, REMAINDER] += remainders[meshes] * parts
