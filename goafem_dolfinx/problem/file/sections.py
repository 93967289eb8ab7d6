"""The mesh and adaptivity sections, as Python objects."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, listing
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.text import Table
from goafem_dolfinx.meshes.builtin import DOMAINS, builtin_domain
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.problem.settings import Adaptivity


def domain(section: Table, folder: Path, named: Named, comm: MPI.Comm) -> Domain:
    """The mesh, with a file looked for relative to ``folder``. Collective."""
    result = _cells({k: v for k, v in section.items() if k != "axisymmetric"}, folder, named, comm)
    if "axisymmetric" not in section:
        return result
    return replace(result, axisymmetric=text.flag(section["axisymmetric"], "mesh.axisymmetric"))


def _cells(section: Table, folder: Path, named: Named, comm: MPI.Comm) -> Domain:
    if "file" in section:
        text.only(section, ["file", "facets", "merge"], "mesh", "beside mesh.file")
        from goafem_dolfinx.formats.reading import read_mesh  # The readers are slow to load.

        return read_mesh(
            path_of(section["file"], folder, "mesh.file"),
            comm,
            facets=path_of(section["facets"], folder, "mesh.facets")
            if "facets" in section
            else None,
            merge=text.flag(section.get("merge", False), "mesh.merge"),
        )
    if "domain" not in section:
        raise InputError(
            f'mesh: none is given. Under [mesh], write file = "..." '
            f"or a domain: {listing(DOMAINS)}."
        )
    name = text.choice(section["domain"], DOMAINS, "mesh.domain", "domain")
    text.only(section, ["domain", "divisions", "size"], "mesh", "without mesh.file")
    kinds: dict[str, Any] = {"divisions": text.whole, "size": text.number}
    written = {k: text.certain(section[k], f"mesh.{k}", named) for k in kinds if k in section}
    given = {k: text.numbers(raw, f"mesh.{k}", kinds[k]) for k, raw in written.items()}
    return builtin_domain(name, comm=comm, **given)


def path_of(written: object, folder: Path, key: str) -> Path:
    """A path as it is written in a problem file, which lies in a folder."""
    if not isinstance(written, str) or not written.strip():
        raise InputError(f"{key}: give a path in quotes, not {brief(written)}.")
    if re.search(r"[\x00-\x1f]", written):
        raise InputError(f"{key}: {brief(written)} has an escape. Use forward slashes.")
    path = Path(written.strip().replace("\\", "/"))
    return path.expanduser() if path.parts[:1] == ("~",) else folder / path


def adaptivity(section: Table, named: Named) -> Adaptivity:
    """The settings of the adaptive loop."""
    words, given = ("estimator", "marking", "method"), dict(section)
    for name in (name for name in section if name not in words):
        key = f"adaptivity.{name}"
        given[name] = text.number(text.certain(section[name], key, named), key)
    return Adaptivity(**given)
