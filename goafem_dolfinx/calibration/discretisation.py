"""The tuned numbers of the Galerkin method's quadrature, loads and linear solves."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DiscretisationCalibration:
    """The tuned numbers of the Galerkin method's quadrature, loads and linear solves."""

    #: What polynomials miss of a point source has infinite energy, but acts only on errors of the
    #: next few degrees. It counts as a source whose mean square on the cell is this times its
    #: squared mean. Measured: for ∫ u with a source at three places in a square, the least bar over
    #: error is 1.24 at degree 1 and 1.62 at degree 2; 0 gives 1.24 and 1.55, and 0.5 gives 1.25 and
    #: 1.69.
    point_oscillation: float = 0.05
    #: In 2D and 3D: a piece is halved while a quartic's misfit on it exceeds this fraction of the
    #: cell's integral. Measured: with up to five waves across a cell, the mean is good to 2e-9 in
    #: 2D and 1e-6 in 3D; a hundred times more gives 4e-5 and 1e-2.
    quadrature_tolerance: tuple[float, float] = (1e-4, 1e-3)
    #: The error of the Gauss rule of degree 9 on a smooth piece, over that misfit. Measured: on
    #: random waves, Gaussians and Runge functions, the 99% quantile is at most 0.014 on triangles,
    #: 0.003 on tetrahedra and 0.03 on edges, and the median at most 0.0012.
    gauss_error_over_misfit: float = 0.02
    #: An infinite expansion is followed so far past twice its last active parameter, to find a
    #: large mode behind small ones. Measured: on Setups 1 and 3, whose modes fall steadily, 0 and
    #: 96 give the same first levels and bars.
    parameters_ahead: int = 24
    #: The first indices hold a random Dirichlet value's chaos coefficients down to this fraction of
    #: its norm. Chosen: what is left out is added to the bar.
    dirichlet_truncation: float = 1e-7
    #: Systems with up to so many unknowns over the squared degree are solved to rounding. Chosen:
    #: that costs next to nothing, and larger ones add their residual to the bar.
    exactly_solved_dofs: int = 20_000
    #: Solves are tightened if the preconditioned matrix may have an eigenvalue below this. Derived:
    #: a squared energy error is at most the monitored one over that eigenvalue, so a solve leaves
    #: at most √10 times the error that was asked for.
    least_eigenvalue: float = 0.1
