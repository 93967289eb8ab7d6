"""The section [observations]."""

from pathlib import Path

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.text import Table
from goafem_dolfinx.problem.file import schema
from goafem_dolfinx.problem.file.goal_section import quantity_of
from goafem_dolfinx.problem.file.sections import path_of
from goafem_dolfinx.problem.observations import Observation, read_observations
from goafem_dolfinx.problem.settings import naming

_NOT_OF_A_QUANTITY = "statistic", "probability", "scale", "unit"


def observations(
    section: Table, folder: Path, named: Named, comm: MPI.Comm
) -> dict[str, Observation]:
    """Those of the section and of its file, which is looked for in a folder. Collective."""

    def number(raw: object, key: str) -> float:
        return text.number(text.certain(raw, key, named), key, named.fixed)

    common = {k: v for k, v in section.items() if not isinstance(v, dict)}
    for name, raw in common.items():
        if folded(name) not in ("file", "noise"):
            raise InputError(
                f"observations.{name}: give a table such as {{ point = [x, y], observed = 12.3, "
                f"noise = 0.1 }}, not {brief(raw)}."
            )
    given = text.keyed(common, ("file", "noise"), "observations")
    noise = number(given["noise"], "observations.noise") if "noise" in given else None
    if noise is not None and noise <= 0:
        raise InputError(
            f"observations.noise: give a standard deviation above zero, not {noise:g}."
        )
    result = {}
    if "file" in given:
        result = read_observations(path_of(given["file"], folder, "observations.file"), noise, comm)
    keys = [
        *(k for k in schema.SECTIONS["goal"] if k not in _NOT_OF_A_QUANTITY),
        "observed",
        "noise",
    ]
    for name in (name for name in section if name not in common):
        entry = text.keyed(section[name], keys, key := f"observations.{name}")
        if name in result:
            raise InputError(f"{key}: the file has an observation of this name too. Rename one.")
        entry = entry if noise is None else {"noise": noise} | entry
        text.require(entry, ["observed", "noise"], key, "an observation")
        numbers = [number(entry.pop(k), f"{key}.{k}") for k in ("observed", "noise")]
        with naming(key):
            result[name] = Observation(quantity_of(entry, "remove it"), *numbers)
    if not result:
        raise InputError("observations: there is none. Add one, or remove the section.")
    return result
