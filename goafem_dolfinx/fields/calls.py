"""Calling a user's function of the points, and checking a formula against its values."""

from collections.abc import Callable, Mapping

import numpy as np
from dolfinx import fem

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.expressions.formula import Formula, Rule
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.quadrature.rules import physical

_VERIFIED = 1024  # The number of points at which a formula must agree with its function.


def verified(
    formula: Formula | None, rule: Rule, mesh: InitialMesh, key: str, facets: np.ndarray | None
) -> Formula | None:
    """A traced formula, if it gives the values of its rule on every rank. Collective."""
    at = _random_points(mesh, facets)
    real = _tried(rule, *at)
    # Ranks that took different formulas would cut different meshes, and wait for each other.
    first = mesh.comm.bcast(real)
    finite = np.isfinite(real) & np.isfinite(first)  # Others are reported where they are needed.
    differs = finite.any() and not _agree(real[finite], first[finite])
    follows = formula is not None and _agree(formula.evaluate(*at), real)
    differs, untraced = total(mesh.comm, np.array([differs, not follows], dtype=int))
    if differs:
        raise InputError(
            f"{key}: the function gives different values on different ranks. Every rank must be "
            "able to evaluate it anywhere: seed any random numbers, and use no data of one rank."
        )
    return None if untraced else formula


def reproduces(
    formula: Formula,
    variables: Mapping[str, float],
    function: Callable,
    mesh: InitialMesh,
    facets: np.ndarray | None,
) -> bool:
    """Whether a formula, at some values of its variables, gives those of a function of x."""
    x, cells = _random_points(mesh, facets)
    at = mesh.placed(x, cells), cells
    values = np.broadcast_to(formula.values(variables, *at), _VERIFIED)
    return _agree(values, _tried(lambda x, _: function(x), *at))


def _random_points(mesh: InitialMesh, facets: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Points in the cells, or on a mask of facets, and their cells. All ranks get the same."""
    simplices, cells = simplices_of(mesh, facets)
    rng = np.random.default_rng(0)
    drawn = rng.integers(len(simplices), size=_VERIFIED)
    corners = mesh.x[simplices[drawn]]
    weights = rng.dirichlet(np.ones(corners.shape[1]), (_VERIFIED, 1))
    # Differences keep a coordinate exact where it is constant on a facet.
    return physical(corners[:, :1] + weights @ (corners - corners[:, :1])), cells[drawn]


def simplices_of(mesh: InitialMesh, facets: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the cell of each facet in a mask, or of each cell if it selects none."""
    if facets is None or not facets.any():
        return mesh.cells, np.arange(len(mesh.cells))
    return mesh.facet_vertices[facets], mesh.facets[facets, 0]


def _tried(rule: Rule, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A rule's values, which are all NaN if it fails."""
    try:
        with np.errstate(all="ignore"):
            real = np.asarray(rule(x.copy(), cells))
            return np.broadcast_to(real, (1, _VERIFIED))[0].astype(float, casting="same_kind")
    except Exception:  # The fault is reported where the values are needed.
        return np.full(_VERIFIED, np.nan)


def _agree(values: np.ndarray, real: np.ndarray) -> bool:
    """Whether some real values are finite, and the given values equal those up to rounding.

    Seven digits leave room for a normal form that cancels, as exp(x) - 1 does for expm1(x).
    """
    if not (finite := np.isfinite(real)).any():
        return False
    typical = np.median(np.abs(real[finite]))
    return np.allclose(values[finite], real[finite], rtol=1e-7, atol=1e-9 * typical)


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
            f"{key}: the function raised {type(error).__name__}: {error!s:.300}. It must take a "
            "(3, n) array of points and return n values; use np.where in place of if."
        ) from error
    if values.dtype == object and any(isinstance(v, fem.DirichletBC) for v in values.flat):
        raise InputError(
            f"{key}: a DirichletBC cannot be uncertain. Name its part, and give it a value, as in "
            'parts={"hot": "x == 0"}, dirichlet={"hot": "T"}.'
        )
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
            + " Give UFL as it is, or from a function of parameters alone."
            * hasattr(values.item(at), "ufl_shape")
        )
    if not (finite := np.isfinite(values)).all():
        at = int(np.argmin(finite))
        raise InputError(
            f"{key}: the value at {place(x[:dim, at])} is {values[at]}. "
            "Make it finite on the whole domain."
        )
    return values.astype(float)
