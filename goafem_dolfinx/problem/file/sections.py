"""The mesh, parameters, source, boundary and adaptivity sections, as Python objects."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing
from goafem_dolfinx.chaos.parameters import Parameter
from goafem_dolfinx.fields.arguments import record
from goafem_dolfinx.fields.named import declared
from goafem_dolfinx.meshes.builtin import DOMAINS, builtin_domain
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.problem.conditions import require_parts
from goafem_dolfinx.problem.file import schema
from goafem_dolfinx.problem.file.schema import Table
from goafem_dolfinx.problem.file.values import Values
from goafem_dolfinx.problem.settings import Adaptivity

_KINDS = ("uniform", "log-uniform", "triangular", "beta", "truncated-normal", "normal", "lognormal")


def domain(section: Table, folder: Path, comm: MPI.Comm) -> Domain:
    """The mesh, with a file looked for relative to ``folder``. Collective."""
    if "file" in section:
        schema.only(section, ["file", "facets", "merge"], "mesh", "beside mesh.file")
        from goafem_dolfinx.formats.reading import read_mesh  # The readers are slow to load.

        return read_mesh(
            _path(section["file"], folder, "mesh.file"),
            comm,
            facets=_path(section["facets"], folder, "mesh.facets") if "facets" in section else None,
            merge=schema.flag(section.get("merge", False), "mesh.merge"),
        )
    if "domain" not in section:
        raise InputError(
            f'mesh: none is given. Under [mesh], write file = "..." '
            f"or a domain: {listing(DOMAINS)}."
        )
    name = schema.choice(section["domain"], DOMAINS, "mesh.domain", "domain")
    schema.only(section, ["domain", "divisions", "size"], "mesh", "without mesh.file")
    kinds = {"divisions": schema.whole, "size": schema.number}
    given = {k: schema.numbers(section[k], f"mesh.{k}", kinds[k]) for k in kinds if k in section}
    return builtin_domain(name, comm=comm, **given)


def _path(written: object, folder: Path, key: str) -> Path:
    if not isinstance(written, str) or not written.strip():
        raise InputError(f"{key}: give a path in quotes, not {brief(written)}.")
    if re.search(r"[\x00-\x1f]", written):
        raise InputError(f"{key}: {brief(written)} has an escape. Use forward slashes.")
    path = Path(written.strip().replace("\\", "/"))
    return path.expanduser() if path.parts[:1] == ("~",) else folder / path


def parameters(section: Table) -> dict[str, Parameter]:
    """The named parameters."""
    known, given = [field.name for field in dataclasses.fields(Parameter)], {}
    for name, raw in section.items():
        key = f"parameters.{name}"
        given[name] = entry = schema.keyed(raw, known, key) if isinstance(raw, dict) else raw
        for word in list(entry) if isinstance(raw, dict) else ():
            if word == "distribution":
                entry[word] = schema.choice(entry[word], _KINDS, f"{key}.{word}", word)
            elif word != "unit":
                schema.certain(entry[word], f"{key}.{word}", section)
                entry[word] = schema.numbers(entry[word], f"{key}.{word}")
    return declared(given)


def source(section: Table, values: Values) -> Table:
    """The keywords of ``Problem`` that describe the load."""

    def point(raw: object, key: str) -> Table:
        at, rate = record(raw, ("at", "rate"), key)
        schema.certain(at, f"{key}.at", values.named)
        return {
            "at": schema.point(at, f"{key}.at", values.dim),
            "rate": values.one(rate, f"{key}.rate"),
        }

    return {
        "points": [
            point(*entry) for entry in schema.entries(section.get("points", []), "source.points")
        ],
        "source": values.one(section.get("value", 0.0), "source.value"),
        "flux": values.several(section["flux"], "source.flux") if "flux" in section else None,
        "source_modes": values.several(section.get("modes", []), "source.modes"),
    }


def boundary(section: Table, values: Values) -> Table:
    """The keywords of ``Problem`` that describe the boundary."""

    def by_part(name: str, read: Any) -> Table:
        given = schema.table(section.get(name, {}), f"boundary.{name}")
        return {part: read(raw, f"boundary.{name}.{part}") for part, raw in given.items()}

    def robin(raw: object, key: str) -> Table:
        pairs = zip(names := ("h", "ambient"), record(raw, names, key), strict=True)
        return {name: values.one(entry, f"{key}.{name}") for name, entry in pairs}

    def condition(raw: object, key: str) -> Any:
        schema.certain(raw, key, values.named)
        return schema.condition(raw, key, values.dim)

    require_parts(section.get("robin"))
    parts = by_part("parts", condition)
    fixed, names = section.get("dirichlet", {}), [*parts, *values.domain.boundaries]
    return {
        "dirichlet": by_part("dirichlet", values.one)
        if isinstance(fixed, dict) and not values.names_array(fixed, names)
        else values.single(fixed, "boundary.dirichlet"),
        "neumann": by_part("neumann", values.one),
        "robin": by_part("robin", robin),
        "parts": parts,
    }


def adaptivity(section: Table) -> Adaptivity:
    """The settings of the adaptive loop."""
    words = ("estimator", "marking", "method")
    given: Table = {
        key: raw if key in words else schema.number(raw, f"adaptivity.{key}")
        for key, raw in section.items()
    }
    return Adaptivity(**given)
