"""A reduced solution, and the design of a sampled level, as arrays of an archive."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from goafem_dolfinx._support.files import Arrays, strict_json
from goafem_dolfinx.adaptivity.sampled.readout import Readout
from goafem_dolfinx.adaptivity.sampled.state import Allocation, Design
from goafem_dolfinx.chaos.joint import restored_laws, stored_laws
from goafem_dolfinx.chaos.mixtures import Mixture
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.chaos.shear import Shear
from goafem_dolfinx.goals.likelihood import Likelihood
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.packing import Packed, serial_forest, unpack
from goafem_dolfinx.reduced.forms import Affine, Candidates, Cubature
from goafem_dolfinx.reduced.model import ProjectedQuantity, ReducedModel
from goafem_dolfinx.reduced.patches import Patches
from goafem_dolfinx.reduced.solution import ReducedSolution
from goafem_dolfinx.reduced.table import SampleTable
from goafem_dolfinx.reduced.zones import ZoneEnergies
from goafem_dolfinx.results.reduced import GoalFormulas, Reduced
from goafem_dolfinx.sampling.mesh_error import Check

_REDUCED, _DESIGN = "reduced", "design"


def reduced_arrays(reduced: Reduced) -> Arrays:
    """The arrays that store a reduced solution with its goals."""
    model, solution = reduced.model, reduced.readout.solution
    content = vars(model) | {
        "laws": stored_laws(model.laws),
        "likelihood": model.likelihood and vars(model.likelihood),
        "density": solution.density
        and vars(solution.density) | {"shear": vars(solution.density.shear)},
        "table_errors": getattr(model, "errors", None),
        "degree": solution.dofmap.degree,
        "packed": reduced.packed,
        "errors": reduced.readout.errors,
        "goals": reduced.goals,
    }
    return _arrays(_REDUCED, content)


def stored_reduced(arrays: Mapping[str, np.ndarray], mesh: InitialMesh) -> Reduced | None:
    """What :func:`reduced_arrays` wrote, if the arrays have it. It does not communicate."""
    if (content := _content(_REDUCED, arrays)) is None:
        return None
    model = _model(content)
    dofmap, functions = unpack(
        serial_forest(mesh), Packed(**content["packed"]), 1, content["degree"]
    )
    goals = [goal and GoalFormulas(**goal) for goal in content["goals"]]
    if density := content.get("density"):
        density = Mixture(**density | {"shear": Shear(**density["shear"])})
    solution = ReducedSolution(dofmap, functions, model, density)
    return Reduced(Readout(solution, content["errors"]), goals, mesh.comm)


def _model(content: dict[str, Any]) -> Any:
    if "scores" in content:
        arrays = (content[name] for name in ("scores", "quantities", "size", "table_errors"))
        return SampleTable(restored_laws(content["laws"]), *arrays)
    quantities = [
        ProjectedQuantity(
            Affine(**q["affine"]),
            q["test"],
            q["cubature"]
            and (Candidates if "sign" in q["cubature"] else Cubature)(**q["cubature"]),
            q["states"],
        )
        for q in content["quantities"]
    ]
    return ReducedModel(
        laws=restored_laws(content["laws"]),
        patches=content["patches"] and Patches(**content["patches"]),
        zones=content["zones"] and ZoneEnergies(**content["zones"]),
        load=Affine(**content["load"]),
        quantities=quantities,
        likelihood=Likelihood(**content["likelihood"]) if content.get("likelihood") else None,
        **{name: content[name] for name in ("monomials", "numbers", "inner", "border", "lifts")},
    )


def design_arrays(design: Design) -> Arrays:
    """The arrays that store the design of a sampled level."""
    efforts = [e._replace(proposal=e.proposal and vars(e.proposal)) for e in design.efforts]  # type: ignore[arg-type]
    return _arrays(_DESIGN, design._replace(efforts=tuple(efforts)))


def stored_design(arrays: Mapping[str, np.ndarray]) -> Design | None:
    """What :func:`design_arrays` wrote, if the arrays have it."""
    if (content := _content(_DESIGN, arrays)) is None:
        return None
    efforts = (
        Allocation(**e)._replace(
            proposal=e["proposal"] and Proposal(**e["proposal"]),
            check=e["check"] and Check(**e["check"]),
        )
        for e in content["efforts"]
    )
    return Design(**content | {"efforts": tuple(efforts)})


def _arrays(folder: str, content: Any) -> Arrays:
    """Nested records as one text, in which each array is replaced by its name, and those arrays."""
    arrays = []

    def plain(item: Any, path: str) -> Any:
        if isinstance(item, np.ndarray):
            arrays.append((path, item))
            return {"array": path}
        if isinstance(item, dict) or hasattr(item, "_asdict"):
            entries = item if isinstance(item, dict) else item._asdict()
            return {key: plain(entry, f"{path}/{key}") for key, entry in entries.items()}
        if isinstance(item, list | tuple):
            return [plain(entry, f"{path}/{k}") for k, entry in enumerate(item)]
        return item

    text = strict_json(plain(content, folder), lambda number: {"number": str(number)})
    return [(f"{folder}/definition", np.array(text)), *arrays]


def _content(folder: str, arrays: Mapping[str, np.ndarray]) -> Any:
    def restored(entry: dict[str, Any]) -> Any:
        if entry.keys() == {"array"}:
            return arrays[entry["array"]]
        return float(entry["number"]) if entry.keys() == {"number"} else entry

    name = f"{folder}/definition"
    return json.loads(str(arrays[name]), object_hook=restored) if name in arrays else None
