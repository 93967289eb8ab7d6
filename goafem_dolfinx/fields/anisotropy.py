"""The matrix K of -div(a K grad u), which is constant on each material."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.fields.arguments import is_finite
from goafem_dolfinx.fields.materials import owners
from goafem_dolfinx.fields.multipliers import Named
from goafem_dolfinx.fields.named import bind_affine
from goafem_dolfinx.fields.ufl_values import components
from goafem_dolfinx.meshes.initial import InitialMesh

_KEY = "coefficient.anisotropy"
_ROUNDING = 1e-12  # Of the entries, once the diagonal is scaled to one.

#: The summands of K = Σ ξ K_ξ, by the numbers of their multipliers: one, or none for the rest.
type Tensors = dict[tuple[int, ...], np.ndarray]


def anisotropy(given: Any, mesh: InitialMesh, named: Named | None = None) -> Tensors:
    """The summands of K on each initial cell, shape (cells, dim, dim); none for the identity.

    Args:
        given: A diagonal or a symmetric matrix, as lists or as a constant UFL tensor, or a dict of
            those by material. A material that is left out has the identity.
        mesh: The initial mesh.
        named: The parameters that the entries may name.
    """
    if given is None:
        return {}
    named, identity = Named() if named is None else named, np.eye(mesh.dim)
    matrices: list[Tensors]
    if isinstance(given, Mapping):
        listed = {n: _matrix(entry, mesh, f"{_KEY}.{n}", named) for n, entry in given.items()}
        alike = {n: tuple((m, *k.ravel()) for m, k in parts.items()) for n, parts in listed.items()}
        matrices, owner = [*listed.values(), {(): identity}], owners(alike, mesh, _KEY)
    else:
        matrices, owner = [_matrix(given, mesh, _KEY, named)], np.zeros(len(mesh.cells), int)
    result = {
        m: np.array([parts.get(m, 0 * identity) for parts in matrices])[owner]
        for m in sorted({m for parts in matrices for m in parts})
    }
    return {} if len(result) == 1 and (result[()] == identity).all() else result


def tensor_at(tensors: Tensors, xi: np.ndarray) -> np.ndarray:
    """K for one value of all multipliers."""
    return np.sum([xi[list(m)].prod() * part for m, part in tensors.items()], axis=0)


def _entries(given: Any, mesh: InitialMesh, key: str, named: Named) -> Any:
    """Nested lists with a dict of its summands for each entry, or None if that is no constant."""
    if isinstance(given := components(given), list | tuple | np.ndarray) and np.iterable(given):
        return [_entries(entry, mesh, key, named) for entry in given]
    if not (callable(given) or isinstance(given, str | ufl.core.expr.Expr)):
        return {(): given} if is_finite(given) and not isinstance(given, bool) else None
    data = bind_affine(given, mesh, key, named=named)
    parts = {(): data.formula.number} | {(m,): f.formula.number for m, f in data.modes.items()}
    return None if None in parts.values() else parts


def _matrix(given: Any, mesh: InitialMesh, key: str, named: Named) -> Tensors:
    listed = _entries(given, mesh, key, named)
    dim = mesh.gdim if isinstance(listed, list) and len(listed) == mesh.gdim else mesh.dim
    try:
        entries = np.array(listed, dtype=object)
    except ValueError:
        entries = np.empty(0)
    if entries.shape not in ((dim,), (dim, dim)) or not all(type(e) is dict for e in entries.flat):
        raise InputError(
            f"{key}: in {dim}D, give a list of {dim} numbers for the diagonal, or {dim} such lists "
            f"for a symmetric matrix, not {brief(given)}. They may depend on parameters, but not "
            "on the place."
        )
    parts = {
        m: np.reshape([entry.get(m, 0.0) for entry in entries.flat], entries.shape).astype(float)
        for m in sorted(set().union(*entries.flat))
    }
    parts = {m: np.diag(part) if part.ndim == 1 else part for m, part in parts.items()}
    _require_definite(parts, given, key, named)
    if mesh.plane and dim == 3:
        parts = {m: mesh.plane.axes.T @ part @ mesh.plane.axes for m, part in parts.items()}
    return {m: (part + part.T) / 2 for m, part in parts.items()}


def _require_definite(parts: Tensors, given: Any, key: str, named: Named) -> None:
    """Refuse a matrix unless it is symmetric and positive definite at all trials."""
    numbers = [m for key in parts for m in key]
    tried = parts[()][None] + sum(
        np.multiply.outer(named.multiplier(m).clip(-1e150, 1e150), parts[m,]) for m in numbers
    )
    with np.errstate(all="ignore"):
        roots = np.sqrt(np.einsum("tii->ti", tried))
        scaled = np.nan_to_num(tried / roots[:, None] / roots[..., None], posinf=0.0, neginf=0.0)
    shown = brief(given if numbers else parts[()].tolist())
    if np.abs(scaled - scaled.mT).max() > _ROUNDING:
        raise InputError(
            f"{key}: the matrix {shown} is not symmetric. Give the same entries above and below "
            "its diagonal."
        )
    # Far out in a tail, a turned matrix may be singular to rounding.
    is_far = named.is_far(named.names(numbers)) if numbers else False
    is_bad = np.linalg.eigvalsh(scaled)[:, 0] <= np.where(is_far, -_ROUNDING, _ROUNDING)
    if (is_bad := is_bad | ~(roots > 0).all(axis=1)).any():
        matrix = tried[trial := int(is_bad.argmax())]
        least = min(np.linalg.eigvalsh((matrix + matrix.T) / 2)[0], 0.0)
        raise InputError(
            f"{key}: the matrix {shown} is not positive definite: it conducts {least:.4g} in one "
            f"direction{named.when(trial, named.names(numbers))}. Make its diagonal positive, and "
            "the other entries smaller."
        )
