"""The pictures of a result. Names are drawn as plain text, never as mathematics."""

import gc
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from goafem_dolfinx._support.digits import RAISED
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx._support.runtime import uncollected
from goafem_dolfinx.adaptivity.stopping import tolerance
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.output import charts, maps, model_map, posterior_charts
from goafem_dolfinx.output.grid import Gatherer, Grid
from goafem_dolfinx.output.report_quantity import are_resolved
from goafem_dolfinx.output.section import Plane, Section, planes
from goafem_dolfinx.results.inputs import Inputs
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.results.sensitivity import Statistics, ranking, sizes
from goafem_dolfinx.results.shown import Shown
from goafem_dolfinx.results.sobol import SobolIndices

_MESHES, _SOBOL_MAPS = 6, 4
#: By dimension, the linear pieces that make a curved field look smooth; and the most along an edge.
_PIECES, _FINEST = {2: 50_000, 3: 300_000}, 12
_PNG = {"compress_level": 3}
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_STYLE = {
    "figure.dpi": 170,
    "axes.titley": 1.0,  # Or each title would search for its place.
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "agg.path.chunksize": 20_000,
}


@dataclass(frozen=True, eq=False)
class Scene:
    """What the pictures show of the solution. Only the first rank has it."""

    planes: list[Plane | None]
    common: Grid
    mean: np.ndarray
    std: np.ndarray
    noise: float
    sobol: dict[int, np.ndarray]
    meshes: list[tuple[str, Section]]


def scene(result: Result, has_one_mesh: bool) -> Scene:
    """Gather the statistics, and the meshes of the mean and of the largest modes. Collective."""
    solution, dofs = result._solution, result._record.dofs
    comm, inputs, indices = solution.comm, solution.inputs, list(solution.indices)
    dofmap = _plotted(solution.common)
    gatherer, statistics = Gatherer(dofmap), Statistics.of(solution, dofmap)
    common, mean = gatherer.grid(), gatherer.values(statistics.mean)
    std, leading = gatherer.values(np.sqrt(statistics.variance)), statistics.leading()[:_SOBOL_MAPS]
    shown = leading.tolist() if len(leading) > 1 else []
    sobol = {m: gatherer.values(statistics.sobol(m, total=True)) for m in shown}
    points = np.array([s["x"] for s in result._description.sites if s["kind"] == "goal"])
    cuts, meshes, gatherer = list[Plane | None](), [], Gatherer(solution.dofmap)
    for k in [0, *(1 + ranking(sizes(solution)[1:]))][: 1 if has_one_mesh else _MESHES]:
        grid = gatherer.grid(k)
        with together(comm):
            if comm.rank == 0:
                cuts = cuts or planes(common, mean, points)
                label = "" if has_one_mesh else f"{_label(indices[k], inputs)}: "
                meshes.append((f"{label}{dofs[k]:,} unknowns", Section.of(grid.linear(), cuts[0])))
    return Scene(cuts, common, mean, std, statistics.noise, sobol, meshes)


def draw(
    result: Result,
    scene: Scene,
    quantities: Sequence[tuple[Shown, SobolIndices]],
    validations: Sequence[Mapping[str, Any]],
) -> dict[str, bytes]:
    """PNG images by name. The user's Matplotlib settings are neither used nor changed."""
    images = {}
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(), uncollected():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The page's tables have the name.
        for name, figure in _figures(result, scene, quantities, validations):
            # savefig would draw the figure twice.
            FigureCanvasAgg(figure).print_png(image := io.BytesIO(), pil_kwargs=_PNG)
            images[name] = image.getvalue()
            del figure
            gc.collect(0)  # The figure holds arrays of the size of the mesh.
    return images


def suffix(k: int) -> str:
    """What sets the pictures of a later quantity apart from those of the first."""
    return f"_{k + 1}" if k else ""


def _plotted(dofmap: DofMap) -> DofMap:
    """The points between which a field is drawn linearly: more of them in few cells. Collective."""
    if dofmap.degree == 1:
        return dofmap
    dim, cells = dofmap.forest.dim, dofmap.forest.comm.allreduce(len(dofmap.leaf_meshes.nodes))
    degree = min(int((_PIECES[dim] / cells) ** (1 / dim)), _FINEST)
    return DofMap(dofmap.leaf_meshes, degree) if degree > dofmap.degree else dofmap


def _figures(
    result: Result,
    scene: Scene,
    quantities: Sequence[tuple[Shown, SobolIndices]],
    validations: Sequence[Mapping[str, Any]],
) -> Iterator[tuple[str, Figure]]:
    inputs = result._solution.inputs
    name = partial(_name, inputs=inputs)
    yield "convergence", _convergence(result, scene.common.x.shape[1], validations)
    yield "meshes", maps.meshes(scene.meshes)
    if result.posterior:
        yield "observations", posterior_charts.fit(result.posterior)
    if result.posterior and inputs.named:
        yield "posterior", posterior_charts.marginals(result.posterior, inputs)

    sections = [Section.of(scene.common, plane) for plane in scene.planes]
    sites, initial = result._description.sites, result._solution.initial
    yield "model", model_map.model(initial, sections, result._description.conditions, sites)
    kinds = [("Mean", scene.mean, "viridis"), ("Std. deviation", scene.std, "magma_r")]
    if inputs.count == 0:
        kinds = [("u", scene.mean, "viridis")]
    panels = [
        maps.Map(title, section, section.values(values), bands, colours)
        for title, values, colours in kinds
        for bands in [maps.graded_bands(values, sections[0], scene.noise)]
        for section in sections
    ]
    yield "statistics", maps.fields(panels, min(len(panels), max(2, len(sections[:3]))), sites)
    if scene.sobol and (scene.std > scene.noise).any():
        section, bands = sections[0], np.linspace(0, 1, 11)
        panels = [
            maps.Map(f"Share of {name(m)}", section, section.values(values), bands, "YlGnBu")
            for m, values in ((m, _extended(scene.common, v)) for m, v in scene.sobol.items())
        ]
        yield "sobol_fields", maps.fields(panels, 2)

    for k, (shown, indices) in enumerate(quantities):
        if not shown.quantity.is_constant:
            marks = maps.short(shown.label, 100), shown.event, shown.quantiles
            yield f"histogram{suffix(k)}", charts.histogram(shown.quantity.samples, *marks)
        if are_resolved(indices):
            yield f"sobol{suffix(k)}", charts.sobol(indices, name)


def _convergence(result: Result, dim: int, validations: Sequence[Mapping[str, Any]]) -> Figure:
    wanted = [tolerance(goal._record.settings, goal.goal) for goal in result._goals]
    by_level = any(goal._record.parts and goal._record.parts.samples for goal in result._goals)
    if len(wanted) == 1:
        name, order = ("goal", 2) if result._description.has_goal else ("energy norm", 1)
        rate = None if by_level else order * result._settings.degree / dim
        return charts.convergence(result.history, name, rate, wanted[0], validations[0])
    courses = []
    for (name, goal), allowed, checks in zip(
        result.goals.items(), wanted, validations, strict=True
    ):
        errors = (checks.get("reference") or checks.get("monte_carlo") or {}).get("errors", ())
        measured = list(zip(result.history, errors, strict=False))
        courses.append(charts.Course(maps.short(name), goal.history, allowed, measured))
    return charts.courses(courses, by_level)


def _extended(grid: Grid, sobol: np.ndarray) -> np.ndarray:
    """Sobol indices, continued to a boundary on which alone they are undefined."""
    result, undefined = sobol.copy(), np.isnan(sobol)
    grid = grid.select(undefined[grid.cells].any(axis=1)).subdivided()
    for _ in range(2):  # A cell in a corner may have all its vertices on the boundary.
        missing = np.isnan(result)[grid.cells]
        cells = grid.cells[missing.any(axis=1) & ~missing.all(axis=1)]
        means = np.nanmean(result[cells], axis=1).repeat(cells.shape[1])
        sums, counts = (np.bincount(cells.ravel(), w, len(result)) for w in (means, None))
        np.divide(sums, counts, out=result, where=undefined & (counts > 0))
    return result


def _name(m: int, inputs: Inputs) -> str:
    return (
        maps.short(inputs.name(m)) if m < len(inputs.named) else inputs.name(m).translate(_LOWERED)
    )


def _label(index: Sequence[int], inputs: Inputs) -> str:
    powers = ((m, str(d).translate(RAISED) * (d > 1)) for m, d in enumerate(index) if d)
    return maps.short(" · ".join(_name(m, inputs) + power for m, power in powers)) or "Mean"
