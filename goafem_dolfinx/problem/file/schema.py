"""The sections of a problem file, and their keys."""

from collections.abc import Collection
from dataclasses import fields

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.fields.text import Table, keyed, plain, table
from goafem_dolfinx.problem.settings import Adaptivity

#: The keys of each section. A section without any has the user's own names.
SECTIONS = {
    "mesh": ("domain", "divisions", "size", "file", "facets", "merge", "axisymmetric"),
    "parameters": (),
    "correlation": (),
    "coefficient": (
        *("mean", "modes", "distribution", "expansion", "decay", "amplitude", "terms"),
        *("covariance", "std", "length", "captured", "smoothness", "angle", "measurements"),
        *("value", "anisotropy", "reaction", "median", "log_std", "log10_std"),
    ),
    "source": ("value", "flux", "modes", "points"),
    "boundary": ("dirichlet", "neumann", "robin", "contact", "parts"),
    "goal": (
        *("integrand", "region", "boundary", "average", "point", "radius", "outflow"),
        *("maximum", "minimum", "expression"),
        *("transform", "statistic", "probability", "scale", "unit"),
    ),
    "goals": (),
    "observations": (),
    "adaptivity": tuple(field.name for field in fields(Adaptivity)),
}
# The tables in which a key for another equation would stand. The first is the whole file.
_PHYSICS = ("", "coefficient", "source", "boundary")


def sections(tables: Table) -> dict[str, Table]:
    """The sections of a problem file, with all their keys known and spelt as the reference does."""
    return {
        name: _section(raw, SECTIONS[name], name) if SECTIONS[name] else dict(table(raw, name))
        for name, raw in _section(tables, SECTIONS, "").items()
    }


def _section(raw: object, known: Collection[str], name: str) -> Table:
    """A section with fixed keys, or the whole file. A key of another section is told its place."""
    for written in table(raw, name):
        homes = [
            f"[{home}]" for home, keys in SECTIONS.items() if plain(written) in map(plain, keys)
        ]
        if homes and plain(written) not in map(plain, known):
            key = f"{name}.{written[:80]}".removeprefix(".")
            raise InputError(f"{key}: this key is out of place. Move it to {' or '.join(homes)}.")
    return keyed(raw, known, name, is_physics=name in _PHYSICS)
