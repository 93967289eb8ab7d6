"""A quantile of weighted samples, and the window of samples that tells how it responds."""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION


class Window(NamedTuple):
    """The samples around a quantile Q.

    An error e(y) of the quantity moves Q by E[e | q = Q], for which the mean over the window
    stands. An error d in the probability below Q moves it by d times the ``sparsity``.

    Attributes:
        value: Q.
        low: The value at which the window begins.
        high: The value at which it ends.
        weights: Each sample's share of the window. They sum to one.
        mass: The probability of the window.
        sparsity: dQ/dp, by the steeper of the secants to the window's two ends.
        side: The nearer tail: 1 for the upper, and -1 for the lower.
        is_beyond: Whether each sample lies past Q, in that tail.
    """

    value: float
    low: float
    high: float
    weights: np.ndarray
    mass: float
    sparsity: float
    side: float
    is_beyond: np.ndarray

    def change(self, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """What Q gains for each unit of probability whose value changes.

        That is the part of the change that lies inside the window, so a sample from afar counts if
        it comes in. Where many samples share a value, the window has no width, and they move it.
        """
        is_inside = (self.low <= old) & (old <= self.high)
        entering = np.clip(new, self.low, self.high) - np.clip(old, self.low, self.high)
        is_atom = is_inside & (self.low == self.high)
        return np.where(is_atom | ~np.isfinite(new), new - old, entering) / (self.mass or 1.0)


def quantile_window(values: np.ndarray, weights: np.ndarray, probability: float) -> Window:
    """The least value up to which weights that sum to one reach a probability, and its window.

    The weights are summed from the nearer end, so that a tail keeps its digits.
    """
    sign, tail = (1.0, probability) if probability <= 0.5 else (-1.0, 1 - probability)
    order = np.argsort(sign * values, kind="stable")
    sums, last = np.cumsum(weights[order]), len(order) - 1
    at = min(last, int(np.searchsorted(sums, tail * (1 - sign * 1e-10))))
    share, count = CALIBRATION.sampling.quantile_window
    nearest = sums[[max(0, at - count), min(last, at + count)]]
    half = float(np.clip(np.ptp(nearest) / 2, share * tail, tail))
    first, final = np.searchsorted(sums, [tail - half, tail + half]).clip(max=last)
    value, *ends = values[order[[at, first, final]]].tolist()
    # Samples with equal values share alike, since any of them could be the one at Q.
    shares = weights * ((min(ends) <= values) & (values <= max(ends)))
    mass, sparsity = float(shares.sum()), max(abs(end - value) for end in ends) / half
    is_beyond = sign * values < sign * value
    shares /= mass or 1.0
    return Window(value, min(ends), max(ends), shares, mass, sparsity, -sign, is_beyond)
