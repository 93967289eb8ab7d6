"""When a sampled run ends for a goal, and why."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity import stopping
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.sampled.measurement import Measurement
from goafem_dolfinx.adaptivity.state import Parts
from goafem_dolfinx.adaptivity.stopping import Stop
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.scores import effective_size
from goafem_dolfinx.estimators.rounding import negligible
from goafem_dolfinx.goals.expanded import ROUNDING
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.sampling.posterior import PosteriorSamples
from goafem_dolfinx.sampling.statistics import SampledGoal


def has_stalled(history: Sequence[Level]) -> bool:
    """Whether the bar has not halved over the last levels, of which there are enough to tell."""
    levels = CALIBRATION.sampling.stalled_levels
    estimates = [h.estimate for h in history[-levels:]]
    return len(history) >= levels and 2 * min(estimates) >= max(estimates[:3])


def qualified(stop: Stop | None, measurement: Measurement) -> Stop | None:
    """A reason to stop, with what must be said of the bar."""
    check = measurement.allocation.check
    if stop and check and check.caveat:
        return stopping.unvouched(stop, check.caveat)
    if stop and (lost := measurement.cloud.whole.lost) > 1e-15:
        left_out = f"It leaves out a probability of {lost:.1e}, where the goal is not defined."
        return stop._replace(reason=f"{stop.reason} {left_out}")
    return stop


def in_conflict(
    stop: Stop | None, measurement: Measurement, posterior: PosteriorSamples, named: list[str]
) -> Stop | None:
    """A reason to stop, which is no convergence if the observations contradict the model.

    Such a run does not go on to its tolerance, once its errors are far too small to be the cause.
    """
    allocation, cloud = measurement.allocation, measurement.cloud
    error = (allocation.mesh_error + allocation.model_error) * (
        cloud.scales[-1] @ cloud.pool.weights
    )
    is_plain = allocation.levels >= 4 and error < 0.02 * posterior.misfit
    if not (stop or is_plain) or not (conflict := posterior.conflict(named)):
        return stop
    if not (stop and stop.converged) and error > 0.2 * posterior.misfit:
        return stop  # The errors may be the cause.
    return Stop(False, conflict if not stop or stop.converged else f"{conflict} {stop.reason}")


def after_sampling(
    settings: Adaptivity,
    history: Sequence[Level],
    measurement: Measurement,
    parts: Parts,
    share: float,
) -> Stop | None:
    """Why to stop at the last level, if at all.

    The bar must reach a ``share`` of the tolerance, with the finding's margin on its mesh's part.
    """
    level, allocation, cloud = history[-1], measurement.allocation, measurement.cloud
    tuned = CALIBRATION.sampling
    wanted, is_dominated = share * stopping.tolerance(settings, level.goal), cloud.is_dominated
    if measurement.model.is_spurious and cloud.pool.lost > tuned.negligible_probability:
        return stopping.at_last_level(settings, history)  # A better model will have values there.
    if level.estimate + (measurement.margin - 1) * parts.mesh <= wanted and not is_dominated:
        return stopping.met(level, wanted / share)
    is_posterior = cloud.whole.goal.is_posterior
    is_unseen = measurement.unseen and level.goal == 0 and level.estimate <= 2 * measurement.unseen
    if is_posterior and is_dominated and parts.samples >= tuned.many_samples:
        return Stop(
            False,
            f"The samples cannot resolve the posterior: {parts.samples:,} of them are worth only "
            f"{effective_size(cloud.whole.weights):,.0f}, or one holds most of the goal's spread. "
            "So the error bar cannot be vouched for. Use fewer parameters, or a larger noise.",
        )
    if is_unseen and is_posterior and parts.samples >= tuned.many_samples:
        return Stop(
            False,
            "No sample of the posterior meets the condition, so its probability is below "
            f"{level.estimate:.1e}. Give an absolute tolerance of that size.",
        )
    if is_unseen and not is_posterior:
        never = f"The condition is met nowhere down to a probability of {measurement.unseen:.0e}"
        if cloud.is_bounded:
            return Stop(True, f"{never}. The goal is zero.")
        return Stop(False, f"{never}, so the goal rests on samples that are too rare to see.")
    if settings.tol is None:
        # Only the check by fluxes, which follows any reason to stop, counts all the rounding.
        slack = 0.0 if allocation.is_checked else 1e-6 * measurement.size
        if abs(level.goal) <= level.estimate + slack and level.estimate <= _negligible(measurement):
            return stopping.ROUNDED
        is_hidden = all(abs(h.goal) <= h.estimate for h in history[-4:]) and len(history) >= 4
        if is_hidden and (parts.samples >= 4 * tuned.many_samples or level.dofs >= 20_000):
            return stopping.seems_zero(level)
    if allocation.levels > 1 and parts.model > wanted < cloud.beyond_precision * abs(level.goal):
        return Stop(
            False,
            "The goal rests on samples at which the coefficient's contrast is beyond double "
            "precision, so the error bar cannot be vouched for. Lower the spread, or ask for one "
            "that rests less on the tails, such as a probability or the mean of a logarithm.",
        )
    if is_dominated and parts.samples >= tuned.many_samples:
        return Stop(
            False,
            f"The error bar cannot be vouched for: among {parts.samples:,} samples, one holds most "
            "of the spread. The statistic may be infinite, or rest on samples too rare to see.",
        )
    floor = allocation.check.floor if allocation.check and allocation.is_checked else 0.0
    floor += measurement.rounding + cloud.left_out() * (allocation.doubts >= tuned.undefined_levels)
    if floor > max(wanted, 0.5 * level.estimate):
        return stopping.at_floor(floor, wanted / share)
    if allocation.is_stuck:
        mesh = measurement.mesh_bar.mean if allocation.probes < tuned.most_probes else parts.mesh
        if mesh > tuned.mesh_share * wanted:
            return _exhausted(measurement.mesh.crossing, level.estimate)
    if parts.samples >= stopping.MOST_SAMPLES and cloud.half_width > wanted:
        return Stop(
            False,
            f"Stopped at {parts.samples:,} samples, the most that a run takes. They leave an error "
            f"of {cloud.half_width:.2e}, above the tolerance {wanted / share:.2e}. Loosen that.",
        )
    if has_stalled(history[-allocation.levels :]):
        worst = max(("mesh", "model", "sampling"), key=lambda name: getattr(parts, name))
        return Stop(
            False,
            f"The estimate has stalled at {level.estimate:.2e}, mostly in the {worst}'s part, "
            f"above the tolerance {wanted / share:.2e}. Loosen that.",
        )
    return stopping.at_last_level(settings, history)


def _exhausted(crossing: np.ndarray | None, estimate: float) -> Stop:
    if crossing is None:
        return stopping.EXHAUSTED
    return Stop(
        False,
        f"Stopped at the estimate {estimate:.2e}, since cells cannot get smaller at the point "
        f"({', '.join(f'{x:.6g}' for x in crossing)}), where zones of high contrast meet like the "
        "squares of a chessboard. Loosen the tolerance, or let only three zones meet at any point.",
    )


def _negligible(measurement: Measurement) -> float:
    """The size under which the goal and its bar are zero, to rounding."""
    pool, check = measurement.cloud.pool, measurement.allocation.check
    (scales, gross), signs = measurement.model.scales(), (-1.0) ** np.arange(pool.values.shape[1])

    def response(errors: np.ndarray) -> float:
        """What a shift or noise in each quantity does to the goal. A flat one feels that too."""
        moves = (unit[:, None] * errors * s for unit in np.eye(len(errors)) for s in (1, -1, signs))
        changes = [pool.moved(pool.values + move) - pool.value for move in moves]
        return float(np.abs(np.nan_to_num(changes, posinf=0.0, neginf=0.0)).max())

    rounding = max(response(ROUNDING * (scales + gross)), check.floor if check else 0.0)
    return negligible(measurement.value, rounding, lambda share: response(share * scales))


def refusal(measurement: Measurement, comm: MPI.Comm) -> str:
    """Why the goal must be refused if the run ends on this level, if it must. Collective.

    Raises:
        InputError: If better levels are unlikely to help: the samples without a value have lasted,
            or are far outside the goal's domain for their errors.
    """
    pool, allocation, tuned = measurement.cloud.pool, measurement.allocation, CALIBRATION.sampling
    if comm.bcast(pool.lost <= tuned.negligible_probability):
        return ""
    sizes = np.nan_to_num(measurement.cloud.evaluated.sizes)
    reach = 4 * (allocation.mesh_error + allocation.model_error) * sizes
    moved = [
        SampledGoal(pool.goal, pool.values + s, measurement.cloud.weights) for s in (reach, -reach)
    ]
    is_finite = np.isfinite(pool.values).all(axis=0)
    if is_finite.all():
        values = pool.values[:, ~pool.defined & (measurement.cloud.weights > 1e-6)]
        ranges = ", ".join(
            f"{q.min(initial=np.inf):.4g} to {q.max(initial=-np.inf):.4g}" for q in values
        )
        text = (
            f"goal.transform: it is not finite, or past a pole, with a probability of about "
            f"{pool.lost:.2g}, where q is {ranges}. Shift the argument of a log, a root or a "
            "quotient, or give a normal or lognormal parameter a distribution with a range."
        )
    else:
        text = (
            "goal.integrand: it is not finite for values that u takes too often to be left out, "
            f"with a probability of about {pool.lost:.2g}. Shift the argument of a log, a root or "
            "a quotient, or give a normal or lognormal parameter a distribution with a range."
        )
    is_certain = is_finite.all() and min(goal.lost for goal in moved) > tuned.negligible_probability
    is_certain &= not measurement.model.is_spurious
    if comm.bcast(bool(is_certain or allocation.doubts >= tuned.undefined_levels)):
        raise InputError(text)
    return text
