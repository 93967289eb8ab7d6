"""Pictures of meshes and of fields on the domain."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from goafem_dolfinx.output.section import Section
from goafem_dolfinx.results.landmarks import Site

WIDTH = 10.0  # Inches.
_TALLEST = 4.2  # Inches, of a panel.
MARGIN, _BAR_MARGIN = 0.25, 1.2  # Inches right of a panel, without and with a colour bar.
_TITLE, _AXIS, _LINE = 0.35, 0.4, 0.16  # Inches, of a title, an axis's name and a line of text.
_DIGIT = 0.085  # Inches, of a character in the label of a tick.
_SLENDER = 5.0  # A domain that is longer than this, for its width, is stretched.
_SPOT = 0.02  # The share of the area that counts as a small spot.
_LONGEST_NAME, _MOST_LABELS = 24, 12
MARKERS: dict[str, dict[str, Any]] = {
    kind: {"marker": marker, "ms": size, "mfc": colour, "mec": "k", "mew": 0.7, "ls": "none"}
    for kind, marker, size, colour in (
        ("well", "v", 6, "#56b4e9"),
        ("observation", "o", 4.5, "w"),
        ("goal", "*", 11, "#e4003a"),
    )
}


class Map(NamedTuple):
    """A field at the vertices of a section, and the bounds of its bands of colour."""

    title: str
    section: Section
    values: np.ndarray
    bands: np.ndarray
    colours: str


def bands(values: np.ndarray, noise: float = 0.0, count: int = 14) -> np.ndarray:
    """Round bounds that cover some values; one band if these differ by noise alone."""
    low, high = float(values.min()), float(values.max())
    if high - low <= noise:
        centre = float(f"{low:.6g}") if abs(low) > noise else 0.0
        return centre + (0.01 * abs(centre) or 1.0) * np.array([-1.0, 1.0])
    inset = 1e-9 * (high - low)
    return np.array(
        MaxNLocator(count, steps=[1, 2, 2.5, 5, 10]).tick_values(low + inset, high - inset)
    )


def graded_bands(values: np.ndarray, section: Section, noise: float = 0.0) -> np.ndarray:
    """Like ``bands``, but if a small spot holds most of the range, it gets a few wide bands."""
    whole = bands(values, noise)
    on_section, shares = section.values(values), [_SPOT, 1 - _SPOT]
    bulk = np.quantile(on_section, shares, weights=section.areas, method="inverted_cdf")
    if not max(noise, 1e-4 * np.ptp(whole)) < np.ptp(bulk) < 0.4 * np.ptp(whole):
        return whole
    inner = bands(bulk, count=10)
    gap = inner[1] - inner[0]
    below = bands(np.array([min(values.min(), inner[0] - gap), inner[0]]), count=3)
    above = bands(np.array([inner[-1], max(values.max(), inner[-1] + gap)]), count=3)
    below = below[(below < inner[0] - gap / 2) & (values.min() < inner[0])]
    above = above[(above > inner[-1] + gap / 2) & (values.max() > inner[-1])]
    return np.concatenate([below, inner, above])


def short(text: str, most: int = _LONGEST_NAME) -> str:
    """A name that fits into a picture."""
    return text if len(text) <= most else f"{text[: most - 1]}…"


def mark(
    axes: Axes, section: Section, sites: Sequence[Site], labelled: bool = False, alpha: float = 1.0
) -> None:
    """Draw the sites that lie in a panel, perhaps with the names of the goals."""
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    slack = 1e-6 * (high - low)
    held = [
        (s, x) for s, x in section.holding(sites) if (abs(x.clip(low, high) - x) <= slack).all()
    ]
    for kind, style in MARKERS.items():
        if points := [x for site, x in held if site["kind"] == kind]:
            axes.plot(*np.transpose(points), clip_on=False, zorder=5, alpha=alpha, **style)
    names: dict[tuple[float, float], list[str]] = {}
    for site, x in held:
        if labelled and site["kind"] == "goal" and site["name"]:
            names.setdefault((x[0], x[1]), []).append(site["name"])
    for at, listed in list(names.items())[:_MOST_LABELS]:
        text = short(", ".join(dict.fromkeys(listed)))
        axes.annotate(text, at, (7, 5), textcoords="offset points", parse_math=False, zorder=6)


def fields(maps: Sequence[Map], columns: int, sites: Sequence[Site] = ()) -> Figure:
    """Filled contours, with the outlines of the materials, in ``columns`` if those suit them."""
    figure, drawn = panels([m.section for m in maps], columns, _BAR_MARGIN)
    outlines = {section: section.lines(outline=True) for section in {m.section for m in maps}}
    for axes, (title, section, values, bounds, colours) in zip(drawn, maps, strict=True):
        defined = np.isfinite(values)
        mask = ~defined[section.triangles].all(axis=1)
        axes.set_title(f"{title} at {section.plane}" if section.plane else title, parse_math=False)
        if not mask.all():
            mesh = Triangulation(section.x[:, 0], section.x[:, 1], section.triangles, mask)
            # A band lacks its upper bound, so that a plateau on the last would stay white.
            top = np.nextafter(bounds[-1], -np.inf)
            values = np.where(defined, values, bounds[0]).astype(float).clip(bounds[0], top)
            paint = colours if len(bounds) > 2 else ListedColormap(["#e6eaef"])
            norm = BoundaryNorm(bounds, 256) if len(bounds) > 2 else None
            filled = axes.tricontourf(mesh, values, levels=bounds, cmap=paint, norm=norm)
            # The bar follows the panel's height, and keeps its width however wide the panel is.
            thickness = 0.14 / (WIDTH * axes.get_position().width)
            bar = figure.colorbar(filled, cax=axes.inset_axes((1 + thickness, 0, thickness, 1)))
            ticks = bounds[:: math.ceil(len(bounds) / 7)].tolist()
            bar.set_ticks(ticks if len(bounds) > 2 else [bounds.mean()])
            bar.outline.set_linewidth(0.5)
        axes.plot(*outlines[section].T, color="#222222", linewidth=0.7, clip_on=False)
        mark(axes, section, sites)
    return figure


def meshes(titled: Sequence[tuple[str, Section]]) -> Figure:
    """The edges of some meshes."""
    figure, drawn = panels([section for _, section in titled], min(3, len(titled)), MARGIN)
    for axes, (title, section) in zip(drawn, titled, strict=True):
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


def panels(sections: Sequence[Section], columns: int, right: float) -> tuple[Figure, list[Axes]]:
    """Panels in rows, each with so many inches to its ``right``.

    The places follow from the lengths of the labels. Matplotlib's layout engines would take longer
    to find them than to paint the figure.
    """
    figure = Figure()
    drawn = [_panel(figure, section) for section in sections]
    left = _AXIS + max(_label_length(axes.yaxis) for axes in drawn)
    right = max(right, *(_label_length(axes.xaxis) / 2 for axes in drawn))
    columns = min(len(sections), *(_columns(s, columns, left + right) for s in sections))
    shapes = np.array([_shape(section) for section in sections])
    widths = np.minimum(WIDTH / columns - left - right, _TALLEST / shapes)
    below = _AXIS + max(map(_space_ticks, drawn, widths))
    rows = np.maximum.reduceat(widths * shapes, np.arange(0, len(sections), columns))
    ends = np.cumsum(_TITLE + rows + below)
    figure.set_size_inches(WIDTH, ends[-1])
    for k, (axes, width, height) in enumerate(zip(drawn, widths, widths * shapes, strict=True)):
        row, column = divmod(k, columns)
        x = (column + 0.5) * WIDTH / columns + (left - right - width) / 2
        y = ends[-1] - ends[row] + below + (rows[row] - height) / 2
        axes.set_position((x / WIDTH, y / ends[-1], width / WIDTH, height / ends[-1]))
    return figure, drawn
