"""The random factor exp(σ g) of a lognormal field that keeps its whole variance.

It has no expansion, so the rest of the solver sees only the median. A run samples g on each cell.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from goafem_dolfinx._support.columns import read_columns
from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief
from goafem_dolfinx.chaos.sequential import SequentialField
from goafem_dolfinx.fields import text
from goafem_dolfinx.fields.covariance import COVARIANCES
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.location import locate
from goafem_dolfinx.meshes.simplices import place
from goafem_dolfinx.quadrature.rules import physical

_KEY = "coefficient.measurements"
_SAME = 1e-4  # Measurements closer than this share of the correlation length are at one place.
_FAR_OUT = 8.0  # Measurements that take so many standard deviations are refused.

#: The coordinates of each measurement, followed by its value.
type Measurements = tuple[tuple[float, ...], ...]


def measurements_of(given: Any) -> Measurements:
    """The measurements in a list of records with ``at`` and ``value``, or in a CSV file."""
    if isinstance(given, str | PathLike):
        numbers = read_columns(Path(given), _KEY, ("x", "y", "value"), ("z",)).numbers
        rows = np.column_stack([numbers[name] for name in (*"xyz", "value") if name in numbers])
        given = [{"at": row[:-1], "value": row[-1]} for row in rows.tolist()]
    result = []
    for entry, key in text.entries(given, _KEY):
        if isinstance(entry, tuple) and len(entry) > 2:  # It was read before.
            entry = {"at": entry[:-1], "value": entry[-1]}
        if not isinstance(entry, Mapping):
            raise InputError(f"{key}: give {{ at = [x, y], value = 2e-5 }}, not {brief(entry)}.")
        entry = text.keyed(entry, ("at", "value"), key)
        text.require(entry, ("at", "value"), key, "a measurement")
        if not (value := text.number(entry["value"], f"{key}.value")) > 0:
            raise InputError(
                f"{key}.value: give the coefficient itself, which is positive, and not its "
                f"logarithm. This is {value:g}."
            )
        result.append((*(text.number(*c) for c in text.entries(entry["at"], f"{key}.at")), value))
    return tuple(result)


@dataclass(frozen=True, eq=False)
class WholeField:
    """σ g, where g is a stationary Gaussian field of variance one that has some measured values.

    Attributes:
        covariance: The name of g's correlation function.
        smoothness: Matérn's nu; for the spherical function, that which it has near zero.
        frame: Takes rows of points to coordinates in which the correlation length is one.
        std: σ.
        at: The measurements' points, in those coordinates.
        values: g there.
    """

    covariance: str
    smoothness: float
    frame: np.ndarray
    std: CoefficientFunction
    at: np.ndarray
    values: np.ndarray

    @classmethod
    def of(
        cls,
        mesh: InitialMesh,
        given: Any,
        lengths: np.ndarray,
        median: CoefficientFunction,
        std: CoefficientFunction,
    ) -> "WholeField":
        """That of a ``LognormalField``, with its values bound to a mesh."""
        name = text.choice(given.covariance, COVARIANCES, "coefficient.covariance", "covariance")
        turn, angle = np.eye(mesh.dim), math.radians(given.angle or 0)
        turn[:2, :2] = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
        frame, rows = turn / lengths, given.measurements or ()
        at, values = np.empty((len(rows), mesh.dim)), np.empty(len(rows))
        for k, (*point, value) in enumerate(rows):
            found = locate(point, mesh, f"{_KEY}[{k + 1}].at")
            there = physical(found.x[None]), np.array([found.cell])
            if any(mode(*there).any() for mode in median.modes.values()) or not std(*there) > 0:
                raise InputError(
                    f"{_KEY}[{k + 1}]: at {place(np.array(point))} the median names a parameter, "
                    "or the spread is zero. Give a certain median and a spread there."
                )
            at[k] = mesh.curved(*there)[: mesh.dim, 0] @ frame
            values[k] = (np.log(value / median(*there)) / std(*there))[0]
        kept = _distinct(at, rows)
        smoothness = given.smoothness or COVARIANCES[name]
        result = cls(name, smoothness, frame, std, at[kept], values[kept])
        result._require_plausible(kept, rows)
        return result

    @cached_property
    def correlation(self) -> Callable[[np.ndarray], np.ndarray]:
        """The correlation function of the distance, in units of the length."""
        if self.covariance == "spherical":
            return lambda r: 1 + (s := np.minimum(r, 1)) * (0.5 * s * s - 1.5)
        if (nu := self.smoothness) in (0.5, math.inf):
            return lambda r: np.exp(-r if nu == 0.5 else -r * r / 2)
        from scipy.interpolate import CubicSpline  # It is slow to import.

        # Bessel's function would take ten times as long as a spline in the distance's logarithm.
        knots = np.linspace(-14, 6, 5001)
        s = math.sqrt(2 * nu) * np.exp(knots)
        logarithms = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * np.log(s) - s
        with np.errstate(over="ignore", invalid="ignore"):
            table = np.exp(logarithms + np.log(special.kve(nu, s)))
        spline = CubicSpline(
            knots, np.where(np.isfinite(table), table, np.exp(-s * s / (4 * abs(nu - 1) + 1e-9)))
        )
        return lambda r: np.where(r > 0, spline(np.log(r.clip(*np.exp(knots[[0, -1]])))), 1.0)

    def simulation(self) -> SequentialField:
        """A sampler of g, which has no points yet but the measurements'."""
        return SequentialField(self.correlation, self.at, self.values)

    def _require_plausible(self, kept: np.ndarray, rows: Measurements) -> None:
        """Each measurement must be within reach of what the others predict for it."""
        distances = np.linalg.norm(self.at[:, None] - self.at, axis=2)
        inverse = np.linalg.inv(self.correlation(distances) + 1e-9 * np.eye(len(self.at)))
        surprises = np.abs(inverse @ self.values) / np.sqrt(inverse.diagonal())
        if surprises.max(initial=0) > _FAR_OUT:
            *point, value = rows[k := kept[surprises.argmax()]]
            raise InputError(
                f"{_KEY}[{k + 1}]: {value:g} at {place(np.array(point))} is {surprises.max():.3g} "
                "standard deviations from what the field and the other measurements allow there. "
                "Check it and its unit, or give a larger spread, a shorter length or a rougher "
                "covariance."
            )


def _distinct(at: np.ndarray, rows: Measurements) -> np.ndarray:
    """The measurements that repeat no earlier one."""
    is_same = np.tril(np.linalg.norm(at[:, None] - at, axis=2) < _SAME, -1)
    for second, first in np.argwhere(is_same):
        if not math.isclose(rows[first][-1], rows[second][-1], rel_tol=1e-6):
            raise InputError(
                f"{_KEY}[{second + 1}]: {rows[second][-1]:g} at "
                f"{place(np.array(rows[second][:-1]))} differs from the {rows[first][-1]:g} of "
                f"measurement {first + 1}, which for this field is at the same place. Keep one, or "
                "give their geometric mean."
            )
    return np.flatnonzero(~is_same.any(axis=1))
