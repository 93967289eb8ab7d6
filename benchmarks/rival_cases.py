"""The studies on which ``benchmarks.rival`` compares, and their true values."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import goafem_dolfinx as goafem

_ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Study:
    """A problem file, and how far the search for sampling's best choice goes.

    Attributes:
        file: The problem file, from the repository's root.
        method: How the true values were found.
        most_dofs: The most unknowns that sampling tries.
        log2_size: That of the largest Sobol set whose error is measured.
        refinements: How often sampling may refine the mesh uniformly.
        is_flow_cell: Whether the quantity is a field's harmonic mean.
    """

    file: str
    method: str
    most_dofs: int
    log2_size: int
    refinements: int = 0
    is_flow_cell: bool = False

    def problem(self) -> goafem.Problem:
        """With all its goals. Collective."""
        return goafem.read_problem(_ROOT / self.file)


@dataclass(frozen=True)
class Case:
    """One goal of a study.

    Attributes:
        study: The study.
        goal: Its name in the problem file, if that has several.
        true: Its true value,
        uncertainty: and how far that may be off.
        is_std: Whether it is a standard deviation, and not a mean.
    """

    study: Study
    goal: str | None
    true: float
    uncertainty: float
    is_std: bool = False

    def problem(self) -> goafem.Problem:
        """With this goal alone. Collective."""
        whole = self.study.problem()
        return replace(whole, goal={self.goal: whole.goal[self.goal]}) if self.goal else whole

    def statistic(self, q: np.ndarray, weights: np.ndarray | None = None) -> float:
        """The goal, from samples of its quantity."""
        mean = np.average(q, weights=weights)
        return float(np.average((q - mean) ** 2, weights=weights) ** 0.5 if self.is_std else mean)

    def can_judge(self, target: float) -> bool:
        """Whether the true value is known to half of a relative error."""
        return 2 * self.uncertainty <= target * abs(self.true)

    def bias(self, limit: float, target: float) -> float:
        """A mesh's relative error. Beside a true value that cannot judge, only its certain part."""
        doubt = 0.0 if self.can_judge(target) else self.uncertainty
        return max(0.0, abs(limit - self.true) - doubt) / abs(self.true)


_VALLEY = Study(
    "demos/valley.toml",
    "scikit-fem at degree 3, a reduced basis checked against plain solves, weighted Sobol points",
    most_dofs=60_000,
    log2_size=14,
    refinements=1,
)
_AQUIFERS = Study(
    "benchmarks/files/aquifers.toml",
    "a Fourier series in x and y that is exact in z, on Sobol points",
    most_dofs=40_000,
    log2_size=12,
)
_FIELD = Study(
    "benchmarks/files/flow_cell.toml",
    "the harmonic mean, with closed-form eigenpairs of the covariance, on 6 × 2^14 Sobol points",
    most_dofs=2_000,
    log2_size=12,
    is_flow_cell=True,
)

CASES = {
    "valley.baseflow": Case(_VALLEY, "baseflow", 4212.708104, 1.8),
    "valley.head": Case(_VALLEY, "head", 19.48504623, 0.012),
    # Converged runs give about 1.738: meshes converge slowly at the zones' cross points.
    "valley.head_std": Case(_VALLEY, "head_std", 1.728147571, 0.017, is_std=True),
    "aquifers": Case(_AQUIFERS, None, 161.5414024, 0.37),
    "field": Case(_FIELD, None, 0.9150365436, 1.9e-5),
}
