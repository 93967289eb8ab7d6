"""The tuned numbers of the evaluation of goals, and the bar's part for their nonlinearity."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GoalCalibration:
    """The tuned numbers of the evaluation of goals, and the bar's part for their nonlinearity."""
