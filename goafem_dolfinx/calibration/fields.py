"""The tuned numbers that measure and reduce the error of Karhunen-Loève eigenfunctions."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FieldCalibration:
    """The tuned numbers that measure and reduce the error of Karhunen-Loève eigenfunctions."""

    #: The modes' error may take this fraction of a tolerance before finer ones are computed.
    #: Chosen: the error is in the bar either way. A sampled run aims at the rest.
    mode_error_fraction: float = 0.2
    #: A Galerkin run measures that error after so many plain steps, and again when it would stop.
    #: Chosen: so that finer modes seldom waste a large level.
    early_level: int = 4
    #: Finer modes aim this many times below their allowance, and no goal is refined further than
    #: this below the modes' error. Chosen: a miss only costs another grid or another level.
    aim_below: float = 2.0
    #: An error is negligible beside one that is this many times larger: the solver's beside a
    #: level's accuracy, and the modes' change beside an earlier level's. Chosen: a decimal digit.
    negligible_ratio: float = 10.0

    #: The error of the modes, or of a gap between eigenvalues, is at most this times the change
    #: when the spacing is halved. Derived: 1 / (1 - 1/2), if that at least halves the error.
    difference_factor: float = 2.0
    #: Over the usual gap between eigenvalues: a gap below the first is a tie, and one below the
    #: second is if it is within its own error. Measured: on the square, L-shape and slit with
    #: lengths from 1e-5 to 0.5, 0 to 1e-5 and 0.002 to infinity gave the same errors of the modes.
    #: With 1e-3, distinct eigenvalues of the square at lengths 0.02 and 0.05 pass as ties.
    tie_gaps: tuple[float, float] = (1e-5, 0.02)

    #: Past the first finer grid, the mass matrix may have so many entries, and the modes so many
    #: coefficients. Chosen: some tens of megabytes. A run that needs more says so, with its bar.
    max_mass_entries: float = 5e6
    max_coefficients: float = 2e6
    #: Its quadrature, on a domain that is no box, may take so many products. Chosen: some seconds.
    max_quadrature_work: float = 2e9
    #: There ARPACK's restarts times the mass matrix's entries may be so many. Chosen: some seconds.
    max_restart_work: float = 2e9 / 300
    #: The least and the most restarts. The first finer grid gets the most. Measured: for layers
    #: with lengths of 2e-4 and 5e-4, the second finer grid needs more than the least.
    restarts: tuple[int, int] = (30, 300)

    #: An interpolation in the parameters gets terms until the first relative error, and a plain
    #: solve uses it up to the second. Derived: the first is some thousand roundings, which leaves
    #: room for a contrast of 10,000 below the second. The check by fluxes measures what is left.
    interpolation_errors: tuple[float, float] = (1e-12, 1e-8)
    #: It ends sooner with so many terms, if its error is down to the second number: each term is
    #: integrated on every mesh. Measured: a source that moves by nine widths in two directions
    #: leaves 17% in a quantile's bar with 96 terms, which thousands of plain solves must correct.
    interpolation_terms: tuple[tuple[int, float], ...] = ((96, 1e-3), (320, float("inf")))
