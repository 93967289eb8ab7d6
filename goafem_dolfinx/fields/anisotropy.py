"""The matrix K of -div(a K grad u), which is constant on each material."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.fields.arguments import is_finite
from goafem_dolfinx.fields.data import bind_value
from goafem_dolfinx.fields.materials import owners
from goafem_dolfinx.fields.ufl_values import components
from goafem_dolfinx.meshes.initial import InitialMesh

_KEY = "coefficient.anisotropy"
_ROUNDING = 1e-12  # Of the entries, once the diagonal is scaled to one.


def anisotropy(given: Any, mesh: InitialMesh) -> np.ndarray | None:
    """K on each initial cell, shape (cells, dim, dim), or None if it is the identity.

    Args:
        given: A diagonal or a symmetric matrix, as lists or as a constant UFL tensor, or a dict of
            those by material. A material that is left out has the identity.
        mesh: The initial mesh.
    """
    if given is None:
        return None
    if isinstance(given, Mapping):
        listed = {name: _matrix(entry, mesh, f"{_KEY}.{name}") for name, entry in given.items()}
        owner = owners({name: tuple(k.ravel()) for name, k in listed.items()}, mesh, _KEY)
        result = np.array([*listed.values(), np.eye(mesh.dim)])[owner]
    else:
        result = np.tile(_matrix(given, mesh, _KEY), (len(mesh.cells), 1, 1))
    return None if (result == np.eye(mesh.dim)).all() else result


def _numbers(given: Any, mesh: InitialMesh, key: str) -> Any:
    """Nested lists with each constant UFL expression in them as numbers, and any other as None."""
    if isinstance(given := components(given), list | tuple):
        return [_numbers(entry, mesh, key) for entry in given]
    is_ufl = isinstance(given, ufl.core.expr.Expr)
    return bind_value(given, mesh, key).formula.number if is_ufl else given


def _matrix(given: Any, mesh: InitialMesh, key: str) -> np.ndarray:
    dim, numeric = mesh.dim, _numbers(given, mesh, key)
    try:
        entries = np.array(numeric, dtype=object)
    except ValueError:
        entries = np.empty(0)
    numbers = all(is_finite(entry) and not isinstance(entry, bool) for entry in entries.flat)
    if entries.shape not in ((dim,), (dim, dim)) or not numbers:
        raise InputError(
            f"{key}: in {dim}D, give a list of {dim} numbers for the diagonal, or {dim} such lists "
            f"for a symmetric matrix, not {brief(given)}."
        )
    matrix = (np.diag(entries) if entries.ndim == 1 else entries).astype(float)
    diagonal = np.diag(matrix)
    if diagonal.min() > 0:
        scaled = matrix / np.sqrt(diagonal) / np.sqrt(diagonal)[:, None]
        if np.abs(scaled - scaled.T).max() > _ROUNDING:
            raise InputError(
                f"{key}: the matrix {brief(matrix.tolist())} is not symmetric. Give the same "
                "numbers above and below its diagonal."
            )
        if np.linalg.eigvalsh(scaled)[0] > _ROUNDING:
            return (matrix + matrix.T) / 2
    least = min(np.linalg.eigvalsh((matrix + matrix.T) / 2)[0], 0.0)
    raise InputError(
        f"{key}: the matrix {brief(matrix.tolist())} is not positive definite: it conducts "
        f"{least:.4g} in one direction. Make its diagonal positive, and the other entries smaller."
    )
