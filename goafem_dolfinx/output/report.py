"""report.html: one page that holds the answer, its pictures and the problem."""

from __future__ import annotations

import html
import platform
from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np

from goafem_dolfinx._support.parallel import together
from goafem_dolfinx._support.runtime import uncollected
from goafem_dolfinx._version import __version__
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.output.layout import REPORT, VALIDATION
from goafem_dolfinx.output.manifest import Manifest
from goafem_dolfinx.output.markup import facts, figure, number, table, tag
from goafem_dolfinx.output.report_answer import answer, last_method
from goafem_dolfinx.output.report_posterior import calibration
from goafem_dolfinx.output.tables import stored_settings
from goafem_dolfinx.results.goal import quantity_unit
from goafem_dolfinx.results.inputs import Inputs, stated
from goafem_dolfinx.results.sensitivity import ranking
from goafem_dolfinx.validation import record

if TYPE_CHECKING:
    from goafem_dolfinx.output.pictures import Shown
    from goafem_dolfinx.output.section import Plane
    from goafem_dolfinx.results.goal import GoalResult
    from goafem_dolfinx.results.quantity import QuantityModel
    from goafem_dolfinx.results.result import Result

_MOST_QUANTITIES = 8
_METHODS = {"galerkin": "Stochastic Galerkin", "sampling": "Sampled reduced-basis"}
_PROBABILITIES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_CORRELATED = (
    " The parameters are correlated. So a first-order index includes what acts through the others, "
    "and a total one is the share that is left when all the others are known."
)


def write_report(result: Result, folder: str | Path) -> None:
    """Write report.html, and its pictures as PNG files. Collective.

    The curves of a ``validation.json`` in the folder are included.
    """
    with uncollected():
        from goafem_dolfinx.output import pictures  # Matplotlib is slow to import.

    folder, comm, inputs = Path(folder), result._solution.comm, result._solution.inputs
    titled = [] if inputs.count == 0 else list(_quantities(result))
    scene = pictures.scene(result._solution, result._record.dofs, _has_one_mesh(result))
    with together(comm):
        if comm.rank != 0:
            return
        quantities = [pictures.Shown(title, q, q.sobol()) for title, q in titled]
        validations = _validations(result, folder)
        images = pictures.draw(result, scene, quantities[:_MOST_QUANTITIES], validations)
        body = [*answer(result), *_parameters(result), *calibration(result, images)]
        for k, shown in enumerate(quantities):
            charts = [images.get(name + pictures.suffix(k)) for name in ("histogram", "sobol")]
            body += _quantity(shown, inputs, *charts)
        body += _solution(result, images, scene.planes[0])
        body += _accuracy(result, images, validations)
        body += [*_meshes(result, images, scene.planes[0]), *_problem(result)]
        method = "Finite element" if inputs.count == 0 else _METHODS[last_method(result)]
        page = Template(Path(__file__).with_name(REPORT).read_text(encoding="utf-8")).substitute(
            title=html.escape(result._description.name or f"{method} solution"),
            body="\n".join(filter(None, body)),
        )
        folder.mkdir(parents=True, exist_ok=True)
        manifest = Manifest(folder)
        for stem, image in images.items():
            if manifest.is_foreign(name := f"{stem}.png"):
                notify(comm, f"{folder / name} is not a run's and stays. {REPORT} has the picture.")
            else:
                manifest.write(name, image)
        # A file name that is not valid text holds surrogates.
        manifest.write(REPORT, page.encode(errors="replace"))
        manifest.remove(lambda name: name.endswith(".png") and Path(name).stem not in images)


def _quantities(result: Result) -> Iterator[tuple[str, QuantityModel]]:
    """The first few quantities of each goal, with their titles. Collective."""
    for goal in result._goals:
        quantity, name = goal._quantity, goal._record.name
        if quantity is None:
            continue
        for k in range(min(len(quantity), _MOST_QUANTITIES)):
            title = f"Quantity {k + 1}" if len(quantity) > 1 else "The quantity"
            title = title if name is None else f"{title} of {name}"
            yield title + (f" [{unit}]" if (unit := quantity_unit(goal)) else ""), quantity[k]


def _validations(result: Result, folder: Path) -> list[Mapping[str, Any]]:
    """The checks of each goal that the folder has."""
    stored = record.read(folder) if Manifest(folder).owns(VALIDATION) else record.Validation()
    later = (stored.goals.get(name, record.Validation()) for name in list(result.goals)[1:])
    return [record.parts(checks) for checks in (stored, *later)]


def _parameters(result: Result) -> Iterator[str]:
    if result.parameters:
        yield tag("h2", "The uncertain inputs")
        yield facts((name, stated(parameter)) for name, parameter in result.parameters.items())


def _quantity(
    shown: Shown, inputs: Inputs, histogram: bytes | None, bars: bytes | None
) -> Iterator[str]:
    title, quantity, indices = shown
    yield tag("h2", title)
    mean, std = quantity.moments()
    accuracy, is_large = quantity.accuracy("the quantity")
    yield tag("p", f"Warning: {accuracy}" if is_large else accuracy, "warning" if is_large else "")
    if quantity.is_constant:
        yield tag(
            "p",
            f"In this solution it is {number(mean, 8)} for all parameters, to rounding, so its "
            "Sobol indices are undefined.",
        )
        return
    yield figure(
        histogram,
        "Histogram of the quantity",
        f"The quantity that the goal is a statistic of, at {len(quantity.samples):,} samples of "
        "the parameters. The error bar at the top is for the goal alone.",
    )
    digits = 4 + int(np.clip(np.nan_to_num(np.log10(abs(mean) / std + 1)), 0, 8)) if std else 5
    quantiles = [number(value, digits) for value in quantity.quantiles(_PROBABILITIES)]
    yield table(["Mean", "Standard deviation"], [[number(mean, digits), number(std, 4)]])
    yield table(["Quantile", *(f"{p:.0%}" for p in _PROBABILITIES)], [["q", *quantiles]])
    if not np.isfinite(indices.total).any():
        return
    yield figure(
        bars,
        "Sobol indices of the quantity",
        "Sobol indices: the share of the quantity's variance that a parameter explains alone "
        "(first order), and together with others (total)."
        + _CORRELATED * indices.is_correlated
        + (f" Each is good to about {indices.error:.1g}." if np.isfinite(indices.error) else ""),
    )
    rows = [
        [inputs.label(m), f"{indices.first_order[m]:.4f}", f"{indices.total[m]:.4f}"]
        for m in ranking(indices.total)
    ]
    yield _folded("All Sobol indices", table(["Parameter", "First order", "Total"], rows))


def _solution(result: Result, images: Mapping[str, bytes], plane: Plane | None) -> Iterator[str]:
    yield tag("h2", "The solution")
    if warning := result._solution.omission:
        yield tag("p", f"Warning: {warning}", "warning")
    where = ", on three planes through the domain" if plane else ""
    what = "The solution" if result._description.parameters == 0 else "Mean and standard deviation"
    yield figure(
        images["statistics"],
        what,
        f"{what}{' of' * (what != 'The solution')} u{where}. Lines mark the boundary and the "
        "materials. The error bar does not cover fields: a run resolves them where its goal needs "
        "them.",
    )
    note = _CORRELATED if result._description.correlation else ""
    yield figure(
        images.get("sobol_fields"),
        "Sobol indices of the solution",
        "Where each parameter matters: its total Sobol index, the share of the variance of u that "
        "it takes part in. It is undefined (white) where u does not vary." + note,
    )


def _accuracy(
    result: Result, images: Mapping[str, bytes], validations: Sequence[Mapping[str, Any]]
) -> Iterator[str]:
    caption = "The estimated error on each level, and the values on the last levels."
    if len(result.goals) > 1:
        caption = "Each goal's estimated error over its tolerance, until the goal stopped steering."
        caption += " Dashed lines are the errors that validation measured." * any(validations)
    if part := validations[0].get("reference"):
        caption += f" The reference is a finer solution, built on level {part['level']}."
    if part := validations[0].get("monte_carlo"):
        caption += f" The Monte Carlo error has {part['samples']} samples"
        caption += "." if len(result.goals) > 1 else "; bars show its standard error."
    yield tag("h2", "Convergence")
    yield figure(images["convergence"], "Convergence", caption)
    parts = [part for checks in validations for part in checks.values()]
    for note in dict.fromkeys(note for part in parts for note in part.get("notes", ())):
        yield tag("p", note)
    for goal, checks in zip(result._goals, validations, strict=True):
        name = goal._record.name
        yield _folded("All levels" if name is None else f"Levels of {name}", _levels(goal, checks))


def _levels(goal: GoalResult, checks: Mapping[str, Any]) -> str:
    sizes = {"Level": "level", "Unknowns": "dofs"}
    if goal._description.parameters != 0:
        sizes |= {"Indices": "indices", "Parameters": "parameters"}
    header = [*sizes, "Value", "Estimate", "Seconds"]
    header += ["Reference error" if name == "reference" else "Monte Carlo error" for name in checks]
    measured = [part["errors"] for part in checks.values()]
    rows = [
        [
            *(f"{getattr(h, key):,}" for key in sizes.values()),
            *(number(h.goal, 9), number(h.estimate, 3), f"{h.seconds:.1f}"),
            *(number(errors[h.level], 3) if h.level < len(errors) else "" for errors in measured),
        ]
        for h in goal.history
    ]
    return table(header, rows)


def _has_one_mesh(result: Result) -> bool:
    return result._description.parameters == 0 or last_method(result) == "sampling"


def _meshes(result: Result, images: Mapping[str, bytes], plane: Plane | None) -> Iterator[str]:
    where = f", cut at {plane}" if plane else ""
    degree = result._settings.degree
    if _has_one_mesh(result):
        yield tag("h2", "The mesh")
        caption = f"The mesh of the last level{where}. Its elements have degree {degree}."
        yield figure(images["meshes"], "The mesh", caption)
        return
    yield tag("h2", "Meshes")
    yield figure(
        images["meshes"],
        "Meshes of the leading indices",
        "Each multi-index has a mesh of its own. These are the meshes of the mean and of the "
        f"largest terms of the expansion{where}. Their elements have degree {degree}. Open "
        "modes.xdmf in ParaView to see them all.",
    )


def _problem(result: Result) -> Iterator[str]:
    varied = {"theta": "chosen on each level"} if result._settings.chooses_steps else {}
    settings = (stored_settings(result._settings) | varied).items()
    given = ", ".join(f"{key} = {value}" for key, value in settings if value is not None)
    yield tag("h2", "The problem")
    above = {f"Goal {name}" for name in result.goals}
    rest = [fact for fact in result._description.facts if fact[0] not in above]
    yield facts([*rest, ("Adaptivity", given)])
    if result._description.text:
        yield tag("pre", result._description.text.strip())
    yield tag("h2", "Versions")
    yield tag("p", f"Written by {_versions()}.", "note")


def _folded(title: str, content: str) -> str:
    return f"<details>{tag('summary', title)}{content}</details>"


def _versions() -> str:
    names = "DOLFINx", "UFL", "petsc4py", "NumPy", "SciPy", "Numba", "Matplotlib"
    others = ", ".join(f"{name} {import_module(name.lower()).__version__}" for name in names)
    return f"goafem-dolfinx {__version__}, with {others} and Python {platform.python_version()}"
