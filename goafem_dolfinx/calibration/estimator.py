"""The tuned numbers of the Galerkin method's default error bar."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EstimatorCalibration:
    """The tuned numbers of the Galerkin method's default error bar."""
