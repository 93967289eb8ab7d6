"""How a goal responds to errors of its quantities that are in proportion to some scales."""

import numpy as np

from goafem_dolfinx.chaos.scores import effective_size
from goafem_dolfinx.sampling.statistics import SampledGoal

#: A jump's response is averaged over a band that so many samples lie in. That leaves it an error of
#: a tenth at most, and far less with quasi-random points.
_IN_BAND = 128
_NARROWEST, _WIDEST = 1e-9, 1e3


class Response:
    """The goal at q_j ± band × scale_j, sample by sample.

    Args:
        sampled: The goal on some samples.
        scales: Shape (quantities, samples).
        expected: About how large the errors are, over their scales.
        in_band: How many samples the band is to hold at a jump.

    Attributes:
        band: The errors, over their scales, that the response is averaged over.
        slopes: What the goal gains from an error of one scale, in each quantity at each sample.
        steps: The larger of what it gains or loses across the band, at each sample.
        density: Probabilities for drawing the samples at which errors matter most.
    """

    def __init__(
        self, sampled: SampledGoal, scales: np.ndarray, expected: float, in_band: int = _IN_BAND
    ) -> None:
        self._sampled, self.scales = sampled, scales
        self.band = band = float(np.clip(expected, _NARROWEST, 0.1))
        self.slopes, steps = self._secants(band)
        self.steps, is_jump = steps, sampled.jumps
        needed = min(in_band, len(sampled.weights) / 16) if sampled.arguments else 0
        while effective_size(steps) < needed and (band := 3 * band) < _WIDEST:
            slopes, steps = self._secants(band)
            if is_jump:
                self.band, self.slopes, self.steps = band, slopes, steps
        own = np.abs(self.slopes).sum(axis=0) + self.steps / self.band
        density = next(d for d in (own, steps, sampled.weights) if 0 < d.sum() < np.inf)
        self.density = density / density.sum()

    def linear(self, drawn: np.ndarray, errors: np.ndarray, signed: bool = True) -> np.ndarray:
        """What errors of shape (quantities, drawn) change in the goal, sample by sample."""
        slopes = self.slopes[:, drawn] if signed else np.abs(self.slopes[:, drawn])
        return (slopes * errors / self.scales[:, drawn]).sum(axis=0)

    def beyond_linear(self, relative: np.ndarray) -> tuple[float, float]:
        """What errors of so many scales, with the worst signs, add to the linear response.

        Returns:
            All that they add; and the part of it that :meth:`SampledGoal.change` does not show.
        """
        sampled, largest = self._sampled, float(relative.max())
        if not largest:
            return 0.0, 0.0
        if not np.isfinite(largest):
            return np.inf, np.inf
        # Within a jump's band, the samples are too few to show a second order. It is scaled down.
        stretch = max(1.0, self.band / largest) if sampled.jumps else 1.0
        errors = stretch * relative[:, None] * self.scales
        linear = stretch * float(relative @ np.abs(self.slopes).sum(axis=1))
        alternating = (-1.0) ** np.arange(self.scales.shape[1])
        worst, whole, hidden = np.where(self.slopes, np.sign(self.slopes), alternating), 0.0, 0.0
        for signs in (worst, -worst, 1.0, -1.0):
            values = sampled.values + signs * errors
            change = sampled.moved(values) - sampled.value
            whole = max(whole, np.nan_to_num(abs(change) - linear, nan=np.inf))
            hidden = max(
                hidden, np.nan_to_num(abs(change - np.nansum(sampled.change(values))), nan=np.inf)
            )
        return whole / stretch**2, hidden / stretch**2

    def _secants(self, band: float) -> tuple[np.ndarray, np.ndarray]:
        sampled, slopes = self._sampled, np.empty(self.scales.shape)
        steps = np.zeros(self.scales.shape[1])
        for j, unit in enumerate(np.eye(len(slopes))[..., None]):
            up, down = (
                sampled.change(sampled.values + s * unit * self.scales) for s in (band, -band)
            )
            up, down = np.where(np.isnan(up), -down, up), np.where(np.isnan(down), -up, down)
            slopes[j] = np.nan_to_num(up - down) / (2 * band)
            steps += np.nan_to_num(np.maximum(np.abs(up), np.abs(down)))
        return slopes, steps


def drawn_from(
    density: np.ndarray, count: int, rng: np.random.Generator, scores: np.ndarray
) -> np.ndarray:
    """So many samples in a random order, each expected as often as its probability asks.

    One comes from each of as many shells around the medians, so the outermost is never missed.
    """
    order = np.argsort(np.square(scores).sum(axis=0), kind="stable")
    sums = np.cumsum(density[order])
    places = np.searchsorted(sums, (np.arange(count) + rng.random(count)) / count * sums[-1])
    return rng.permutation(order[places.clip(max=len(order) - 1)])
