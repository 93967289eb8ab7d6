"""report.html: one page that holds the answer, its pictures and the problem."""

from __future__ import annotations

import html
import platform
from collections.abc import Iterator, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

from goafem_dolfinx._support.digits import number
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx._support.runtime import uncollected
from goafem_dolfinx._version import __version__
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.output.layout import REPORT, VALIDATION
from goafem_dolfinx.output.manifest import Manifest
from goafem_dolfinx.output.markup import facts, figure, folded, table, tag
from goafem_dolfinx.output.report_answer import answer, last_method, run
from goafem_dolfinx.output.report_model import budget, model
from goafem_dolfinx.output.report_posterior import calibration
from goafem_dolfinx.output.report_quantity import CORRELATED, distribution, sensitivity
from goafem_dolfinx.output.tables import stored_settings
from goafem_dolfinx.results.shown import MOST_QUANTITIES, shown
from goafem_dolfinx.validation import record

if TYPE_CHECKING:
    from goafem_dolfinx.output.section import Plane
    from goafem_dolfinx.results.goal import GoalResult
    from goafem_dolfinx.results.result import Result

_METHODS = {"galerkin": "Stochastic Galerkin", "sampling": "Sampled reduced-basis"}


def write_report(result: Result, folder: str | Path) -> None:
    """Write report.html, and its pictures as PNG files. Collective.

    The curves of a ``validation.json`` in the folder are included.
    """
    with uncollected():
        from goafem_dolfinx.output import pictures  # Matplotlib is slow to import.

    folder, comm, inputs = Path(folder), result._solution.comm, result._solution.inputs
    listed, flows = shown(result), result._deferred.budget()
    scene = pictures.scene(result, _has_one_mesh(result))
    with together(comm):
        if comm.rank != 0:
            return
        quantities = [(entry, entry.quantity.sobol()) for entry in listed]
        validations = _validations(result, folder)
        images = pictures.draw(result, scene, quantities[:MOST_QUANTITIES], validations)
        body = [*answer(result), *model(result, images), *calibration(result, images)]
        for k, (entry, indices) in enumerate(quantities):
            body += distribution(entry, images.get(f"histogram{pictures.suffix(k)}"))
            body += sensitivity(indices, inputs, images.get(f"sobol{pictures.suffix(k)}"))
        body += _solution(result, images, scene.planes[0])
        body += [*budget(flows, inputs.count == 0), *run(result)]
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


def _validations(result: Result, folder: Path) -> list[Mapping[str, Any]]:
    """The checks of each goal that the folder has."""
    stored = record.read(folder) if Manifest(folder).owns(VALIDATION) else record.Validation()
    later = (stored.goals.get(name, record.Validation()) for name in list(result.goals)[1:])
    return [record.parts(checks) for checks in (stored, *later)]


def _solution(result: Result, images: Mapping[str, bytes], plane: Plane | None) -> Iterator[str]:
    yield tag("h2", "The solution")
    if warning := result._solution.omission:
        yield tag("p", f"Warning: {warning}", "warning")
    where = ", on the sections of the model" if plane else ""
    what = "The solution" if result._description.parameters == 0 else "Mean and standard deviation"
    yield figure(
        images["statistics"],
        what,
        f"{what}{' of' * (what != 'The solution')} u{where}. Lines mark the boundary and the "
        "materials. Around a sharp peak, a colour may span a wider range. The error bar does not "
        "cover fields: a run resolves them where its goal needs them.",
    )
    note = CORRELATED if result._description.correlation else ""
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
        caption = "Each goal's estimated error over its tolerance, until that goal was finished."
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
        yield folded("All levels" if name is None else f"Levels of {name}", _levels(goal, checks))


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
    above = {"Goal", *(f"Goal {name}" for name in result.goals)}
    rest = [fact for fact in result._description.facts if fact[0] not in above]
    yield facts([*rest, ("Adaptivity", given)])
    if result._description.text:
        yield tag("pre", result._description.text.strip())
    yield tag("h2", "Versions")
    yield tag("p", f"Written by {_versions()}.", "note")


def _versions() -> str:
    names = "DOLFINx", "UFL", "petsc4py", "NumPy", "SciPy", "Numba", "Matplotlib"
    others = ", ".join(f"{name} {import_module(name.lower()).__version__}" for name in names)
    return f"goafem-dolfinx {__version__}, with {others} and Python {platform.python_version()}"
