"""Charts of the convergence, and of the quantity's distribution and sensitivity."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator, PercentFormatter

from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.goals.events import Event
from goafem_dolfinx.output.maps import WIDTH
from goafem_dolfinx.results.sensitivity import ranking
from goafem_dolfinx.results.sobol import SobolIndices

BLUE, _PALE, _ORANGE, _GREEN, GREY = "#1f4e79", "#8fb8de", "#d55e00", "#009e73", "#777777"
_RED = "#c1002f"
_MOST_BARS, _MOST_LINES = 12, 18


def convergence(
    history: Sequence[Level],
    name: str,
    rate: float | None,
    wanted: float,
    validation: Mapping[str, Any],
) -> Figure:
    """The errors against the unknowns N, beside N to the power -rate; and the goal by level.

    Without a rate, the errors are shown by level too, as a level may keep its mesh.
    """
    figure = Figure(figsize=(WIDTH, 4.1), layout="constrained")
    errors, values = figure.subplots(1, 2)
    dofs, goals, estimates = np.array([(h.dofs, h.goal, h.estimate) for h in history], float).T
    x = dofs if rate else np.arange(len(dofs))
    errors.set(title=f"Error of the {name}")
    curves = [("Estimate", estimates, None, BLUE, "o")]
    if part := validation.get("reference"):
        curves.append(("Error against the reference", part["errors"], None, _ORANGE, "s"))
    if part := validation.get("monte_carlo"):
        spread = part.get("standard_errors")
        curves.append(("Monte Carlo error", part["errors"], spread, _GREEN, "^"))
    for label, numbers, spread, colour, marker in curves:
        y = _padded(numbers, len(dofs))
        if (shown := np.isfinite(y) & (y > 0) & (dofs > 0)).any():
            errors.semilogy(x[shown], y[shown], marker + "-", color=colour, label=label, ms=4)
            if spread is not None:
                bar, y = np.abs(_padded(spread, len(dofs)))[shown], y[shown]
                errors.vlines(x[shown], np.maximum(y - bar, y / 10), y + bar, colour, lw=0.8)
    shown = np.flatnonzero(np.isfinite(estimates) & (estimates > 0) & (dofs > 0))
    if rate and len(shown) > 1:
        ends = dofs[shown[[0, -1]]]
        power = Fraction(rate).limit_denominator(6)
        line = 2 * estimates[shown[-1]] * (ends / ends[1]) ** -rate
        errors.loglog(ends, line, "--", color=GREY, label=f"Slope of $N^{{-{power}}}$", lw=1)
    if errors.lines:
        _set_abscissa(errors, by_level=not rate)
        if wanted > 0:
            errors.plot(errors.get_xlim(), [wanted] * 2, ":", color="k", label="Tolerance", lw=1)
        figure.legend(loc="outside lower left", ncols=5)
    else:
        _blank(errors, "No level has an estimate that is positive and finite.")

    # The first levels' error bars would hide how the last ones settle.
    levels = np.arange(len(goals))
    shown = np.flatnonzero(np.isfinite(goals))[-10:]
    bars = np.where(np.isfinite(estimates), estimates, np.nan)[shown]
    values.errorbar(levels[shown], goals[shown], bars, fmt="o-", color=BLUE, ms=4, capsize=3)
    values.set(title=f"The {name} with its error bar")
    _set_abscissa(values, by_level=True)
    values.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 5))
    for axes in errors, values:
        axes.grid(color="#e4e4e4")
    return figure


class Course(NamedTuple):
    """A goal among several: its levels, its tolerance, and the errors measured on some levels."""

    name: str
    history: Sequence[Level]
    wanted: float
    measured: Sequence[tuple[Level, float | None]]


def courses(goals: Sequence[Course], by_level: bool) -> Figure:
    """Each goal's estimate over its tolerance, by unknowns or level. It ends where it retired."""
    figure = Figure(figsize=(WIDTH, 4.1), layout="constrained")
    axes, lines, names = figure.subplots(), list[Any](), list[str]()
    for k, goal in enumerate(goals):
        style: dict[str, Any] = {"color": f"C{k}", "marker": "os^Dv"[k // 10 % 5], "ms": 4}
        estimated = [(level, level.estimate) for level in goal.history]
        for points, dashes in ((estimated, "-"), (goal.measured, "--")):
            rows = [(h.level if by_level else h.dofs, h.dofs, error) for h, error in points]
            x, dofs, errors = np.array(rows, dtype=float).reshape(-1, 3).T
            if goal.wanted > 0 and (shown := np.isfinite(errors) & (errors > 0) & (dofs > 0)).any():
                drawn = axes.semilogy(x[shown], errors[shown] / goal.wanted, ls=dashes, **style)
                if dashes == "-" and len(lines) < _MOST_LINES:
                    lines, names = lines + drawn, [*names, goal.name]
    if not lines:
        _blank(axes, "No level has an estimate that is positive and finite.")
        return figure
    axes.axhline(1, linestyle=":", color="k", linewidth=1)
    axes.set(ylabel="Estimated error ÷ tolerance")
    _set_abscissa(axes, by_level)
    axes.grid(color="#e4e4e4")
    legend = figure.legend(lines, ["."] * len(lines), loc="outside right upper")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return figure


def _set_abscissa(axes: Axes, by_level: bool) -> None:
    if by_level:
        axes.set(xlabel="Level")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        axes.set(xlabel="Unknowns $N$", xscale="log")
        axes.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1, 0)))


def histogram(
    samples: np.ndarray, name: str, event: Event | None = None, quantiles: Sequence[float] = ()
) -> Figure:
    """The distribution of a quantity, with an event or some quantiles, or its central 90%."""
    figure = Figure(figsize=(WIDTH, 3.0), layout="constrained")
    axes, samples = figure.subplots(), samples[np.isfinite(samples)]
    if not len(samples) or not np.ptp(samples) > 1e-13 * np.abs(samples).max():
        _blank(axes, "The quantity does not vary.")
        return figure
    low, median, high = np.quantile(samples, [0.05, 0.5, 0.95])
    if not (event or quantiles):
        axes.axvspan(low, high, color="#edf2f7", label="5% to 95%")
    weights = np.full(len(samples), 1 / len(samples))
    # A long tail, as of a lognormal, would squeeze all the rest into a few bins.
    inner = np.quantile(samples, [0.002, 0.998])
    ends = np.clip([samples.min(), samples.max()], *(inner + np.ptp(inner) * np.array([-0.2, 0.2])))
    shown = tuple(ends) if np.ptp(ends) > 1e-13 * np.abs(ends).max() else None
    axes.hist(
        samples, 60, range=shown, weights=weights, color=_PALE, edgecolor="white", linewidth=0.4
    )
    axes.axvline(median, color=BLUE, label="Median")
    axes.axvline(samples.mean(), color=_ORANGE, linestyle="--", label="Mean")
    for p in quantiles:
        axes.axvline(np.quantile(samples, p), color=_RED, lw=2, label=f"{100 * p:.10g}% quantile")
    if event:
        _shade(axes, event)
    axes.set_xlabel(name, parse_math=False)
    axes.set_ylabel("Probability")
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g}%")
    axes.locator_params(axis="x", nbins=7)
    axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-3, 5))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _shade(axes: Axes, event: Event) -> None:
    """Mark a threshold and its side. One that is far off would squeeze the histogram."""
    low, high = axes.get_xlim()
    width, at = high - low, event.threshold
    if is_near := low - 3 * width < at < high + 3 * width:
        low, high = min(low, at - width / 10), max(high, at + width / 10)
        axes.axvline(at, color=_RED, lw=2)
    label = event.relation.capitalize() + ", out of view" * (not is_near)
    end = high if event.is_above else low
    axes.axvspan(np.clip(at, low, high), end, color=_RED, alpha=0.13, lw=0, label=label)
    axes.set_xlim(low, high)


def sobol(indices: SobolIndices, name: Callable[[int], str]) -> Figure:
    """Bars for the parameters that matter most."""
    count = np.clip((indices.total > 1e-3).sum(), 4, _MOST_BARS)
    shown = ranking(indices.total)[:count]
    figure = Figure(figsize=(WIDTH, 0.8 + 0.34 * max(2, len(shown))), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(shown))
    axes.barh(rows - 0.2, indices.first_order[shown], 0.4, color=BLUE, label="First order")
    axes.barh(rows + 0.2, indices.total[shown], 0.4, color=_PALE, label="Total")
    axes.set_yticks(rows, [name(m) for m in shown], fontsize=11, parse_math=False)
    axes.set(xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6), xlabel="Share of the variance")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _padded(numbers: Any, length: int) -> np.ndarray:
    values = np.array(numbers, dtype=float)[:length]
    return np.pad(values, (0, length - len(values)), constant_values=np.nan)


def _blank(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", color=GREY, transform=axes.transAxes)
