"""The few samples at which the mesh's error is estimated, drawn by their part in that error."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.special import ndtr

from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.response import Response, drawn_from


class Probes(NamedTuple):
    """The points at which a goal's error on a mesh is estimated.

    Attributes:
        scores: The normal scores of each point, as columns.
        chosen: The goal's quantities among the solver's.
        factors: What takes the error of each quantity at each point to one of the goal.
        scales: The scale of each such error.
        odds: The probability of each point by the goal's response, over that of its draw.
    """

    scores: np.ndarray
    chosen: Sequence[int]
    factors: np.ndarray
    scales: np.ndarray
    odds: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Probes":
        """The probes at some of the points."""
        scores, factors, scales = (a[:, which] for a in (self.scores, self.factors, self.scales))
        return Probes(scores, self.chosen, factors, scales, self.odds[which])

    def mean(self, bars: np.ndarray) -> float:
        """The weighted mean of some bars at the points."""
        return float((self.importance * bars).sum(axis=0).mean())

    @property
    def importance(self) -> np.ndarray:
        """The sizes of the factors; or, where the goal is flat, one over the scales."""
        return np.abs(self.factors) if self.factors.any() else 1 / self.scales


def draw_probes(
    response: Response,
    scores: np.ndarray,
    solution: ReducedSolution,
    bubbles: Bubbles,
    chosen: Sequence[int],
    count: int,
    rng: np.random.Generator,
    comm: MPI.Comm,
) -> tuple[Probes, float]:
    """Draw ``count`` probes among the samples of a response, which have these scores. Collective.

    They are drawn by the response. Where zones cross, they are also drawn by a forecast of their
    error: a constant plus a multiple of the crossings' indicator, fitted to two estimates.

    Returns:
        The probes; and the relative standard error of the forecast's mean, which is due to the
        finite number of samples that they were chosen from.
    """

    def at(drawn: np.ndarray, odds: np.ndarray) -> Probes:
        scales = response.scales[:, drawn]
        factors = odds * response.secants[:, drawn] / scales / response.density[drawn]
        return Probes(scores[:, drawn], chosen, factors, scales, odds)

    crossings = bubbles.cross_points
    if not len(crossings.cells):
        return at(comm.bcast(_balanced(response.density, count, rng, scores)), np.ones(count)), 0.0
    size = CALIBRATION.sampling.probe_candidates
    drawn = comm.bcast(drawn_from(response.density, size, rng, scores))
    drawn, counts = np.unique(drawn, return_counts=True)
    candidates, probabilities = at(drawn, np.ones(len(drawn))), counts / size
    y = germs_at(solution.model.laws, candidates.scores)
    indicators = crossings.indicators(solution, y, list(chosen))
    indicators = comm.bcast((candidates.importance * indicators).sum(axis=0))
    order = np.argsort(indicators, kind="stable")

    def term(i: int) -> float:
        sample = bubbles.solver.solve(candidates.scores[:, i])
        return candidates.importance[:, i] @ [bubbles.estimate(sample, k).bar for k in chosen]

    forecast = np.ones(len(drawn))
    if indicators.any():
        usual, largest = dealt(comm, term, order[[len(order) // 4, -1]].tolist())
        if 0 < usual < largest < np.inf:
            forecast += (largest / usual - 1) * indicators / indicators.max()
    defensive = CALIBRATION.sampling.defensive_share
    forecast = defensive + (1 - defensive) * forecast / (probabilities @ forecast)
    picked = comm.bcast(drawn_from(probabilities * forecast, count, rng, forecast[None]))
    return at(drawn[picked], 1 / forecast[picked]), float(
        np.linalg.norm(probabilities * (forecast - 1))
    )


def _balanced(
    density: np.ndarray, count: int, rng: np.random.Generator, scores: np.ndarray
) -> np.ndarray:
    """Of several draws, the one that leans least to one side of any parameter.

    The mesh's error may grow steeply toward one end of a parameter. A few probes that all miss that
    end agree with each other, and their interval is then narrow and too low.
    """
    tries = CALIBRATION.sampling.probe_draws
    draws = np.array([drawn_from(density, count, rng, scores) for _ in range(tries)])
    places = ndtr(scores)
    places -= (places @ density)[:, None]
    places /= np.sqrt(places**2 @ density)[:, None] + 1e-12
    return draws[np.abs(places[:, draws].mean(axis=2)).max(axis=0).argmin()]
