"""The tuned numbers of the sampled method. docs/internals/sampling.md describes the method.

The *24 runs* are quick wide runs of ``benchmarks.error_bar``, half of them those with the tightest
bars, and a *ratio* is bar / true error where a run stops.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplingCalibration:
    """The numbers that shape a measured bar, then those of its stops, and then those of cost."""

    #: The independent randomisations of the samples. Derived: Student's factor at 99.9% is 3.63
    #: for 32 of them and 3.29 for endless ones, so more would gain a tenth at most.
    replicates: int = 32
    #: By the number of parameters, the width w of the normal density that a lattice is mapped to.
    #: Derived: the weighted integrand then vanishes at the cube's faces to the order w² - 1, while
    #: the weights' variance grows like (w² / √(2 w² - 1)) to the number of parameters. Each width
    #: keeps that between 2 and 4. Measured: half the widths raise the median ratio of the 24 runs
    #: from 2.8 to 6.3, and with twice the widths the bar of mound:20 fails.
    lattice_widths: tuple[float, ...] = (3.0, 2.5, 2.0, 1.7)
    #: An interval is not trusted while one sample holds more than this share of the sum of squares.
    #: Derived: the spread then rests on about four samples, and a mean of so few is not normal.
    dominant_share: float = 0.25
    #: The samples at which a probability's condition must change, within the band that weighs the
    #: errors. Measured: on the valley with spreads of a decade, 4% of the samples hold the mesh's
    #: error, which is twenty of these. A half or twice as many change no ratio of the 24 runs.
    band_samples: int = 512
    #: The share of plain solves and of probes that is drawn without regard to a forecast of their
    #: errors. Derived: a wrong forecast then raises no term's weight more than tenfold. Measured:
    #: 0.05 raises the median ratio of the 24 runs by a tenth, and 0.2 leaves it as it is.
    defensive_share: float = 0.1
    #: Bubbles can be blind at one probe, so its bar counts as at least this share of the probes'
    #: mean. Derived: the check divides by that bar, and the floor adds a tenth to the mean.
    least_probe_share: float = 0.1
    #: A jump of a between cells counts toward a cross point from this contrast. Derived: at a
    #: contrast of 4, bubbles miss a quarter of the squared error there, and less below it.
    least_contrast: float = 4.0

    #: A plain solve that iterates reduces its residual by the first factor, and by the second over
    #: the coefficient's contrast. It factorises if that is below the third. Derived: the first is a
    #: hundredth of what the basis counts as new, and rounding stops a residual near the third.
    iteration_errors: tuple[float, float, float] = (1e-10, 1e-6, 1e-14)

    #: The probes are the best balanced of so many draws. Measured: for a = k exp(-x / depth), whose
    #: errors span a factor of 250, Student's limit from 8 falls short in 16% of single draws and in
    #: 3% of these. On the logarithmic scale that is 0.4%.
    probe_draws: int = 16

    #: The window of a quantile reaches this share of its tail's probability to either side, and at
    #: least so many samples. Derived: the steeper secant then overstates an exponential tail's by
    #: 5%, and so many independent samples would give it to an eighth.
    quantile_window: tuple[float, int] = (0.1, 64)

    #: Samples without a value are left out up to this probability, and a goal with more is refused.
    #: Derived: it is what the stated confidence of 99.9% leaves over.
    negligible_probability: float = 1e-3
    #: Such samples are taken to be the true quantity's own after so many levels. Chosen: a level
    #: more would only put off the refusal.
    undefined_levels: int = 4
    #: The plain solves that tell whether such samples are the model's fault. Chosen: few, since
    #: each level repeats the test.
    undefined_solves: int = 3
    #: With so many samples, a run ends unconverged if one of them still dominates. Chosen: a
    #: sixteenth of the most samples.
    many_samples: int = 2**18
    #: A run ends unconverged if its bar has not halved over so many levels. Chosen: a sound run
    #: halves it on most levels.
    stalled_levels: int = 12
    #: Refinement ends once cells that are too small to be halved hold this share of the estimate.
    #: Chosen: all other cells together can then lower it by less than half.
    stuck_share: float = 0.6
    #: The share of the tolerance that the samples get when they measure a Galerkin polynomial.
    #: Chosen: an even division.
    measurement_share: float = 0.5

    #: The next level aims at this share of the tolerance. Chosen: its bar is random too, and a
    #: level that just misses costs more than this does.
    aim: float = 0.8
    #: The most that the mesh's part gets of the aim, or of the tolerance once the mesh is stuck.
    #: Chosen: what is left must not ask for endless samples.
    mesh_share: float = 0.85
    #: The most that the model's part gets while a better model can be had. Chosen: its terms have
    #: the heaviest tails, so its interval is the least sure.
    model_share: float = 0.25
    #: Errors are forecast to fall like N to minus these powers, for Sobol points and for lattices.
    #: Chosen: the first lies between the rates 1/2 at a jump and 1 for a smooth function.
    sampling_rates: tuple[float, float] = (0.65, 1.5)
    #: The model's error is forecast to fall like the size of its basis to minus this power. Its
    #: cost goes with the square of that size. Chosen: a wrong forecast costs one more level.
    basis_rate: float = 4.0
    #: The most that one level lets the samples grow by, the mesh's part fall by, and the model's
    #: part fall by. Chosen: forecasts from further away are poor.
    largest_steps: tuple[int, float, float] = (32, 64.0, 16.0)
    #: The most probes and plain solves of one goal on one level. Chosen: limits of cost.
    most_probes: int = 32
    most_solves: int = 4096
    #: The probes that are checked by fluxes; half as many where that is dear. Chosen: each costs
    #: six quick estimates in 2D, and more in 3D.
    checked_probes: int = 4
    #: Between two levels, the mesh grows by at most this factor, or up to these unknowns. Chosen: a
    #: mesh that suits a few probes need not suit others, but a level costs more than a small mesh.
    mesh_growth: int = 4
    small_mesh: int = 3000
    #: A pass of refinement marks up to the first share of the estimate if the error is to fall far.
    #: It also marks the second share of the edges, unless fewer hold the third share of the
    #: estimate. Chosen: each pass costs several solves, so it should not be a small one.
    marked_shares: tuple[float, float, float] = (0.75, 0.02, 0.97)
    #: A pass is dear if it multiplies the unknowns by this. Long edges are then tried first, since
    #: bisecting a short one can cascade through flat cells. Measured: on benchmarks.large_mesh, all
    #: edges multiply them by 2.7, and the long ones by 1.25, which halves the error.
    cascade_growth: float = 1.5
    #: No dear pass is made for an error that is within this factor of its aim. Derived: that takes
    #: less than half of the room between the aim and the tolerance.
    near_aim: float = 1.1
    #: A vertex whose cells hold this share of the estimate gets so many halvings in one pass, as
    #: long as the unknowns grow by less than this factor. Chosen: they save as many passes.
    singular_share: float = 0.05
    grading_halvings: int = 6
    grading_growth: float = 1.4
    #: Where zones cross, the probes are chosen among so many samples. Chosen: what their finite
    #: number leaves is measured, and is in the bar.
    probe_candidates: int = 1024
    #: The Galerkin method hands over if sampling is forecast to be so many times sooner. Chosen:
    #: either forecast may be off by about that.
    handover_margin: float = 3.0
    #: The Galerkin bar of a probability forecasts nothing while it is so many times the value.
    #: Chosen: between a rare drawdown, which must hand over, and a checkerboard, which need not.
    useless_bar: float = 10.0
    #: The model that a result is read from is trained until its errors are these shares of the
    #: spread of each quantity and of u. Chosen: they are measured, and the result states them.
    readout_errors: tuple[float, float] = (1e-3, 1e-2)
