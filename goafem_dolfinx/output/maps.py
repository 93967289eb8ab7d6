"""Pictures of meshes and of fields on the domain."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from goafem_dolfinx.output.section import Section

WIDTH = 10.0  # Inches.
_TALLEST = 4.2  # Inches, of a panel.
_MARGIN, _BAR_MARGIN = 0.25, 1.2  # Inches right of a panel, without and with a colour bar.
_TITLE, _AXIS, _LINE = 0.35, 0.4, 0.16  # Inches, of a title, an axis's name and a line of text.
_DIGIT = 0.085  # Inches, of a character in the label of a tick.
_SLENDER = 5.0  # A domain that is longer than this, for its width, is stretched.


class Map(NamedTuple):
    """A field at the vertices of a section, and the bounds of its bands of colour."""

    title: str
    section: Section
    values: np.ndarray
    bands: np.ndarray
    colours: str


def bands(values: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Round bounds that cover some values; one band if these differ by noise alone."""
    low, high = float(values.min()), float(values.max())
    if high - low <= noise:
        centre = float(f"{low:.6g}") if abs(low) > noise else 0.0
        return centre + (0.01 * abs(centre) or 1.0) * np.array([-1.0, 1.0])
    inset = 1e-9 * (high - low)
    return np.array(
        MaxNLocator(14, steps=[1, 2, 2.5, 5, 10]).tick_values(low + inset, high - inset)
    )


def fields(maps: Sequence[Map], columns: int) -> Figure:
    """Filled contours, with the outlines of the materials, in ``columns`` if those suit them."""
    figure, panels = _panels([m.section for m in maps], columns, _BAR_MARGIN)
    outlines = {section: section.lines(outline=True) for section in {m.section for m in maps}}
    for axes, (title, section, values, bounds, colours) in zip(panels, maps, strict=True):
        defined = np.isfinite(values)
        mask = ~defined[section.triangles].all(axis=1)
        axes.set_title(f"{title} at {section.plane}" if section.plane else title, parse_math=False)
        if not mask.all():
            mesh = Triangulation(section.x[:, 0], section.x[:, 1], section.triangles, mask)
            # A band lacks its upper bound, so that a plateau on the last would stay white.
            top = np.nextafter(bounds[-1], -np.inf)
            values = np.where(defined, values, bounds[0]).astype(float).clip(bounds[0], top)
            paint = colours if len(bounds) > 2 else ListedColormap(["#e6eaef"])
            filled = axes.tricontourf(mesh, values, levels=bounds, cmap=paint)
            # The bar follows the panel's height, and keeps its width however wide the panel is.
            thickness = 0.14 / (WIDTH * axes.get_position().width)
            bar = figure.colorbar(filled, cax=axes.inset_axes((1 + thickness, 0, thickness, 1)))
            ticks = bounds[:: math.ceil(len(bounds) / 7)].tolist()
            bar.set_ticks(ticks if len(bounds) > 2 else [bounds.mean()])
            bar.outline.set_linewidth(0.5)
        axes.plot(*outlines[section].T, color="#222222", linewidth=0.7, clip_on=False)
    return figure


def meshes(titled: Sequence[tuple[str, Section]]) -> Figure:
    """The edges of some meshes."""
    figure, panels = _panels([section for _, section in titled], min(3, len(titled)), _MARGIN)
    for axes, (title, section) in zip(panels, titled, strict=True):
        width = float(np.clip(14 / math.sqrt(len(section.polygons)), 0.08, 0.5))
        axes.plot(*section.lines().T, color="#1f4e79", linewidth=width, snap=False)
        axes.plot(*section.lines(outline=True).T, color="#222222", linewidth=0.7, clip_on=False)
        axes.set_title(title, parse_math=False)
    return figure


def _shape(section: Section) -> float:
    """Height over width, as drawn."""
    width, height = np.ptp(section.x, axis=0)
    ratio = height / width
    if ratio < 1 / _SLENDER:
        return ratio * _stretch(1 / ratio)
    return ratio / _stretch(ratio) if ratio > _SLENDER else ratio


def _stretch(length: float) -> float:
    """A round factor that makes a slender domain readable."""
    factor = length / _SLENDER
    power = 10 ** math.floor(math.log10(factor))
    return next(step * power for step in (1, 2, 3, 4, 5, 10) if step * power >= factor)


def _columns(section: Section, wanted: int, margin: float) -> int:
    """One column for a flat domain, and more than are wanted if tall panels leave room."""
    shape = _shape(section)
    return 1 if shape < 0.42 else max(wanted, int(WIDTH / (_TALLEST / shape + margin)))


def _label_length(axis: Axis) -> float:
    """The inches of the longest label of a tick."""
    ticks = axis.get_majorticklocs().tolist()
    return _DIGIT * max(map(len, axis.get_major_formatter().format_ticks(ticks)))


def _space_ticks(axes: Axes, width: float) -> float:
    """Give a panel of so many inches as many ticks along x as have room, or else upright labels.

    Returns the inches that the labels take below it.
    """
    low, high = axes.get_xlim()
    for bins in range(8, 1, -1):
        axes.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]))
        ticks, length = axes.xaxis.get_majorticklocs(), _label_length(axes.xaxis)
        if width * (ticks[1] - ticks[0]) / (high - low) >= length + 2 * _DIGIT:
            return _LINE
    axes.tick_params(axis="x", labelrotation=90)
    return length


def _panel(figure: Figure, section: Section) -> Axes:
    axes, low, high = figure.add_axes((0, 0, 1, 1)), section.x.min(axis=0), section.x.max(axis=0)
    stretch = _shape(section) * (high - low)[0] / (high - low)[1]
    labels = [
        name + (f" (stretched {factor:.3g}×)" if factor > 1.01 else "")
        for name, factor in zip(section.axes, (1 / stretch, stretch), strict=True)
    ]
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=labels[0], ylabel=labels[1])
    axes.locator_params(axis="y", nbins=4)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    axes.spines[:].set_visible(False)
    return axes


def _panels(sections: Sequence[Section], columns: int, right: float) -> tuple[Figure, list[Axes]]:
    """Panels in rows, each with so many inches to its ``right``.

    The places follow from the lengths of the labels. Matplotlib's layout engines would take longer
    to find them than to paint the figure.
    """
    figure = Figure()
    panels = [_panel(figure, section) for section in sections]
    left = _AXIS + max(_label_length(axes.yaxis) for axes in panels)
    right = max(right, *(_label_length(axes.xaxis) / 2 for axes in panels))
    columns = min(len(sections), *(_columns(s, columns, left + right) for s in sections))
    shapes = np.array([_shape(section) for section in sections])
    widths = np.minimum(WIDTH / columns - left - right, _TALLEST / shapes)
    below = _AXIS + max(map(_space_ticks, panels, widths))
    rows = np.maximum.reduceat(widths * shapes, np.arange(0, len(sections), columns))
    ends = np.cumsum(_TITLE + rows + below)
    figure.set_size_inches(WIDTH, ends[-1])
    for k, (axes, width, height) in enumerate(zip(panels, widths, widths * shapes, strict=True)):
        row, column = divmod(k, columns)
        x = (column + 0.5) * WIDTH / columns + (left - right - width) / 2
        y = ends[-1] - ends[row] + below + (rows[row] - height) / 2
        axes.set_position((x / WIDTH, y / ends[-1], width / WIDTH, height / ends[-1]))
    return figure, panels
