"""How the next sampled level divides a goal's tolerance among mesh, model and samples.

Each part falls like a power of what is spent on it. The division that costs least in all is taken.
"""

import math
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.adaptivity import costs, stopping
from goafem_dolfinx.adaptivity.sampled import refining
from goafem_dolfinx.adaptivity.sampled.measurement import Measurement
from goafem_dolfinx.adaptivity.sampled.state import Allocation
from goafem_dolfinx.calibration import CALIBRATION

_SHARES = np.geomspace(0.01, 0.95, 25)  # The parts of the aim that are priced.


class Prices(NamedTuple):
    """What a level's work costs, and what it yields.

    Attributes:
        sample: One sample of the model.
        solve: One plain solve.
        training: The solves that the basis takes.
        order: The mesh's error falls like the unknowns to minus this power.
        can_improve: Whether a larger model would be a better one.
    """

    sample: float
    solve: float
    training: int
    order: float
    can_improve: bool


class Request(NamedTuple):
    """What a goal asks of the next level.

    Attributes:
        allocation: What to spend on the goal.
        mesh: The factor by which the mesh's error is to fall.
        model: The factor by which the model is to grow.
        spare: The factor by which the mesh's error may miss that fall.
    """

    allocation: Allocation
    mesh: float
    model: float
    spare: float


class _Bars(NamedTuple):
    """The parts of a bar as they are, and what their sum is to reach. All are finite."""

    mesh: float
    settled: float  #: What endless probes would leave of the mesh's part.
    model: float
    sampling: float
    aim: float


class _Division(NamedTuple):
    """The cheapest way to a tolerance.

    Attributes:
        mesh: The mesh's part of it.
        samples: The samples' part of it.
        mesh_fall: The factor by which the mesh's error must fall.
        model_fall: The factor by which a larger model must lower the model's error, or one.
        solves: The plain solves that are needed.
    """

    mesh: float
    samples: float
    mesh_fall: float
    model_fall: float
    solves: float


def request(measurement: Measurement, wanted: float, prices: Prices) -> Request:
    """What a goal asks of the next level, so that its bar reaches ``wanted``."""
    tuned = CALIBRATION.sampling
    allocation, bars = measurement.allocation, _bars(measurement, tuned.aim * wanted)
    rate = tuned.sampling_rates[measurement.cloud.is_lattice]
    most_samples, most_mesh, most_model = tuned.largest_steps
    if measurement.cloud.whole.goal.is_posterior:  # One large weight may be most of its interval.
        most_samples = min(most_samples, 4)
    if (
        allocation.is_stuck
    ):  # Only more probes lower the mesh's part, and the rest must fit beside it.
        rest = max(wanted - bars.mesh, (1 - tuned.mesh_share) * wanted)
        bars = bars._replace(mesh=0.0, settled=0.0, aim=tuned.aim * rest or bars.aim)
    best = _cheapest(measurement, bars, rate, prices)

    # While the mesh or the model stays far from its share, many samples would be spent in vain.
    later = max(
        bars.settled / most_mesh * (best.mesh_fall > most_mesh),
        bars.model / most_model * (best.model_fall > most_model),
    )
    more = max(1.0, bars.sampling / max(best.samples, later)) ** (1 / rate)
    more = max(more, 4.0 if measurement.cloud.is_dominated else 1.0)
    log2_size = allocation.log2_size + math.ceil(math.log2(min(more, most_samples)) - 0.1)

    # The points at which the model's error is measured are those that it can grow by.
    growth = min(best.model_fall, most_model) ** (1 / tuned.basis_rate)
    growth = max(growth, 1.5) if measurement.model.is_spurious else growth
    is_needed = not later and best.model_fall == 1 and bars.model > tuned.model_share * bars.aim / 4
    solves = min(best.solves, 8 * allocation.solves) if is_needed else Allocation().solves
    # A mesh that is refined anyway gains more from that than from twice the probes, unless they
    # scatter widely.
    scatter = 1.15 if best.mesh_fall == 1 else 2.0
    is_spread = bars.mesh > max(best.mesh, scatter * bars.settled) and best.mesh_fall < most_mesh
    allocation = allocation._replace(
        log2_size=min(log2_size, int(math.log2(stopping.MOST_SAMPLES / tuned.replicates))),
        solves=int(min(max(solves, prices.training * (growth - 1)), tuned.most_solves)),
        probes=min(
            tuned.most_probes, allocation.probes * (2 if is_spread or allocation.is_stuck else 1)
        ),
    )
    # A level costs more than a pass of refinement, so a mesh that must improve gets a whole one.
    fall = min(max(best.mesh_fall, refining.ONE_PASS), most_mesh) if best.mesh_fall > 1 else 1.0
    return Request(allocation, fall, growth, tuned.near_aim * max(1.0, fall / best.mesh_fall))


def _bars(measurement: Measurement, aim: float) -> _Bars:
    """The bar's parts. If one is infinite, or the tolerance is zero, the aim is a step down."""
    model = (
        measurement.model.half_width + measurement.model.remainder + measurement.cloud.left_out()
    )
    mesh = measurement.margin * np.array(measurement.mesh_bar[:2])
    parts = np.array([*mesh, model, measurement.cloud.half_width])
    parts[3] += measurement.unseen * measurement.cloud.whole.goal.is_posterior
    if not (aim > 0 and np.isfinite(parts).all()):
        aim = max(float(np.nan_to_num(parts, posinf=0.0).max()) / 16, 1e-300)
    return _Bars._make([*np.nan_to_num(parts, posinf=16 * aim, nan=16 * aim).tolist(), aim])


def _cheapest(measurement: Measurement, bars: _Bars, rate: float, prices: Prices) -> _Division:
    """Price a grid of divisions. The samples' error falls like N to minus the ``rate``."""
    allocation, error, aim, tuned = (
        measurement.allocation,
        measurement.model,
        bars.aim,
        CALIBRATION.sampling,
    )
    model_rate = tuned.basis_rate / 2  # By the model's cost.
    # More probes take much of the gap between the mesh's limit and its mean away.
    likely = (bars.settled + bars.mesh) / 2 if allocation.probes < tuned.most_probes else bars.mesh
    of_mesh, of_model = np.meshgrid(tuned.mesh_share * _SHARES * aim, _SHARES * aim)
    of_mesh, of_model = np.minimum(of_mesh, bars.mesh), np.minimum(of_model, bars.model)
    of_samples = aim * np.sqrt(((1 - of_mesh / aim) ** 2 - (of_model / aim) ** 2).clip(min=1e-6))
    with np.errstate(all="ignore"):
        mesh_fall, model_fall = np.fmax(1.0, likely / of_mesh), np.fmax(1.0, bars.model / of_model)
        more = np.fmax(1.0, bars.sampling / of_samples) ** (1 / rate)
        sampling = prices.sample * tuned.replicates * 2**allocation.log2_size * more
        solve = prices.solve * mesh_fall ** (1 / prices.order)
        refining = (prices.training + costs.PROBE * allocation.probes) * solve * (mesh_fall > 1)

        # The model's part falls either with more plain solves, or with a larger model.
        rest = of_model - error.remainder
        solves = allocation.solves * np.fmax(1.0, (error.half_width / rest) ** 2)
        solves[rest < 0] = np.inf
        by_solves = sampling + solves * solve
        by_model = (sampling + prices.training * solve) * model_fall ** (1 / model_rate)
        by_model += allocation.solves * solve
    if not prices.can_improve:
        by_model[:] = np.inf
    elif bars.model > tuned.model_share * aim:
        by_model[of_model > tuned.model_share * aim] = np.inf
        by_solves *= model_rate
    totals = np.nan_to_num(np.fmin(by_model, by_solves) + refining, nan=1e300, posinf=1e300)
    best = np.unravel_index(totals.argmin(), totals.shape)
    grows = prices.can_improve and by_model[best] <= by_solves[best]
    ways = (model_fall[best], allocation.solves) if grows else (1.0, solves[best])
    return _Division(*map(float, (of_mesh[best], of_samples[best], mesh_fall[best], *ways)))
