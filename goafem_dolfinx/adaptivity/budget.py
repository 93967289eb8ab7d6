"""How the next sampled level divides a goal's tolerance among mesh, model and samples.

Each part falls like a power of what is spent on it. The division that costs least in all is taken.
"""

import math
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.adaptivity import stopping
from goafem_dolfinx.adaptivity.findings import Finding
from goafem_dolfinx.adaptivity.sampled_state import Effort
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
#: One level does at most this much: the samples' growth, and the fall of the mesh's and the model's
#: part. Forecasts from further away are not to be trusted.
_MORE_SAMPLES, _MESH_FALL, _MODEL_FALL = 32, 64.0, 16.0
#: A level costs more than a pass of refinement, so a mesh that must improve does so by this factor.
_LEAST_FALL = 2.0
_MOST_PROBES, _MOST_SOLVES = 32, 4096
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

    effort: Effort
    mesh: float
    model: float


def wishes(finding: Finding, wanted: float, margin: float, prices: Prices) -> Wishes:
    """Those of a goal with this tolerance. The mesh's part counts ``margin`` times."""
    effort, error, aim = finding.effort, finding.model, _AIM * wanted
    mesh, settled = (margin * bar for bar in finding.mesh.bar(effort.check))
    sampling, model = (
        finding.sampling,
        error.half_width + error.remainder + finding.cloud.left_out(),
    )
    if not (aim > 0 and math.isfinite(mesh + sampling + model)):
        aim = max(np.nan_to_num([mesh, sampling, model], posinf=0.0).max() / 16, 1e-300)
        mesh, settled, sampling, model = np.nan_to_num(
            [mesh, settled, sampling, model], posinf=16 * aim, nan=16 * aim
        )
    count, rate = REPLICATES * 2**effort.log2_size, _LATTICE if finding.is_lattice else _SOBOL

    # More probes take most of the gap between the mesh's limit and its mean away.
    likely = (settled + mesh) / 2 if effort.probes < _MOST_PROBES else mesh
    of_mesh, of_model = np.meshgrid(_MESH_SHARE * _SHARES * aim, _SHARES * aim)
    of_mesh, of_model = np.minimum(of_mesh, mesh), np.minimum(of_model, model)
    of_samples = np.sqrt(((aim - of_mesh) ** 2 - of_model**2).clip(min=(1e-3 * aim) ** 2))
    with np.errstate(all="ignore"):
        falls = [
            np.fmax(1.0, a / b)
            for a, b in ((likely, of_mesh), (model, of_model), (sampling, of_samples))
        ]
        finer, samples = falls[0] ** (1 / prices.order), count * falls[2] ** (1 / rate)
        solve = prices.solve * finer
        rest = of_model - error.remainder
        solves = np.where(
            rest > 0, effort.solves * np.fmax(1.0, (error.half_width / rest) ** 2), np.inf
        )
        by_solves = samples * prices.sample + solves * solve
        by_model = (samples * prices.sample + prices.training * solve) * falls[1] ** (1 / _MODEL)
        by_model += effort.solves * solve
    if not prices.can_improve:
        by_model[:] = np.inf
    elif model > _MODEL_SHARE * aim:
        by_model[of_model > _MODEL_SHARE * aim] = np.inf
        by_solves *= _MODEL
    totals = np.fmin(by_model, by_solves) + (prices.training + 6 * effort.probes) * solve * (
        finer > 1
    )
    best = np.unravel_index(np.nan_to_num(totals, nan=1e300, posinf=1e300).argmin(), totals.shape)
    mesh_fall, model_fall, grows = falls[0][best], falls[1][best], by_model[best] <= by_solves[best]
    grows &= prices.can_improve

    # While the mesh or the model stays far from its share, many samples would be spent in vain.
    later = max(
        likely / _MESH_FALL * (mesh_fall > _MESH_FALL),
        model / _MODEL_FALL * (grows and model_fall > _MODEL_FALL),
    )
    more = max(1.0, sampling / max(of_samples[best], later)) ** (1 / rate)
    more = max(more, 4.0 if finding.cloud.is_dominated else 1.0)
    steps = math.ceil(math.log2(min(more, _MORE_SAMPLES)) - 0.1)
    growth = min(model_fall, _MODEL_FALL) ** (1 / _BASIS) if grows else 1.0
    needed = effort.solves if grows or later else min(solves[best], 8 * effort.solves)
    is_spread = mesh > of_mesh[best] and mesh > 1.15 * settled and mesh_fall < _MESH_FALL
    effort = effort._replace(
        log2_size=min(effort.log2_size + steps, int(math.log2(stopping.MOST_SAMPLES / REPLICATES))),
        solves=int(min(max(needed, prices.training * (growth - 1)), _MOST_SOLVES)),
        probes=min(_MOST_PROBES, effort.probes * (2 if is_spread else 1)),
    )
    mesh_fall = np.clip(mesh_fall, _LEAST_FALL, _MESH_FALL) if mesh_fall > 1 else 1.0
    return Wishes(effort, float(mesh_fall), growth)
