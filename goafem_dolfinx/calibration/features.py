"""The tuned numbers of the search for small features of the data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FeatureCalibration:
    """The tuned numbers of the search for small features of the data."""

    #: A Gauss rule sees the peak of exp(g) if g varies by less than this. Half of it holds for a
    #: smooth step, and a quarter for a pole. Derived: the outer point of the rule of
    #: degree nine is 4.7% of the range from its end, where exp(g) has 57% of its largest value.
    resolved_exponent: float = 12.0
    #: What hides in a function's argument is resolved before the function, if it exceeds this
    #: fraction of the argument's range. Chosen: it only orders the splitting.
    inner_fraction: float = 1e-6
    #: The mesh is cut across a ridge exp(-s²) or a step if s varies by this much in a cell.
    #: Chosen: refinement resolves those that are not cut.
    thin_ridge: float = 12.0
    #: The number of those cuts, evenly over |s| <= 3.5, beyond which exp(-s²) is below 5e-6.
    #: Chosen: refinement resolves what lies between them.
    ridge_cuts: int = 15
