"""The error of the cheap model, measured by plain solves at points that it has not seen."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.cloud import Cloud, student
from goafem_dolfinx.sampling.response import Response, drawn_from
from goafem_dolfinx.sampling.statistics import SampledGoal

#: This share of the points is drawn from the cloud alike, in case the goal's response misleads.
_DEFENSIVE = 0.1
_ASTRAY = 3  # So many of the samples without a value get a plain solve.


class ModelError(NamedTuple):
    """What plain solves show of E[G(q_h)] - E[G(model)].

    Attributes:
        correction: What is added to the goal of the model.
        half_width: That of the confidence interval for the correction.
        remainder: What the errors may change at second order, which no further solve reduces.
        size: The mean size of a term, before any cancellation.
        relative: The root mean square of the quantities' errors, over their sizes.
        worst: The scores of the points, with the largest terms first.
        scales: Gives each quantity's own scale and what cancels in it, at each sample of the cloud.
    """

    correction: float
    half_width: float
    remainder: float
    size: float
    relative: float
    worst: np.ndarray
    scales: Callable[[], np.ndarray]


def model_error(
    cloud: Cloud,
    solver: PlainSolver,
    chosen: Sequence[int],
    count: int,
    expected: float,
    rng: np.random.Generator,
    comm: MPI.Comm,
    phase: Callable[[str], None],
) -> ModelError:
    """Measure it at so many points of a cloud. Collective.

    They are drawn by the goal's response, in part times the model's own indicator of its error,
    which takes the heavy tail out of the terms. The interval is Student's, with the terms' root
    mean square in place of their standard deviation, as they often have one sign.

    Args:
        cloud: The goal on the model.
        solver: Makes the plain solves.
        chosen: The goal's quantities among the solver's.
        count: The number of points.
        expected: About how large the errors are, relative to the quantities' sizes.
        rng: Draws the points.
        comm: The ranks that the solves are dealt to.
        phase: Is told the progress.
    """
    pool, (values, sizes, changes) = cloud.pool, cloud.evaluated
    sizes = scales_of(sizes, values, pool.weights)
    response = Response(pool, sizes, within_spread(2 * expected, sizes, pool))
    indicated = response.density * np.nan_to_num(changes / response.scales, posinf=0).sum(axis=0)
    density = response.density + indicated / (indicated.sum() or 1.0)
    density = (1 - _DEFENSIVE) * density / density.sum() + _DEFENSIVE / len(density) * (
        pool.weights > 1e-20
    )
    density /= density.sum()
    drawn = comm.bcast(drawn_from(density, count, rng, cloud.scores))
    distinct, places = np.unique(drawn, return_inverse=True)

    def tell(done: int) -> None:
        phase(f"checking the model by plain solves, {done:,} of {len(distinct):,}")

    def scales() -> np.ndarray:
        sample = solver.solve(cloud.scores[:, point := int(pool.weights.argmax())])
        found = np.transpose([solver.scales(sample, k) for k in chosen])
        return found[..., None] * (response.scales / response.scales[:, [point]])

    exact = np.transpose(
        dealt(comm, partial(_solved, solver, chosen), list(cloud.scores.T[distinct]), tell)
    )[:, places]
    errors = np.where(pool.defined[drawn], exact - values[:, drawn], 0.0)
    errors, odds = np.nan_to_num(errors, nan=0.0, posinf=0.0, neginf=0.0), 1 / density[drawn]
    linear = odds * response.linear(drawn, np.abs(errors), signed=False)
    shares = odds * response.density[drawn]
    squares = np.square(errors / response.scales[:, drawn])
    relative = np.sqrt(squares @ shares / shares.sum() if shares.any() else squares.max(axis=1))
    whole, hidden = response.beyond_linear(relative)
    order = np.argsort(-(linear + 1e-300 * squares.sum(axis=0)), kind="stable")
    worst = cloud.scores[:, list(dict.fromkeys(drawn[order].tolist()))]
    known = float(linear.mean()), float(relative.max()), worst, scales
    factor = student(count) / np.sqrt(count)

    # Where a condition seldom changes at the points, their terms understate their own variance.
    terms = odds * pool.change(exact, drawn)
    terms = np.where(np.isnan(terms), odds * response.linear(drawn, errors), terms)
    foreseen = np.mean(linear * odds * response.steps[drawn]) if pool.jumps else 0.0
    spread = np.sqrt(max(np.mean(terms**2), foreseen))
    corrected = ModelError(float(terms.mean()), factor * spread, hidden, *known)
    # The secant over twice the errors also sees a condition that they bring halfway nearer.
    secant = np.nan_to_num(odds * np.abs(pool.change(values[:, drawn] + 2 * errors, drawn)) / 2)
    size = max(known[0] + whole, float(secant.mean()))
    bounded = ModelError(0.0, factor * np.sqrt(np.mean(linear**2)), size, *known)
    # Errors that reach beyond the band switch conditions at samples that are hardly ever drawn.
    is_blind = not response.slopes.any() or (pool.arguments and relative.max() > response.band)
    candidates = [bounded] if is_blind else [corrected, bounded]
    return min(candidates, key=lambda error: error.half_width + error.remainder)


def within_spread(expected: float, scales: np.ndarray, pool: SampledGoal) -> float:
    """The band for errors of about so many scales, if that is narrow beside each quantity's spread.

    A jump's response across a wider band would understate what a smaller error does.
    """
    ratios = _spreads(pool.values, pool.weights) / np.exp(np.log(scales) @ pool.weights)
    return min([expected, *(ratios[ratios > 0] / 2)]) if pool.jumps else expected


def _spreads(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean absolute deviation of each quantity."""
    finite = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    return np.abs(finite - (finite @ weights)[:, None]) @ weights


def astray_points(
    cloud: Cloud,
    solver: PlainSolver,
    chosen: Sequence[int],
    rng: np.random.Generator,
    comm: MPI.Comm,
) -> np.ndarray:
    """The scores of a few samples at which the goal has no value in the model alone. Collective."""
    pool, odds = cloud.pool, cloud.weights * ~cloud.pool.defined
    if not comm.bcast(bool(odds.any())):
        return cloud.scores[:, :0]
    drawn = comm.bcast(np.unique(drawn_from(odds, _ASTRAY, rng, cloud.scores)))

    values = pool.values.copy()
    values[:, drawn] = np.transpose(
        dealt(comm, partial(_solved, solver, chosen), list(cloud.scores.T[drawn]))
    )
    is_defined = SampledGoal(pool.goal, values, cloud.weights).defined[drawn]
    return cloud.scores[:, comm.bcast(drawn[is_defined])]


def _solved(solver: PlainSolver, chosen: Sequence[int], scores: np.ndarray) -> list[float]:
    sample = solver.solve(scores)
    return [solver.quantity(sample, k) for k in chosen]


def scales_of(sizes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Positive scales for the errors of quantities: their sizes, with a floor under those."""
    sizes = np.nan_to_num(sizes, posinf=0.0)
    with np.errstate(divide="ignore"):
        typical = np.exp(
            np.log(np.where(sizes > 0, sizes, sizes.max(axis=1, keepdims=True))) @ weights
        )
    # A huge h inflates the sizes. The least error that a response is taken for must stay far below
    # a quantity's spread, or a probability would seem not to feel it.
    most = 1e6 * _spreads(values, weights)
    shrunk = np.divide(most, typical, out=np.ones(len(most)), where=(most > 0) & (most < typical))
    sizes, typical = sizes * shrunk[:, None], typical * shrunk
    # The least error that a goal's response is taken for must still change a value's last places.
    floor = 1e-6 * typical[:, None] + 1e-5 * np.nan_to_num(np.abs(values), posinf=0.0)
    return np.where(sizes + floor > 0, sizes + floor, 1.0)
