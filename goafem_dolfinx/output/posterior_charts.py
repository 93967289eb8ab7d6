"""Pictures of a calibration."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator

from goafem_dolfinx.output.charts import BLUE, GREY
from goafem_dolfinx.output.maps import WIDTH
from goafem_dolfinx.results.inputs import Inputs
from goafem_dolfinx.results.posterior import Posterior

_MOST_PANELS, _BINS = 16, 60


def marginals(posterior: Posterior, inputs: Inputs) -> Figure:
    """The prior and the posterior of each named parameter, both scaled to the same height."""
    count = min(len(inputs.named), _MOST_PANELS)
    columns = count if count < 4 else 3 if count in (5, 6, 9) else 4
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, 0.3 + 1.9 * rows), layout="constrained")
    for m, name in enumerate(list(inputs.named)[:count]):
        axes, after = figure.add_subplot(rows, columns, m + 1), posterior.samples[name]
        before = inputs.value(m, inputs.distributions(m).quantile(np.linspace(0, 1, 8001)[1:-1]))
        ends = np.quantile(after, [0.002, 0.998], weights=posterior.weights, method="inverted_cdf")
        low, high = min(before[16], ends[0]), max(before[-17], ends[1])
        is_wide = low > 0 and high > 20 * low
        edges = (np.geomspace if is_wide else np.linspace)(low, high, _BINS + 1)
        for values, weights, colour in ((before, None, GREY), (after, posterior.weights, BLUE)):
            heights = np.histogram(values, edges, weights=weights)[0]
            alpha = 0.35 if weights is None else 0.85
            axes.stairs(heights / heights.max(), edges, fill=True, color=colour, alpha=alpha)
        axes.set(xscale="log" if is_wide else "linear", yticks=[])
        axes.set_xlabel(inputs.label(m)[:32], parse_math=False)
        if is_wide:
            axes.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(0, 0)))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(3))
    return figure


def fit(posterior: Posterior) -> Figure:
    """The computed values against the observed ones, and each misfit over its noise."""
    names, fits = zip(*posterior.observations.items(), strict=True)
    observed, noise = np.array([(f.observed, f.noise) for f in fits]).T
    mean, _, low, _, high = np.array([f.computed for f in fits]).T
    figure = Figure(figsize=(WIDTH, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    alike = np.abs(np.log10(noise / np.sort(noise)[len(noise) // 2])) <= 1
    left.vlines(observed[alike], low[alike], high[alike], color=BLUE, lw=1)
    left.plot(observed[alike], mean[alike], "o", color=BLUE, ms=4)
    left.axline(observed[alike][[0, 0]], slope=1, color=GREY, lw=0.8)
    left.set(xlabel="Observed", ylabel="Computed")
    places = np.arange(1, len(fits) + 1)
    right.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
    right.vlines(places, (observed - high) / noise, (observed - low) / noise, color=BLUE, lw=1)
    right.plot(places, (observed - mean) / noise, "o", color=BLUE, ms=4)
    right.set(ylabel="Observed less computed, in noises")
    if len(names) <= 20:
        right.set_xticks(
            places, [name[:16] for name in names], rotation=60, ha="right", parse_math=False
        )
    else:
        right.set(xlabel="Number of the observation")
    return figure
