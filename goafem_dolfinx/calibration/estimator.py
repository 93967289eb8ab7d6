"""The tuned numbers of the Galerkin method's default error bar."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class EstimatorCalibration:
    """The tuned numbers of the Galerkin method's default error bar."""

    signed_weight: float = 1.2
    unsigned_weight: float = 0.3
    tested_fall: float = 2.5
    tested_dofs: int = 500
    untested_margin: float = 10.0
    coarse_error: float = 0.35
    useless_error: float = 2.0
    disagreement: float = 1.5
    bubble_steps: dict[int, dict[int, int]] = field(
        default_factory=lambda: {2: {1: 3, 2: 5, 3: 7}, 3: {1: 4, 2: 6, 3: 9}}
    )
    polishing_steps: int = 4
    locality: float = 2.0
    quantity_locality: float = 3.0
    far_from_kink: float = 0.1
    checked_details: int = 16
    flux_tolerance: float = 1e-2
    screened_cells: int = 4096
    screened_fraction: float = 0.02
    strongest_modes: int = 32
    largest_indices: int = 96
    leading_strength: float = 0.3
    near_rounding: float = 10.0
    faint_fraction: float = 1e-6
    solver_fraction: float = 0.01
    solver_energy_fraction: float = 1e-3
    quadrature_fraction: float = 0.05
    x_first: float = 5
    x_coupled: float = 0.8
    x_energy: float = 0.995
    x_dip: float = 0.5
    x_count: int = 2

    @property
    def unresolved_weight(self) -> float:
        """Derived: a bound counts in full, and is a product of norms too."""
        return 1.0 + self.unsigned_weight

    @property
    def remainder_weight(self) -> float:
        """Derived: a square is its own signed and unsigned product, and so gets both weights."""
        return self.signed_weight + self.unsigned_weight
