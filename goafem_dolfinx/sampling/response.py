"""How a goal responds to errors of its quantities that are in proportion to some scales."""

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.scores import effective_size
from goafem_dolfinx.sampling.statistics import SampledGoal

#: The band's limits, in scales. A narrower one would drown in rounding, and a wider one that still
#: holds few samples shows a condition to be out of any error's reach.
_NARROWEST, _WIDEST = 1e-9, 1e3


def error_scales(sizes: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Positive scales for the errors of quantities: their sizes, with a floor under those."""
    sizes = np.nan_to_num(sizes, posinf=0.0)
    with np.errstate(divide="ignore"):
        positive = np.where(sizes > 0, sizes, sizes.max(axis=1, keepdims=True))
        typical = np.exp(np.log(positive) @ weights)
    # A huge h inflates the sizes. The narrowest band must stay far below a quantity's spread, or a
    # probability would seem not to feel it.
    most = 1e6 * _mean_deviations(values, weights)
    shrunk = np.divide(most, typical, out=np.ones(len(most)), where=(most > 0) & (most < typical))
    sizes, typical = sizes * shrunk[:, None], typical * shrunk
    # The narrowest band must still change a value's last places.
    floor = 1e-6 * typical[:, None] + 1e-5 * np.nan_to_num(np.abs(values), posinf=0.0)
    return np.where(sizes + floor > 0, sizes + floor, 1.0)


def _mean_deviations(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    finite = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    return np.abs(finite - (finite @ weights)[:, None]) @ weights


class Response:
    """The secants [G(q_j + b s_j) - G(q_j - b s_j)] / 2b, by quantity j and by sample.

    Here s_j is the scale of the quantity's error at the sample, and b is the *band*. For a smooth
    goal these are derivatives. For a probability they estimate the density at its threshold. The
    band then stays within half of the quantities' spread, since a wider one would understate what
    a small error does, but it is widened until the condition changes at enough samples.

    Args:
        sampled: The goal on some samples.
        scales: The s_j, shape (quantities, samples).
        expected: About how large the errors are, over their scales.

    Attributes:
        band: The errors, over their scales, that the response is averaged over.
        secants: What the goal gains from an error of one scale, in each quantity at each sample.
        steps: The larger of what it gains or loses across the band, at each sample.
        density: Probabilities for drawing the samples at which errors matter most.
    """

    def __init__(self, sampled: SampledGoal, scales: np.ndarray, expected: float) -> None:
        self._sampled, self.scales, weights = sampled, scales, sampled.weights
        if has_jumps := sampled.jumps:
            spreads = _mean_deviations(sampled.values, weights) / np.exp(np.log(scales) @ weights)
            expected = min([expected, *(spreads[spreads > 0] / 2)])
        band = float(np.clip(expected, _NARROWEST, 0.1))
        self.band = band = self._narrowed(band) if sampled.windows and not has_jumps else band
        self.secants, steps, count = self._across(band)
        self.steps = steps
        needed = (
            min(CALIBRATION.sampling.band_samples, len(weights) / 16) if sampled.arguments else 0
        )
        while count < needed and (band := 3 * band) < _WIDEST:
            secants, steps, count = self._across(band)
            if has_jumps:
                self.band, self.secants, self.steps = band, secants, steps
        sizes = np.abs(self.secants).sum(axis=0) + self.steps / self.band
        density = next(d for d in (sizes, steps, weights) if 0 < d.sum() < np.inf)
        self.density = density / density.sum()

    def linear(self, drawn: np.ndarray, errors: np.ndarray, signed: bool = True) -> np.ndarray:
        """What errors of shape (quantities, drawn) change in the goal, sample by sample."""
        secants = self.secants[:, drawn] if signed else np.abs(self.secants[:, drawn])
        return (secants * errors / self.scales[:, drawn]).sum(axis=0)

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
        linear = stretch * float(relative @ np.abs(self.secants).sum(axis=1))
        alternating = (-1.0) ** np.arange(self.scales.shape[1])
        worst, whole, hidden = np.where(self.secants, np.sign(self.secants), alternating), 0.0, 0.0
        for signs in (worst, -worst, 1.0, -1.0):
            values = sampled.values + signs * errors
            change = sampled.moved(values) - sampled.value
            whole = max(whole, np.nan_to_num(abs(change) - linear, nan=np.inf))
            hidden = max(
                hidden, np.nan_to_num(abs(change - np.nansum(sampled.change(values))), nan=np.inf)
            )
        return whole / stretch**2, hidden / stretch**2

    def _narrowed(self, band: float) -> float:
        """A band that at most doubles a quantile's derivative, which its window already gives.

        A wider one reaches from a tail into the bulk, and takes the density there for the tail's.
        """
        most = 2 * np.abs(self._across(_NARROWEST)[0]).sum()
        while 0 < most < np.abs(self._across(band)[0]).sum() and band > 3 * _NARROWEST:
            band /= 3
        return band

    def _across(self, band: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The secants and the steps for a band, and the effective number of samples behind them.

        A smooth term beside a probability has steps at all samples, so the samples at which a
        condition changes are counted too.
        """
        sampled, secants = self._sampled, np.empty(self.scales.shape)
        steps, crossed = np.zeros(self.scales.shape[1]), np.zeros(self.scales.shape[1], dtype=bool)
        for j, unit in enumerate(np.eye(len(secants))[..., None]):
            high, low = (sampled.values + s * unit * self.scales for s in (band, -band))
            up, down = sampled.change(high), sampled.change(low)
            up, down = np.where(np.isnan(up), -down, up), np.where(np.isnan(down), -up, down)
            secants[j] = np.nan_to_num(up - down) / (2 * band)
            steps += np.nan_to_num(np.maximum(np.abs(up), np.abs(down)))
            crossed |= sampled.crosses(low, high) if sampled.jumps else True
        return secants, steps, min(effective_size(steps), effective_size(steps * crossed))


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
