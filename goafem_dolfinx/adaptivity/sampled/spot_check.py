"""The error of a cheap model of some quantities, measured by plain solves at fresh points.

The Galerkin estimator adds a quantity's errors without their signs, and so overstates them. At one
value of the parameters the plain solve and the signed estimate of its mesh error say what the true
quantity is, up to a radius. Fluxes check that estimate where it is largest.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.adaptivity import costs
from goafem_dolfinx.adaptivity.memory import Memory
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.frozen import checked_estimates

_LOG2_POINTS = 4
#: What a spot check costs, in plain solves.
SOLVES = costs.PROBE * (2**_LOG2_POINTS + costs.CHECK)


def measured_errors(
    equation: Equation,
    leaf_meshes: LeafMeshes,
    model: Callable[[np.ndarray], np.ndarray],
    comm: MPI.Comm,
) -> np.ndarray | None:
    """The root mean square errors of each quantity's mean and of its variation. Collective.

    Args:
        equation: The problem and its quantities.
        leaf_meshes: The mesh of the plain solves.
        model: The quantities at rows of germs, with a column for each of those rows.
        comm: The ranks.

    Returns:
        A row for each quantity, or None if the estimate of the mesh's error cannot be trusted.
    """
    count, every, memory = len(equation.laws), range(len(equation.quantities)), Memory(comm)
    scores = Proposal.centred(count).quasi_random(_LOG2_POINTS, np.random.default_rng(0))
    with PlainSolver(equation, leaf_meshes) as solver:
        bubbles = Bubbles(solver)

        def probed(i: int) -> list[tuple[float, float, float]]:
            sample = solver.solve(scores[:, i])
            return [(sample.quantity(k), *bubbles.estimate(sample, k)[:2]) for k in every]

        def checked(i: int) -> list[tuple[float, float]]:
            found = checked_estimates(
                bubbles, solver.solve(scores[:, i]), every, memory.allows_each
            )
            return [(c.guess, np.nan if c.caveat else c.bar) for c in found]

        values, guesses, bars = np.transpose(dealt(comm, probed, range(scores.shape[1])))
        worst = int((bars / (bars.max(axis=1, keepdims=True) + 1e-300)).sum(axis=0).argmax())
        guess, bar = np.transpose(dealt(comm, checked, [worst])[0])

    # What fluxes find at that point holds at the others in proportion to the bubbles' bars.
    sizes = np.divide(bars, bars[:, [worst]], out=np.ones(bars.shape), where=bars[:, [worst]] > 0)
    guesses += sizes * (guess - guesses[:, worst])[:, None]
    radii = sizes * (bar - np.abs(guess)).clip(0)[:, None]
    with np.errstate(all="ignore"):
        errors = values + guesses - model(germs_at(equation.laws, scores).T)
        whole = _upper_root(np.hypot(errors, radii))
        varying = np.hypot(_upper_root(errors - errors.mean(axis=1)[:, None]), radii.std(axis=1))
        result = np.column_stack([np.sqrt((whole**2 - varying**2).clip(0)), varying])
    return comm.bcast(result if np.isfinite(result).all() else None)


def _upper_root(terms: np.ndarray) -> np.ndarray:
    """The root of the mean square of each row, plus twice that mean's standard error."""
    squares = np.square(terms)
    scatter = squares.std(axis=1, ddof=1) / np.sqrt(terms.shape[1])
    return np.sqrt(squares.mean(axis=1) + 2 * scatter)
