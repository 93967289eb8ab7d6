"""The tuned numbers that decide an error bar, a refinement or a stop.

An entry's comment says what the number is, and opens its last part with where it comes from:
"Derived:" with the argument, "Measured:" with the problems and what other values gave, or
"Chosen:" for a matter of cost, which cannot make a bar wrong. Sizes of batches, multiples of the
rounding error and the numbers of ``validation/`` stand in their own files, each with its reason.
``python -m benchmarks.calibration`` shows what halving or doubling an entry changes.
"""

from dataclasses import dataclass

from goafem_dolfinx.calibration.discretisation import DiscretisationCalibration
from goafem_dolfinx.calibration.estimator import EstimatorCalibration
from goafem_dolfinx.calibration.features import FeatureCalibration
from goafem_dolfinx.calibration.fields import FieldCalibration
from goafem_dolfinx.calibration.goals import GoalCalibration
from goafem_dolfinx.calibration.loop import LoopCalibration
from goafem_dolfinx.calibration.sampling import SamplingCalibration


@dataclass(frozen=True)
class Calibration:
    """The tuned numbers, by the part of the method that reads them."""

    discretisation: DiscretisationCalibration
    estimator: EstimatorCalibration
    fields: FieldCalibration
    features: FeatureCalibration
    goals: GoalCalibration
    loop: LoopCalibration
    sampling: SamplingCalibration


CALIBRATION = Calibration(
    DiscretisationCalibration(),
    EstimatorCalibration(),
    FieldCalibration(),
    FeatureCalibration(),
    GoalCalibration(),
    LoopCalibration(),
    SamplingCalibration(),
)
