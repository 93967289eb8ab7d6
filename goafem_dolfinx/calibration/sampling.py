"""The tuned numbers of the sampled method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplingCalibration:
    """The tuned numbers of the sampled method."""
