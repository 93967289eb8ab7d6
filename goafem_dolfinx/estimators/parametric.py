"""The error of the indices that are not active, the tail of an infinite expansion included.

Each detail index is solved for on the initial mesh, with quadratic elements. What they cannot
resolve is bounded by the size of the flux that it misses. On a fine mesh, the smallest get a bound
instead. ``far.py`` has the inactive parameters.
"""

from collections.abc import Callable, Sequence

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators import screening, shares
from goafem_dolfinx.estimators.details import ParametricError, choose_details
from goafem_dolfinx.estimators.inactive import InactiveParameters
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.tally import Tally
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.flux import Flux, tested
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.solvers.primal_dual import Solution


class Parametric:
    """Estimates it. The first ``new_parameters`` inactive parameters get all their details."""

    def __init__(self, initial: InitialProblem, new_parameters: int) -> None:
        self.initial, self.new_parameters = initial, new_parameters

    def __call__(self, solution: Solution, loads: Sequence[Load]) -> ParametricError:
        """Collective. The loads are the derivatives of quantities whose changes are wanted."""
        space, discretisation, initial = solution.space, solution.space.discretisation, self.initial
        field = discretisation.field
        operator, stiffness, comm = discretisation.operator, initial.stiffness, discretisation.comm
        details, inactive = choose_details(space, self.new_parameters)
        far = (
            InactiveParameters(solution, inactive, initial.resistances[0])
            if len(inactive)
            else None
        )
        couplings = [term.couplings(details, space.indices) for term in operator]
        # A load with a product of parameters makes details nu + e_m, whose links are ordinary.
        is_far = np.isin(couplings[0].parameter, inactive) & (couplings[0].trial == 0)
        couplings[0], far_links = couplings[0].take(~is_far), couplings[0].take(is_far)

        duals, bubbles, norms = self._duals(space, loads)
        zones = Zones.of(discretisation)
        factors = zones.amplification
        curvature = solution.goal.curvature if solution.goal else None
        tally = Tally(len(details), initial, zones, norms * np.sqrt(field.variation), curvature)
        changes = np.zeros((len(loads), len(details)))

        def solve(chosen: np.ndarray) -> None:
            for batch, stack in initial.batches(len(chosen)):
                some = chosen[batch]
                fluxes = [Flux.on(stack, term.derivative, 2, measured=True) for term in operator]
                for flux, term, u, own in zip(
                    fluxes, operator, solution.derivatives, couplings, strict=True
                ):
                    flux.add_term(
                        term, details[some], space.indices, u, couplings=own.of_tests(some)
                    )
                if far:
                    table = operator.diffusion.initial_coefficient
                    fluxes[0].add(table, far.mean, far_links.of_tests(some))
                shape = len(stack.leaf_meshes), len(initial.dofmap.leaf_meshes.nodes), 2
                squares = [flux.oscillation.reshape(shape)[: len(some)] for flux in fluxes]
                tally.add_unresolved(
                    some, shares.oscillation_energies(squares, initial.resistances)
                )
                residuals = solution.tested(Space(discretisation, details[some], stack))
                residuals -= tested(space, fluxes, stack)
                mine, residuals = initial.deal(residuals, batch)
                errors = initial.solve(residuals)
                tally.add_solved(chosen[mine], errors)
                changes[:, chosen[mine]] = np.einsum("lp,dp->ld", duals, residuals[:, :, 0])

        positions, mixed = details.find(Indices.units(inactive).keys), np.zeros(changes.shape)
        if far:
            rows = tally.unresolved(far.energies)
            # The other indices do not change q at e_m, but at their own nu + e_m.
            rows[:, 1, shares.UNRESOLVED_PRIMAL], mixed[:, positions] = 0.0, far.changes(norms)
            tally.add_unresolved(positions, [far.energies.sum(axis=1)], rows.sum(axis=1))
        small = np.zeros(len(details), dtype=bool)
        if len(factors) >= screening.FINE and not len(operator.logarithmic):
            small = screening.boundable(
                solution, details, couplings[0], [far_links, *couplings[1:]]
            )
        solve(np.flatnonzero(~small))
        if small.any():
            bounds = screening.DetailBounds(
                solution, initial, couplings[0].take(small[couplings[0].test])
            )
            left = self._bound(np.flatnonzero(small), bounds, tally, solve)
            changes[:, left] = bounds.changes(left, duals)

        tail = np.ones(len(details))
        if field.terms is None and far:  # The last half of the modes stands in for the rest.
            last = slice(len(inactive) // 2, None)
            beyond = field.tail_variance(int(inactive[-1]) + 1)
            seen = field.tail_variance(int(inactive[last][0])) - beyond
            tail[positions[last]] += beyond / seen if seen > 0 else 0.0
        result, by_zone = total(comm, tally.shares), total(comm, tally.by_zone)
        members = sum(zones.members[1:], zones.members[0])
        least = (factors @ members / members.sum(axis=0))[None]
        by_kind = np.vstack([np.maximum(least, zones.gains(details, by_zone, False)), least])
        sizes = np.sqrt(by_zone.prod(axis=2)), by_zone[..., 0]
        products, means = (_averages(by_kind, size) for size in sizes)
        if far:
            by_kind[:2] = np.maximum(by_kind[:2], far.gains(zones))
            for averages, size in zip((products, means), sizes, strict=True):
                averages[:, positions] = _averages(by_kind, size[positions])
        primal, in_zones = total(comm, tally.primal), sizes[1].sum(axis=0) + 1e-300
        gradients2 = primal / (stiffness.means * stiffness.volumes)
        return ParametricError(
            details,
            result,
            tail,
            total(comm, changes),
            mixed,
            bubbles,
            norms,
            self._gradient_norms(space, duals),
            total(comm, tally.products) * np.sqrt(tail),
            means[:2],
            np.array([products[0] / products[2], means[1] / means[2]]),
            in_zones / in_zones.sum(),
            (primal + 1e-300) / (primal + 1e-300).sum(),
            np.column_stack([total(comm, tally.values2), gradients2]) / in_zones.sum(),
        )

    def _bound(
        self,
        details: np.ndarray,
        bounds: screening.DetailBounds,
        tally: Tally,
        solve: Callable[[np.ndarray], None],
    ) -> np.ndarray:
        """Solve for the larger of some details, count the others' bounds, and return those.

        The bounds may be far too large, so they only choose the first to be solved for.
        """
        comm = self.initial.comm
        local = np.vstack([tally.unresolved(energies) for _, energies in bounds.energies(details)])
        rows = tally.with_values(total(comm, local))
        for hoped, share in ((1, 5 * screening.SHARE), (0, screening.SHARE)):
            found = total(comm, tally.shares.sum(axis=0)) + hoped * rows.sum(axis=0)
            large = screening.too_large(rows, found, share)
            solve(details[large])
            details, rows = details[~large], rows[~large]
        for some, energies in bounds.energies(details):
            own = rows[np.searchsorted(details, some)] * (comm.rank == 0)
            tally.add_unresolved(some, [energies], own)
        return details

    def _gradient_norms(self, space: Space, duals: np.ndarray) -> np.ndarray:
        dofmap, gradient = self.initial.dofmap, space.discretisation.operator.diffusion.derivative
        means = self.initial.stiffness.means[dofmap.forest.partition.cells]
        squares = [means @ gradient.of(dofmap, z[dofmap.carriers, None]).squares() for z in duals]
        return np.sqrt(total(self.initial.comm, np.ravel(squares).astype(float)).clip(min=0))

    def _duals(self, space: Space, loads: Sequence[Load]) -> tuple[np.ndarray, ...]:
        """Each load's deterministic solution, and by cell the norms of its bubbles and of it."""
        initial, mean = self.initial, Indices.of([()])
        test = Space(space.discretisation, mean, initial.dofmap)
        coarse = Space(space.discretisation, mean, DofMap(initial.dofmap.leaf_meshes))
        duals = np.zeros((len(loads), len(initial.free)))
        norms = np.zeros((2, len(loads), len(initial.stiffness.volumes)))
        for k, load in enumerate(loads):
            lift, rhs = load.lift(coarse), load.tested(test)
            if load.lifts:
                rhs -= lift.applied(coarse, initial.dofmap)
            pair, w = np.zeros((1, len(initial.free), 2)), np.zeros(initial.linear.shape[1])
            pair[0, initial.dofmap.carriers, 0] = rhs
            w[coarse.dofmap.carriers] = lift.values * coarse.dofmap.owned
            pair = total(initial.comm, pair)
            quadratic = initial.solve(pair)
            duals[k] = quadratic[0, :, 0] + initial.linear @ total(initial.comm, w)
            bubbles = quadratic - initial.solve_linear(pair)
            bubbles[0, :, 1] = duals[k]
            norms[:, k] = np.sqrt(initial.stiffness.energies(bubbles)[0, :, :2].T)
        return duals, *norms


def _averages(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of rows of values by zone, with each detail's weights; one where those are zero."""
    sums = weights.sum(axis=1)
    return np.divide(
        values @ weights.T, sums, out=np.ones((len(values), len(sums))), where=sums > 0
    )
