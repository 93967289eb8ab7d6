"""An error bar in the goal's own units. docs/error-bar.md gives the reasoning and the evidence.

The error of the goal is B(e, f) plus a second-order remainder, where e and f are the errors of u
and z. Both are computed approximately. Their signed product is the best guess of the error, and a
part of the product of their local norms covers cancellation that cannot be relied on.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators.auxiliary import Key, Measured
from goafem_dolfinx.estimators.details import ParametricError
from goafem_dolfinx.estimators.energies import index_energies
from goafem_dolfinx.estimators.indicators import Choices, Estimate, Trace, accuracy_after
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.parametric import Parametric
from goafem_dolfinx.estimators.remainder import Shares, add_remainders
from goafem_dolfinx.estimators.rounding import noise_of
from goafem_dolfinx.estimators.shares import (
    COLUMNS,
    DUAL,
    PRIMAL,
    REMAINDER,
    SIGNED,
    UNRESOLVED,
    UNSIGNED,
    amplify,
)
from goafem_dolfinx.estimators.spatial import SpatialError, spatial_error, spread_over_edges
from goafem_dolfinx.estimators.wells import attenuation
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.goals.expanded import ROUNDING
from goafem_dolfinx.solvers.primal_dual import Solution

#: The weights of the terms. Bubbles miss up to a fifth of a squared error on usual meshes.
_SIGNED = 1.2
#: What they miss need not cancel as the rest does, so a share of the norms' product is added.
_UNSIGNED = 0.3
#: An unresolved flux is all norms, and so gets the weight of a full product and that share.
_UNRESOLVED = 1.0 + _UNSIGNED
#: The remainder is a square, with no sign to cancel, and so gets both weights.
_REMAINDER = _SIGNED + _UNSIGNED

_DROP = 2.5  # The model must have fallen by this factor for the run to have tested it.
FEWEST = 500  # Nor has a run with fewer unknowns, whose next levels cost nothing.
UNTESTED = 10.0  # Until then, only a tolerance this far above the estimate ends the run.
RESOLVED = 0.35  # With a relative energy error above this, the model counts as untested,
_USELESS = 2.0  # and above this, no tolerance ends the run. Data that jump can keep it near one.


class Errors(NamedTuple):
    """What an estimate is made of."""

    spatial: SpatialError
    parametric: ParametricError
    directions: list[Direction]
    measured: Mapping[Key, Measured]


class Calibrated:
    """The default estimator."""

    def __init__(self, initial: InitialProblem, new_parameters: int | None) -> None:
        self.parametric = Parametric(initial, new_parameters or 0)
        # A marked edge adds about three vertices, and a new index those of the initial mesh.
        self.cost = max(1, initial.vertices // 3)

    def errors(self, solution: Solution) -> Errors:
        """Solve for the errors of the active indices and of the details. Collective."""
        goal = solution.goal
        directions = goal.directions() if goal and np.isfinite(goal.value) else []
        parametric = self.parametric(solution, [direction.load for direction in directions])
        parametric = parametric.of_quantities([direction.omitted for direction in directions])
        return Errors(spatial_error(solution), parametric, directions, {})

    def estimate(self, solution: Solution, earlier: Sequence[Trace], errors: Errors) -> Estimate:
        """Weigh the errors, which stay as they are. Collective.

        With the sums of the columns of the shares, and the weights above,

            model = 1.2 (|signed, active| + |signed, details|)
                    + 0.3 unsigned + 1.3 unresolved + 1.5 remainder,
            estimate = observed factor × model + 1.2 algebraic + quadrature errors + rounding.
        """
        space, goal, u_norm = solution.space, solution.goal, solution.norms[0]
        spatial, parametric, directions, measured = errors
        spatial = spatial._replace(shares=spatial.shares.copy())
        gain = _amplify(solution, spatial.shares)
        details = parametric.shares * parametric.tail[:, None]
        amplify(details, parametric.excess)
        active = _by_index(space, spatial.shares)
        if goal and np.isfinite(goal.value):
            shares = Shares(spatial.shares, active, details)
            own: dict[Key, Measured] = {
                (d.quantity, None): _shown(space, d, shares) for d in directions
            }
            add_remainders(space, goal, directions, parametric, gain, shares, {**own, **measured})

        if space.discretisation.problem.points:
            spatial.shares[:, PRIMAL] *= attenuation(space)
            active[:, PRIMAL] = total(
                space.discretisation.comm,
                np.bincount(
                    space.leaf_meshes.meshes, spatial.shares[:, PRIMAL], len(active)
                ).astype(float),
            )

        sums = active.sum(axis=0) + details.sum(axis=0)
        mu, zeta = np.sqrt(sums[[PRIMAL, DUAL]])
        # Space and parameters converge at their own pace, so they may not cancel each other.
        apart = np.array([active.sum(axis=0), details.sum(axis=0)])
        model = float(first_order(apart).sum() + _REMAINDER * sums[REMAINDER])
        of_details = first_order(apart)[1] + _REMAINDER * apart[1, REMAINDER]
        trace = Trace(solution.value if goal else solution.value**2, model)
        factor = _observed(trace, earlier)
        tested = factor and space.dofs.sum() >= FEWEST
        rounding, unsolved, negligible = noise_of(solution, directions, parametric)
        sampling = goal.parametric_error if goal else 0.0
        floor = rounding + (sampling if goal and goal.exhausted else 0.0)
        quadrature = sampling + (goal.spatial_error if goal else 0.0)
        algebraic = _SIGNED * solution.algebraic + unsolved
        error = (factor or 1.0) * model + algebraic + quadrature + rounding

        # Residuals of this norm are rounding, whatever u's own norm is.
        noise = ROUNDING * solution.gradient_norms[0] + solution.noise
        # A statistic of second order can be blind to a parameter until that is active.
        blind = (
            bool(directions or (goal and goal.kinked))
            and details[:, PRIMAL].sum() > RESOLVED**2 * _fluctuation2(solution) + noise**2
        )
        coarse = mu > RESOLVED * u_norm + noise or not np.isfinite(error)
        margin = 1.0 if (tested or model <= rounding) and not coarse else UNTESTED
        if blind or mu > _USELESS * u_norm + noise or not np.isfinite(error):
            margin = np.inf

        choices, primal2, dual2, local = self._indicators(solution, spatial, parametric, details)
        guide = primal2 if coarse or margin > 1 >= model / max(rounding, 1e-300) else 0.0 * primal2
        if blind:
            guide = _normalised(choices, guide) + _normalised(
                choices, choices.join(np.zeros(len(spatial.dofmap)), details[:, PRIMAL])
            )
        guide = _normalised(choices, guide)
        local = _normalised(choices, local) + guide
        if sampling > floor and not choices.sum(local):  # Only a further level improves the rule.
            local = choices.join(np.zeros(len(spatial.dofmap)), np.ones(len(details)))
        curvature = (
            2 * _REMAINDER * sums[REMAINDER] / mu**2 if mu and sums[REMAINDER] < np.inf else 0.0
        )
        guided = margin == np.inf or not mu
        accuracy = accuracy_after(solution, mu, zeta, error, sampling)
        return Estimate(
            value=(error if np.isfinite(error) else np.inf) if goal else np.sqrt(error),
            mu=mu,
            zeta=zeta,
            margin=margin,
            floor=floor if goal else np.sqrt(floor),
            trace=trace,
            accuracy=accuracy._replace(primal=0.0) if unsolved > 0.1 * error else accuracy,
            choices=choices,
            primal2=local if guided else primal2,
            combined2=local if guided else curvature**2 * primal2 + dual2,
            local=local,
            guide=guide,
            guess=float(sums[SIGNED]),
            parametric=float(min(error, (factor or 1.0) * of_details + sampling)),
            negligible=negligible,
            layered=bool(len(space.discretisation.operator.logarithmic)),
        )

    def _indicators(
        self,
        solution: Solution,
        spatial: SpatialError,
        parametric: ParametricError,
        details: np.ndarray,
    ) -> tuple[Choices, np.ndarray, np.ndarray, np.ndarray]:
        """The choices and their indicators. A cell's share is divided evenly among its edges."""
        dofmap = spatial.dofmap
        at_cells, at_details = (
            [s[:, PRIMAL], s[:, DUAL], first_order(s) + _REMAINDER * s[:, REMAINDER]]
            for s in (spatial.shares, details)
        )
        at_edges = np.array([spread_over_edges(dofmap, row) for row in at_cells])
        choices = Choices(
            dofmap, at_edges.any(axis=0), solution.space.indices, parametric.details, self.cost
        )
        primal2, dual2, local = map(choices.join, at_edges, at_details)
        return choices, primal2, dual2, local


def first_order_error(solution: Solution, shares: np.ndarray) -> Measured:
    """That of a linear goal, from its cells' shares, which are overwritten. Collective."""
    _amplify(solution, shares)
    return Measured(first_order(_by_index(solution.space, shares)), first_order(shares))


def _shown(space: Space, direction: Direction, shares: Shares) -> Measured:
    """What the goal's own dual shows of a quantity's error."""
    errors, (most, least) = first_order(shares.active), direction.weights(space.indices)
    bounds = np.divide(errors, least, out=np.full(len(least), np.inf), where=least > 0)
    return Measured(errors / most, first_order(shares.cells), bounds)


def _by_index(space: Space, shares: np.ndarray) -> np.ndarray:
    """The sums of the cells' shares. Collective."""
    starts = np.minimum(space.leaf_meshes.offsets[:-1], max(0, len(shares) - 1))
    sums = np.add.reduceat(shares, starts) if len(shares) else np.zeros((len(starts), COLUMNS))
    return total(space.discretisation.comm, sums)


def _amplify(solution: Solution, shares: np.ndarray) -> float:
    """Raise the cells' shares to the gains of their zones. Collective.

    Returns:
        The mean gain of a squared error.
    """
    space, zones = solution.space, Zones.of(solution.space.discretisation)
    leaf_meshes, members = space.leaf_meshes, zones.members[0]
    shape = len(leaf_meshes), members.shape[0]
    by_zone = [
        (
            sparse.csr_array((shares[:, k], (leaf_meshes.meshes, leaf_meshes.roots)), shape)
            @ members
        ).toarray()
        for k in (PRIMAL, DUAL)
    ]
    energies = total(space.discretisation.comm, np.stack(by_zone, axis=2))
    gains, weights = zones.gains(space.indices, energies, True), energies[..., 0].sum(axis=0)
    amplify(shares, (gains @ members.T / zones.amplification)[:, leaf_meshes.roots])
    return float(gains[1] @ weights / weights.sum()) if weights.any() else 1.0


def first_order(shares: np.ndarray) -> np.ndarray:
    """The weighted sum of each row of shares, without the remainder."""
    signed = _SIGNED * np.abs(shares[:, SIGNED])
    return signed + _UNSIGNED * shares[:, UNSIGNED] + _UNRESOLVED * shares[:, UNRESOLVED]


def _normalised(choices: Choices, values: np.ndarray) -> np.ndarray:
    size = choices.sum(values)
    return values / size if 0 < size < np.inf else np.zeros(len(values))


def _fluctuation2(solution: Solution) -> float:
    """The squared energy norm of u - E[u]."""
    energies = sum(float(own[1:, :, 0].sum()) for own in index_energies(solution))
    return solution.space.discretisation.comm.allreduce(energies)


def _observed(now: Trace, earlier: Sequence[Trace]) -> float | None:
    """How far the model understated the run's own progress, if at all; None if it is untested.

    If the error is c times the model, the value moves by c times the model's drop. So
    c = |value - earlier value| / (earlier model - model), with the weight of a signed term.
    """
    for then in reversed(earlier):
        if np.inf > then.model > _DROP * now.model:
            return max(1.0, _SIGNED * abs(now.value - then.value) / (then.model - now.model))
    return None
