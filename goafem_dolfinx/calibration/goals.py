"""The tuned numbers of the evaluation of goals, and the bar's part for their nonlinearity.

A name such as limit:0 is a run of ``benchmarks.error_bar``, with the Galerkin method.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class GoalCalibration:
    """The tuned numbers of the evaluation of goals, and the bar's part for their nonlinearity."""

    #: A rule's error is this times its last change. Derived: an error that falls by r on each level
    #: is 1 / (r - 1) of that change, so this holds from r = 5/3 on.
    rule_safety: float = 1.5
    #: Earlier changes count too, divided by this for each level since. Derived: the error of
    #: scrambled Sobol points falls by 2^1.5 at best.
    rule_rate: float = 3.0
    #: A random rule's error gets this further factor, and looks back on so many changes. Measured:
    #: normal errors that fall by √2 on each level exceed the estimate 12% of the time with 1 and 2,
    #: 0.8% with 4 and 2, and 0.3% with 4 and 4.
    random_rule_safety: float = 4.0
    random_rule_changes: int = 4
    #: Two successive rules must agree on the goal's derivative to this share of its norm, since the
    #: dual and the marks take noise for real. Measured: many_layers:0 takes 6 levels, else 8.
    gradient_noise: float = 0.25
    #: The relative accuracy of quadrature before there is an estimate. Chosen: the error counts.
    first_accuracy: float = 1e-4
    #: The highest level of a rule, its most nodes, and the most samples of an integrand. Chosen: a
    #: few seconds each. A run that needs more says so.
    most_level: int = 11
    most_nodes: int = 2**22
    most_samples: int = 2**14

    #: A goal is also tried at this multiple of the estimated error. Measured: the least ratio of
    #: bar to error over the levels of limit:0 is 1.03, and 0.82 with 1.
    error_multiple: float = 3.0
    #: A step is out of reach only if this multiple of the estimated error does not get there.
    #: Measured: limit:0, 2 and 3 hold with 1 too, and stop on the same level.
    reach_safety: float = 2.0
    #: The modes carry the dual's largest load to other indices, so each has at least this share of
    #: it. Measured: with 0, a variance's bar was 7,000 times its error, and its run did not end.
    carried_load: float = 0.3
    #: A smooth statistic is treated like a step if a tenth of the parameters' domain holds this
    #: share of its derivative. Measured: the bar of E[q^40] fails on 1 early level of 8, else on 4.
    peaked_share: float = 0.5
    #: An event with a smaller probability gets points of its own, which hit it with the second one.
    #: Measured: for corners of 1e-10 to 0.02 in 2 to 8 parameters, a point's relative variance is
    #: at most 12. With 0.5 for the second it is up to 30, and without such points 49 or more.
    rare_share: float = 0.05
    tilted_share: float = 0.25

    #: The cells, times the degree, on which an integrand is first sampled; the pieces that cells
    #: with a kink first make; and their pieces on the finest mesh. Chosen: the probes measure the
    #: error of the first two against the third.
    coarse_cells: int = 1000
    kink_pieces: int = 1500
    checking_pieces: int = 60_000
    #: The samples on the finest mesh, for a smooth integrand and for one with kinks. Chosen: each
    #: costs a pass over that mesh, and their scatter is counted.
    smooth_probes: int = 6
    kink_probes: int = 16
    #: A smooth step in an integrand is gentle if this multiple of its range at the probes is not
    #: steep. Derived: six probes reach about 1.4 standard deviations, so this covers four.
    gentle_margin: float = 3.0
    #: A kink is near within this share of its argument's range. Measured: 0.3 is alike on excess:0.
    near_share: float = 0.1

    #: The least share of plain points in importance sampling. Derived: it bounds every weight, and
    #: the loss against plain sampling, by its reciprocal.
    plain_share: float = 0.25
    #: A mixture, or a narrower component, must cut the variance by this factor. Chosen: either has
    #: the right mean, but spoils the evenness of quasi-random points.
    mixture_gain: float = 2.0
    #: The least width of a component. Derived: below 1 / √2, its weights have no finite variance.
    least_width: float = 0.75
    #: Centres this close are merged. Derived: drawing from one for the other multiplies the second
    #: moment by exp(distance²), which is then under ``mixture_gain``.
    same_centre: float = 0.7
    #: A scan's peak gets points if ln(h² φ) passes the first number, and a statistic diverges if
    #: ln(|h| φ) still rises above the second. h is in units of its mean, and φ of its maximum.
    #: Measured: with these, none of the 324 wide runs converged outside its bar.
    peak_log_variance: float = -3.0
    divergent_log_mass: float = -7.0
