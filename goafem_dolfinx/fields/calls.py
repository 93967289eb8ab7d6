"""Calling a user's function of the points: with real ones, and with symbols for its formula."""

from collections.abc import Callable

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.enclosures.formula import Formula
from goafem_dolfinx.enclosures.tracing import trace
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.quadrature.rules import physical

_VERIFIED = 1024  # The number of points at which a formula must agree with its function.


def verified_formula(
    function: Callable, mesh: InitialMesh, key: str, facets: np.ndarray | None
) -> Formula | None:
    """A function's formula, if it has one that gives its values on every rank. Collective."""
    formula = trace(function, mesh.dim)
    simplices = mesh.cells if facets is None or not facets.any() else mesh.facet_vertices[facets]
    points = _random_points(mesh.x, simplices)
    real = _tried(function, points)
    # Ranks that took different formulas would cut different meshes, and wait for each other.
    first = mesh.comm.bcast(real)
    differs = False
    if real is not None and first is not None:
        finite = np.isfinite(real)  # The others are reported where they are needed.
        differs = not _agree(real[finite], first[finite])
    follows = (
        formula is not None
        and real is not None
        and np.isfinite(real).any()
        and _agree(formula.evaluate(points, np.zeros(_VERIFIED, int)), real)
    )
    differs, untraced = total(mesh.comm, np.array([differs, not follows], dtype=int))
    if differs:
        raise InputError(
            f"{key}: the function gives different values on different ranks. Every rank must be "
            "able to evaluate it anywhere: seed any random numbers, and use no data of one rank."
        )
    return None if untraced else formula


def _random_points(x: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Points in some simplices, the same on every rank."""
    rng = np.random.default_rng(0)
    corners = x[simplices[rng.integers(len(simplices), size=_VERIFIED)]]
    weights = rng.dirichlet(np.ones(corners.shape[1]), (_VERIFIED, 1))
    # Differences keep a coordinate exact where it is constant on a facet.
    return physical(corners[:, :1] + weights @ (corners - corners[:, :1]))


def _tried(function: Callable, points: np.ndarray) -> np.ndarray | None:
    """A function's values, if it has any."""
    try:
        with np.errstate(all="ignore"):
            real = np.asarray(function(points.copy()))
            return np.broadcast_to(real, (1, _VERIFIED))[0].astype(float, casting="same_kind")
    except Exception:  # The fault is reported where the values are needed.
        return None


def _agree(own: np.ndarray, real: np.ndarray) -> bool:
    """Whether values are the real ones up to rounding, where those are finite."""
    finite = np.isfinite(real)
    typical = np.median(np.abs(real[finite])) if finite.any() else 0.0
    return np.allclose(own[finite], real[finite], rtol=1e-7, atol=1e-9 * typical)


def checked_call(function: Callable, x: np.ndarray, key: str, dim: int) -> np.ndarray:
    """The values of a user's function at points, if they are finite real numbers."""
    n = x.shape[1]
    try:
        # The copy lets the function change its argument. A branch that np.where drops may
        # divide by zero, so only the result is judged.
        with np.errstate(all="ignore"):
            values = np.asarray(function(np.array(x, dtype=float, order="C")))
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{key}: the function raised {type(error).__name__}: {error}. It must take a (3, n) "
            "array of points and return n values; use np.where in place of if."
        ) from error
    if values.shape not in ((), (n,), (1, n)):
        raise InputError(
            f"{key}: the function returned shape {values.shape} for {n} points, starting at "
            f"{place(x[:dim, 0])}. Return one value for each column of x."
        )
    values = np.broadcast_to(values, (1, n))[0]
    if values.dtype.kind not in "biuf":
        at = int(np.argmax(values.imag != 0)) if values.dtype.kind == "c" else 0
        raise InputError(
            f"{key}: the value at {place(x[:dim, at])} is {brief(values.item(at))}. "
            "Return real numbers."
        )
    if not (finite := np.isfinite(values)).all():
        at = int(np.argmin(finite))
        raise InputError(
            f"{key}: the value at {place(x[:dim, at])} is {values[at]}. "
            "Make it finite on the whole domain."
        )
    return values.astype(float)
