"""The error of the cheap model, measured by plain solves at points that it has not seen."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.cloud import GoalSamples, student
from goafem_dolfinx.sampling.response import Response, drawn_from
from goafem_dolfinx.sampling.statistics import SampledGoal


class ModelError(NamedTuple):
    """What plain solves show of E[G(q_h)] - E[G(model)].

    Attributes:
        correction: What is added to the goal of the model.
        half_width: The half width of the confidence interval for the correction.
        remainder: What the errors may change at second order, which no further solve reduces.
        size: The mean size of a term, before any cancellation.
        relative: The root mean square of the quantities' errors, over their sizes.
        worst: The scores of the points, with the largest terms first.
        scales: Gives each quantity's own scale and what cancels in it, at each sample of the cloud.
        is_spurious: Whether the model leaves the goal's domain where plain solves do not.
    """

    correction: float
    half_width: float
    remainder: float
    size: float
    relative: float
    worst: np.ndarray
    scales: Callable[[], np.ndarray]
    is_spurious: bool


def model_error(
    cloud: GoalSamples,
    solver: PlainSolver,
    chosen: Sequence[int],
    count: int,
    expected: float,
    rng: np.random.Generator,
    comm: MPI.Comm,
    phase: Callable[[str], None],
) -> ModelError:
    """Measure the model's error at ``count`` points of a cloud. Collective.

    They are drawn by the goal's response, in part times the model's own indicator of its error,
    which takes the heavy tail out of the terms. The interval is Student's, with the terms' root
    mean square in place of their standard deviation, as they often have one sign. A few of the
    samples at which the model gives the goal no value are solved too.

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
    pool, (values, _, changes), tuned = cloud.pool, cloud.evaluated, CALIBRATION.sampling
    response = Response(pool, cloud.scales, 2 * expected)
    indicated = response.density * np.nan_to_num(changes / response.scales, posinf=0).sum(axis=0)
    density = response.density + indicated / (indicated.sum() or 1.0)
    alike = (pool.weights > 1e-20) / len(density)
    density = (1 - tuned.defensive_share) * density / density.sum() + tuned.defensive_share * alike
    density /= density.sum()
    drawn = comm.bcast(drawn_from(density, count, rng, cloud.scores))
    odds = cloud.weights * ~pool.defined
    tests = tuned.undefined_solves
    undefined = comm.bcast(drawn_from(odds, tests, rng, cloud.scores) if odds.any() else drawn[:0])
    distinct, solved = np.union1d(drawn, undefined), values.copy()

    def tell(done: int) -> None:
        phase(f"checking the model by plain solves, {done:,} of {len(distinct):,}")

    def scales() -> np.ndarray:
        sample = solver.solve(cloud.scores[:, point := int(pool.weights.argmax())])
        at_point = np.transpose([sample.solver.scales(sample, k) for k in chosen])
        return at_point[..., None] * (response.scales / response.scales[:, [point]])

    def quantities(point: int) -> list[float]:
        sample = solver.solve(cloud.scores[:, point])
        return [sample.quantity(k) for k in chosen]

    solved[:, distinct] = np.transpose(dealt(comm, quantities, distinct.tolist(), tell))
    exact = solved[:, drawn]
    if len(undefined):
        is_defined = SampledGoal(pool.goal, solved, cloud.weights).defined[undefined]
        undefined = comm.bcast(undefined[is_defined])
    errors = np.where(pool.defined[drawn], exact - values[:, drawn], 0.0)
    errors, odds = np.nan_to_num(errors, nan=0.0, posinf=0.0, neginf=0.0), 1 / density[drawn]
    linear = odds * response.linear(drawn, np.abs(errors), signed=False)
    shares = odds * response.density[drawn]
    squares = np.square(errors / response.scales[:, drawn])
    relative = np.sqrt(squares @ shares / shares.sum() if shares.any() else squares.max(axis=1))
    whole, hidden = response.beyond_linear(relative)
    order = np.argsort(-(linear + 1e-300 * squares.sum(axis=0)), kind="stable")
    worst = cloud.scores[:, list(dict.fromkeys([*undefined, *drawn[order]]))]
    known = float(linear.mean()), float(relative.max()), worst, scales, bool(len(undefined))
    factor = student(count) / np.sqrt(count)

    # Where a condition seldom changes at the points, or few of them lie in a quantile's window,
    # their terms understate their own variance.
    terms = odds * pool.change(exact, drawn)
    terms = np.where(np.isnan(terms), odds * response.linear(drawn, errors), terms)
    foreseen = np.mean(linear * odds * response.steps[drawn]) if pool.jumps or pool.windows else 0.0
    spread = np.sqrt(max(np.mean(terms**2), foreseen))
    corrected = ModelError(float(terms.mean()), factor * spread, hidden, *known)
    # The secant over twice the errors also sees a condition that they bring halfway nearer.
    secant = np.nan_to_num(odds * np.abs(pool.change(values[:, drawn] + 2 * errors, drawn)) / 2)
    size = max(known[0] + whole, float(secant.mean()))
    bounded = ModelError(0.0, factor * np.sqrt(np.mean(linear**2)), size, *known)
    # Errors that reach beyond the band cross thresholds at samples that are hardly ever drawn.
    is_blind = not response.secants.any() or (pool.thresholds and relative.max() > response.band)
    candidates = [bounded] if is_blind else [corrected, bounded]
    return min(candidates, key=lambda error: error.half_width + error.remainder)
