"""How the next sampled level divides a goal's tolerance among mesh, model and samples.

Each part falls like a power of what is spent on it. The division that costs least in all is taken.
"""

import math
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.adaptivity import stopping
from goafem_dolfinx.adaptivity.findings import Finding
from goafem_dolfinx.adaptivity.sampled_state import Allocation
from goafem_dolfinx.sampling.cloud import REPLICATES

#: The next level aims at this share of the tolerance, since its own bar is random too.
_AIM = 0.8
#: An error falls like N to minus this power: for Sobol points between 1/2 and 1, and on lattices.
_SOBOL, _LATTICE = 0.65, 1.5
#: The model's error falls like its cost to minus this power, and its basis' size to minus the next.
_MODEL, _BASIS = 2.0, 4.0
#: While a better model can be had, it gets at most this share. Its terms have the heaviest tails,
#: so its interval is the least sure.
_MODEL_SHARE = 0.25
#: The mesh's part varies most between levels, as its points are few, so it gets at most this.
_MESH_SHARE = 0.85
#: A mesh that cannot be refined may take this share. Beyond it, the samples would be too many.
STUCK_SHARE = 0.8
#: One level does at most this much: the samples' growth, and the fall of the mesh's and the model's
#: part. Forecasts from further away are not to be trusted.
_MORE_SAMPLES, _MESH_FALL, _MODEL_FALL = 32, 64.0, 16.0
#: A level costs more than a pass of refinement, so a mesh that must improve does so by this factor.
_LEAST_FALL = 2.0
MOST_PROBES, _MOST_SOLVES = 32, 4096
_PROBE = 6  # What a probe costs, in plain solves.
_SHARES = np.geomspace(0.01, 0.95, 25)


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


class Wishes(NamedTuple):
    """What a goal asks of the next level.

    Attributes:
        effort: Its own.
        mesh: The factor by which the mesh's error is to fall.
        model: The factor by which the model is to grow.
    """

    effort: Allocation
    mesh: float
    model: float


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
        mesh: The mesh's share of it,
        samples: and that of the samples.
        mesh_fall: The factor by which the mesh's error must fall,
        model_fall: and that for the model's, if a larger model is to do it, or else one.
        solves: The plain solves that are needed.
    """

    mesh: float
    samples: float
    mesh_fall: float
    model_fall: float
    solves: float


def wishes(finding: Finding, wanted: float, margin: float, prices: Prices) -> Wishes:
    """Those of a goal with this tolerance. The mesh's part counts ``margin`` times."""
    effort, bars = finding.effort, _bars(finding, _AIM * wanted, margin)
    rate = _LATTICE if finding.is_lattice else _SOBOL
    if effort.is_stuck:  # Only more probes lower the mesh's part, and the rest must fit beside it.
        rest = max(wanted - bars.mesh, (1 - STUCK_SHARE) * wanted)
        bars = bars._replace(mesh=0.0, settled=0.0, aim=_AIM * rest or bars.aim)
    best = _cheapest(finding, bars, rate, prices)

    # While the mesh or the model stays far from its share, many samples would be spent in vain.
    later = max(
        bars.settled / _MESH_FALL * (best.mesh_fall > _MESH_FALL),
        bars.model / _MODEL_FALL * (best.model_fall > _MODEL_FALL),
    )
    more = max(1.0, bars.sampling / max(best.samples, later)) ** (1 / rate)
    more = max(more, 4.0 if finding.cloud.is_dominated else 1.0)
    log2_size = effort.log2_size + math.ceil(math.log2(min(more, _MORE_SAMPLES)) - 0.1)

    # The points at which the model's error is measured are those that it can grow by.
    growth = min(best.model_fall, _MODEL_FALL) ** (1 / _BASIS)
    growth = max(growth, 1.5) if finding.is_astray else growth
    is_needed = not later and best.model_fall == 1 and bars.model > _MODEL_SHARE * bars.aim / 4
    solves = min(best.solves, 8 * effort.solves) if is_needed else Allocation().solves
    # A mesh that is refined anyway gains more from that than from twice the probes, unless they
    # scatter widely.
    scatter = 1.15 if best.mesh_fall == 1 else 2.0
    is_spread = bars.mesh > max(best.mesh, scatter * bars.settled) and best.mesh_fall < _MESH_FALL
    effort = effort._replace(
        log2_size=min(log2_size, int(math.log2(stopping.MOST_SAMPLES / REPLICATES))),
        solves=int(min(max(solves, prices.training * (growth - 1)), _MOST_SOLVES)),
        probes=min(MOST_PROBES, effort.probes * (2 if is_spread or effort.is_stuck else 1)),
    )
    fall = min(max(best.mesh_fall, _LEAST_FALL), _MESH_FALL) if best.mesh_fall > 1 else 1.0
    return Wishes(effort, fall, growth)


def _bars(finding: Finding, aim: float, margin: float) -> _Bars:
    """If a part is infinite, or the tolerance is zero, the aim is a good step down."""
    model = finding.model.half_width + finding.model.remainder + finding.cloud.left_out()
    mesh = margin * np.array(finding.mesh.bar(finding.effort.check)[:2])
    parts = np.array([*mesh, model, finding.sampling])
    if not (aim > 0 and np.isfinite(parts).all()):
        aim = max(float(np.nan_to_num(parts, posinf=0.0).max()) / 16, 1e-300)
    return _Bars._make([*np.nan_to_num(parts, posinf=16 * aim, nan=16 * aim).tolist(), aim])


def _cheapest(finding: Finding, bars: _Bars, rate: float, prices: Prices) -> _Division:
    """Price a grid of divisions. The samples' error falls like N to minus the ``rate``."""
    effort, error, aim = finding.effort, finding.model, bars.aim
    # More probes take much of the gap between the mesh's limit and its mean away.
    likely = (bars.settled + bars.mesh) / 2 if effort.probes < MOST_PROBES else bars.mesh
    of_mesh, of_model = np.meshgrid(_MESH_SHARE * _SHARES * aim, _SHARES * aim)
    of_mesh, of_model = np.minimum(of_mesh, bars.mesh), np.minimum(of_model, bars.model)
    of_samples = aim * np.sqrt(((1 - of_mesh / aim) ** 2 - (of_model / aim) ** 2).clip(min=1e-6))
    with np.errstate(all="ignore"):
        mesh_fall, model_fall = np.fmax(1.0, likely / of_mesh), np.fmax(1.0, bars.model / of_model)
        more = np.fmax(1.0, bars.sampling / of_samples) ** (1 / rate)
        sampling = prices.sample * REPLICATES * 2**effort.log2_size * more
        solve = prices.solve * mesh_fall ** (1 / prices.order)
        refining = (prices.training + _PROBE * effort.probes) * solve * (mesh_fall > 1)

        # The model's part falls either with more plain solves, or with a larger model.
        rest = of_model - error.remainder
        solves = effort.solves * np.fmax(1.0, (error.half_width / rest) ** 2)
        solves[rest < 0] = np.inf
        by_solves = sampling + solves * solve
        by_model = (sampling + prices.training * solve) * model_fall ** (1 / _MODEL)
        by_model += effort.solves * solve
    if not prices.can_improve:
        by_model[:] = np.inf
    elif bars.model > _MODEL_SHARE * aim:
        by_model[of_model > _MODEL_SHARE * aim] = np.inf
        by_solves *= _MODEL
    totals = np.nan_to_num(np.fmin(by_model, by_solves) + refining, nan=1e300, posinf=1e300)
    best = np.unravel_index(totals.argmin(), totals.shape)
    grows = prices.can_improve and by_model[best] <= by_solves[best]
    ways = (model_fall[best], effort.solves) if grows else (1.0, solves[best])
    return _Division(*map(float, (of_mesh[best], of_samples[best], mesh_fall[best], *ways)))
