"""What was measured, as the user states it."""

from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.columns import read_columns
from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.fields.arguments import is_finite
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.problem.quantities import PointValue, Quantity


@dataclass(frozen=True, eq=False)
class Observation:
    """A measurement of a quantity. The errors of measurements are independent and normal.

    Attributes:
        quantity: What was measured, such as a :class:`PointValue` or an :class:`Outflow`.
        observed: The measured value.
        noise: The standard deviation of its error. It should include what the model leaves out.
    """

    quantity: Quantity
    observed: float
    noise: float


def checked(given: Any, key: str) -> Observation:
    """An observation, if it is one and its numbers make sense."""
    if not isinstance(given, Observation) or not isinstance(given.quantity, Quantity):
        raise InputError(
            f"{key}: give Observation(quantity, observed, noise) with a quantity such as "
            f"PointValue([x, y]), not {brief(getattr(given, 'quantity', given))}."
        )
    if not _is_number(given.observed):
        raise InputError(f"{key}.observed: give a finite number, not {brief(given.observed)}.")
    if not (_is_number(given.noise) and given.noise > 0):
        raise InputError(
            f"{key}.noise: give the standard deviation of the error, which must be above zero, "
            f"not {brief(given.noise)}. No model meets a measurement exactly."
        )
    return given


def read_observations(
    path: str | Path, noise: float | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> dict[str, Observation]:
    """Point values from a CSV file, by name. Collective; only rank 0 opens the file.

    Args:
        path: It has the columns x, y and observed, in 3D also z, and if wanted noise and name.
            Rows without a name are called after their line.
        noise: For the rows that give none.
        comm: The ranks that are to solve the problem.
    """
    key, table = "observations.file", None
    with together(comm):
        if comm.rank == 0:
            table = read_columns(Path(path), key, ("x", "y", "observed"), ("z", "noise"))
    lines, numbers, names, notes = comm.bcast(table)
    for note in notes:
        notify(comm, f"{key}: {note}")
    points = np.column_stack([numbers[axis] for axis in "xyz" if axis in numbers])
    noises, result = numbers.get("noise", np.full(len(lines), np.nan)), {}
    for k, (line, name) in enumerate(zip(lines, names, strict=True)):
        if np.isnan(noises[k]) and noise is None:
            raise InputError(
                f"{key}: line {line} of {path} has no noise. Give it a column noise, or give "
                "noise for all observations."
            )
        name = " ".join(name.split())
        name = f"{name} (line {line})" if name and names.count(names[k]) > 1 else name
        own = noise if noise is not None and np.isnan(noises[k]) else float(noises[k])
        point, observed = PointValue(tuple(points[k].tolist())), float(numbers["observed"][k])
        result[name or f"line {line}"] = Observation(point, observed, own)
    return result


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and is_finite(value)
