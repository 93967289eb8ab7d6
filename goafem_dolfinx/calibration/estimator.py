"""The tuned numbers of the Galerkin method's default error bar; see docs/internals/estimator.md.

Names such as strip:27 are runs of ``benchmarks.error_bar``, and a *ratio* is bar / true error where
a run stops. The *15 runs* are fault:2, inlet:2, hot_spot:2, probe:2, limit:3, strong_mode:0 and 2,
u_shaped:4, strip:0 and 27, thin_layer:0, aquitard:2, corner:2, leaky:0 and bedding:0. The *layers*
are six goals on two layers in series, whose conductivities are uniform within 50% to 95% of one.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class EstimatorCalibration:
    """The bar's weights, then the numbers of its stops, of its approximations and of its cost."""

    #: On the computed B(e, f), on the algebraic error, and on the goal's move in the run's test of
    #: itself. Measured: set on the general seeds 0 to 45, where bubbles miss up to a fifth of a
    #: squared error. With 1, the least ratio of the 15 runs falls from 1.2 to 1.00.
    signed_weight: float = 1.2
    #: On the product of the local norms, since what is missed need not cancel as the rest does.
    #: Measured: set on those seeds. With 0, strong_mode:0 falls from 1.57 to 1.14.
    unsigned_weight: float = 0.3
    #: On the fluxes' bound for the coupling of two indices, which strip:27 reaches. Derived: it is
    #: 1 / ``unresolved_weight`` rounded up, so that the bar counts the whole bound once.
    coupling_weight: float = 0.8
    #: A product of two global norms is cut off at this multiple of the sum of the cells' products.
    #: Measured: corner:2 has 3.0, 4.6 and 6.3 for 1, 2 and 3, and strip:27 has 1.32, 1.42 and 1.42.
    locality: float = 2.0

    #: The modelled error must have fallen by this factor for the run to have tested it. Measured:
    #: 1.5 widens the ratio of strip:27 from 1.42 to 2.32, and doubles thin_layer:0's unknowns.
    tested_fall: float = 2.5
    #: No run with fewer unknowns has tested it. Measured: with 0, five of the 15 runs stop a level
    #: or two sooner, which saves next to nothing, and strip:0 falls from 1.86 to 1.35.
    tested_dofs: int = 500
    #: An untested bar ends a run only this far below the tolerance. Measured: with 1, six of the 15
    #: runs stop sooner, and strip:0 falls to 1.35. Their bars still hold.
    untested_margin: float = 10.0
    #: With a larger relative energy error, a bar is untested and that error steers too. Measured:
    #: with 1, thin_layer:0 takes 3.7 times the unknowns.
    coarse_error: float = 0.35
    #: With a larger one, no run ends. Measured: data that jump keep it near one, so 0.35 costs
    #: inlet:4 three more levels. None of the 15 runs would end above 2.
    useless_error: float = 2.0
    #: Once the fluxes raise a bar by this factor, they guide the next level too. Chosen: a check
    #: costs about a level, and every bar that ends a run is checked in any case.
    disagreement: float = 1.5
    #: A bar is all rounding within this factor of the estimate of that. Measured: with 1, the
    #: symmetric goal and the balance of test_false_zeros.py, which are zero, do not end at once.
    near_rounding: float = 10.0
    #: Nor is a goal zero unless it is below this fraction of its scale. Measured: with 1, the two
    #: goals there that rounding blurs no longer end as they must.
    faint_fraction: float = 1e-6

    #: The steps of conjugate gradients on the bubbles, by dimension and degree. Measured, in 2D:
    #: with one, thin_layer:0 takes seven times the unknowns; thirty change those of the 15 runs by
    #: under a tenth.
    bubble_steps: dict[int, dict[int, int]] = field(
        default_factory=lambda: {2: {1: 3, 2: 5, 3: 7}, 3: {1: 4, 2: 6, 3: 9}}
    )
    #: Further steps on all nodes, before a check. Measured: with none, inlet:4 has 3.86 for 1.72,
    #: and thin_layer:0 has 3.03 for 2.75. More would gain under 3% of a bar.
    polishing_steps: int = 4
    #: The fluxes' iteration stops at this residual over the cells' aspect ratio, or once its later
    #: half has added this fraction to the bound. Derived: the bound is a squared norm, whose error
    #: is the squared residual times a condition number that grows like the squared aspect ratio.
    flux_tolerance: float = 1e-2
    #: Its preconditioner couples the facets over which a cell is flatter than this. Measured: on
    #: 6,000 tetrahedra, that cuts the steps from 74 to 34 at an aspect of 8, and from 222 to 10 on
    #: needles. At an aspect of 500, steps without it stall 38% short of the bound.
    flux_aspect: float = 6.0
    #: And it parts conductors at a vertex beyond this contrast. Measured: on a chessboard of 125
    #: cubes with a contrast of 10,000, that cuts the steps from 314 to 18.
    flux_contrast: float = 10.0
    #: Points are spread over patches only if each point value is so many of its cell's diameters
    #: from every well. Measured: against Green's functions at degrees 1 to 3, the least ratio on
    #: one level is 0.44 at a distance of 0.05, 1.1 at 0.3, 2.4 at 0.5 and 3.0 at 0.75.
    well_distance: float = 0.5
    #: The strongest modes, whose gains are computed. Measured: for a variance under 40 cosine
    #: modes, 8 or 40 of them move the bar by 2%.
    strongest_modes: int = 32
    #: The gains take the indices with this fraction of the errors, but at most so many. Measured:
    #: the whole moves the layers' ratios by up to 3%, and 8 indices lower them by up to 15%.
    largest_fraction: float = 0.995
    largest_indices: int = 96
    #: A mode of this strength gets a class of its own, where a can dip by this fraction. Measured:
    #: without such classes the layers' ratios fall by up to 27%. With them at any dip, one of
    #: them rises by 12%.
    leading_strength: float = 0.3
    leading_dip: float = 0.5

    #: The least and the most details that get fluxes, and the active indices for each further one.
    #: Chosen: they add about a quarter to the check. With 1 or 16, none of the 15 runs changes.
    checked_details: tuple[int, int, int] = (2, 16, 4)
    #: On an initial mesh of so many cells, the smallest details get bounds. Chosen: on fewer, that
    #: saves too little.
    screened_cells: int = 4096
    #: Those bounds sum to at most this fraction of the solved errors. Measured, for a standard
    #: deviation under twenty modes on 4,608 cells: 133 of 407 details are solved for. At 0.02 that
    #: is 224, for bars that are 1 to 2% narrower. At 0.3 it is 90, but one more index is needed.
    screened_fraction: float = 0.1
    #: The new vertices that a marked edge brings, in weighing it against a new index. Chosen: about
    #: what keeping the mesh conforming adds. It decides only the order of refinement.
    vertices_per_edge: int = 3
    #: The next level's linear solves may leave this fraction of the bar, and this fraction of the
    #: energy errors. Chosen: the bar counts what they leave. Without the second, step:3 takes 1.8
    #: times the unknowns.
    solver_fraction: float = 0.01
    solver_energy_fraction: float = 1e-3
    #: u is solved for to rounding once its residual's second order is this fraction of the bar.
    #: Chosen: the bar counts that too.
    unsolved_fraction: float = 0.1
    #: The goal's quadrature may leave this fraction of the bar, but its rule's error falls by at
    #: most this factor. Chosen: more would overshoot, and under four would repeat the same rule.
    quadrature_fraction: float = 0.05
    rule_fall: float = 8.0

    @property
    def unresolved_weight(self) -> float:
        """Derived: a bound counts in full, and is a product of norms too."""
        return 1.0 + self.unsigned_weight

    @property
    def remainder_weight(self) -> float:
        """Derived: a square is its own signed and unsigned product, and so gets both weights."""
        return self.signed_weight + self.unsigned_weight
