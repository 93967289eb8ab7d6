"""The picture of the model: its materials, its parts with conditions, its wells and its points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.output import maps
from goafem_dolfinx.output.section import Plane, Section
from goafem_dolfinx.results.landmarks import Site

_FILLS = [tuple(0.35 + 0.65 * np.array(colour[:3])) for colour in colormaps["Set3"](np.arange(12))]
_STROKES = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c510a"
_MOST_NAMES, _COLUMNS, _ROW = 12, 4, 0.22  # A row of the legend has so many inches.
#: The close view reaches this share of the domain past the goals, if that shows under half of it.
_REACH = 0.1
_FAINT = 0.3  # The opacity of a site that lies off a section.
_EDGES = np.array([[0, 1], [1, 2], [2, 0]])
#: By dimension, the pieces of a halved facet. Each corner is the middle of two of the facet's.
_PIECES = {
    2: np.array([[[0, 0], [0, 1]], [[0, 1], [1, 1]]]),
    3: np.array([*([[k, j] for j in range(3)] for k in range(3)), _EDGES]),
}


def model(
    mesh: InitialMesh,
    sections: Sequence[Section],
    conditions: Sequence[Sequence[Any]],
    sites: Sequence[Site],
) -> Figure:
    """Each section, and a close view of the first that has a goal's point."""
    views = [(str(section.plane or "The model"), section, section) for section in sections]
    for section, frame in list(_close_views(sections, sites))[:1]:
        views.append(
            ("Around the goals" + f", at {section.plane}" * bool(section.plane), section, frame)
        )
    figure, panels = maps.panels([frame for *_, frame in views], 2, maps.MARGIN)
    tags = np.unique(mesh.cell_tags)
    parts = [(kind, name) for kind, name in conditions if name in mesh.parts]
    for axes, (title, section, frame) in zip(panels, views, strict=True):
        axes.set_title(title, parse_math=False)
        for k, tag in enumerate(tags):
            _fill(axes, section, tag, _FILLS[k % len(_FILLS)])
        axes.plot(*section.lines(outline=True).T, color="#555555", linewidth=0.6)
        for k, (_, name) in enumerate(parts):
            line = _trace(mesh, mesh.parts[name], section.plane).T
            axes.plot(
                *line, color=_STROKES[k % len(_STROKES)], lw=2.5, clip_on=frame is not section
            )
        maps.mark(axes, section, _projected(sites, section.plane), alpha=_FAINT)
        maps.mark(axes, section, sites, labelled=True)
    keys: list[tuple[Any, str]] = [
        (Patch(facecolor=_FILLS[k % len(_FILLS)], edgecolor="#555555"), name)
        for k, name in enumerate(_material(mesh, tag) for tag in tags[:_MOST_NAMES])
        if len(tags) > 1
    ]
    keys += [
        (Line2D([], [], color=_STROKES[k], lw=2.5), f"{maps.short(str(name))} ({kind})")
        for k, (kind, name) in enumerate(parts[: len(_STROKES)])
    ]
    kinds = {site["kind"] for site in sites}
    keys += [(Line2D([], [], **s), k.capitalize()) for k, s in maps.MARKERS.items() if k in kinds]
    if keys:
        _add_legend(figure, keys)
    return figure


def _projected(sites: Sequence[Site], plane: Plane | None) -> list[Site]:
    """The sites of a 3D model, moved straight onto a section."""
    if not plane:
        return []
    is_across = np.arange(3) == plane.axis
    return [{**s, "x": np.where(is_across, plane.level, s["x"]).tolist()} for s in sites]


def _fill(axes: Axes, section: Section, tag: int, colour: Any) -> None:
    """Paint a material as one contour, which is far quicker than its cells one by one."""
    if (inside := section.tags == tag).any():
        triangles = replace(section, polygons=section.polygons[inside]).triangles
        ones = np.ones(len(section.x))
        axes.tricontourf(
            Triangulation(section.x[:, 0], section.x[:, 1], triangles),
            ones,
            levels=[0, 2],
            colors=[colour],
        )


def _material(mesh: InitialMesh, tag: int) -> str:
    names = [name for name, tags in mesh.materials.items() if isinstance(name, str) and tag in tags]
    return maps.short(min(names, key=lambda name: len(mesh.materials[name]), default=f"tag {tag}"))


def _close_views(
    sections: Sequence[Section], sites: Sequence[Site]
) -> Iterator[tuple[Section, Section]]:
    """Each section on which the goals lie close together, with one that has the view's extent."""
    for section in sections:
        x = np.array([x for site, x in section.holding(sites) if site["kind"] == "goal"])
        low, high = section.x.min(axis=0), section.x.max(axis=0)
        if len(x):
            reach = _REACH * (high - low).max()
            box = np.clip([x.min(axis=0) - reach, x.max(axis=0) + reach], low, high)
            if np.ptp(box, axis=0).max() < (high - low).max() / 2:
                yield section, replace(section, x=box)


def _trace(mesh: InitialMesh, facets: np.ndarray, plane: Plane | None) -> np.ndarray:
    """Some facets, or their cuts with a plane, as one line that NaN interrupts."""
    x, cells = mesh.x[mesh.facet_vertices[facets]], mesh.facets[facets, 0]
    if mesh.warp:
        for _ in range(2):
            pieces = _PIECES[mesh.dim]
            x, cells = (
                x[:, pieces].mean(axis=3).reshape(-1, *x.shape[1:]),
                cells.repeat(len(pieces)),
            )
        points = np.pad(x.reshape(-1, mesh.dim).T, ((0, 3 - mesh.dim), (0, 0)))
        x = mesh.curved(points, cells.repeat(mesh.dim))[: mesh.dim].T.reshape(x.shape)
    if plane:
        heights = plane.heights(np.vstack([x.reshape(-1, 3), mesh.x]))[: 3 * len(x)]
        heights = heights.reshape(-1, 3)[:, _EDGES]
        is_cut = (heights <= 0).sum(axis=2) == 1
        (first, second), (a, b) = heights[is_cut].T, x[:, _EDGES][is_cut].transpose(1, 0, 2)
        x = np.delete(a + (first / (first - second))[:, None] * (b - a), plane.axis, axis=1)
    lines = x.reshape(-1, 2, 2)
    return np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)


def _add_legend(figure: Figure, keys: Sequence[tuple[Any, str]]) -> None:
    """Make room below the panels, and list the keys there."""
    width, height = figure.get_size_inches()
    room = _ROW * (1 + -(-len(keys) // _COLUMNS))
    figure.set_size_inches(width, total := height + room)
    for axes in figure.axes:
        x, y, w, h = axes.get_position().bounds
        axes.set_position((x, (y * height + room) / total, w, h * height / total))
    handles, names = zip(*keys, strict=True)
    legend = figure.legend(handles, ["."] * len(keys), loc="lower center", ncols=_COLUMNS)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
