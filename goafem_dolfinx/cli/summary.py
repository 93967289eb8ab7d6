"""A bound problem, described in a few lines of text."""

from collections.abc import Iterator, Mapping

import numpy as np

from goafem_dolfinx._support.names import listing
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.meshes.crack import healed
from goafem_dolfinx.meshes.roundness import bulges
from goafem_dolfinx.meshes.simplices import facet_normals, place
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.results.record import Description, correlations


def summary(bound: BoundProblem) -> Iterator[str]:
    """The mesh, its materials and boundary parts, the parameters, terms and observations."""
    mesh = bound.mesh
    cells, size, facet_size = (
        ("triangles", "area", "length") if mesh.dim == 2 else ("tetrahedra", "volume", "area")
    )
    box = " x ".join(
        f"[{axis.min() + 0.0:.7g}, {axis.max() + 0.0:.7g}]" for axis in mesh.in_space(mesh.x).T
    )
    yield "Mesh"
    yield f"  {len(mesh.cells)} {cells}, {len(mesh.x)} vertices, {size} {mesh.volumes.sum():.8g}"
    yield f"  within {box}" + (f", in {mesh.plane}" if mesh.plane else "")
    if mesh.warp:
        curved = mesh.warp.is_curved.sum()
        yield f"  {curved} cells are curved, and are solved so; these sizes are of their chords"
    elif bulges(bound.uncut or healed(mesh)) is not None:
        yield "  parts of it look round, but have straight facets: is it meant to be second order?"
    if mesh.axisymmetric:
        volume = 2 * np.pi * mesh.volumes @ mesh.x[mesh.cells, 0].mean(axis=1)
        yield f"  axisymmetric, with x as the radius: the body has the volume {volume:.8g}"

    materials = _titled({name: np.isin(mesh.cell_tags, t) for name, t in mesh.materials.items()})
    yield "Materials" if materials else "Materials: none"
    for title, mask in materials:
        yield f"  {title}  {mask.sum():7} cells, {size} {mesh.volumes[mask].sum():.8g}"

    measures = np.linalg.norm(facet_normals(mesh.x[mesh.facet_vertices]), axis=1)
    kinds = np.full(len(mesh.facets), "no flux", dtype=object)
    kinds[mesh.inner] = "no condition"
    kinds[mesh.on_axis] = "axis"
    weights = np.where(mesh.inner, 0.5, 1.0)  # An inner facet is listed from both its sides.
    given = {"Dirichlet": bound.dirichlet, "Neumann": bound.neumann, "contact": bound.contacts}
    for kind, conditions in given.items():
        for mask, _ in conditions:
            kinds[mask] = kind
    for part in bound.robin:
        kinds[part.facets] = "Robin"
    yield "Boundary parts"
    for title, mask in _titled(mesh.parts):
        line = f"  {title}  {weights[mask].sum():7.0f} facets"
        if mask.any():
            measure = measures[mask] @ weights[mask]
            line += f", {facet_size} {measure:.8g}: {', '.join(np.unique(kinds[mask]))}"
        inside = (mask & mesh.inner).sum() // 2
        yield line + (f" ({inside} inside the domain)" if inside else "")

    yield from _parameters(bound)
    yield from _coefficient(bound)
    if bound.points:
        yield "Point sources"
    for point in bound.points:
        yield f"  at {place(point.at.x)}: rate {_span(point.rate, bound)}"
    if bound.observations:
        yield "Observations"
    for name, given in bound.observations.items():
        yield f"  {name}: {given.observed:.8g}, with the noise {given.noise:.4g}"


def questions(bound: BoundProblem, description: Description) -> Iterator[str]:
    """Each goal in words, with its unit and its own tolerances."""
    if not bound.goals:
        yield f"Goal: {description.asked(0, None)}"
        return
    yield "Goals"
    for k, (name, goal) in enumerate(bound.goals.items()):
        tolerances = [
            f"{key} {getattr(goal, key):g}" for key in ("tol", "rtol") if getattr(goal, key)
        ]
        title = f"  {name} [{goal.unit}]" if goal.unit else f"  {name}"
        yield title + (f": {', '.join(tolerances)}" if tolerances else "")
        yield f"    {description.asked(k, None)}"


def _parameters(bound: BoundProblem) -> Iterator[str]:
    if bound.parameters or bound.parameters.fixed:
        yield "Parameters"
    named, field = bound.parameters, bound.field
    modes = {field.mean.key: [m for m in range(field.named) if not field.mode(m).is_zero]}
    modes |= {"coefficient.anisotropy": [m for key in bound.tensors for m in key]}
    for function in bound.data:
        modes.setdefault(function.key, []).extend(function.modes)
    users = {key: named.names(numbers) for key, numbers in modes.items()}
    users["a goal"] = [*bound.names_in_goals]
    width = max(map(len, [*named, *named.fixed]), default=0)
    for name, parameter in named.items():
        entry = parameter.to_dict()
        words, unit = [entry.pop("distribution")], entry.pop("unit", None)
        if values := entry.get("values"):
            words.append(f"{len(values)} values")
            entry = {"range": parameter.limits}
        for key, value in entry.items():
            words.append("{:g} to {:g}".format(*value) if key == "range" else f"{key} {value:g}")
        keys = [key for key, names in users.items() if name in names]
        use = f"in {listing(keys)}" if keys else "not used"
        yield f"  {name.ljust(width)}  {', '.join(words)}{f' [{unit}]' if unit else ''}; {use}"
    for name, value in named.fixed.items():
        yield f"  {name.ljust(width)}  fixed at {value:g}"
    if named.correlations:
        yield f"  correlations: {correlations(bound)}"
    if named.interpolations:
        sizes = listing(len(sums.factors) for sums in named.interpolations.values())
        yield f"  products that stand for the terms which do not separate: {sizes}"


def _coefficient(bound: BoundProblem) -> Iterator[str]:
    field = bound.field
    yield "Coefficient" + ", lognormal" * bool(field.is_lognormal or field.whole)
    if field.whole:
        yield f"  sampled with its whole variance, given {len(field.whole.at)} measurement(s)"
    elif field.terms != field.named:
        count = "infinitely many" if field.terms is None else field.terms - field.named
        yield f"  modes: {count}"
    if field.captured is not None:
        yield f"  variance captured: {field.captured:.1%}"
    if field.lower_bound and not field.whole:
        yield f"  lower bound: {field.lower_bound:.6g}"
    if (spread := bound.log_spread).std:
        yield f"  {spread}: up to {spread.std:.4g}"
    if bound.anisotropy is not None:
        principal = np.linalg.eigvalsh(np.unique(bound.anisotropy, axis=0))
        yield f"  anisotropy: a ratio of up to {(principal[:, -1] / principal[:, 0]).max():.6g}"
    if bound.tensors:
        yield "  anisotropy: uncertain"
    if bound.reaction is not None:
        yield f"  reaction: {_span(bound.reaction, bound)}"


def _span(data: CoefficientFunction, bound: BoundProblem) -> str:
    """The range of a function over the domain and the parameters, if it is cellwise constant."""
    tables = [piece.per_cell for piece in data.pieces if piece.per_cell is not None]
    if len(tables) < len(data.pieces):
        return "varies within cells"
    if not all(bound.field.distribution(m).has_chaos for m in data.modes):
        return f"depends on {listing(bound.parameters.names(data.modes))}"
    ends = np.array([tables[0]] * 2)
    for m, table in zip(data.modes, tables[1:], strict=True):
        support = np.array(bound.field.distribution(m).support)
        ends[:, table != 0] += np.sort(np.outer(support, table[table != 0]), axis=0)
    low, high = ends.min() + 0.0, ends.max() + 0.0
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"


def _titled(masks: Mapping[str | int, np.ndarray]) -> list[tuple[str, np.ndarray]]:
    """Each group with a title of one width. A tag that equals a named group shares its line."""
    unnumbered = {masks[name].tobytes(): name for name in [*masks][::-1] if isinstance(name, str)}
    result: dict[str | int, str] = {}
    for name, mask in masks.items():
        if isinstance(name, str):
            result[name] = name
        elif mask.any() and (twin := unnumbered.pop(mask.tobytes(), None)) in result:
            result[twin] += f" (tag {name})"
        elif mask.any():
            result[name] = f"tag {name}"
    width = max(map(len, result.values()), default=0)
    return [(title.ljust(width), masks[name]) for name, title in result.items()]
