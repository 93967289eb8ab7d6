"""The tuned numbers of the Galerkin method's adaptive loop."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LoopCalibration:
    """The tuned numbers of the Galerkin method's adaptive loop."""
