"""The tuned numbers of the Galerkin method's adaptive loop. None of them enters an error bar."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LoopCalibration:
    """The tuned numbers of the Galerkin method's adaptive loop."""

    #: The local marking adds a Dörfler set of the guide if its own set has less than this times
    #: theta of the guide. Chosen: low, as the second set costs unknowns that the goal may not need.
    starved_guide: float = 0.125

    #: The largest θ, by the last step's response. Derived: with it, what a step leaves unmarked is
    #: about half of what remains of the marked part. A response of 0.55 is that of linear elements.
    largest_theta: tuple[tuple[float, float], ...] = ((0.25, 0.5), (0.55, 0.85), (1.0, 0.95))
    #: The least θ of a last step. Chosen: a level costs the same however little it has gained.
    least_theta: float = 0.25
    #: The response is taken to lie in this range. Chosen: one step's measure of it scatters.
    responses: tuple[float, float] = (0.1, 1.0)
    #: A last step aims at this fraction of the tolerance. Chosen: falling short costs a whole
    #: level, and going too far only a part of one.
    aim: float = 0.8
    #: The fall of the estimate that is left to the last step, and the most that it takes on.
    #: Derived: a little over the ``tested_fall`` of the bar, and twice that.
    last_fall: tuple[float, float] = (2.75, 5.0)
    #: A run that needs more unknowns even at the best rate keeps to plain steps. Chosen: it will
    #: end at a limit, to which small steps come nearest.
    reachable_dofs: float = 1e8

    #: The ratio of the flux estimate to the bubble estimate is measured where the unknowns must
    #: still grow by a factor in this range. Chosen: a check costs a level, a small part of the run.
    check_growth: tuple[float, float] = (3.0, 10.0)
    #: That ratio is measured only from so many unknowns on. Chosen: a smaller run gains too little.
    check_dofs: int = 6000
    #: That ratio is expected to fall by this factor on the way to the tolerance. Chosen: a check
    #: that comes too early is wasted, and one that comes too late costs a larger level.
    check_ratio_fall: float = 0.95

    #: A finer fit is wanted if curved interfaces hold this fraction of an estimate. Chosen: under
    #: a half, since their cells are the dearest to refine.
    fit_fraction: float = 0.4
    #: A fit may have this many times the unknowns that refinement would add. Chosen: those are few
    #: where the error sits in one spot, which no fit would cure.
    fit_allowance: float = 4.0
    #: The set-up of an initial cell, in unknowns. Chosen: it only delays a fit with few indices.
    fit_cell_cost: float = 0.5
    #: A fit has at least this many times the cells of the last. Chosen: so that the costs of all
    #: fits form a geometric series.
    fit_growth: float = 2.0
    #: A fit has at least this fraction of the present unknowns. Chosen: so that few levels are
    #: spent on regaining them.
    fit_least_dofs: float = 0.125

    #: A goal that stays zero or undefined is given up after so many levels. Chosen: a mistaken
    #: goal should end soon, and giving up never claims convergence.
    patience_levels: int = 4
    #: The unknowns that it must have reached by then, and those if it seems zero but its bar is
    #: still wide. Chosen: about a second of work, and ten times that.
    patience_dofs: tuple[int, int] = (20_000, 200_000)
    #: A goal below this fraction of its bar may be zero. Chosen: a larger one soon leaves its bar.
    zero_fraction: float = 0.5
    #: What stands in for zero beside a number that is no bar: the published estimate, or a flat
    #: goal's first estimate. Chosen: the square of the default relative tolerance.
    negligible_fraction: float = 1e-6
    #: An undefined goal is refused at once if u has this relative error in energy. Chosen: a
    #: smaller one only delays the refusal.
    resolved_error: float = 0.01
    #: A run gives up if quadrature and rounding exceed the tolerance and this fraction of the
    #: estimate. Chosen: further levels could take at most a quarter off the bar.
    floor_fraction: float = 0.75
    #: A run may give up once this fraction of its estimate lies on edges too short to be bisected.
    #: Measured: on chessboards with contrasts of 200 and 500, fluxes put about 0.4 there at first,
    #: and ten to twenty times the unknowns then take under a tenth off the bar.
    finest_fraction: float = 1 / 3
    #: It also gives up if twice the unknowns have lowered the estimate by less than this factor.
    #: Measured: those chessboards gain up to 1.03, where a smooth half of an error gains over 1.2.
    finest_fall: float = 1.1

    #: The memory per unknown is measured over a growth by at least this factor, and at least so
    #: many unknowns. Chosen: compiling and caches dwarf fewer.
    memory_baseline: tuple[int, int] = (3, 50_000)
    #: The next level may take this many times that memory per new unknown. Chosen: a run that ends
    #: a level early loses less than one that is killed.
    memory_safety: float = 1.5
    #: The bytes that each rank keeps for writing the result. Chosen: for the same reason.
    memory_reserve: float = 100e6
