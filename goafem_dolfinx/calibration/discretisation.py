"""The tuned numbers of the Galerkin method's quadrature, loads and linear solves."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DiscretisationCalibration:
    """The tuned numbers of the Galerkin method's quadrature, loads and linear solves."""

    point_oscillation: float = 0.05
